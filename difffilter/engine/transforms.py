"""Function transforms for use inside a step. Each back end carries them out in its own way."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from difffilter.engine import eager
from difffilter.engine.job import under_transforms
from difffilter.engine.masking import Guard
from difffilter.engine.scalar.fingerprint import active_recorder
from difffilter.engine.stepped import tape
from difffilter.engine.stepped.batching import vmap

Function = Callable[[Tensor], Tensor]


def jacobian(function: Function, x: Tensor, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """`function(x)` and its Jacobian at x, of shape (*value.shape, *x.shape). Both are differentiable.

    `used` is a mask of the value's shape. The other entries, and their rows, come back as zero, and spoil no
    derivative even where the function is undefined in them.
    """
    guard = _guard(used)
    value, J = _jacobian(guard.on(function) if guard else function, x)
    if used is None or used.shape != value.shape:  # a wrong shape is for the caller to explain
        return value, J
    rows = (..., *[None] * x.ndim)
    if guard:
        value, spoiled = guard.spoiled(value, lambda: function(x.detach().clone()))
        J = J if spoiled is None else torch.where(spoiled[rows], math.nan, J)
    return torch.where(used, value, 0), torch.where(used[rows], J, 0)


def map_rows(function: Function, rows: Tensor, used: Tensor | None = None) -> Tensor:
    """`function` applied to each row, stacked. `used` is as for `jacobian`."""

    def on_row(row: Tensor) -> Tensor:
        guard = _guard(used)
        value = (guard.on(function) if guard else function)(row.clone())
        if used is None or used.shape != value.shape:
            return value
        if guard:
            value = guard.spoiled(value, lambda: function(row.detach().clone()))[0]
        return torch.where(used, value, 0)

    if active_recorder() is not None or eager.running.get():
        return torch.stack([on_row(row) for row in rows.unbind()])
    return vmap(lambda row: on_row(row[0]), [rows], [0])


def stationary(x: Tensor) -> Tensor:
    """x, for use where the result has no slope by it, as when x minimises that result.

    A compiled or replayed step leaves this path out of first derivatives, where its terms would cancel.
    Second derivatives need the path, and so it stays for those, inside a Jacobian, and on the eager back end.
    """
    recorder = active_recorder()
    if under_transforms():
        return x
    if recorder is None:
        return tape.stationary(x)
    return x if recorder.open_jacobians else x.detach()


def _jacobian(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    recorder = active_recorder()
    if recorder is not None:
        return recorder.jacobian(function, x)
    if _is_plain():
        return eager.jacobian(function, x)
    value, pull_back = torch.func.vjp(lambda x: function(x.clone()), x)[:2]
    rows = torch.eye(value.numel(), dtype=value.dtype, device=value.device).reshape(-1, *value.shape)
    return value, torch.vmap(pull_back)(rows)[0].reshape(value.shape + x.shape)


def _is_plain() -> bool:
    return eager.running.get() and not under_transforms()


def _guard(used: Tensor | None) -> Guard | None:
    """None where there is no need. A compiled step differentiates each entry apart."""
    if used is None or active_recorder() is not None or (_is_plain() and not used.is_meta and used.all()):
        return None
    return Guard(used)
