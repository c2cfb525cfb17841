"""Two filters in series."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.angles import angle_indexes
from difffilter.filters.base import Filter
from difffilter.filters.plan import Outputs, State
from difffilter.filters.state_spaces import state_space


class Cascade(Filter):
    """`first` takes the measurements, and its estimates at the indexes `feed` are those of `second`.

    `mean` is the second filter's states followed by the first's. Every other series is the second filter's
    own, so `covariance` and `variance` cover the leading states; the first filter's are named `first_...`.
    There is no log-likelihood: the second filter's would describe the signal between the two, not y.
    A sample with every channel missing is missing for both, and u goes to each filter that takes inputs.

    While the first filter settles, its estimates can throw the second off for good. The second therefore
    only predicts until the first has seen `warm_up` samples, a number or a tunable.
    """

    def __init__(
        self, first: Filter, second: Filter, *, feed: Sequence[int] = (0,), warm_up: Any = 0
    ) -> None:
        super().__init__()
        if not isinstance(first, Filter) or not isinstance(second, Filter):
            raise InputError("A cascade takes two filters.")
        self.first, self.second = first, second
        self.feed = angle_indexes("feed", feed, getattr(first, "state_size", None))
        if not self.feed or second.measurement_size not in (None, len(self.feed)):
            raise InputError(
                f"feed names {len(self.feed)} states; expected {second.measurement_size or 'one or more'}, "
                "one for each measurement of the second filter."
            )
        inputs = {first.input_size, second.input_size}
        if len(inputs - {None, 0}) > 1:
            raise InputError(
                f"The filters take {first.input_size} and {second.input_size} inputs; "
                "expected equal numbers, or none."
            )
        self.input_size = 0 if inputs == {0} else next(iter(inputs - {None, 0}), None)
        self.declare("warm_up", 0 if warm_up is None else warm_up, ())
        self.measurement_size = first.measurement_size
        self.state_angles, self.state_quaternions = second.state_angles, state_space(second).quaternions
        if hasattr(first, "state_size") and hasattr(second, "state_size"):
            self.state_size: int = second.state_size + first.state_size
            self.state_angles += tuple(second.state_size + index for index in first.state_angles)
            self.state_quaternions += tuple(second.state_size + i for i in state_space(first).quaternions)

    def initial_state(self) -> State:
        return {
            "first": self.first.initial_state(),
            "second": self.second.initial_state(),
            "waiting": self.warm_up,
        }

    def _measurement_of(self, part: Filter, y: Tensor, u: Tensor | None) -> Tensor:
        if part is self.first:
            return y
        _, early = self.first.step(self.first.initial_state(), y, None if self.first.input_size == 0 else u)
        return self._fed(early)

    def _fed(self, early: Outputs) -> Tensor:
        angle_indexes("feed", self.feed, len(early["mean"]))
        return torch.stack([early["mean"][index] for index in self.feed])

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        first, early = self.first.step(state["first"], y, None if self.first.input_size == 0 else u)
        missing, waiting = y.isnan().all(), state["waiting"] > 0
        z = torch.where(missing | waiting, math.nan, self._fed(early))
        second, late = self.second.step(state["second"], z, None if self.second.input_size == 0 else u)
        left = torch.where(waiting & ~missing, state["waiting"] - 1, state["waiting"])
        return {"first": first, "second": second, "waiting": left}, {
            **{f"first_{name}": value for name, value in early.items()},
            **{name: value for name, value in late.items() if name != "log_likelihood"},
            "mean": torch.cat([late["mean"], early["mean"]]),
        }
