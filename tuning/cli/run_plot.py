"""The plot of `difffilter run`: the channels, then each estimate with two standard deviations."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from difffilter import Estimates, Recording
from tuning.reports.plot_style import BLUE, ORANGE, literal, panels, with_unit

_BINS = 2000  # a longer series is drawn as the lowest and highest value in each of this many bins
_MOST_PANELS = 12
_MOST_INPUT_PANELS = 6


def plot_estimates(estimates: Estimates, title: str) -> Figure:
    # Channel names may be in a script that the font lacks.
    warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
    names = list(estimates.values)[:_MOST_PANELS]
    groups = _channel_groups(estimates.recording)
    figure, every = panels(len(groups) + len(names), 1, 10, 1.5)
    top, others = every[0], every[len(groups) :]
    figure.set_layout_engine(None)  # finding the margins takes longer than drawing
    inch = 1 / figure.get_figheight()
    figure.subplots_adjust(left=0.11, right=0.86, bottom=0.5 * inch, top=1 - 0.55 * inch, hspace=0.12)
    recording = estimates.recording
    for panel, group in zip(every, groups, strict=False):
        _channels(panel, group)
    top.set_title(literal(title), loc="left")
    trusted = estimates.trusted
    for panel, name in zip(others, names, strict=True):
        _estimate(panel, estimates.time, estimates.values[name], estimates.std.get(name), trusted)
        label = with_unit(name.replace("_", " ", 1).replace("_", "\n", 1), estimates.units[name])
        panel.set_ylabel(label.replace("_", " "), fontsize="small")
    for panel in every[1:]:
        panel.sharex(top)
    for panel in every[:-1]:
        panel.tick_params(labelbottom=False)
    top.set_xlim(recording.time[0], recording.time[-1])
    others[-1].set_xlabel("time (s)")
    figure.legend(*others[0].get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure


def _channel_groups(recording: Recording) -> list[Recording]:
    """The channels share a panel, unless one would then be a flat line."""
    count, values = len(recording.channels), recording.values
    spans = np.fmax.reduce(values) - np.fmin.reduce(values)
    if count > _MOST_INPUT_PANELS or spans.min() >= 0.1 * (np.nanmax(values) - np.nanmin(values)):
        return [recording]
    return [recording.select(number) for number in range(1, count + 1)]


def _channels(panel: Axes, recording: Recording) -> None:
    after_gaps = np.searchsorted(recording.time, [stop for _, stop in recording.gaps]).astype(int)
    time = np.insert(recording.time, after_gaps, recording.time[after_gaps])
    for name, values in zip(recording.names, recording.values.T, strict=True):
        values = np.insert(values, after_gaps, np.nan)
        known = np.isfinite(values)
        sparse = (known[1:] & known[:-1]).sum() < 0.9 * known.sum()  # a line needs neighbours
        dots = {"marker": ".", "markersize": 2} if sparse else {}
        _line(panel, time, values, label=literal(name[-20:]), linewidth=0.6, alpha=0.8, **dots)
    panel.set_ylabel(with_unit("recorded", ", ".join(dict.fromkeys(filter(None, recording.units)))))
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")


def _estimate(
    panel: Axes, time: np.ndarray, values: np.ndarray, std: np.ndarray | None, trusted: np.ndarray
) -> None:
    _line(panel, time, values, color=BLUE, linewidth=0.8, label="estimate")
    panel.ticklabel_format(axis="y", useOffset=False)
    shown = np.isfinite(values) & (trusted if trusted.any() else True)
    if shown.any():  # rows that are not trusted may be far off, and must not set the scale
        low, high = values[shown].min(), values[shown].max()
        margin = 0.1 * (high - low) + (0 if std is None else 2 * np.median(np.nan_to_num(std[shown])))
        margin = max(margin, 1e-6 * abs(high)) or 1.0
        panel.set_ylim(low - margin, high + margin)
    if std is not None:
        (at, lowest, _), (_, _, highest) = _binned(time, values - 2 * std), _binned(time, values + 2 * std)
        label = "two standard deviations"
        panel.fill_between(at, lowest, highest, color=BLUE, alpha=0.2, linewidth=0, label=label)
    at, everywhere, _ = _binned(time, trusted)
    style = {"color": ORANGE, "alpha": 0.25, "linewidth": 0, "step": "post", "label": "not trusted"}
    panel.fill_between(at, 0, 1.0 - everywhere, transform=panel.get_xaxis_transform(), **style)  # type: ignore[arg-type]


def _line(panel: Axes, time: np.ndarray, values: np.ndarray, **style: object) -> None:
    at, lowest, highest = _binned(time, values)
    panel.plot(at.repeat(2), np.column_stack([lowest, highest]).ravel(), **style)  # type: ignore[arg-type]


def _binned(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, lowest and highest value of each bin. A bin without samples is NaN, which breaks a line."""
    values = values.astype(float)
    if len(time) <= 2 * _BINS:
        return time, values, values
    edges = np.linspace(time[0], time[-1], _BINS, endpoint=False)
    starts = np.searchsorted(time, edges)
    empty = np.diff(starts, append=len(time)) == 0
    lowest, highest = (np.where(empty, np.nan, pick.reduceat(values, starts)) for pick in (np.fmin, np.fmax))
    return edges, lowest, highest
