"""Runs of unequal length, laid end to end so that their cost follows their samples."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


class Lengths:
    """The samples in each run, one or more.

    The runs are the last axis of the batch. A padded series is (..., runs, longest, *one sample), and a
    packed one is (..., 1, total, *one sample). Below, `axis` is where the runs, or that 1, stand.
    """

    def __init__(self, counts: Sequence[int] | np.ndarray) -> None:
        self.counts = np.asarray(counts, dtype=np.int64)
        self.stops = self.counts.cumsum()
        self.starts = self.stops - self.counts
        self.total, self.longest = int(self.stops[-1]), int(self.counts.max())

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def run(self) -> np.ndarray:
        """The run of each packed row."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def sample(self) -> np.ndarray:
        """Each packed row's place in its run."""
        return np.arange(self.total) - np.repeat(self.starts, self.counts)

    def packed(self, padded: Tensor, axis: int) -> Tensor:
        """A series with 1 in place of the runs is shared by them."""
        runs, steps = padded.shape[axis : axis + 2]
        rows = self.sample if runs == 1 else self.run * steps + self.sample
        return rows_of(padded.flatten(axis, axis + 1), axis, rows).unsqueeze(axis)

    def padded(self, packed: Tensor, axis: int, filler: float = torch.nan) -> Tensor:
        rows = torch.as_tensor(self.run * self.longest + self.sample, device=packed.device)
        shape = (*packed.shape[:axis], len(self) * self.longest, *packed.shape[axis + 2 :])
        whole = packed.new_full(shape, filler).index_copy_(axis, rows, packed.squeeze(axis))
        return whole.unflatten(axis, (len(self), self.longest))

    def listed(self, packed: Tensor, axis: int) -> list[Tensor]:
        """One tensor for each run, (..., its samples, *one sample)."""
        return list(packed.squeeze(axis).split(self.counts.tolist(), dim=axis))

    def reversed(self, packed: Tensor, axis: int) -> Tensor:
        """With each run from its last sample to its first."""
        return rows_of(packed, axis + 1, np.repeat(self.stops - 1, self.counts) - self.sample)


def rows_of(tensor: Tensor, axis: int, rows: np.ndarray) -> Tensor:
    return tensor.index_select(axis, torch.as_tensor(rows, device=tensor.device))
