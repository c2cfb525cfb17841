"""Real time, a sample at a time: a live system knows the time since the last sample, not that to the next."""

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine import Scanned
from difffilter.errors import InputError
from difffilter.filters.base import Filter, step_on
from difffilter.filters.clock import clocked, stepping
from difffilter.filters.plan import Outputs, Sample, State
from difffilter.filters.result import FAULT, status_of

ELAPSED = "dt"  # in a sample, (1,): the seconds since the previous one


class SincePrevious:
    """The start and the step, for a `Plan` of `flt`, of that filter on samples that hold `ELAPSED`.

    A step needs the time to the next sample, so each sample is taken in twice: at once for its outputs, and
    with the next sample for the state. A negative time makes the run diverge, and NaN is the filter's own dt.
    """

    def __init__(self, flt: Filter, sizes: dict[str, int]) -> None:
        """`sizes` are those of "y", and of "u" if there is one."""
        self._filter, self._sizes, self._clocked = flt, sizes, clocked(flt)
        if not self._clocked:
            raise InputError(
                "The filter, or a part of it, has no dt, so it cannot take the time between samples. Give it "
                "dt= and a model that takes dt."
            )

    def initial_state(self) -> State:
        state = self._filter.initial_state()
        zeros = pytree.tree_leaves(state)[0].new_zeros
        previous = {name: {"value": zeros(size), "known": zeros(size)} for name, size in self._sizes.items()}
        return {
            "before": state,
            "previous": previous,
            "started": zeros(()),
            "health": zeros(()),
            FAULT: zeros(()),
        }

    def step(self, state: State, sample: Sample) -> tuple[State, Outputs]:
        started = state["started"] > 0
        elapsed = torch.where(started, sample[ELAPSED][0], torch.nan)
        previous = {
            name: kept["value"].where(kept["known"] > 0, torch.nan)
            for name, kept in state["previous"].items()
        }
        with stepping(self._clocked, elapsed):
            advanced, _ = step_on(self._filter, state["before"], previous)
            before = pytree.tree_map(
                lambda old, new: torch.where(started, new, old), state["before"], advanced
            )
            after, outputs = step_on(self._filter, before, sample)
        return {
            "before": before,
            "previous": {name: _kept(sample[name]) for name in self._sizes},
            "started": torch.ones_like(elapsed),
            # The state lags by a sample, but a failure must show in the sample that has it.
            "health": torch.where(
                (elapsed < 0) | state["health"].isnan(), torch.nan, outputs["mean"].abs().amax()
            ),
            FAULT: status_of(Scanned(after, None, torch.zeros_like(started))).to(elapsed.dtype),
        }, outputs


def _kept(row: Tensor) -> dict[str, Tensor]:
    """Without NaN, which in a state means divergence."""
    known = ~row.isnan()
    return {"value": row.where(known, 0), "known": known.to(row.dtype)}
