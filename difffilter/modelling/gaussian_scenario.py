"""A simulator for free: runs drawn from the very model that a Gaussian filter assumes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.angles import wrap
from difffilter.filters.covariance_forms import semidefinite_root
from difffilter.filters.data import input_series
from difffilter.filters.diffuse import Diffuse
from difffilter.filters.extended import ExtendedKalmanFilter
from difffilter.filters.kalman import KalmanFilter
from difffilter.filters.plan import Outputs, Plan, Sample, State
from difffilter.filters.state_spaces import state_space
from difffilter.filters.unscented import UnscentedKalmanFilter
from difffilter.filters.values import is_function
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
        if isinstance(flt.P0, Diffuse) or is_function(flt.x0):
            raise InputError(
                "The model's start is diffuse or depends on y, so it is no distribution of the true state. "
                "Give the model a plain x0 and P0."
            )
        self.filter: Any = flt

    def f(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._transition(x, u)

    def h(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._measurement(x, u)

    def Q(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._form.covariance(self.filter._process_noise(x, u))

    def R(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.filter._measurement_noise(x, self.h(x, u), u)

    def noise_roots(self, x: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
        """A, B and C in v = A a, w = B a + C b, for unit noises a and b. B is None if it would be zero."""
        R, Q, cross = self.R(x, u), self.Q(x, u), self.filter.cross_covariance
        if cross is None:
            return semidefinite_root(R), None, semidefinite_root(Q)
        m = len(R)
        root = semidefinite_root(torch.cat([torch.cat([R, cross.mT], dim=1), torch.cat([cross, Q], dim=1)]))
        return root[:m, :m], root[m:, :m], root[m:, m:]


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
        space, u = state_space(flt), self._inputs.get("u")
        k = space.error_size(flt.state_size)
        any_state = torch.ones(flt.state_size, dtype=torch.float64)
        m = flt.measurement_size or len(model.h(any_state, None if u is None else u[0]))

        def initial_state() -> State:
            root = semidefinite_root(flt.P0)
            return {"mean": flt.x0, "shift": root.new_zeros(k), "root": root}

        def step(state: State, sample: Sample) -> tuple[State, Outputs]:
            u, (b, a) = sample.get("u"), sample["noise"].split([k, m])
            # The first b draws x[0], and each later one is the noise of the step that led to its sample.
            x = space.canonical(space.plus(state["mean"], state["shift"] + state["root"] @ b))
            A, B, C = model.noise_roots(x, u)
            process, measurement = sample["scales"]
            y = wrap(model.h(x, u) + A @ (measurement * a), flt.measurement_angles)
            shift = torch.zeros_like(b) if B is None else B @ (process * a)
            return {"mean": model.f(x, u), "shift": shift, "root": process * C}, {"truth": x, "y": y}

        noise = standard_normal(rng, runs, self.steps, k + m)
        scales = noise.new_tensor([process_noise, measurement_noise]).expand(self.steps, 2)
        with torch.no_grad():
            plan = Plan(flt, {"noise": noise, "scales": scales, **self._inputs}, initial_state)
            drawn = plan.scan(step, "auto")
        if drawn.diverged.any():
            raise InputError("The simulated state grows without limit. Check f, or take fewer steps.")
        return Runs(**drawn.outputs, u=u)
