"""The plots of the report. Each is small enough to be read at the width of a phone."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tuning.evidence.innovations import Channel
from tuning.evidence.traces import Traces, Track
from tuning.evidence.tuned import Findings
from tuning.objective.intervals import chi_square_band
from tuning.reports.plot_style import BLUE, GREY, ORANGE, literal, log_if_wide, spans_decades, with_unit

SIZE = (4.4, 2.5)  # inches
MARGINS = (0.165, 0.19, 0.8, 0.6)  # left, bottom, width and height, as shares; fixed, so that plots line up
MOST_DRAWN = 600  # samples of one curve; more are drawn as their range
MOST_SWINGS, SWINGS_SHOWN = 24, 8  # crossings of the mean
MOST_CHANNELS = 4
BOTH = (("baseline", GREY), ("tuned", BLUE))
BAND = {"color": ORANGE, "alpha": 0.3, "linewidth": 0}


def _panel(title: str, xlabel: str, ylabel: str) -> Axes:
    figure = Figure(figsize=SIZE)
    figure.text(MARGINS[0], 0.92, literal(title), weight="bold")
    panel = figure.add_axes(MARGINS, xlabel=xlabel, ylabel=ylabel)
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize=9)
    panel.locator_params(nbins=5)
    panel.grid(alpha=0.25)
    return panel


def _finished(panel: Axes) -> Figure:
    if panel.get_yscale() == "linear":  # the legend stands where Matplotlib would put a common factor
        low, high = panel.get_ylim()
        digits = np.ceil(np.log10(max(abs(low), abs(high)) / abs(high - low))) + 2
        panel.yaxis.set_major_formatter(f"{{x:.{max(int(digits), 4)}g}}")
    spacing = {
        "handlelength": 1.3,
        "handletextpad": 0.4,
        "columnspacing": 1,
        "borderpad": 0,
        "borderaxespad": 0.3,
    }
    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9, **spacing)
    assert isinstance(panel.figure, Figure)
    return panel.figure


def convergence(result: Findings) -> list[Figure]:
    kinds = [kind for kind in ("trials", "steps") if result.settings[kind]]
    kinds = ["steps", "trials"] if result.front else kinds
    title = "The loss, with its penalty" if result.settings.get("consistent") else "The loss"
    panel = _panel(title, ", then ".join(kinds), with_unit(result.settings["loss"], result.units["loss"]))
    training = np.array(result.history.training)
    steps, (validated_at, validation) = np.arange(1, len(training) + 1), np.array(result.history.validation).T
    panel.plot(steps, training, ".", color=GREY, markersize=4, label="training")
    panel.step(steps, np.minimum.accumulate(training), where="post", color=BLUE, label="best so far")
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
    return [_finished(panel)]


def estimates(traces: Traces) -> list[Figure]:
    figures = []
    for track in traces.tracks:
        figures.append(_estimate(traces, track))
        if track.truth is not None:  # the error is often too small to see beside the signal
            figures.append(_error(traces, track))
    return figures


def readable_stretch(signal: np.ndarray) -> slice:
    """All of a signal, or if it swings so often that it would fill its plot, a few swings from its middle."""
    places = np.flatnonzero(np.isfinite(signal))
    if len(places) < 2:
        return slice(None)
    centred = signal[places] - signal[places].mean()
    far = np.abs(centred) > centred.std() / 2  # noise about the mean is no swing
    crossings = places[far][1:][np.diff(np.sign(centred[far])) != 0]
    if len(crossings) <= MOST_SWINGS:
        return slice(None)
    first = (len(crossings) - SWINGS_SHOWN) // 2
    return slice(crossings[first], max(crossings[first + SWINGS_SHOWN], crossings[first] + 30) + 1)


def _curve(panel: Axes, time: np.ndarray, values: np.ndarray, **style: object) -> None:
    """A long curve is drawn as the range of each of its stretches, so that no peak is lost."""
    if len(time) > 2 * MOST_DRAWN:
        starts = np.arange(MOST_DRAWN) * len(time) // MOST_DRAWN
        values = np.stack(
            [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], axis=1
        ).ravel()
        time = time[starts].repeat(2)
    known = np.isfinite(values)
    panel.plot(time[known], values[known], **style)  # type: ignore[arg-type]


def _band(panel: Axes, time: np.ndarray, centre: np.ndarray, deviation: np.ndarray) -> None:
    some = slice(None, None, max(len(time) // (2 * MOST_DRAWN), 1))
    low, high = (centre - 2 * deviation)[some], (centre + 2 * deviation)[some]
    panel.fill_between(time[some], low, high, label="tuned ± 2σ", zorder=3, **BAND)  # type: ignore[arg-type]  # noqa: RUF001


def _estimate(traces: Traces, track: Track) -> Figure:
    name = track.quantity.name
    some = readable_stretch(track.mean[1] if track.truth is None else track.truth)
    title = name if some == slice(None) else f"{name}: a close-up"
    panel, time = _panel(title, traces.time_label, literal(track.quantity.unit)), traces.time[some]
    _curve(panel, time, track.mean[0, some], color=GREY, linewidth=0.7, alpha=0.7, label="baseline")
    _curve(panel, time, track.mean[1, some], color=BLUE, linewidth=1.4, label="tuned")
    if track.truth is not None:
        _curve(panel, time, track.truth[some], color="black", linestyle="--", linewidth=0.9, label="truth")
    elif track.deviation is not None:
        low, high = panel.get_ylim()
        _band(panel, time, track.mean[1, some], track.deviation[1, some])
        usual = 2 * _usual(track.deviation[1])
        panel.set_ylim(low - usual, high + usual)
    return _finished(panel)


def _error(traces: Traces, track: Track) -> Figure:
    assert track.miss is not None
    panel = _panel(f"{track.quantity.name}: its error", traces.time_label, literal(track.quantity.unit))
    _curve(panel, traces.time, track.miss[0], color=GREY, linewidth=0.5, alpha=0.5, label="baseline")
    _curve(panel, traces.time, track.miss[1], color=BLUE, linewidth=0.7, label="tuned")
    if track.deviation is not None:
        (low, high), usual = panel.get_ylim(), 2.4 * _usual(track.deviation[1])
        _band(panel, traces.time, 0 * traces.time, track.deviation[1])
        panel.set_ylim(min(low, -usual), max(high, usual))
    return _finished(panel)


def _usual(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


def errors(traces: Traces, result: Findings) -> list[Figure]:
    figures = []
    for track in traces.tracks:
        assert track.error is not None
        name = track.quantity.name
        panel = _panel(name, traces.bin_label, with_unit(traces.metric.upper(), result.units[name]))
        for error, (label, colour) in zip(track.error, BOTH, strict=True):
            panel.plot(traces.bin_time, error, ".-", markersize=2, color=colour, linewidth=1.1, label=label)
        if result.bound:
            panel.axhline(result.bound[name], color=ORANGE, linestyle="--", label="Cramér-Rao bound")
        log_if_wide(panel, track.error)
        figures.append(_finished(panel))
    return figures


def consistency(traces: Traces, result: Findings) -> list[Figure]:
    """Two plots for each of the first channels, those with faults before the others. Then NEES and NIS."""
    channels = sorted(result.innovations.channels if result.innovations else (), key=lambda c: not c.faults)
    figures = [plot(channel) for channel in channels[:MOST_CHANNELS] for plot in (_autocorrelation, _tails)]
    for statistic, (ratios, freedom) in traces.consistency.items():
        panel = _panel(statistic, traces.bin_label, "per degree of freedom")
        for ratio, (label, colour) in zip(ratios, BOTH, strict=True):
            panel.plot(traces.bin_time, ratio, ".-", markersize=2, color=colour, linewidth=1.1, label=label)
        low, high = np.array([chi_square_band(d) if d else (np.nan, np.nan) for d in freedom]).T
        panel.fill_between(traces.bin_time, low, high, label="95 % band", **BAND)  # type: ignore[arg-type]
        log_if_wide(panel, np.append(ratios, 1))
        figures.append(_finished(panel))
    return figures


def _autocorrelation(channel: Channel) -> Figure:
    panel = _panel(f"{channel.name}: are the innovations white?", "lag (measured samples)", "autocorrelation")
    lags, noise = np.arange(1, len(channel.noise) + 1), np.array(channel.noise)
    panel.vlines(lags, 0, channel.autocorrelation, color=BLUE, linewidth=3, label="tuned")
    panel.fill_between(lags, -noise, noise, label="95 % band of white noise", **BAND)  # type: ignore[arg-type]
    low, high = panel.get_ylim()
    panel.set_ylim(min(low, -0.1), max(high, 0.1))
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _finished(panel)


def _tails(channel: Channel) -> Figure:
    panel = _panel(f"{channel.name}: are they Gaussian?", "quantile of a Gaussian", "standard deviations")
    gaussian, theirs = np.array(channel.quantiles).T
    panel.plot(gaussian, theirs, "o", color=BLUE, markersize=3, label="tuned")
    panel.plot(gaussian, gaussian, color=ORANGE, linewidth=1, label="Gaussian, with no bias")
    return _finished(panel)


def front(result: Findings) -> list[Figure]:
    unit = result.units["loss"]
    panel = _panel("The trade", with_unit("steady-state error", unit), with_unit("transient error", unit))
    for points, name, colour in ((result.front[:1], *BOTH[0]), (result.front[1:], "Pareto front", BLUE)):
        x, y = [p.steady.value for p in points], [p.transient.value for p in points]
        panel.plot(x, y, "o", color=colour, label=name)
    if spans_decades(np.array([point.steady.value for point in result.front])):
        panel.set_xscale("log")
    return [_finished(panel)]
