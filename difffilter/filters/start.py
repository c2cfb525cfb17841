"""Each run's own start: an `x0` that is a function of the run's first measurement."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from difffilter import _trees as pytree
from difffilter._binding import bind
from difffilter._checks import has_values
from difffilter.errors import InputError
from difffilter.filters.clock import parts_of
from difffilter.filters.data import Data
from difffilter.filters.values import StartFunction


def start_functions(flt: nn.Module) -> dict[Hashable, StartFunction]:
    """Those of the filter and its parts, by the key under which each one's result is bound."""
    children = ((module, name, child) for module in flt.modules() for name, child in module.named_children())
    return {(id(module), name): x0 for module, name, x0 in children if isinstance(x0, StartFunction)}


def starts_from(flt: Any, y: Tensor, u: Tensor | None) -> dict[Hashable, Tensor]:
    """What each start function gives for one run, whose first sample is y, (m,), and u, (p,) or None.

    With these bound, `initial_state` reads each x0 as a tensor. A filter whose parts measure something other
    than y says what in `_measurement_of(part, y, u)`, which may run the parts before that one.
    """
    u = None if flt.input_size == 0 else u
    starts: dict[Hashable, Tensor] = {}
    if isinstance(x0 := getattr(flt, "x0", None), StartFunction):
        starts[id(flt), "x0"] = x0(y, u)
    for part in parts_of(flt):
        if start_functions(part):
            with bind(starts):
                own = flt._measurement_of(part, y, u)
            starts |= starts_from(part, own, u)
    return starts


def first_sample(data: Data) -> dict[str, Tensor]:
    """y and u, each (..., k). A channel of y that a run's first row lacks has its first later value."""
    if "y" not in data.series or not data.series["y"].shape[-2]:
        raise InputError(
            "x0 is a function of the first measurement, and here there is none. Give state= from an earlier "
            "result, or a filter whose x0 holds numbers."
        )
    first = {name: data.first(data.series[name]) for name in ("y", "u") if name in data.series}
    y = data.series["y"]
    if has_values(y) and not first["y"].isnan().any():
        return first
    count = y.shape[-2]
    rows = torch.arange(count, device=y.device)[:, None].where(~y.isnan(), count)
    if data.lengths is None:
        earliest = rows.amin(dim=-2, keepdim=True)
    else:
        runs = torch.as_tensor(data.lengths.run, device=y.device)[:, None].expand_as(rows)
        earliest = rows.new_full((*y.shape[:-2], len(data.lengths), y.shape[-1]), count)
        earliest = earliest.scatter_reduce(-2, runs, rows, "amin")
    values = y.gather(-2, earliest.clamp(max=count - 1)).where(earliest < count, torch.nan)
    return first | {"y": values.squeeze(-2 if data.lengths is None else -3)}


def check_starts(starts: Mapping[Hashable, Tensor]) -> None:
    for x0 in starts.values():
        if has_values(x0) and not (finite := x0.isfinite().all(dim=-1)).all():
            run = f" for run {(~finite).nonzero()[0, -1]}, counted from 0" if finite.numel() > 1 else ""
            raise InputError(
                f"The function x0 gives NaN or infinity{run}. If a channel that it reads has no sample, give "
                "it a default, as in y.nan_to_num(0.0)."
            )


def for_each_run(function: Callable[[list[Tensor]], Any], tensors: list[Tensor], axes: int) -> Any:
    """`function` over the first `axes` axes of `tensors`. A result that all runs share keeps an axis of 1."""
    if not axes:
        return function(tensors)

    def inner(*own: Tensor) -> Any:
        return for_each_run(function, list(own), axes - 1)

    shared = [len(tensor) == 1 for tensor in tensors]
    if all(shared):
        return pytree.tree_map(lambda result: result[None], inner(*(tensor[0] for tensor in tensors)))
    arguments = [tensor[0] if same else tensor for tensor, same in zip(tensors, shared, strict=True)]
    results = torch.vmap(inner, tuple(None if same else 0 for same in shared))(*arguments)
    return pytree.tree_map(lambda result: result if result.stride(0) else result[:1], results)


def run_by_run(function: Callable[[list[Tensor]], Any], tensors: list[Tensor], axes: int) -> Any:
    """As `for_each_run`, in a Python loop: for a function that branches on values, or leaves torch."""
    if not axes:
        return function(tensors)
    runs = range(max(map(len, tensors)))
    results = [run_by_run(function, [t[run % len(t)] for t in tensors], axes - 1) for run in runs]
    return pytree.tree_map(lambda *parts: torch.stack(parts), *results)
