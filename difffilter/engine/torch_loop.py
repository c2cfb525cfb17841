"""The torch back end: the step under `vmap`, in a Python loop. Any device, any operation."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from difffilter._checks import has_values
from difffilter.engine.job import Job, Tensors
from difffilter.errors import InputError

# Below this many run-steps the autograd graph is small, and recomputing it would only cost time.
CHECKPOINT_ABOVE = 50_000


def run(job: Job) -> tuple[Tensors, Tensors]:
    state, outputs = _loop(job)
    results = [*state, *outputs]
    if not any(t.requires_grad for t in results) or not has_values(state[0]):
        return state, outputs
    diverged = job.diverged(state)
    if not diverged.any():
        return state, outputs

    # A diverged run would put 0 * NaN into every shared gradient, so a healthy run takes its place.
    if diverged.all():
        healthy = [t.detach() for t in results]
    else:
        healthy_state, healthy_outputs = _loop(_with_stand_in(job, diverged))
        healthy = [*healthy_state, *healthy_outputs]
    merged = [
        torch.where(_pad_right(diverged, first.ndim), first.detach(), second)
        for first, second in zip(results, healthy, strict=True)
    ]
    return merged[: len(state)], merged[len(state) :]


def _pad_right(tensor: Tensor, axes: int) -> Tensor:
    return tensor.reshape(tensor.shape + (1,) * (axes - tensor.ndim))


def _with_stand_in(job: Job, diverged: Tensor) -> Job:
    donor = tuple((~diverged).nonzero()[0].tolist())

    def replace(tensor: Tensor) -> Tensor:
        index = tuple(i if size > 1 else 0 for i, size in zip(donor, tensor.shape, strict=False))
        return torch.where(_pad_right(diverged, tensor.ndim), tensor[index].detach(), tensor)

    return dataclasses.replace(
        job,
        constants=[replace(t) for t in job.constants],
        state=[replace(t) for t in job.state],
        inputs=[replace(t) for t in job.inputs],
    )


def _loop(job: Job) -> tuple[Tensors, Tensors]:
    axes = len(job.batch)

    def by_run(tensor: Tensor) -> Tensor:
        event = tensor.shape[axes:]
        return tensor.expand((*job.batch, *event)).reshape((job.runs, *event))

    shared = [math.prod(t.shape[:axes]) == 1 for t in job.constants]
    constants = [
        t.reshape(t.shape[axes:]) if one else by_run(t) for t, one in zip(job.constants, shared, strict=True)
    ]
    step = torch.vmap(job.step, in_dims=([None if one else 0 for one in shared], 0, 0))

    def run_chunk(state: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
        outputs = []
        for sample in zip(*(by_run(t).unbind(1) for t in inputs), strict=True):
            state, output = step(constants, state, list(sample))
            outputs.append(output)
        return state, [torch.stack(series, dim=1) for series in zip(*outputs, strict=True)]

    recompute = (
        torch.is_grad_enabled()
        and job.runs * job.steps > CHECKPOINT_ABOVE
        and not torch._C._are_functorch_transforms_active()
    )
    state: Tensors = [by_run(t) for t in job.state]
    chunks = []
    try:
        for inputs in zip(*(t.split(math.isqrt(job.steps), dim=axes) for t in job.inputs), strict=True):
            if recompute:
                state, outputs = checkpoint(run_chunk, state, inputs, use_reentrant=False)
            else:
                state, outputs = run_chunk(state, inputs)
            chunks.append(outputs)
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise InputError(
            "The step cannot be run on a batch. Build vectors with torch.stack, choose with torch.where, "
            f"and draw no random numbers in it. Torch says: {error}"
        ) from error
    series = [torch.cat(pieces, dim=1) for pieces in zip(*chunks, strict=True)]
    return (
        [t.reshape((*job.batch, *t.shape[1:])) for t in state],
        [t.reshape((*job.batch, *t.shape[1:])) for t in series],
    )
