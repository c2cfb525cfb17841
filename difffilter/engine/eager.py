"""The eager back end: the step, called afresh for each run at each sample, on public torch alone.

It defines what the other back ends must compute. Nothing is traced or batched, so `print` and a debugger see
real values.
"""

import itertools
from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor

from difffilter.engine.gradients import leaves_of, without_gradient
from difffilter.engine.job import Job, Tensors

running = ContextVar("running", default=False)


def run(job: Job) -> tuple[Tensors, Tensors]:
    token = running.set(True)
    try:
        runs = [_one_run(job.one_run(index)) for index in itertools.product(*map(range, job.batch))]
    finally:
        running.reset(token)
    results = [torch.stack(each).reshape(job.batch + each[0].shape) for each in zip(*runs, strict=True)]
    return results[: len(job.state)], results[len(job.state) :]


def _one_run(job: Job) -> Tensors:
    """The final state, and then the outputs."""

    def copies(tensors: Tensors) -> Tensors:
        return [t.clone() for t in tensors]  # a step may overwrite its arguments

    state, series = job.state, []
    for sample in zip(*job.inputs, strict=True):
        state, outputs = job.step(copies(job.constants), copies(state), copies(sample))
        series.append(copies(outputs))
    results = [*state, *(torch.stack(each) for each in zip(*series, strict=True))]
    diverged = not all(t.is_meta or t.isfinite().all() for t in state)
    return without_gradient(results, job.tensors) if diverged else results


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """`function(x)` and its Jacobian, a row at a time."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        at = x.clone().requires_grad_()
        value = function(at.clone())
        J = value.new_zeros(value.numel(), *x.shape)
        if value.requires_grad:
            for i, entry in enumerate(value.flatten()):
                J[i] = torch.autograd.grad(entry, at, create_graph=True, materialize_grads=True)[0]
    J = J.reshape(value.shape + x.shape)
    if differentiable and (x.requires_grad or any(leaf is not at for leaf in leaves_of([value]))):
        return value, J
    return value.detach(), J.detach()
