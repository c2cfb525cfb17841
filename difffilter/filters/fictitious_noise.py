"""Fictitious process noise: for a while after a disturbance, a filter trusts its model less."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter.errors import InputError, unknown_name
from difffilter.filters.angles import angle_indexes
from difffilter.filters.kalman_type import KalmanType
from difffilter.filters.plan import Outputs, State
from difffilter.filters.state_spaces import state_space

TRIGGERS = ("input", "innovation")


class FictitiousProcessNoise(KalmanType):
    """Adds Q, (n, n), to the covariance of `filter` in the `hold` predictions that follow a trigger.

    `trigger="input"` fires at sample t if an entry of u[t] - u[t-1] is larger in size than `threshold`;
    `inputs` lists the entries of u to watch, by default all. `trigger="innovation"` fires if the innovation
    of sample t is further than `threshold` standard deviations from zero, sqrt(e' inv(S) e). Either way the
    step from t to t + 1 is the first with the noise, and another trigger starts the count again.

    No gradient reaches `threshold` or `hold`: declare them as Positive(..., differentiable=False) and
    Integer, and a search tunes them. `keep=["inflated"]` is 1 at each sample whose prediction had the noise.
    """

    def __init__(
        self,
        filter: KalmanType,
        *,
        Q: Any,
        threshold: Any,
        hold: Any,
        trigger: str = "input",
        inputs: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(filter, KalmanType):
            raise InputError(f"filter is a {type(filter).__name__}; expected a Kalman-type filter.")
        if trigger not in TRIGGERS:
            raise unknown_name("trigger", trigger, TRIGGERS)
        for name, value in {"Q": Q, "threshold": threshold, "hold": hold}.items():
            if value is None:
                raise InputError(f"{name} is None; expected a tensor, an array, a number or a tunable.")
        self.filter, self.trigger = filter, trigger
        self.state_size, self.state_angles = filter.state_size, filter.state_angles
        self.measurement_size, self.input_size = filter.measurement_size, filter.input_size
        self.measurement_angles = getattr(filter, "measurement_angles", ())
        self.state_quaternions = state_space(filter).quaternions
        k = state_space(filter).error_size(self.state_size)
        self.declare("Q", Q, (k, k), kind="covariance")
        self.declare("threshold", threshold, (), kind="positive")
        self.declare("hold", hold, (), kind="count")

        self.inputs = None if inputs is None else angle_indexes("inputs", inputs, filter.input_size)
        if self.inputs is not None and (trigger != "input" or not self.inputs):
            raise InputError(f'inputs={inputs}; expected one or more indexes, and only with trigger="input".')
        if trigger == "input":
            self.input_size = (
                filter.input_size or None
            )  # a filter that ignores u can still be triggered by it

    def initial_state(self) -> State:
        inner = self.filter.initial_state()
        zero = self.filter._moments(inner)[0].new_zeros(())
        state = {"filter": inner, "left": zero, "inflated": zero}
        if self.trigger == "input":
            zeros = zero.new_zeros(len(self.inputs) if self.inputs else self.input_size or 1)
            state |= {"last_input": zeros, "input_seen": zeros}
        return state

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """As correcting and then predicting, but with every output of the filter's own step."""
        state, outputs = self._watch_innovation(state, *self.filter.step(state["filter"], y, u))
        return self._inflate(state, u), outputs

    def _correct(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        return self._watch_innovation(state, *self.filter._correct(state["filter"], y, u))

    def _predict(self, state: State, u: Tensor | None) -> State:
        return self._inflate(state | {"filter": self.filter._predict(state["filter"], u)}, u)

    def _watch_innovation(self, state: State, inner: State, outputs: Outputs) -> tuple[State, Outputs]:
        if self.trigger == "innovation":
            state = self._restarted(state, outputs["nis"] > self.threshold**2)
        return state | {"filter": inner}, outputs | {"inflated": state["inflated"]}

    def _watch_input(self, state: State, u: Tensor | None) -> State:
        """A missing input is passed over: the next one is compared with the last that was seen."""
        watched, seen = self._watched(u, len(state["last_input"])), state["input_seen"] > 0
        jumped = seen & ((watched - state["last_input"]).abs() > self.threshold)
        present = ~watched.isnan()
        return self._restarted(state, jumped.any()) | {
            "last_input": torch.where(present, watched.detach(), state["last_input"]),
            "input_seen": (seen | present).to(watched.dtype),
        }

    def _watched(self, u: Tensor | None, count: int) -> Tensor:
        if u is None:
            raise InputError('trigger="input" needs inputs: pass u, or choose trigger="innovation".')
        if self.inputs is None and len(u) == count:
            return u
        if self.inputs is None or max(self.inputs) >= len(u):
            raise InputError(
                f"u has {len(u)} entries. Say which to watch for a jump, as in inputs={list(range(len(u)))}."
            )
        return torch.stack([u[index] for index in self.inputs])

    def _restarted(self, state: State, triggered: Tensor) -> State:
        return state | {"left": torch.where(triggered, self.hold.detach(), state["left"])}

    def _inflate(self, state: State, u: Tensor | None) -> State:
        if self.trigger == "input":
            state = self._watch_input(state, u)
        active = (state["left"] > 0).to(self.Q.dtype)
        return self._add_noise(state, active * self.Q) | {"left": state["left"] - active, "inflated": active}

    def _moments(self, state: State) -> tuple[Tensor, Tensor]:
        return self.filter._moments(state["filter"])

    def _constrained(self, state: State) -> State:
        return state | {"filter": self.filter._constrained(state["filter"])}

    def _with_moments(self, state: State, x: Tensor, P: Tensor) -> State:
        return state | {"filter": self.filter._with_moments(state["filter"], x, P)}

    def _add_noise(self, state: State, Q: Tensor) -> State:
        return state | {"filter": self.filter._add_noise(state["filter"], Q)}
