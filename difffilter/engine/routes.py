"""Which back end runs a job: the fastest that takes its step, and that agrees with eager on it."""

import dataclasses
import functools
import warnings
from typing import Any

import torch

from difffilter import _torch_private as private
from difffilter.engine import eager, unequal
from difffilter.engine.agreement import Route, Run
from difffilter.engine.arrays.choice import best_program
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.job import EagerOnly, Job, Tensors, under_transforms, unshared
from difffilter.engine.scalar import interpreter
from difffilter.engine.scalar.graph import GraphTooLarge
from difffilter.engine.scalar.program import program_for
from difffilter.engine.scalar.rehearsal import notes_now, rehearsed
from difffilter.engine.stepped import loop
from difffilter.engine.verdicts import CHECKED_OPERATIONS, mismatch_of
from difffilter.errors import CompileError, DifffilterWarning


def _of_any_lengths(run: Run) -> Run:
    """For a back end that knows only runs of equal length."""
    return lambda job: run(job) if job.lengths is None else unequal.in_pieces(job, run)


EAGER = Route("eager", _of_any_lengths(eager.run), eager.run)


def run(job: Job, backend: str) -> tuple[Tensors, Tensors]:
    job, route = choose(job, backend)
    try:
        if route.backend == "fused" and backend == "auto":
            try:
                return route.run(job)
            except CompileError as error:  # a GPU's driver may refuse a kernel as late as this
                _warn_of_torch(error)
                route = _stepped(job, backend, checked=True)
        return route.run(job)
    except EagerOnly as error:
        return _fall_back_to_eager(error, backend).run(job)


def choose(job: Job, backend: str, checked: bool = True) -> tuple[Job, Route]:
    """The job as the route needs it, and the route. Unless `checked`, the automatic check is left out."""
    if backend == "eager" or _lacks_private_names():
        return job, EAGER
    try:
        job = job if under_transforms() else rehearsed(job)
        compiled = _compiled(job, backend, checked) if backend in ("auto", "fused") else None
        route = compiled or _stepped(job, backend, checked)
        copies_itself = route.variant == "unrolled" and job.inputs[0].is_cpu  # and only if it must
        return job if under_transforms() or copies_itself else _with_own_memory(job), route
    except EagerOnly as error:
        return job, _fall_back_to_eager(error, backend)


def is_users_own(job: Job) -> bool:
    """Whether the step runs code that is not ours, and can be traced."""
    try:
        fingerprint = None if private.MISSING else rehearsed(job).fingerprint
    except EagerOnly:
        return False
    return fingerprint is not None and fingerprint.users_own


def _compiled(job: Job, backend: str, checked: bool) -> Route | None:
    """None if the job is left to the torch back end."""
    if obstacle := _obstacle_to_fusing(job):
        if backend == "fused":
            raise CompileError(f'The fused back end does not run {obstacle}. Use backend="torch".')
        return None
    try:
        route = _fused(job, backend)
        if checked and (mismatch := mismatch_of(job, route)):
            raise CompileError(f"The step cannot be compiled: {mismatch}.")
        return route
    except GraphTooLarge:
        return None
    except CompileError as error:
        if backend == "fused" or isinstance(error, EagerOnly):
            raise
        _warn_of_torch(error)
        return None


def _fused(job: Job, backend: str) -> Route:
    # These are imported late, as they load LLVM, which the other back ends do without.
    from difffilter.engine.arrays import runner as whole_arrays
    from difffilter.engine.fused import runner as unrolled
    from difffilter.engine.fused.cpu import CPU

    device = job.inputs[0].device
    processor: Any = CPU
    if device.type == "cpu":
        program, captured = best_program(job, at_any_cost=backend == "fused")
    else:
        from difffilter.engine.cuda import ptx, self_check

        program, captured = program_for(job, ptx.MOST_UNROLLED if backend == "auto" else None)
        processor = self_check.gpu_for(device.index, checked=backend == "auto")
    if isinstance(program, ArrayProgram):
        run = _of_any_lengths(functools.partial(whole_arrays.run, program=program, captured=captured))
        return Route("fused", run, run, "whole arrays", quick_gradients=False)
    run = functools.partial(unrolled.run_program, program=program, captured=captured, processor=processor)
    interpreted = functools.partial(interpreter.run, program=program, captured=captured)
    return Route(
        "fused", run, interpreted, "unrolled", lambda: interpreter.size(program) <= CHECKED_OPERATIONS
    )


def _stepped(job: Job, backend: str, checked: bool) -> Route:
    method = loop.method_for(job, compiled=backend == "torch-compile")

    def run(job: Job, method: loop.Method = method) -> tuple[Tensors, Tensors]:
        try:
            return _of_any_lengths(lambda piece: loop.run(piece, method))(job)
        finally:
            if job.fingerprint and job.fingerprint.users_own:
                notes_now(job)  # in place of anything batched that the step has kept

    plain = method._replace(compiled=False)
    route = Route(
        "torch-compile" if method.compiled else "torch", run, lambda job: run(job, plain), str(plain)
    )
    if checked and (mismatch := mismatch_of(job, route)):
        raise EagerOnly(mismatch)
    return route


def _warn_of_torch(error: CompileError) -> None:
    if not getattr(error, "reported", False):  # the tracer raises one error object for one step
        error.reported = True  # type: ignore[attr-defined]
        warnings.warn(f"{error} It runs on the slower torch back end.", DifffilterWarning, stacklevel=2)


def _fall_back_to_eager(error: EagerOnly, backend: str) -> Route:
    if backend == "fused":
        raise error
    warnings.warn(f"{error} It runs on the much slower eager back end.", DifffilterWarning, stacklevel=2)
    return EAGER


def _obstacle_to_fusing(job: Job) -> str | None:
    tensor = job.inputs[0]
    if tensor.device.type not in ("cpu", "cuda") or (tensor.is_cuda and torch.version.hip):
        return f"on the {tensor.device.type} device"
    if tensor.dtype not in (torch.float32, torch.float64):
        return f"in {tensor.dtype}"
    if any(other.dtype != tensor.dtype for other in job.tensors):
        return "on arguments of different dtypes"
    if under_transforms():
        return "under torch.func transforms or forward-mode differentiation"
    return None


def _with_own_memory(job: Job) -> Job:
    """The backward pass reads the job's tensors again, and a NumPy buffer may be refilled before it."""
    assert job.fingerprint is not None
    if not torch.is_grad_enabled() or not any(
        t.requires_grad for t in (*job.tensors, *job.fingerprint.captured)
    ):
        return job
    constants, state, inputs = (
        [unshared(t) for t in group] for group in (job.constants, job.state, job.inputs)
    )
    return dataclasses.replace(job, constants=constants, state=state, inputs=inputs)


def _lacks_private_names() -> bool:
    if private.MISSING:
        _warn_once(
            f"This torch ({torch.__version__}) lacks {', '.join(private.MISSING)}, so every filter runs on "
            "the much slower eager back end. Update difffilter, or install an older torch."
        )
    return bool(private.MISSING)


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, DifffilterWarning, stacklevel=2)
