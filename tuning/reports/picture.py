"""A row of small plots as one picture, laid out for a wide screen and again for a phone."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

DOTS_AN_INCH = 150


class Picture(NamedTuple):
    """Each address holds a PNG."""

    wide: str  # two plots across
    narrow: str | None  # one across, unless that is the same


def picture_of(figures: Sequence[Figure]) -> Picture:
    """The figures are of one size."""
    tiles = [_pixels(figure) for figure in figures]
    if len(tiles) == 1:
        return Picture(_address(tiles[0]), None)
    even = tiles + [np.full_like(tiles[0], 255)] * (len(tiles) % 2)
    rows = [np.hstack(even[first : first + 2]) for first in range(0, len(even), 2)]
    return Picture(_address(np.vstack(rows)), _address(np.vstack(tiles)))


def address_of(figure: Figure) -> str:
    return _address(_pixels(figure))


def _pixels(figure: Figure) -> np.ndarray:
    figure.set_dpi(DOTS_AN_INCH)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _address(pixels: np.ndarray) -> str:
    buffer = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
