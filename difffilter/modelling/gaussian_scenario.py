"""A simulator for free: runs drawn from the very model that a Gaussian filter assumes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.angles import wrap
from difffilter.filters.base import input_series
from difffilter.filters.covariance_forms import semidefinite_root
from difffilter.filters.extended import ExtendedKalmanFilter
from difffilter.filters.gaussian import call_model
from difffilter.filters.kalman import KalmanFilter
from difffilter.filters.plan import Outputs, Plan, Sample, State
from difffilter.filters.unscented import UnscentedKalmanFilter
from difffilter.modelling.drawing import sample_count, standard_normal
from difffilter.modelling.runs import Runs


class GaussianModel:
    """The model in a Kalman, extended or unscented filter. Its methods are for use inside a step."""

    def __init__(self, flt: Any) -> None:
        if not isinstance(flt, KalmanFilter | ExtendedKalmanFilter | UnscentedKalmanFilter):
            raise InputError(
                f"The model is a {type(flt).__name__}; expected a Kalman, extended or unscented filter that "
                "holds the true Q, R, x0 and P0."
            )
        self.filter: Any = flt

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._transition(x, u)

    def h(self, x: Tensor, u: Tensor | None) -> Tensor:
        flt = self.filter
        return flt.H @ x if isinstance(flt, KalmanFilter) else call_model("h", flt.h, None, x, u)

    def Q(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._form.covariance(self.filter._process_noise(x, u))

    def R(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._measurement_noise(x, self.h(x, u), u)


class GaussianScenario:
    """x[t+1] = f(x[t]) + w,  y[t] = h(x[t]) + v,  with the f, h, Q, R, x0 and P0 of `model`, a filter.

    `u` is (steps, p), and the same in every run. The scenario's options `process_noise` and
    `measurement_noise` multiply the standard deviations of w and v.
    """

    def __init__(self, model: Any, steps: int, *, u: Any = None) -> None:
        self.model, self.steps = GaussianModel(model), steps
        if not isinstance(steps, int) or steps < 1:
            raise InputError(f"steps is {steps!r}; expected a whole number of samples, 1 or more.")
        self._inputs = input_series(model, u, sample_count(steps), torch.device("cpu"))

    def __call__(
        self, runs: int, rng: np.random.Generator, process_noise: float = 1.0, measurement_noise: float = 1.0
    ) -> Runs:
        model, flt = self.model, self.model.filter
        n, u = flt.state_size, self._inputs.get("u")
        m = flt.measurement_size or len(model.h(torch.ones(n).double(), None if u is None else u[0]))

        def step(state: State, sample: Sample) -> tuple[State, Outputs]:
            u, (w, v) = sample.get("u"), sample["noise"].split([n, m])
            # The first w draws x[0], and each later one is the noise of the step that led to its sample.
            x = wrap(state["mean"] + state["root"] @ w, flt.state_angles)
            y = wrap(model.h(x, u) + semidefinite_root(model.R(x, u)) @ v, flt.measurement_angles)
            return {"mean": model.f(x, u), "root": semidefinite_root(model.Q(x, u))}, {"truth": x, "y": y}

        noise = standard_normal(rng, runs, self.steps, n + m)
        noise[:, 1:, :n] *= process_noise
        noise[..., n:] *= measurement_noise
        with torch.no_grad():
            series = {"noise": noise, **self._inputs}
            plan = Plan(flt, series, lambda: {"mean": flt.x0, "root": semidefinite_root(flt.P0)})
            drawn = plan.scan(step, "auto")
        if drawn.diverged.any():
            raise InputError("The simulated state grows without limit. Check f, or take fewer steps.")
        return Runs(**drawn.outputs, u=u)
