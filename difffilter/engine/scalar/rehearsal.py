"""Running a step before it is traced, to take its fingerprint and to see that a trace can stand for it.

A trace calls the step once, and not once a sample. That is right only if every call does the same, so a step
that is new to this process is run twice more. Its first run may differ from those, to fill a cache.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter.engine import eager, user_code
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.job import EagerOnly, Fingerprint, Job
from difffilter.engine.scalar.constructs import Uninitialized, changes_first_argument
from difffilter.engine.scalar.fingerprint import Recorder
from difffilter.errors import CompileError, DifffilterWarning, InputError

REMEMBERED_STEPS = 128

# Calls whose result takes no values from their first argument, and those that take none from the others.
_LIKE_FIRST = {f"{kind}_like" for kind in ("zeros", "ones", "empty", "full")}
_LIKE_FIRST |= {f"new_{kind}" for kind in ("zeros", "ones", "empty", "full", "tensor")}
_LIKE_OTHERS = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


class _Steady(NamedTuple):
    """What is known of a step that did the same at each call."""

    hidden: tuple[int, ...]  # the outside tensors that it computes unseen, as in TorchScript
    dtypes: frozenset[torch.dtype]


_steady: dict[tuple, _Steady] = {}


def rehearsed(job: Job) -> Job:
    """The job with its fingerprint.

    Raises EagerOnly if only plain calls can run the step, and InputError if its calls differ.
    """
    if job.fingerprint is not None:
        return job
    with contextlib.ExitStack() as runs:
        run = runs.enter_context(_run(job))
        steady = _steady.get(_key(run))
        if steady is None:
            run, steady = _vet(job, run, runs)
        fingerprint = Fingerprint(
            tuple(run.notes),
            run.captured,
            steady.hidden,
            users_own=bool(run.user_frames or steady.hidden),
            dtypes=steady.dtypes,
            reads_values=run.reads_values,
        )
    return dataclasses.replace(job, fingerprint=fingerprint)


def notes_now(job: Job) -> tuple:
    """Runs the step on real tensors again, so that what it keeps from its last call is real too."""
    with _later_run(job) as run:
        return tuple(run.notes)


def unsteady(detail: str = "") -> InputError:
    return InputError(
        f"The step computes something else each time it is called{detail}, but it is called only to be "
        "traced, not once a sample. Pass time and random numbers in as inputs u, keep what it remembers in "
        'the state, or use backend="eager".'
    )


def _key(run: Recorder) -> tuple:
    """The same calls from the same code are as steady as they were, whichever tensors they read."""
    return tuple(run.notes), frozenset(frame.f_code for frame in run.user_frames), frozenset(run.suppliers)


@contextlib.contextmanager
def _run(job: Job) -> Iterator[Recorder]:
    recorder = Recorder()
    try:
        try:
            recorder.record(job.step, job.example(differentiable=True))
        except Uninitialized:
            recorder.release()
            eager.run(job.first_sample())
            recorder = Recorder()
            recorder.record(job.step, job.example(differentiable=True))
        except CompileError:
            raise
        except RuntimeError:  # autograd forbids some changes in place that a trace can follow
            recorder.release()
            recorder = _on_copies(job)
        yield recorder
    finally:
        recorder.release()


def _on_copies(job: Job) -> Recorder:
    recorder = Recorder(on_copies=True)
    try:
        recorder.record(job.step, job.example())
    except CompileError:
        raise
    except RuntimeError as error:
        eager.run(job.first_sample())  # a mistake in the step shows here, as itself
        raise EagerOnly.from_failure(error) from error
    return recorder


@contextlib.contextmanager
def _later_run(job: Job) -> Iterator[Recorder]:
    try:
        with _run(job) as run:
            yield run
    except EagerOnly as error:  # too late for eager: the first run has left its mark
        raise unsteady(f" (after its first call, {error.construct})") from None


def _vet(job: Job, first: Recorder, runs: contextlib.ExitStack) -> tuple[Recorder, _Steady]:
    runs_so_far, values, numbers = [first], [], []
    named = list(first.variables())
    for _ in range(2):
        with _Watcher() as watcher:
            run = runs.enter_context(_later_run(job))
        varying = _varying(runs_so_far[-1])
        for tensor in run.outside:
            if id(tensor) in varying:
                raise unsteady(f" (it keeps {_name(tensor, named)} from the state of an earlier call)")
        named = list(run.variables())
        runs_so_far.append(run)
        values.append([tensor.detach().clone() for tensor in run.outside])
        numbers.append(user_code.plain_values(named))
    (_, second, third), (before, after) = runs_so_far, numbers

    changed = [name for name in before if before[name] != after.get(name, before[name])]
    if second.notes != third.notes:
        raise unsteady(f" ({changed[0]} changes)" if changed else "")
    for old, new, old_values, new_values in zip(second.outside, third.outside, *values, strict=True):
        same_place = private.memory_of(new) in watcher.made or _place(old) == _place(new)
        if not same_place or not (new.is_meta or old_values.isclose(new_values, 0, 0, equal_nan=True).all()):
            raise unsteady(f" ({_name(new, named)} changes)")

    given = {private.memory_of(t) for t in tensors_in(third.arguments)}
    computed = given | (watcher.made.keys() - watcher.from_python)
    steady = _Steady(
        tuple(i for i, tensor in enumerate(third.outside) if private.memory_of(tensor) in computed),
        frozenset(t.dtype for t in watcher.made.values() if t.is_floating_point() or t.is_complex()),
    )
    if changed:
        warnings.warn(
            f"The step changes {changed[0]} each time it is called, but it is called only to be traced, not "
            'once a sample. If the result depends on that, keep it in the state or use backend="eager".',
            DifffilterWarning,
            stacklevel=2,
        )
    else:
        if len(_steady) >= REMEMBERED_STEPS:
            _steady.clear()
        _steady[_key(third)] = steady
    return third, steady


def _place(tensor: Tensor) -> tuple:
    return private.memory_of(tensor), tensor.storage_offset()


def _name(tensor: Tensor, named: list[tuple[str, Any]]) -> str:
    names = [name for name, value in named if value is tensor]
    return max(names, key=len) if names else f"a tensor of shape {tuple(tensor.shape)}"


def _varying(run: Recorder) -> set[int]:
    """The ids of the tensors whose values came from the state or the sample."""
    found = {id(tensor) for tensor in tensors_in(run.arguments[1:])}
    for name, args, kwargs, result in run.calls:
        sources = args[1:] if name in _LIKE_FIRST else args[:1] if name in _LIKE_OTHERS else (args, kwargs)
        if any(id(tensor) in found for tensor in tensors_in(sources)):
            found.update(map(id, tensors_in(result)))
            if args and isinstance(args[0], Tensor) and changes_first_argument(name):
                found.update((id(args[0]), id(private.base_of(args[0]))))
    return found


class _Watcher(private.DispatchMode):
    """Sees the memory that a run fills, also inside torch.func and TorchScript, and any random numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.made: dict[int, Tensor] = {}
        self.from_python: set[int] = set()  # as by torch.from_numpy

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with private.no_function_modes():
            generator = (kwargs or {}).get("generator") or torch.default_generator
            before = generator.get_state() if torch.Tag.nondeterministic_seeded in func.tags else None
            result = func(*args, **(kwargs or {}))
            if before is not None and not torch.equal(before, generator.get_state()):
                raise unsteady(f" (it draws random numbers with {func}; for dropout, call .eval())")
            lifted = func is torch.ops.aten.lift_fresh.default
            read = set() if lifted else {private.memory_of(t) for t in _dense((args, kwargs))}
            new = {private.memory_of(t): t for t in _dense(result) if private.memory_of(t) not in read}
            self.made |= new
            if lifted:
                self.from_python.update(new)
            return result


def _dense(values: Any) -> list[Tensor]:
    return [tensor for tensor in tensors_in(values) if tensor.layout == torch.strided]
