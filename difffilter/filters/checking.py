"""Checking a filter against the eager back end, and telling one model from another."""

import hashlib
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine import agreement, routes
from difffilter.engine.digest import bytes_of, step_digest
from difffilter.engine.job import EagerOnly, Job, own_dtype
from difffilter.engine.scan import Flattened, check_backend
from difffilter.errors import DifffilterWarning, InputError
from difffilter.filters.base import Filter, step_on
from difffilter.filters.data import data_of
from difffilter.filters.plan import Plan, Sample, State
from difffilter.filters.values import held_values

HOPS = 12
_SHOWN = 6  # differences in a message


@dataclass(frozen=True, repr=False)
class Agreement:
    """What `check` found. It is true if the back end agrees with eager, and prints what differs."""

    backend: str  # the one that runs the step, which for "auto" depends on the step
    samples: int  # how many were compared
    differences: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.differences

    def __repr__(self) -> str:
        if self.backend == "eager":
            return "The step runs on the eager back end itself, so there is nothing to compare."
        if self:
            return (
                f"The {self.backend} back end agrees with eager in values and gradients, on {self.samples} "
                "samples."
            )
        lines = [f"The {self.backend} back end differs from eager:", *self.differences[:_SHOWN]]
        more = len(self.differences) - _SHOWN
        return "\n  ".join(lines + ([f"and {more} more"] if more > 0 else []))


def check(flt: Filter, y: Any, u: Any = None, *, backend: str = "auto") -> Agreement:
    """Compare a back end with eager on the first samples of the first and last run, and warn if they differ.

    It compares every output of the step and the state, and their gradients by the filter's values, the state,
    the data and the tensors that the step closes over. Both start again from eager's state every two samples,
    so rounding cannot grow into a difference.
    """
    report = _compare(_Subject(flt, y, u), backend, compiling=True)
    if not report:
        warnings.warn(str(report), DifffilterWarning, stacklevel=2)
    return report


def require_agreement(flt: Filter, y: Any, u: Any = None, backend: str = "auto") -> None:
    """`check` as a job makes it: only of a user's own step, without compiling, and a mismatch is an error."""
    report = _compare(_Subject(flt, y, u), backend, compiling=False)
    if not report:
        found = "; ".join(report.differences[:2])
        raise InputError(
            f"The model gives other numbers on the {report.backend} back end than in plain torch: {found}. "
            "Write that part of it in another way, and test it with difffilter.check."
        )


def model_digest(flt: Filter, y: Any, u: Any = None) -> str:
    """Changes with the step, its start, and any value that it reads. It is no digest of y and u."""
    subject = _Subject(flt, y, u)
    digest = hashlib.sha256(step_digest(subject.job))
    for tensor in (*flt.parameters(), *flt.buffers()):
        digest.update(bytes_of(tensor))
    # These are computed, and their last bits may differ between machines.
    for tensor in (*(value.tensor for value in held_values(flt)), *subject.job.state):
        mantissa, exponent = torch.frexp(tensor.detach().double())
        kept = torch.finfo(tensor.dtype).eps ** -0.7
        digest.update(bytes_of((mantissa * kept).round()) + bytes_of(exponent))
    return digest.hexdigest()


class _Subject:
    """A filter's step with all its outputs as a job, and the names of that job's tensors."""

    def __init__(self, flt: Filter, y: Any, u: Any) -> None:
        if not isinstance(flt, Filter):
            raise InputError(f"Cannot check a {type(flt).__name__}; expected a filter.")

        def step(state: State, sample: Sample) -> Any:
            return step_on(flt, state, sample)

        self._filter, self._plan = flt, Plan(flt, data_of(flt, y, u).series, flt.initial_state)
        plan = self._plan
        self._flat = Flattened(
            plan.bound_step(step), plan.constants, plan.state, plan.inputs, plan.batch_axes
        )
        self.job: Job = self._flat.job
        if self.job.runs == 0 or self.job.steps == 0 or plan.device.type == "meta":
            raise InputError("y holds no samples; expected at least one run of one sample.")

    def describe(self, difference: agreement.Difference) -> str:
        state = [f"the state's {_path(path)}" for path, _ in pytree.tree_leaves_with_path(self._plan.state)]
        if difference.gradient:
            held = list(held_values(self._filter))
            fixed, varying = ([v.name for v in held if v.per_step == kind] for kind in (False, True))
            names = [*fixed, *state, *self._plan.inputs[0], *varying]
            known = difference.position < len(self.job.tensors)
            name = names[difference.position] if known else self._outside_name(difference.tensor)
            subject = f"the gradient by {name}"
        else:
            subject = [*state, *self._flat.output_layout.keys][difference.position]
        return f"{subject} is {difference.found:.9g}, where eager has {difference.expected:.9g}"

    def _outside_name(self, tensor: Tensor) -> str:
        named = (name for name, own in self._filter.named_parameters() if own is tensor)
        return next(named, f"a closed-over tensor of shape {tuple(tensor.shape)}")


def _path(keys: tuple) -> str:
    return ".".join(map(str, keys))


def _compare(subject: _Subject, backend: str, compiling: bool) -> Agreement:
    check_backend(backend)
    job = subject.job
    with own_dtype(job.inputs[0].device):
        if not compiling and not routes.is_users_own(job):
            return Agreement(backend, 0, ())
        job, route = routes.choose(job, backend, checked=False)
        if route is routes.EAGER:
            return Agreement("eager", 0, ())
        try:
            hops = agreement.hops_of(job, HOPS)
            if hops is None:
                raise InputError(
                    "Nothing can be compared: on eager, the filter diverges at the first samples."
                )
        except (InputError, RuntimeError, IndexError) as error:
            if compiling:
                raise
            warnings.warn(f"The model could not be checked. {error}", DifffilterWarning, stacklevel=2)
            return Agreement(route.backend, 0, ())
        try:
            found = agreement.differences(hops, route.run if compiling else route.preview)
        except EagerOnly:
            return Agreement("eager", 0, ())
    return Agreement(route.backend, hops.runs * hops.steps, tuple(map(subject.describe, found)))
