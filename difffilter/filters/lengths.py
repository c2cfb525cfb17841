"""Runs of unequal length, laid end to end so that their cost follows their samples."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine.scan import Scanned, Step, broadcast_batch, scan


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


def scan_unequal(
    step: Step, constants: Any, state: Any, inputs: Any, lengths: Lengths, batch_axes: int, backend: str
) -> Scanned:
    """The engine's `scan` on packed inputs. Outputs are packed too, and each state is that at its run's end.

    A length is a sum of powers of two. For each power, the runs that have it go on by that many samples.
    No sample is then padded, and the number of scans is the logarithm of the longest run.
    """
    axis = batch_axes - 1
    shapes = [tensor.shape[:batch_axes] for tensor in pytree.tree_leaves((constants, state, inputs))]
    batch = broadcast_batch([*shapes, torch.Size((1,) * axis + (len(lengths),))])
    state = pytree.tree_map(lambda tensor: tensor.expand(*batch, *tensor.shape[batch_axes:]), state)
    diverged = torch.zeros(batch, dtype=torch.bool, device=pytree.tree_leaves(inputs)[0].device)
    reached, outputs, visited = lengths.starts.copy(), [], []
    for size in (1 << bit for bit in reversed(range(lengths.longest.bit_length()))):
        runs = np.flatnonzero(lengths.counts & size)
        if not len(runs):
            continue
        rows = (reached[runs, None] + np.arange(size)).ravel()
        reached[runs] += size
        operands = (*_of_runs((constants, state), axis, runs), _at_rows(inputs, axis, rows, size))
        part = scan(step, *operands, batch_axes=batch_axes, backend=backend)
        state, diverged = _with_runs((state, diverged), axis, runs, (part.state, part.diverged))
        outputs.append(part.outputs)
        visited.append(rows)
    order = np.empty(lengths.total, dtype=np.int64)
    order[np.concatenate(visited)] = np.arange(lengths.total)

    def joined(*parts: Tensor) -> Tensor:
        whole = rows_of(torch.cat([part.flatten(axis, axis + 1) for part in parts], dim=axis), axis, order)
        if whole.requires_grad:  # a run that diverges late adds nothing through its early samples either
            failed = rows_of(diverged, axis, lengths.run)
            whole = whole.detach().where(
                failed.reshape(failed.shape + (1,) * (whole.ndim - batch_axes)), whole
            )
        return whole.unsqueeze(axis)

    return Scanned(state, pytree.tree_map(joined, *outputs), diverged)


def _of_runs(tree: Any, axis: int, runs: np.ndarray) -> Any:
    return pytree.tree_map(lambda t: t if t.shape[axis] == 1 else rows_of(t, axis, runs), tree)


def _at_rows(tree: Any, axis: int, rows: np.ndarray, size: int) -> Any:
    return pytree.tree_map(lambda t: rows_of(t.squeeze(axis), axis, rows).unflatten(axis, (-1, size)), tree)


def _with_runs(tree: Any, axis: int, runs: np.ndarray, parts: Any) -> Any:
    return pytree.tree_map(
        lambda whole, part: whole.index_copy(axis, torch.as_tensor(runs, device=whole.device), part),
        tree,
        parts,
    )
