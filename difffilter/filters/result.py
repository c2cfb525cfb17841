"""What a filter returns."""

import warnings
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from difffilter._checks import has_values
from difffilter.engine import Scanned
from difffilter.errors import DifffilterWarning

UNCONVERGED = "unconverged"  # a state entry of this name, at any depth, is above zero once a solve has failed


class Status(IntEnum):
    """The values of `Result.status`."""

    OK = 0
    DIVERGED = 1  # the state is no longer finite; the run adds nothing to gradients
    NOT_CONVERGED = 2  # an algebraic solve missed its tolerance at some sample


@dataclass(frozen=True, eq=False)
class Result:
    """`...` is the batch. Series asked for with `keep=` are further attributes, each (..., time, *)."""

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


def status_of(scanned: Scanned) -> Tensor:
    status = torch.zeros_like(scanned.diverged, dtype=torch.int64)
    for path, entry in pytree.tree_leaves_with_path(scanned.state):
        if getattr(path[-1], "key", None) == UNCONVERGED:
            status = status.masked_fill(entry > 0, int(Status.NOT_CONVERGED))
    return status.masked_fill(scanned.diverged, int(Status.DIVERGED))


def warn_of_failures(status: Tensor) -> None:
    if not has_values(status) or not status.any():
        return
    for failure, text in (
        (Status.DIVERGED, "diverged"),
        (Status.NOT_CONVERGED, "had a solve that did not converge"),
    ):
        count = int((status == failure).sum())
        if count:
            message = f"{count} of {status.numel()} runs {text}. The result's `status` says which."
            warnings.warn(message, DifffilterWarning, stacklevel=2)
