"""Function transforms for use inside a step. Each back end carries them out in its own way."""

from collections.abc import Callable

import torch
from torch import Tensor

from difffilter.engine import eager
from difffilter.engine.job import under_transforms
from difffilter.engine.scalar.fingerprint import active_recorder
from difffilter.engine.stepped.batching import vmap


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """`function(x)` and its Jacobian at x, of shape (*value.shape, *x.shape). Both are differentiable."""
    recorder = active_recorder()
    if recorder is not None:
        return recorder.jacobian(function, x)
    if eager.running.get() and not under_transforms():
        return eager.jacobian(function, x)

    value, pull_back = torch.func.vjp(lambda x: function(x.clone()), x)[:2]
    rows = torch.eye(value.numel(), dtype=value.dtype, device=value.device).reshape(-1, *value.shape)
    return value, torch.vmap(pull_back)(rows)[0].reshape(value.shape + x.shape)


def map_rows(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`function` applied to each row, stacked."""
    if active_recorder() is not None or eager.running.get():
        return torch.stack([function(row.clone()) for row in rows.unbind()])
    return vmap(lambda row: function(row[0].clone()), [rows], [0])
