"""The plot of a sweep: curves with their intervals for one axis, and heat maps for two."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from tuning.data.sources import in_words
from tuning.evidence.sweep_table import SweepTable
from tuning.reports.plot_style import literal, log_if_wide, panels, spans_decades, with_unit

MOST_COLUMNS = 3
MOST_TICKS = 8


def draw(result: SweepTable) -> Figure:
    """A point at which some runs diverged is marked with a red cross."""
    names = list(dict.fromkeys(point.filter for point in result.points))
    shape = (len(names), *map(len, result.axes.values()))
    measured = result.measures()
    titles = list(dict.fromkeys(title for measures in measured for title in measures))
    tables = {
        with_unit(*title): np.reshape([each.get(title, (math.nan,) * 3) for each in measured], (*shape, 3))
        for title in titles
    }
    failed = np.reshape([point.evaluation.diverged > 0 for point in result.points], shape)
    return (_curves if len(result.axes) == 1 else _maps)(result, names, tables, failed)


def _curves(
    result: SweepTable, names: list[str], tables: dict[str, np.ndarray], failed: np.ndarray
) -> Figure:
    ((axis, values),) = result.axes.items()
    order = np.argsort(values)
    x, columns = np.array(values)[order], min(len(tables), MOST_COLUMNS)
    figure, axes = panels(math.ceil(len(tables) / columns), columns, 4.2 if columns > 1 else 6, 3.2)
    for panel, (title, table) in zip(axes, tables.items(), strict=False):
        for number, name in enumerate(names):
            (y, low, high), colour, bad = table[number, order].T, f"C{number}", failed[number, order]
            panel.plot(x, y, "o-", color=colour, markersize=3.5, label=literal(name))
            panel.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
            if bad.any():
                panel.plot(x[bad], y[bad], "x", color="red", label="some runs diverged")
        gaps = np.diff(x)
        panel.set_xscale("log" if spans_decades(x) and gaps.max() > 2 * gaps.min() else "linear")
        log_if_wide(panel, table[..., 0])
        panel.set(xlabel=literal(axis), ylabel=title)
    for panel in axes[len(tables) :]:
        panel.remove()
    entries = {n: h for panel in axes for h, n in zip(*panel.get_legend_handles_labels(), strict=True)}
    title = f"On {literal(in_words(result.scenario))}, with 95 % confidence intervals shaded"
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False, title=title)
    return figure


def _maps(result: SweepTable, names: list[str], tables: dict[str, np.ndarray], failed: np.ndarray) -> Figure:
    (across, xs), (up, ys) = result.axes.items()
    figure, axes = panels(len(tables), len(names), 5.0, 3.2)
    for row, (title, table) in enumerate(tables.items()):
        values, own = np.ma.masked_invalid(table[..., 0]), axes[row * len(names) : (row + 1) * len(names)]
        scale = LogNorm() if spans_decades(table[..., 0]) else Normalize()
        scale.autoscale_None(values.compressed() if values.count() else np.arange(2))
        for panel, name, cells, bad in zip(own, names, values, failed, strict=True):
            image = panel.imshow(cells.T, origin="lower", aspect="auto", norm=scale, cmap="viridis_r")
            if cells.count():
                panel.plot(*np.unravel_index(cells.argmin(), cells.shape), "k*", markersize=10)
            panel.plot(*bad.nonzero(), "x", color="red")
            panel.set(title=literal(name), xlabel=literal(across), ylabel=literal(up))
            _label_cells(panel, xs, ys)
        figure.colorbar(image, ax=own, label=title)
    key = "Star: the minimum"
    if failed.any():
        key += ". Red cross: some runs diverged"
    figure.suptitle(key, size=10)
    return figure


def _label_cells(panel: Axes, xs: Sequence[float], ys: Sequence[float]) -> None:
    panel.grid(False)
    for axis, values in ((panel.xaxis, xs), (panel.yaxis, ys)):
        places = range(0, len(values), math.ceil(len(values) / MOST_TICKS))
        axis.set_ticks(places, [f"{values[place]:.3g}" for place in places], fontsize=8)
