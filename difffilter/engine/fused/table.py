"""The table of 64-bit integers that is a kernel's only argument.

It starts with the entries of `Entry`. Then come four for each array: its address, the place of its list of
byte offsets (one a run), and its strides in bytes for time and for elements. Then come the lists. Offsets
make broadcasting, sorting by length and any torch layout free of copies.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np
from torch import Tensor

from difffilter.engine.fused import threads

CHUNK = 64  # samples between checkpoints; a chunk's buffers stay in cache
DESCRIPTOR = 4


class Entry(IntEnum):
    NEXT_BLOCK = 0
    STOP = threads.STOP
    RUNS = 2
    CHECKPOINTS = 3  # an address, or 0 to keep none
    SCRATCH = 4  # an address
    LENGTHS = 5  # the place of a list with the samples of each run
    FIRST_CHECKPOINTS = 6  # the place of a list with the first checkpoint of each group of runs


def run_offsets(array: Tensor, batch: tuple[int, ...]) -> np.ndarray:
    """Where each run of the batch begins in `array`, in bytes."""
    offsets = np.zeros((), dtype=np.int64)
    for size, own_size, stride in zip(batch, array.shape, array.stride(), strict=False):
        offsets = offsets[..., None] + np.arange(size) * (stride if own_size > 1 else 0)
    return offsets.ravel() * array.element_size()


class Lineup:
    """The runs of a batch in the order a kernel takes them: longest first, in groups of `pitch`.

    The last group is filled up with its last run. With `lengths`, one for each entry of the last batch axis,
    a series of `steps` samples holds those runs end to end.
    """

    def __init__(self, batch: tuple[int, ...], steps: int, lengths: np.ndarray | None, pitch: int) -> None:
        self.batch, self.steps, self.pitch = batch, steps, pitch
        self._starts = (
            None if lengths is None else np.broadcast_to(np.cumsum(lengths) - lengths, batch).ravel()
        )
        each = np.broadcast_to(steps if lengths is None else lengths, batch).ravel()
        self.runs = len(each)
        order = np.arange(self.runs) if lengths is None else np.argsort(-each, kind="stable")
        self._order = np.concatenate([order, order[-1:].repeat(-self.runs % pitch)])
        self.lengths = each[self._order]
        self.group_lengths = self.lengths[::pitch]
        chunks = -(-self.group_lengths // CHUNK)
        self.checkpoints = int(chunks.sum())
        self._first_checkpoints = np.cumsum(chunks) - chunks

    def _offsets(self, array: Tensor) -> np.ndarray:
        offsets = run_offsets(array, self.batch)
        if self._starts is not None and array.shape[-2] == self.steps:
            offsets = offsets + self._starts * array.stride(-2) * array.element_size()
        return offsets[self._order]

    def table(
        self,
        arrays: Sequence[Tensor],
        checkpoints: Tensor | None,
        scratch: int,
        address: Callable[[Tensor], int] = Tensor.data_ptr,
    ) -> np.ndarray:
        """For `arrays`, each (*batch or ones, time or 1, elements), in the order the kernel was built for."""
        first_list, listed = len(Entry) + DESCRIPTOR * len(arrays), len(self.lengths)
        entries = [0] * len(Entry)
        entries[Entry.RUNS], entries[Entry.SCRATCH] = self.runs, scratch
        entries[Entry.CHECKPOINTS] = 0 if checkpoints is None else address(checkpoints)
        entries[Entry.LENGTHS] = first_list + listed * len(arrays)
        entries[Entry.FIRST_CHECKPOINTS] = entries[Entry.LENGTHS] + listed
        for index, array in enumerate(arrays):
            strides = [stride * array.element_size() for stride in array.stride()[-2:]]
            entries += [address(array), first_list + listed * index, *strides]
        lists = [*map(self._offsets, arrays), self.lengths, self._first_checkpoints]
        return np.concatenate([entries, *lists], dtype=np.int64)
