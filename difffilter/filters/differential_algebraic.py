"""The extended Kalman filter for differential-algebraic models."""

from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from difffilter.engine import jacobian
from difffilter.errors import InputError
from difffilter.filters.algebraic import Constraint, Function
from difffilter.filters.covariance_forms import Noise
from difffilter.filters.gaussian import GaussianFilter, Options
from difffilter.filters.integrators import Start, checked_count, method_named
from difffilter.filters.linearization import Linearization, tangent
from difffilter.filters.plan import Outputs, State
from difffilter.filters.result import UNCONVERGED
from difffilter.filters.user_functions import Model, call_model, like_y
from difffilter.filters.values import size_of


class DAEKalmanFilter(GaussianFilter):
    """dx/dt = f(x, y),  0 = g(x, y),  measured every `dt` as h(x, y) + v. Q is the noise of one whole step.

    x is (n,) and the algebraic variables y are (k,); f returns (n,), g (k,) and h (m,). With inputs, each
    takes u last. dg/dy must be invertible. If h does not need y, `algebraic_in_h=False` saves a solve, and
    h is then h(x) or h(x, u).

    Newton's method takes `iterations` steps for y, from `guess` at first and from the last solution after
    that. A run in which a solve misses `tolerance` has the status NOT_CONVERGED. `integrator` and `substeps`
    are as in `Integrator`. `keep=["algebraic"]` gives y at each corrected estimate.
    """

    def __init__(
        self,
        *,
        f: Model,
        g: Model,
        h: Model,
        Q: Any,
        R: Any,
        x0: Any,
        P0: Any,
        guess: Any,
        integrator: str = "rk4",
        substeps: int = 1,
        iterations: int = 5,
        tolerance: Any = None,
        algebraic_in_h: bool = True,
        **options: Unpack[Options],
    ) -> None:
        if len(options.get("state_quaternions", ())):
            raise InputError("DAEKalmanFilter takes no state_quaternions. Give an Integrator to an EKF.")
        super().__init__(Q, R, x0, P0, None, **options)
        for name, function in (("f", f), ("g", g), ("h", h)):
            if not callable(function):
                raise InputError(f"{name} is a {type(function).__name__}; expected a function of x and y.")
        if self.dt is None:
            raise InputError("f gives dx/dt, so the filter needs dt=, the time between samples.")
        k = size_of("guess", guess, -1, "(..., k), a value for each algebraic variable")
        if not k:
            raise InputError("guess is empty. Without algebraic variables, give an Integrator to an EKF.")
        self.declare("guess", guess, (k,))
        self.declare("tolerance", tolerance, (), kind="positive")
        method_named(integrator)
        self.f, self.g, self.h, self.algebraic_in_h = f, g, h, algebraic_in_h
        self.integrator, self.substeps = integrator, checked_count("substeps", substeps)
        self.iterations = checked_count("iterations", iterations)

    def initial_state(self) -> State:
        if not isinstance(self.guess, Tensor):
            raise InputError("guess starts the first solve alone, so it cannot be PerStep.")
        solves = {"guess": self.guess, "algebraic": self.guess, UNCONVERGED: self.guess.new_zeros(())}
        return super().initial_state() | solves

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        state, outputs = super().step(state, y, u)
        return state, outputs | {"algebraic": state["algebraic"]}

    def _transition_about(self, state: State, u: Tensor | None) -> tuple[State, Linearization, Noise]:
        """The integrator advances x by f, and S = [F G] = dx/d[x, u] by dS/dt = J S + [0 df/du].

        J, the total derivative of f, is held over a substep of length h. Euler's F is then I + h J, and
        RK4's is the series of exp(h J) to fourth order.
        """
        method = method_named(self.integrator)
        h = self.dt / checked_count("substeps", self.substeps)
        (start, P), n = self._read(state), self.state_size
        constraint = self._constraint(state, u)
        f = _checked("f", self.f, (n,))
        x, S = start, torch.eye(n, n if u is None else n + len(u), dtype=P.dtype, device=P.device)
        for substep in range(self.substeps):
            slope, total = constraint.linearize(f, x)
            if substep == 0:
                state = state | {"algebraic": constraint.y}
            J, sensitivity_rate = total[:, :n], partial(_sensitivity_rate, total)
            x = method(partial(constraint.evaluate, f), Start(x, slope, J), h)
            S = method(sensitivity_rate, Start(S, sensitivity_rate(S), J), h)
        transition = tangent(start, x, S[:, :n], P)
        return _with_last_solve(constraint, state), transition, self._noise(start, u, S[:, n:])

    def _measurement_about(self, state: State, u: Tensor | None, used: Tensor) -> tuple[State, Linearization]:
        x, P = self._read(state)
        if self.algebraic_in_h:
            constraint = self._constraint(state, u)
            expected, H = constraint.linearize(_checked("h", self.h, None), x, used)
            state = _with_last_solve(constraint, state)
        else:
            expected, H = jacobian(lambda x: call_model("h", self.h, None, x, u), x, used)
        return state, tangent(x, like_y(expected, used), H[:, : len(x)], P)

    def _constraint(self, state: State, u: Tensor | None) -> Constraint:
        g = _checked("g", self.g, tuple(state["guess"].shape))
        return Constraint(g, u, state["guess"], checked_count("iterations", self.iterations), self.tolerance)


def _checked(name: str, function: Model, shape: tuple[int, ...] | None) -> Function:
    return lambda x, y, u: call_model(name, function, shape, x.clone(), u, y=y)


def _sensitivity_rate(total: Tensor, S: Tensor) -> Tensor:
    n = len(S)
    return total[:, :n] @ S + torch.cat([torch.zeros_like(S[:, :n]), total[:, n:]], dim=1)


def _with_last_solve(constraint: Constraint, state: State) -> State:
    return state | {"guess": constraint.y.detach(), UNCONVERGED: state[UNCONVERGED] + constraint.failures}
