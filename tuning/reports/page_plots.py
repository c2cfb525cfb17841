"""The plots of the report."""

import numpy as np
from matplotlib.figure import Figure

from tuning.evidence.traces import Traces
from tuning.evidence.tuned import Tuned
from tuning.objective.intervals import chi_square_band
from tuning.reports.plot_style import BLUE, GREY, ORANGE, legend_above, log_if_wide, panels, with_unit

WIDTH = 9.0
MOST_DRAWN = 4000  # samples of one curve
BOTH = (("baseline", GREY), ("tuned", BLUE))


def convergence(result: Tuned) -> Figure:
    figure, (panel,) = panels(1, 1, WIDTH, 2.6)
    training = np.array(result.history.training)
    steps, (validated_at, validation) = np.arange(1, len(training) + 1), np.array(result.history.validation).T
    panel.plot(steps, training, ".", color=GREY, markersize=4, label="training, each evaluation")
    panel.step(
        steps, np.minimum.accumulate(training), where="post", color=BLUE, label="training, best so far"
    )
    panel.plot(validated_at, validation, "o", color=ORANGE, markersize=4, label="validation")
    # Poor tries can be many orders of magnitude worse than the start, and would flatten the rest.
    shown = np.concatenate([np.minimum.accumulate(training), validation])
    shown = shown[np.isfinite(shown)]
    low, high = shown.min(), shown.max()
    log_if_wide(panel, shown)
    if panel.get_yscale() == "log":
        panel.set_ylim(low / 1.2, 2 * high)
    elif high > low:
        panel.set_ylim(low - 0.05 * (high - low), high + 0.3 * (high - low))
    kinds = [kind for kind in ("trials", "steps") if result.settings[kind]]
    kinds = ["steps", "trials"] if result.front else kinds
    panel.set(xlabel=", then ".join(kinds), ylabel=with_unit(result.settings["loss"], result.units["loss"]))
    legend_above(figure, panel)
    return figure


def estimates(traces: Traces) -> Figure:
    figure, axes = panels(len(traces.tracks), 2 if traces.tracks[0].truth is not None else 1, WIDTH, 1.9)
    columns = len(axes) // len(traces.tracks)
    figure.set_figwidth(WIDTH)
    some = slice(None, None, max(len(traces.time) // MOST_DRAWN, 1))
    for row, track in enumerate(traces.tracks):
        label = with_unit(track.quantity.name, track.quantity.unit)
        for column, panel in enumerate(axes[row * columns : (row + 1) * columns]):
            # The band is often too thin to see beside the signal, so the right column subtracts the truth.
            reference = track.truth if column and track.truth is not None else 0 * traces.time
            time, means = traces.time[some], (track.mean - reference)[:, some]
            for mean, (name, colour) in zip(means, BOTH, strict=True):
                panel.plot(time, mean, color=colour, linewidth=0.8, label=name)
            if track.truth is not None:
                panel.plot(time, (track.truth - reference)[some], "k--", linewidth=0.9, label="truth")
            if track.deviation is not None:
                limits, reach = panel.get_ylim(), 2 * track.deviation[1, some]
                band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": "tuned ± 2 standard deviations"}
                panel.fill_between(time, means[1] - reach, means[1] + reach, **band)  # type: ignore[arg-type]
                usual = 1.2 * np.nanmedian(reach) if column and np.isfinite(reach).any() else 0
                panel.set_ylim((min(limits[0], -usual), max(limits[1], usual)) if column else limits)
            panel.set_ylabel(with_unit("error", track.quantity.unit) if column else label)
    for panel in axes[-columns:]:
        panel.set_xlabel(traces.time_label)
    legend_above(figure, axes[0])
    return figure


def errors(traces: Traces, result: Tuned) -> Figure:
    figure, axes = panels(len(traces.tracks), 1, WIDTH, 1.7)
    for panel, track in zip(axes, traces.tracks, strict=True):
        assert track.error is not None
        for error, (name, colour) in zip(track.error, BOTH, strict=True):
            panel.plot(traces.bin_time, error, color=colour, linewidth=1.1, label=name)
        if result.bound:
            panel.axhline(
                result.bound[track.quantity.name],
                color=ORANGE,
                linestyle="--",
                label="Cramér-Rao bound, over all time",
            )
        log_if_wide(panel, track.error)
        panel.set_ylabel(with_unit(track.quantity.name, result.units[track.quantity.name]))
    axes[-1].set_xlabel(traces.time_label)
    legend_above(figure, axes[0])
    return figure


def consistency(traces: Traces) -> Figure:
    figure, axes = panels(len(traces.consistency), 1, WIDTH, 1.9)
    for panel, (statistic, (ratios, freedom)) in zip(axes, traces.consistency.items(), strict=True):
        low, high = np.array([chi_square_band(d) if d else (np.nan, np.nan) for d in freedom]).T
        panel.fill_between(
            traces.bin_time, low, high, color=ORANGE, alpha=0.3, linewidth=0, label="95 % band"
        )
        for ratio, (name, colour) in zip(ratios, BOTH, strict=True):
            panel.plot(traces.bin_time, ratio, color=colour, linewidth=1.1, label=name)
        log_if_wide(panel, np.append(ratios, 1))
        panel.set_ylabel(f"normalised {statistic}")
    axes[-1].set_xlabel(traces.time_label)
    legend_above(figure, axes[0])
    return figure


def front(result: Tuned) -> Figure:
    figure, (panel,) = panels(1, 1, WIDTH, 3.5)
    for points, name, colour in ((result.front[:1], *BOTH[0]), (result.front[1:], "Pareto front", BLUE)):
        x, y = [p.steady.value for p in points], [p.transient.value for p in points]
        panel.plot(x, y, "o", color=colour, label=name)
    unit = result.units["loss"]
    panel.set(
        xscale="log", xlabel=with_unit("steady-state error", unit), ylabel=with_unit("transient error", unit)
    )
    legend_above(figure, panel)
    return figure
