"""What a filter returns."""

import warnings
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter._checks import has_values
from difffilter.engine import Scanned
from difffilter.errors import DifffilterWarning

UNCONVERGED = "unconverged"  # a state entry of this name, at any depth, is above zero once a solve has failed
FAULT = "numerical_fault"  # one of this name holds the `Status` of the first fault in a covariance


class Status(IntEnum):
    """The values of `Result.status`."""

    OK = 0
    DIVERGED = 1  # the state is no longer finite; the run adds nothing to gradients
    NOT_CONVERGED = 2  # an algebraic solve missed its tolerance at some sample
    NEGATIVE_VARIANCE = 3  # in Q, R, P0 or the estimate's covariance
    LOST_PRECISION = 4  # rounding is much of some variance, as after a steep fall in one correction


MEANINGS = {
    Status.OK: "went well",
    Status.DIVERGED: "diverged",
    Status.NOT_CONVERGED: "had a solve that did not converge",
    Status.NEGATIVE_VARIANCE: "had a negative variance",
    Status.LOST_PRECISION: "lost the digits of a variance to rounding",
}
REMEDIES = {
    Status.DIVERGED: (
        "Look for infinite data, a missing input or an unstable model. A very wide P0, or a channel without "
        "noise that repeats what is known, needs square_root=True; such a channel must not contradict it."
    ),
    Status.NOT_CONVERGED: "Raise `iterations`, or improve `guess`.",
    Status.NEGATIVE_VARIANCE: (
        "Keep Q, R and P0 positive semi-definite, as Diagonal and Covariance do under an optimiser. If they "
        "are, rounding or a negative sigma-point weight is the cause: use square_root=True."
    ),
    Status.LOST_PRECISION: (
        "Use square_root=True, a smaller P0, or P0=Diffuse() in a linear filter. With Diffuse, choose units "
        "in which the entries of H are of like size. A smoother needs some process noise where a mode decays."
    ),
}


@dataclass(frozen=True, eq=False)
class Result:
    """`...` is the batch. Series asked for with `keep=` are further attributes, each (..., time, *).

    If the runs differ in length, `mean` and each series are lists, with a tensor for each run.
    """

    mean: Tensor  # (..., time, n)
    log_likelihood: Tensor | None  # (...,); None for an estimator without a noise model
    state: dict[str, Any]  # pass it back as `state=` to continue exactly
    status: Tensor  # (...,), a `Status` for each run
    _kept: dict[str, Tensor] = field(default_factory=dict, repr=False)

    def __getattr__(self, name: str) -> Tensor:
        kept = self.__dict__.get("_kept", {})
        if name not in kept:
            raise AttributeError(f"This result has no {name!r}. Ask for a series with keep=[{name!r}].")
        return kept[name]


def with_fault(state: dict[str, Any], fault: Status, happened: Tensor) -> dict[str, Any]:
    """The state, with `fault` noted if it is the first. A state that was made by hand has no place for it."""
    if FAULT not in state:
        return state
    return state | {FAULT: torch.where(happened & (state[FAULT] == 0), float(fault), state[FAULT])}


def with_fault_entries(given: Any, fresh: Any) -> Any:
    """`given`, with a clear fault entry wherever `fresh` has one and it has none, as in release 0.1.0."""
    if isinstance(given, dict) and isinstance(fresh, dict):
        clear = {FAULT: fresh[FAULT].new_zeros(())} if FAULT in fresh else {}
        return clear | {key: with_fault_entries(entry, fresh.get(key)) for key, entry in given.items()}
    if type(given) in (list, tuple) and type(fresh) is type(given) and len(given) == len(fresh):
        return type(given)(map(with_fault_entries, given, fresh))
    return given


def status_of(scanned: Scanned) -> Tensor:
    status = torch.zeros_like(scanned.diverged, dtype=torch.int64)
    for path, entry in pytree.tree_leaves_with_path(scanned.state):
        key = path[-1]
        if key == UNCONVERGED:
            status = status.masked_fill(entry > 0, int(Status.NOT_CONVERGED))
        elif key == FAULT:
            status = torch.where(entry > 0, entry.detach().to(torch.int64), status)
    return status.masked_fill(scanned.diverged, int(Status.DIVERGED))


def warn_of_failures(status: Tensor) -> None:
    if not has_values(status) or not status.any():
        return
    for failure, remedy in REMEDIES.items():
        count = int((status == failure).sum())
        if count:
            message = (
                f"{count} of {status.numel()} runs {MEANINGS[failure]}. The result's `status` says which."
            )
            warnings.warn(f"{message} {remedy}", DifffilterWarning, stacklevel=2)
