"""What the Kalman-type filters share, and what a filter needs to be part of another."""

import numbers
from typing import Any

from torch import Tensor

from difffilter import _trees as pytree
from difffilter.errors import InputError
from difffilter.filters.base import Filter, collect
from difffilter.filters.data import input_series
from difffilter.filters.plan import Outputs, Plan, Sample, State
from difffilter.filters.result import Result


class KalmanType(Filter):
    """Corrects, then predicts. Between steps, its state is the prediction for the next sample."""

    state_size: int

    def _correct(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """The state given y, with its "mean", "covariance" and "log_likelihood" among the outputs."""
        raise NotImplementedError

    def _predict(self, state: State, u: Tensor | None) -> State:
        raise NotImplementedError

    def _moments(self, state: State) -> tuple[Tensor, Tensor]:
        """The mean, (n,), and the covariance, (n, n)."""
        raise NotImplementedError

    def _with_moments(self, state: State, x: Tensor, P: Tensor) -> State:
        raise InputError(f"{type(self).__name__} cannot be a mode of an IMM; expected a Gaussian filter.")

    def _add_noise(self, state: State, Q: Tensor) -> State:
        """The state with Q added to its covariance."""
        raise NotImplementedError

    def _constrained(self, state: State) -> State:
        """The state with its estimate mapped by the filter's `constrain`, if it has one."""
        return state

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        state, outputs = self._correct(state, y, u)
        return self._predict(state, u), {**outputs, "variance": outputs["covariance"].diagonal()}

    def forecast(
        self, steps: int, u: Any = None, state: State | None = None, backend: str = "auto"
    ) -> Result:
        """The `mean`, `covariance` and `variance` of the next `steps` samples, with no measurements.

        `state` is that of an earlier result; without it, the forecast starts from x0 and P0.
        """
        if not isinstance(steps, numbers.Integral) or steps < 0:
            raise InputError(f"steps is {steps!r}; expected a whole number of samples, 0 or more.")

        def step(state: State, sample: Sample) -> tuple[State, Outputs]:
            state = self._constrained(state)  # as after a missing sample
            x, P = self._moments(state)
            return self._predict(state, sample.get("u")), {
                "mean": x,
                "covariance": P,
                "variance": P.diagonal(),
            }

        known = (*pytree.tree_leaves(state), *self.parameters(), *self.buffers())
        model = next(t for t in known if isinstance(t, Tensor) and t.is_floating_point())
        series = {"clock": model.new_zeros(steps, 1), **input_series(self, u, steps, model.device)}
        plan = Plan(self, series, self.initial_state, state)
        return collect(plan, step, ["covariance", "variance"], backend)
