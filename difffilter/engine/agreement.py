"""Comparing a back end with eager, in values and in gradients.

Two correct runs of a chaotic model drift apart, so whole runs are never compared. Eager runs a short stretch,
and both back ends then make hops of two samples from the states that it passed through. What a hop may differ
by grows with how far eager's own result moves when its arguments move by a rounding error.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from difffilter.engine import eager
from difffilter.engine.gradients import leaves_of
from difffilter.engine.job import Job, Tensors

Run = Callable[[Job], tuple[Tensors, Tensors]]

HOP = 2  # samples; the second shows whether the state is handed on rightly
_ROUNDING = 100  # in units of the dtype's epsilon
_MARGIN = 30  # times what a rounding error in the arguments does to eager


class Route(NamedTuple):
    """One back end's way of running one step."""

    backend: str
    run: Run
    preview: Run  # the same numbers, if possible without the wait for a compiler
    variant: str = ""  # tells apart the ways of one back end
    quick: Callable[[], bool] = lambda: True  # whether the preview is quick enough for the automatic check
    quick_gradients: bool = True  # and whether its gradients are


class Difference(NamedTuple):
    """The largest difference in one result, or in the gradient by one tensor."""

    gradient: bool
    position: int  # in the state and outputs; for a gradient, in the job's tensors and then the outside ones
    tensor: Tensor
    found: float
    expected: float


def hops_of(job: Job, count: int, seconds: float = math.inf) -> Job | None:
    """Up to `count` hops from the first and the last run, as a batch. None if eager finishes none.

    It stops early rather than use more than `seconds` of this thread's time.
    """
    hops, began = [], time.thread_time()
    last = tuple(size - 1 for size in job.batch)
    with torch.no_grad():
        runs = [job.one_run(index) for index in dict.fromkeys([(0,) * len(last), last])]
        runs = [run for run in runs if run.steps >= min(HOP, job.steps)]
        for hop in (hop for run in runs for hop in _hops_along(run, count // len(runs))):
            hops.append(hop)
            spent = time.thread_time() - began
            if spent * (1 + 1 / len(hops)) > seconds:
                break
        if not hops or (len(hops) == 1 and spent > seconds):
            return None
        return _with_tensors(job, [torch.stack(each) for each in zip(*hops, strict=True)], (len(hops),))


def _hops_along(run: Job, count: int) -> Iterator[Tensors]:
    length, state = min(HOP, run.steps), run.state
    for start in range(0, min(count, run.steps // length) * length, length):
        hop = dataclasses.replace(run, state=state, inputs=[t[start : start + length] for t in run.inputs])
        state, _ = eager.run(hop)
        if hop.diverged(state):
            return
        yield hop.tensors


def _with_tensors(job: Job, tensors: Tensors, batch: tuple[int, ...]) -> Job:
    first, second = len(job.constants), len(job.constants) + len(job.state)
    return Job(
        job.step, tensors[:first], tensors[first:second], tensors[second:], batch, None, job.fingerprint
    )


def differences(hops: Job, run: Run, gradients: bool = True) -> list[Difference]:
    """Where `run` departs from eager by more than rounding. What eager cannot compute is not compared."""
    with torch.inference_mode(False), torch.set_grad_enabled(gradients):
        comparison = _Comparison(hops, gradients)
        found = comparison.measure(run, hops.tensors)
        if not comparison.beyond(found, []):
            return []
        return comparison.beyond(
            found, [comparison.measure(eager.run, comparison.nudged()) for _ in range(3)]
        )


class _Comparison:
    """A measurement lists the results, and then the gradients of one random sum of them."""

    def __init__(self, hops: Job, with_gradients: bool) -> None:
        self._hops, self._random = hops, torch.Generator().manual_seed(0)
        self._epsilon = max(torch.finfo(dtype).eps for dtype in (hops.inputs[0].dtype, *_dtypes(hops)))
        arguments, results = self._results(eager.run, hops.tensors)
        self._count = len(results)
        self._weights = [self._noise(t) * t.isfinite() / _largest(t).clamp(min=1) for t in results]
        captured = [t for t in (hops.fingerprint.captured if hops.fingerprint else ()) if t.requires_grad]
        known = {id(t) for t in (*arguments, *captured)}
        self._outside = captured + [t for t in leaves_of(results, captured) if id(t) not in known]
        gradients: list[Tensor] = []
        if with_gradients:
            # An operation without a derivative is fine until one is asked for.
            with contextlib.suppress(RuntimeError):
                gradients = self._gradients(arguments, results)
        self._weights = self._weights if gradients else []
        self._expected = [t.detach() for t in results] + gradients

    def measure(self, run: Run, tensors: Tensors) -> list[Tensor]:
        arguments, results = self._results(run, tensors)
        return [t.detach() for t in results] + (self._gradients(arguments, results) if self._weights else [])

    def nudged(self) -> Tensors:
        """The arguments, moved by a few rounding errors. Whole numbers may be counts or flags, and stay."""
        return [t * (1 + 4 * self._epsilon * self._noise(t) * (t != t.round())) for t in self._hops.tensors]

    def beyond(self, found: Tensors, nudged: list[list[Tensor]]) -> list[Difference]:
        subjects = [*self._expected[: self._count], *self._hops.tensors, *self._outside]
        scale = max(_largest(t).item() for t in self._expected[: self._count])
        result = []
        for i, (own, expected) in enumerate(zip(found, self._expected, strict=True)):
            gradient, size = i >= self._count, _largest(subjects[i]).item()
            # What should be zero comes out as a rounding error of the larger numbers around it.
            floor = _ROUNDING * self._epsilon * (len(own.flatten()) / (size or 1) if gradient else scale)
            wobble = max((_largest(other[i] - expected).item() for other in nudged), default=0)
            allowed = math.sqrt(self._epsilon) * _largest(expected).item() + floor + _MARGIN * wobble
            error = torch.where(expected.isfinite(), (own - expected).abs().nan_to_num(math.inf), 0).flatten()
            if error.numel() and error.max() > allowed:
                pair = (t.flatten()[error.argmax()].item() for t in (own, expected))
                result.append(Difference(gradient, i - gradient * self._count, subjects[i], *pair))
        return result

    def _results(self, run: Run, tensors: Tensors) -> tuple[Tensors, Tensors]:
        arguments = [t.detach().clone().requires_grad_() for t in tensors]
        state, outputs = run(_with_tensors(self._hops, arguments, self._hops.batch))
        return arguments, [*state, *outputs]

    def _gradients(self, arguments: Tensors, results: Tensors) -> list[Tensor]:
        pairs = zip(self._weights, results, strict=True)
        total = torch.stack([(weight * torch.where(weight != 0, t, 0)).sum() for weight, t in pairs]).sum()
        wanted = [*arguments, *self._outside]
        if not total.requires_grad:
            return [torch.zeros_like(t) for t in wanted]
        # The graph is kept, as part of it may be the user's.
        return list(torch.autograd.grad(total, wanted, retain_graph=True, materialize_grads=True))

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self._random, dtype=torch.float64, device="cpu").to(like)


def _dtypes(job: Job) -> frozenset[torch.dtype]:
    return job.fingerprint.dtypes if job.fingerprint else frozenset()


def _largest(tensor: Tensor) -> Tensor:
    """The largest finite magnitude, or zero."""
    sizes = tensor.detach().abs().flatten().nan_to_num(0, 0, 0)
    return sizes.max() if sizes.numel() else sizes.new_zeros(())
