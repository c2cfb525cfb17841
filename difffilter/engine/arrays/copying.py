"""The cheapest calls that make a copy.

A copy is a table that says where each element comes from. Most are a few layers, each a part of some matrix
or of its transpose: a mirrored triangle is two. Layers move in tiles, and what is left moves singly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from difffilter.engine.arrays import loops
from difffilter.engine.arrays.graph import ZERO
from difffilter.engine.arrays.loops import Call
from difffilter.engine.arrays.schedule import Instruction

_MOST_LAYERS = 6


class _Layer(NamedTuple):
    turned: bool
    source_row: int
    records: np.ndarray  # for `loops.tiles`
    covered: np.ndarray  # the elements that it copies
    written: np.ndarray  # those in its tiles


def calls_for(instruction: Instruction, side: int, memory: int) -> Iterator[Call]:
    """A tile is `side` by `side`, and must lie within the first `memory` places."""
    start, table, used = instruction.result.first, instruction.table, instruction.used
    assert table is not None and used is not None
    left, layers = used & (table != ZERO), list[_Layer]()
    while min(table.shape) >= side and len(layers) < _MOST_LAYERS:
        found = [_layer(table, left, turned, side, start, memory) for turned in (False, True)]
        worthwhile = [
            layer for layer in found if layer and layer.covered.sum() > 2 * side * len(layer.records)
        ]
        if not worthwhile:
            break
        layers.append(worthwhile[0])
        left &= ~layers[-1].covered
    if table.size < 32 or left.mean() > 0.3:
        yield Call(loops.gather, (), (start, table.size, np.append(table, [ZERO] * 3)))
        return

    unwritten = ~layers[0].written if layers else True
    if (used & (table == ZERO) & unwritten).any():
        yield Call(loops.elementwise, ("mark", False), (start, 1, table.size, ZERO, 0))
    for layer in layers:
        arguments = (layer.records.size, layer.records, table.shape[1], layer.source_row)
        yield Call(loops.tiles, (layer.turned, layer is layers[0]), arguments, side)
    if left.any():
        pairs = np.stack([start + np.flatnonzero(left), table[left]], axis=1)
        yield Call(loops.patch, (), (pairs.size, pairs))


def _commonest(numbers: np.ndarray) -> int:
    values, counts = np.unique(numbers, return_counts=True)
    return int(values[counts.argmax()])


def _layer(
    table: np.ndarray, left: np.ndarray, turned: bool, side: int, start: int, memory: int
) -> _Layer | None:
    """The matrix, or transpose of one, that seems to give most of the elements that are `left`."""
    rows, wanted = (table.T, left.T) if turned else (table, left)
    corner = wanted[:-1, :-1] & wanted[:-1, 1:] & wanted[1:, :-1] & (rows[:-1, 1:] - rows[:-1, :-1] == 1)
    if not corner.any():
        return None
    stride = _commonest((rows[1:, :-1] - rows[:-1, :-1])[corner])
    places = stride * np.arange(len(rows))[:, None] + np.arange(rows.shape[1])
    places += _commonest((rows - places)[:-1, :-1][corner])
    places = places.T if turned else places

    # The last tile of a row or column overlaps the one before it.
    tops, lefts = (np.minimum(np.arange(0, size, side), size - side) for size in table.shape)
    down = (tops[:, None] + np.arange(side))[:, None, :, None]
    across = (lefts[:, None] + np.arange(side))[None, :, None, :]
    right, sources = left & (places == table), places[down, across]
    kept = right[down, across].any(axis=(2, 3)) & ((sources >= 0) & (sources < memory)).all(axis=(2, 3))
    i, j = (np.broadcast_to(index, sources.shape)[kept] for index in (down, across))
    written = np.zeros_like(left)
    written[i, j] = True
    masks = (right[i, j] << np.arange(side)).sum(axis=2)
    records = np.column_stack(
        [start + i[:, 0, 0] * table.shape[1] + j[:, 0, 0], sources[kept][:, 0, 0], masks]
    )
    return _Layer(turned, stride, records, right & written, written)
