"""Going on from an earlier call that had timestamps.

The step from one call's last sample to the next call's first is known only at the second call. So the state
also holds that last sample, its time and the state before it, and the second call takes that sample in again.
The time is NaN if a stream had none for that sample.
"""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from difffilter import _trees as pytree
from difffilter._checks import as_tensor, has_values
from difffilter.errors import DifffilterWarning, InputError
from difffilter.filters.clock import TIME_STEP, clocked
from difffilter.filters.data import Data

POSITION = "samples_seen"  # in the state of a filter with PerStep values
LAST_TIME, LAST_SAMPLE, LAST_STATES = "last_time", "last_sample", "last_states"
BOOKKEEPING = (POSITION, LAST_TIME, LAST_SAMPLE, LAST_STATES)

State = dict[str, Any]


def own_entries(state: State) -> State:
    """Those that the filter's step carries."""
    return {key: value for key, value in state.items() if key not in BOOKKEEPING}


def as_vector(state: State, batch_axes: int = 0) -> Tensor:
    leaves = pytree.tree_leaves(state)
    return torch.cat(
        [leaf.reshape(*leaf.shape[:batch_axes], leaf.shape[batch_axes:].numel()) for leaf in leaves], -1
    )


def last_step(data: Data, before: Tensor, after: State) -> State:
    """The entries to add to the state `after`. `before` is the state before the last sample, as a vector."""
    assert data.time is not None
    batch = before.shape[:-1]
    sample = [data.last(data.series[name]) for name in ("y", "u") if name in data.series]
    time = [data.time.origin[..., None], data.last(data.time.seconds[..., None])]
    return {
        LAST_TIME: torch.cat([part.expand(*batch, -1) for part in time], dim=-1),
        LAST_SAMPLE: torch.cat([part.to(before).expand(*batch, -1) for part in sample], dim=-1),
        LAST_STATES: torch.cat([before, as_vector(after, len(batch))], dim=-1),
    }


def takes_last_step_again(flt: nn.Module, state: Any, data: Data) -> bool:
    """Otherwise the state is the prediction for the first sample of `data`, as it stands."""
    if not isinstance(state, dict):
        return False
    if LAST_STATES not in state:
        if data.time is not None:
            warnings.warn(
                "state has no timestamp, so it is taken as the prediction for time[0]. If it comes from a "
                "call without time=, the step between the calls is the filter's own dt: give time= to both.",
                DifffilterWarning,
                stacklevel=2,
            )
        return False
    return LAST_TIME in state and (data.time is not None or (bool(clocked(flt)) and is_unchanged(state)))


def last_time(state: State) -> Tensor:
    """An origin and the seconds since, (..., 2). A user may have put one number there."""
    name = f"state[{LAST_TIME!r}]"
    time = as_tensor(state[LAST_TIME], name)
    if not time.ndim:
        return torch.stack([time, torch.zeros_like(time)]).double()
    if time.shape[-1] != 2:
        raise InputError(f"{name} has shape {tuple(time.shape)}; expected one number of seconds.")
    return time


def last_step_again(state: State, data: Data) -> tuple[State, Data]:
    """The state before the earlier call's last sample, and that sample with its step to `data`.

    If `data` has no time, that step is the filter's own.
    """
    sizes = {name: data.series[name].shape[-1] for name in ("y", "u") if name in data.series}
    if state[LAST_SAMPLE].shape[-1] != sum(sizes.values()):
        raise InputError("state comes from a call with other channels; expected the same in y and u.")
    sample = dict(zip(sizes, state[LAST_SAMPLE][..., None, :].split(list(sizes.values()), -1), strict=True))
    if data.time is not None:
        sample[TIME_STEP] = _joining_step(last_time(state), data)[..., None, None]
    return state_before(state), Data(sample)


def _joining_step(last: Tensor, data: Data) -> Tensor:
    assert data.time is not None
    if has_values(last) and not last.isfinite().all():
        raise InputError(
            "state comes from a stream whose last sample had no timestamp, so the step from it to time[0] is "
            f"unknown. Give the stream time=, or set state[{LAST_TIME!r}] to that sample's time in seconds."
        )
    origin, seconds = last.to(data.time.seconds.device).unbind(-1)
    try:
        step = (data.time.origin - origin) + (data.first(data.time.seconds[..., None])[..., 0] - seconds)
    except RuntimeError:
        raise InputError("state holds other runs than time does; expected the same runs in both.") from None
    if has_values(step) and (step < 0).any():
        run = f" of run {(step < 0).nonzero()[0, -1]}" if step.numel() > 1 else ""
        raise InputError(
            f"Time runs backwards at row 0{run}: it is {-step.min():.6g} s before the last sample that state "
            "has seen. Count the time of both calls from the same moment."
        )
    return step


def is_unchanged(state: State) -> bool:
    """Whether it is still what its last step gave."""
    after, own = state[LAST_STATES].chunk(2, dim=-1)[1], own_entries(state)
    axes = after.ndim - 1
    fits = all(
        isinstance(leaf, Tensor) and leaf.shape[:axes] == after.shape[:axes]
        for leaf in pytree.tree_leaves(own)
    )
    return fits and _same(as_vector(own, axes), after)


def state_before(state: State) -> State:
    if not is_unchanged(state):
        raise InputError(
            "state was changed after the call that returned it, so its last step cannot be taken again in "
            "real time. To use it as it stands, as the prediction for the next sample, delete "
            f"state[{LAST_TIME!r}]."
        )
    before = state[LAST_STATES].chunk(2, dim=-1)[0]
    axes = before.ndim - 1
    leaves, layout = pytree.tree_flatten(own_entries(state))
    parts = before.split([leaf.shape[axes:].numel() for leaf in leaves], dim=-1)
    earlier = pytree.tree_unflatten(
        [p.reshape_as(leaf) for p, leaf in zip(parts, leaves, strict=True)], layout
    )
    return earlier | ({POSITION: state[POSITION] - 1} if POSITION in state else {})


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and (not has_values(a) or torch.allclose(a, b.to(a), 0, 0, equal_nan=True))
