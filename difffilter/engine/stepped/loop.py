"""The loop of the torch back end. It takes any device and any operation, and never waits for the device."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from difffilter._checks import has_values
from difffilter.engine.gradients import without_gradient
from difffilter.engine.job import EagerOnly, Job, Tensors, unshared
from difffilter.engine.stepped import backward, runs_first, runs_last, tape
from difffilter.engine.stepped.batching import Mended, vmap
from difffilter.engine.stepped.replay import written_out
from difffilter.errors import InputError

# Below this many run-steps the autograd graph is small, and recomputing it would only cost time.
RECOMPUTE_ABOVE = 50_000
MOST_KEPT = 2**26  # entries of the state, over all run-steps; the graph is ten times that, some 5 GB
RECORD_ABOVE = 16  # steps; recording costs about as much as this many
LARGE_MATRIX = 100  # entries

_compiled: dict[str, Callable[..., Tensors]] = {}  # by the code of the recorded step


class Method(NamedTuple):
    """How the step is batched. Every method starts from `vmap`."""

    recorded: bool  # once, and replayed
    rearranged: bool  # from the operations of one run, where that is possible
    runs_axis: int  # 0 suits BLAS, and -1 suits small matrices
    compiled: bool


def method_for(job: Job, compiled: bool) -> Method:
    # A replay would differentiate what torch.no_grad or a custom autograd.Function hides.
    faithful = job.fingerprint is not None and "no_grad" not in job.fingerprint.notes
    recorded = faithful and (job.steps > RECORD_ABOVE or compiled)
    large = any(math.prod(t.shape[len(job.batch) :][-2:]) > LARGE_MATRIX for t in job.state)
    return Method(recorded, recorded and (large or job.runs > 1), 0 if large else -1, compiled)


def run(job: Job, method: Method) -> tuple[Tensors, Tensors]:
    if torch.is_inference_mode_enabled() and torch.__version__ < "2.13":
        with torch.inference_mode(False), torch.no_grad():  # an older torch gives wrong Jacobians in it
            return run(job, method)
    state, outputs = _loop(job, method)
    results = [*state, *outputs]
    if not any(t.requires_grad for t in results) or not has_values(state[0]):
        return state, outputs
    diverged = job.diverged(state)
    if not diverged.any():
        return state, outputs

    # A diverged run would put 0 * NaN into every shared gradient, so a healthy run takes its place.
    if diverged.all():
        results = without_gradient(results, job.tensors)
        return results[: len(state)], results[len(state) :]
    healthy_state, healthy_outputs = _loop(_with_stand_in(job, diverged), method)
    healthy = [*healthy_state, *healthy_outputs]
    merged = [  # the first pass's values, to the last bit, with the second's gradients
        first.detach()
        + torch.where(_pad_right(diverged, first.ndim) | ~second.isfinite(), 0, second - second.detach())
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


def _loop(job: Job, method: Method) -> tuple[Tensors, Tensors]:
    """In here one axis of every tensor holds all the runs."""
    axes, carried, axis = len(job.batch), len(job.state), method.runs_axis

    def inwards(tensor: Tensor, may_be_shared: bool = False) -> Tensor:
        event = tensor.shape[axes:]
        if may_be_shared and math.prod(tensor.shape[:axes]) == 1:
            return tensor.reshape(event).unsqueeze(axis)
        return tensor.expand((*job.batch, *event)).reshape((job.runs, *event)).movedim(0, axis)

    def outwards(tensor: Tensor) -> Tensor:
        tensor = tensor.movedim(axis, 0)
        return tensor.reshape((*job.batch, *tensor.shape[1:])).contiguous()

    time = 1 if axis == 0 else 0
    constants = [inwards(t, may_be_shared=True).contiguous() for t in job.constants]
    state: Tensors = [inwards(t).contiguous() for t in job.state]
    sample = [inwards(t.select(axes, 0)) for t in job.inputs]
    steps, fixed, replayed, symmetric = _batched_step(job, constants, [*state, *sample], method)
    state = [runs_first.mirrored(t) if i in symmetric else t for i, t in enumerate(state)]

    def run_chunk(step: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        """From the fixed tensors, the state and a chunk of the inputs, the state and the outputs."""
        own_fixed, rest = tensors[: len(fixed)], tensors[len(fixed) :]
        state: Tensors = rest[:carried]
        outputs = []
        for sample in zip(
            *(inwards(t).movedim(time, 0).contiguous().unbind() for t in rest[carried:]), strict=True
        ):
            results = step(*own_fixed, *(t.contiguous() for t in state), *sample)
            state = results[:carried]
            outputs.append(results[carried:])
        return [*state, *(outwards(torch.stack(series, time)) for series in zip(*outputs, strict=True))]

    kept = job.steps * sum(t.numel() for t in state)
    recompute = replayed and (job.runs * job.steps > RECOMPUTE_ABOVE or kept > MOST_KEPT)
    stretch = backward.Versions(*(functools.partial(run_chunk, step) for step in steps))
    wanted = torch.is_grad_enabled() and any(t.requires_grad for t in (*fixed, *state, *job.inputs))
    if wanted and not recompute and steps.first_order is not steps.any_order:
        results = backward.kept(stretch, [*fixed, *state, *job.inputs])
        return [outwards(t) for t in results[:carried]], results[carried:]
    chunks = []
    for inputs in zip(*(t.split(math.isqrt(job.steps), dim=axes) for t in job.inputs), strict=True):
        tensors = (*fixed, *state, *inputs)
        results = backward.recomputed(stretch, tensors) if recompute else stretch.first_order(*tensors)
        state = results[:carried]
        chunks.append(results[carried:])
    return [outwards(t) for t in state], [torch.cat(pieces, dim=axes) for pieces in zip(*chunks, strict=True)]


class _Batched(NamedTuple):
    steps: backward.Versions  # (*fixed, *state, *sample) -> [*state, *outputs]
    fixed: Tensors = ()
    replayed: bool = False
    symmetric: Sequence[int] = ()  # the entries of the state that it takes for symmetric


def _batched_step(job: Job, constants: Tensors, example: Tensors, method: Method) -> _Batched:
    count, carried, axis = len(constants), len(job.state), method.runs_axis

    def one_run(arguments: Tensors) -> Tensors:
        own, rest = list(arguments[:count]), list(arguments[count:])
        with Mended() if job.fingerprint is None or job.fingerprint.users_own else contextlib.nullcontext():
            state, outputs = job.step(own, rest[:carried], rest[carried:])
        return [*state, *outputs]

    def under_vmap(arguments: Tensors, function: Callable[[Tensors], Tensors] = one_run) -> Tensors:
        # Copies, which a step may overwrite. If it does not, a recording makes them only once.
        shared = [(t.select(axis, 0) if t.shape[axis] == 1 else t).clone() for t in constants]
        in_dims = [None if t.shape[axis] == 1 else axis for t in constants] + [axis] * len(arguments)
        try:
            # With out_dims=-1, vmap fails on a result that is the same in every run.
            return [t.movedim(0, axis) for t in vmap(function, [*shared, *arguments], in_dims)]
        except RuntimeError as error:
            if any(words in str(error) for words in ("allocate memory", "out of memory", "enough memory")):
                raise
            raise _explained(error, job) from error

    # Even if it is replaced below, this recording proves that the step never looks at one run's values.
    recording = tape.record(under_vmap, example) if method.recorded else None
    if recording is None:
        return _Batched(_for_any_order(lambda *arguments: under_vmap([t.clone() for t in arguments])))
    first_run = [t.select(axis, 0) for t in (*constants, *example)]
    single = tape.record(one_run, first_run) if method.rearranged else None
    symmetric: Sequence[int] = ()
    if single is not None and runs_last.supports(single):
        state = single.arguments[count : count + carried]
        entries = runs_first.symmetric_state(single, state) if axis == 0 else []

        def with_runs_first(arguments: Tensors) -> Tensors:
            complete = [False] * (count + carried) + [t.is_cpu and not t.isnan().any() for t in job.inputs]
            known = [state[i] for i in entries]
            return under_vmap(arguments, lambda own: runs_first.run(single, own, complete, known))

        def with_runs_last(arguments: Tensors) -> Tensors:
            results = runs_last.run(single, [*constants, *arguments])
            return [t.expand(*t.shape[:-1], job.runs) if t.shape[-1] == 1 else t for t in results]

        with contextlib.suppress(RuntimeError):  # vmap takes some calls whole, but not their operations
            if rearranged := tape.record(with_runs_first if axis == 0 else with_runs_last, example):
                recording, symmetric = rearranged, entries
    fixed = [unshared(t) for t in recording.outside().values()]
    return _Batched(_replays(recording, method), fixed, True, symmetric)


def _replays(recording: tape.Recording, method: Method) -> backward.Versions:
    if method.compiled:
        return _for_any_order(_compile(written_out(recording)))
    first_order = written_out(recording, first_order=True).forward
    if not any(op.function is tape.stationary for op in recording.operations):
        return _for_any_order(first_order)
    any_order = functools.cache(lambda: written_out(recording).forward)  # few callers ever need it
    return backward.Versions(lambda *arguments: any_order()(*arguments), first_order)


def _for_any_order(step: Callable[..., Tensors]) -> backward.Versions:
    return backward.Versions(step, step)


def _compile(replay: torch.fx.GraphModule) -> Callable[..., Tensors]:
    if replay.code not in _compiled:
        _compiled[replay.code] = torch.compile(replay, dynamic=False)
    return _compiled[replay.code]


def _explained(error: RuntimeError, job: Job) -> Exception:
    text = str(error)
    by_step = job.fingerprint is None or job.fingerprint.reads_values  # and not by torch, as in one_hot
    reads = by_step and ("control flow" in text or ".item()" in text)
    if "vmap" in text and (reads or "random" in text):
        return InputError(
            "The step cannot be run on a batch. Build vectors with torch.stack, choose with torch.where, and "
            f'draw no random numbers in it; or use backend="eager". Torch says: {error}'
        )
    return EagerOnly.from_failure(error)
