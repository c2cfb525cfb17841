"""Real time: the steps between timestamps, in place of a filter's own `dt`."""

import warnings
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from difffilter._binding import bind
from difffilter._checks import has_values
from difffilter.errors import DifffilterWarning
from difffilter.filters.lengths import Lengths
from difffilter.filters.values import HoldsValues, PerStep

TIME_STEP = (
    "time_step"  # the series, (..., time, 1), of seconds to the next sample; NaN is the filter's own dt
)

_UNEVEN = 1.25  # the longest step over the shortest; months and a little jitter are below it


def parts_of(flt: nn.Module) -> list[nn.Module]:
    """The filters that this one is made of."""
    found: list[nn.Module] = []
    for child in flt.children():
        found += [child] if isinstance(child, HoldsValues) and hasattr(child, "step") else parts_of(child)
    return found


def clocked(flt: nn.Module) -> list[nn.Module]:
    """The filters in `flt` whose `dt` follows real time. None does, unless all can."""
    if getattr(flt, "_fixed_step", False):
        return []
    inner = [clocked(part) for part in parts_of(flt)]
    has_dt = "dt" in getattr(flt, "_declared", ()) and flt.dt is not None
    if not all(inner):
        return []
    return [flt] * has_dt + [part for parts in inner for part in parts]


def stepping(filters: list[Any], step: Tensor) -> AbstractContextManager[None]:
    """For use inside a step: the `clocked` filters take `step`, a scalar, for their dt."""
    return bind({(id(flt), "dt"): torch.where(step.isnan(), flt.dt, step) for flt in filters})


def time_steps(seconds: Tensor, lengths: Lengths | None) -> Tensor:
    """From each sample to the next, (..., time, 1). A run's last sample repeats the step before it."""
    unknown = seconds.new_full((*seconds.shape[:-1], 1), torch.nan)
    steps = torch.cat([unknown, seconds.diff(), unknown], dim=-1)[..., : seconds.shape[-1] + 1]
    if lengths is None:
        steps[..., -1] = steps[..., max(steps.shape[-1] - 2, 0)].clone()
    else:
        steps[..., lengths.starts] = torch.nan
        steps[..., lengths.stops] = steps[..., lengths.stops - 1]
    return steps[..., 1:, None]


def warn_if_uneven(flt: nn.Module, steps: Tensor) -> None:
    """For a filter that cannot follow real time. One with PerStep values may hold the steps in those."""
    if not has_values(steps) or any(isinstance(module, PerStep) for module in flt.modules()):
        return
    known = steps[~steps.isnan()]
    if known.numel() and known.max() > _UNEVEN * known.min():
        warnings.warn(
            f"The time steps range from {known.min():.3g} to {known.max():.3g} s, but the filter, or a part "
            "of it, has no dt, so each row is one equal step. Give it dt= and a model that takes dt.",
            DifffilterWarning,
            stacklevel=2,
        )


def warn_if_far(filters: list[nn.Module], steps: Tensor) -> None:
    """Where the time came unasked, with a data frame, the filter's dt may be in another unit."""
    own, usual = filters[0].dt, steps.nanmedian()
    if isinstance(own, Tensor) and own.numel() == 1 and (usual > 2 * own or usual < own / 2):
        warnings.warn(
            f"The data frame's time steps, about {usual:.6g} s, replace the filter's dt of {own.item():.6g}. "
            "To keep that dt, pass frame.to_numpy().",
            DifffilterWarning,
            stacklevel=2,
        )
