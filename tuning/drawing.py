"""What all of the lab's plots share. Figures are made without pyplot, so no global state is touched."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

GREY, BLUE, ORANGE = "#8a8f98", "#0b62b8", "#d9730d"


def literal(text: str) -> str:
    """Text that Matplotlib neither reads as mathematics nor leaves out of a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def panels(rows: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """`width` and `height` are those of one panel, in inches."""
    figure = Figure(figsize=(width * columns, height * rows + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


def legend_above(figure: Figure, panel: Axes) -> None:
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 5), frameon=False)
