"""Going on from an earlier call that had timestamps.

The step from one call's last sample to the next call's first is known only at the second call. So the state
also holds that last sample, its time and the state before it, and the second call takes that sample in again.
"""

from typing import Any

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter._checks import has_values
from difffilter.errors import InputError
from difffilter.filters.clock import TIME_STEP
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


def last_step_again(state: State, data: Data) -> tuple[State, Data]:
    """The state before the earlier call's last sample, and that sample with its real step to `data`."""
    assert data.time is not None
    sizes = {name: data.series[name].shape[-1] for name in ("y", "u") if name in data.series}
    if state[LAST_SAMPLE].shape[-1] != sum(sizes.values()):
        raise InputError("state comes from a call with other channels; expected the same in y and u.")
    origin, seconds = state[LAST_TIME].unbind(-1)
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
    sample = dict(zip(sizes, state[LAST_SAMPLE][..., None, :].split(list(sizes.values()), -1), strict=True))
    return state_before(state), Data(sample | {TIME_STEP: step[..., None, None]})


def state_before(state: State) -> State:
    before, after = state[LAST_STATES].chunk(2, dim=-1)
    axes = before.ndim - 1
    leaves, layout = pytree.tree_flatten(own_entries(state))
    if any(leaf.shape[:axes] != before.shape[:axes] for leaf in leaves) or not _same(
        as_vector(own_entries(state), axes), after
    ):
        raise InputError(
            "state was changed after the call that returned it, so its last step cannot be taken again in "
            "real time. To use it as it stands, as the prediction for the next sample, delete "
            f"state[{LAST_TIME!r}]."
        )
    parts = before.split([leaf.shape[axes:].numel() for leaf in leaves], dim=-1)
    earlier = pytree.tree_unflatten(
        [p.reshape_as(leaf) for p, leaf in zip(parts, leaves, strict=True)], layout
    )
    return earlier | ({POSITION: state[POSITION] - 1} if POSITION in state else {})


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and (not has_values(a) or torch.allclose(a, b.to(a), 0, 0, equal_nan=True))
