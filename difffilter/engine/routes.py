"""Which back end runs a job: the fastest that takes its step, and that agrees with eager on it."""

import dataclasses
import functools
import logging
import warnings
from typing import NamedTuple

import torch

from difffilter import _torch_private as private
from difffilter.engine import agreement, disk_cache, eager, unequal
from difffilter.engine.agreement import Run
from difffilter.engine.job import EagerOnly, Job, Tensors, under_transforms, unshared
from difffilter.engine.scalar import interpreter
from difffilter.engine.scalar.graph import GraphTooLarge
from difffilter.engine.scalar.program import program_for
from difffilter.engine.scalar.rehearsal import notes_now, rehearsed
from difffilter.engine.stepped import loop
from difffilter.errors import CompileError, DifffilterWarning

_log = logging.getLogger("difffilter")

# The automatic check stays under half a second: it makes these hops, or as many as eager makes in this time.
CHECKED_HOPS, CHECK_EAGER_SECONDS = 4, 0.06
CHECKED_OPERATIONS = 10_000  # past this, interpreting a scalar program takes too long


class Route(NamedTuple):
    backend: str
    run: Run
    variant: str = ""  # tells apart the ways in which one back end runs one step
    preview: Run | None = None  # the same numbers, without the wait for a compiler
    quick: bool = True  # whether the preview is quick enough for the automatic check


def _of_any_lengths(run: Run) -> Run:
    """For a back end that knows only runs of equal length."""

    def in_pieces(job: Job) -> tuple[Tensors, Tensors]:
        if job.lengths is None:
            return run(job)
        return unequal.in_pieces(
            job, lambda piece: run(dataclasses.replace(piece, fingerprint=job.fingerprint))
        )

    return in_pieces


EAGER = Route("eager", _of_any_lengths(eager.run))


def run(job: Job, backend: str, limit: int | None) -> tuple[Tensors, Tensors]:
    """`limit` is the most scalar operations worth compiling."""
    job, route = choose(job, backend, limit)
    try:
        return route.run(job)
    except EagerOnly as error:
        return _fall_back_to_eager(error, backend).run(job)


def choose(job: Job, backend: str, limit: int | None, checked: bool = True) -> tuple[Job, Route]:
    """The job as the route needs it, and the route. Unless `checked`, the automatic check is left out."""
    if backend == "eager" or _lacks_private_names():
        return job, EAGER
    try:
        job = job if under_transforms() else _with_own_memory(rehearsed(job))
        compiled = _compiled(job, backend, limit, checked) if backend in ("auto", "fused") else None
        return job, compiled or _stepped(job, backend, checked)
    except EagerOnly as error:
        return job, _fall_back_to_eager(error, backend)


def is_users_own(job: Job) -> bool:
    """Whether the step runs code that is not ours, and can be traced."""
    try:
        fingerprint = None if private.MISSING else rehearsed(job).fingerprint
    except EagerOnly:
        return False
    return fingerprint is not None and fingerprint.users_own


def _compiled(job: Job, backend: str, limit: int | None, checked: bool) -> Route | None:
    """None if the job is left to the torch back end."""
    if obstacle := _obstacle_to_fusing(job):
        if backend == "fused":
            raise CompileError(f'The fused back end does not run {obstacle}. Use backend="torch".')
        return None
    try:
        route = _fused(job, limit)
        if checked and (mismatch := _mismatch(job, route)):
            raise CompileError(f"The step cannot be compiled: {mismatch}.")
        return route
    except GraphTooLarge:
        return None
    except CompileError as error:
        if backend == "fused" or isinstance(error, EagerOnly):
            raise
        if not getattr(error, "reported", False):  # the tracer raises one error object for one step
            error.reported = True  # type: ignore[attr-defined]
            warnings.warn(f"{error} It runs on the slower torch back end.", DifffilterWarning, stacklevel=2)
        return None


def _fused(job: Job, limit: int | None) -> Route:
    from difffilter.engine.fused import runner  # loads LLVM, which the torch back end does without

    program, captured = program_for(job, limit)
    return Route(
        "fused",
        lambda job: runner.run_program(job, program, captured),
        preview=(lambda job: interpreter.run(job, program, captured))
        if interpreter.supports(program)
        else None,
        quick=len(program.graph.nodes) <= CHECKED_OPERATIONS,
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
        "torch-compile" if method.compiled else "torch", run, str(plain), lambda job: run(job, plain)
    )
    if checked and (mismatch := _mismatch(job, route)):
        raise EagerOnly(mismatch)
    return route


def _fall_back_to_eager(error: EagerOnly, backend: str) -> Route:
    if backend == "fused":
        raise error
    warnings.warn(f"{error} It runs on the much slower eager back end.", DifffilterWarning, stacklevel=2)
    return EAGER


def _obstacle_to_fusing(job: Job) -> str | None:
    tensor = job.inputs[0]
    if tensor.device.type != "cpu":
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


_verdicts: dict[tuple, str] = {}
_REMEMBERED_VERDICTS = 256


def _mismatch(job: Job, route: Route) -> str:
    """How the route departs from eager on a user's own step, or "". The answer is kept, also on disk."""
    fingerprint = job.fingerprint
    if fingerprint is None or not fingerprint.users_own or job.inputs[0].is_meta:
        return ""
    tuned = tuple(tensor.requires_grad for tensor in fingerprint.captured)
    key = (route.backend, route.variant, job.inputs[0].device.type, tuned, fingerprint.key)
    if (verdict := _verdicts.get(key)) is None:
        disk_key = f"verdict {torch.__version__} {key}"
        if (stored := disk_cache.read(disk_key)) is not None:
            verdict = stored.decode()
        elif (verdict := _check(job, route)) is not None:
            disk_cache.write(disk_key, verdict.encode())
        if len(_verdicts) >= _REMEMBERED_VERDICTS:
            _verdicts.clear()
        _verdicts[key] = verdict = verdict or ""
    return verdict


def _check(job: Job, route: Route) -> str | None:
    """None if this job could not tell, though another may."""
    if route.preview is None or not route.quick:
        _log.info("The step is too large for the automatic check against eager")
        return ""
    try:
        hops = agreement.hops_of(job, CHECKED_HOPS, CHECK_EAGER_SECONDS)
    except RuntimeError:  # autograd forbids some changes in place that a trace can follow
        hops = None
    if hops is None:
        _log.info("The automatic check is left out, as eager is too slow on this step, or fails on it")
        return None
    try:
        found = agreement.differences(hops, route.preview)
    except EagerOnly:
        raise
    except RuntimeError as error:
        return EagerOnly.from_failure(error).construct
    if not found:
        return ""
    what = "gradients" if found[0].gradient else "values"
    return f"its {what} on the {route.backend} back end differ from eager's (difffilter.check says where)"
