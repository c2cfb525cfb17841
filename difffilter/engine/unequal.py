"""Runs of unequal length on a back end that knows only equal ones.

A length is a sum of powers of two. For each power, the runs that have it go on by that many samples. No
sample is then padded, and the number of scans is the logarithm of the longest run.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.job import Job, Tensors


def in_pieces(job: Job, run: Callable[[Job], tuple[Tensors, Tensors]]) -> tuple[Tensors, Tensors]:
    """The final state and the packed outputs of a job that has `lengths`."""
    assert job.lengths is not None
    lengths, axis = job.lengths, len(job.batch) - 1

    def indexes(numbers: np.ndarray) -> Tensor:
        return torch.as_tensor(numbers, device=job.inputs[0].device)

    def of_runs(tensors: Tensors, runs: Tensor) -> Tensors:
        return [t if t.shape[axis] == 1 else t.index_select(axis, runs) for t in tensors]

    state = [tensor.expand(*job.batch, *tensor.shape[axis + 1 :]) for tensor in job.state]
    reached, pieces, visited = lengths.cumsum() - lengths, [], []
    for size in (1 << bit for bit in reversed(range(int(lengths.max()).bit_length()))):
        chosen = np.flatnonzero(lengths & size)
        if not len(chosen):
            continue
        runs, rows = indexes(chosen), indexes((reached[chosen, None] + np.arange(size)).ravel())
        reached[chosen] += size
        inputs = [t.squeeze(axis).index_select(axis, rows).unflatten(axis, (-1, size)) for t in job.inputs]
        batch = (*job.batch[:axis], len(runs))
        constants, start = of_runs(job.constants, runs), of_runs(state, runs)
        final, outputs = run(Job(job.step, constants, start, inputs, batch, None, job.fingerprint))
        state = [whole.index_copy(axis, runs, part) for whole, part in zip(state, final, strict=True)]
        pieces.append([output.flatten(axis, axis + 1) for output in outputs])
        visited.append(rows)

    order = torch.cat(visited).argsort()
    outputs = [torch.cat(parts, dim=axis).index_select(axis, order) for parts in zip(*pieces, strict=True)]
    if any(output.requires_grad for output in outputs):  # a run that diverges late adds nothing early either
        failed = job.diverged(state).repeat_interleave(indexes(lengths), dim=axis, output_size=job.steps)
        outputs = [t.detach().where(failed[(..., *[None] * (t.ndim - failed.ndim))], t) for t in outputs]
    return state, [output.unsqueeze(axis) for output in outputs]
