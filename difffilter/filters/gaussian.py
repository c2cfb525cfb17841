"""The Kalman equations, once, for every filter that keeps one Gaussian.

A subclass says only how it linearises its model. The linear, extended and unscented filters all express the
spread of x, and of a function g(x), through a common variable w with covariance W:

    x - mean(x) = X w,    g(x) - mean(g) = G w.

With a Jacobian, X = I, G = dg/dx and W = P. With sigma points, the columns of X and G are the points'
deviations and W holds their weights.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from difffilter.engine import jacobian
from difffilter.errors import InputError
from difffilter.filters.angles import angle_indexes, wrap
from difffilter.filters.base import collect, data_series
from difffilter.filters.covariance_forms import Full, SquareRoot
from difffilter.filters.kalman_type import KalmanType
from difffilter.filters.plan import Outputs, Plan, Sample, State
from difffilter.filters.result import Result
from difffilter.filters.values import is_function, size_of


class Linearization(NamedTuple):
    mean: Tensor
    X: Tensor
    G: Tensor
    W: Tensor  # in the filter's covariance form


class Options(TypedDict, total=False):
    """Keyword arguments of every Gaussian filter."""

    dt: Any  # the time step, a number or a PerStep; f, and Q if it is a function, then take it last
    input_noise: Any  # (p, p), the covariance of the error in u; adds (df/du) input_noise (df/du)' to Q
    relative_noise: Any  # (m, m), the covariance C of y's relative error; adds diag(y) C diag(y) to R
    gate: Any  # reject a sample whose innovation is further than this many standard deviations from zero
    state_angles: Sequence[int]  # entries of x that are angles in radians
    measurement_angles: Sequence[int]  # entries of y that are
    square_root: bool  # carry a square root of P, for float32 and ill-conditioned problems


class GaussianFilter(KalmanType):
    def __init__(self, Q: Any, R: Any, x0: Any, P0: Any, m: int | None, **options: Unpack[Options]) -> None:
        super().__init__()
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"Unknown argument {name!r}. Expected one of: {', '.join(Options.__annotations__)}."
            )
        for name, value in {"Q": Q, "R": R, "x0": x0, "P0": P0}.items():
            if value is None:
                raise InputError(f"{name} is None; expected a tensor, an array or a tunable.")
        n = self.state_size = size_of("x0", x0, -1, "(..., n)")
        if n == 1 and size_of("P0", P0, -1, "(..., n, n)") > 1:
            raise InputError("x0 has a last axis of 1, but P0 is larger; expected (..., n), not a column.")
        if m is None and not is_function(R):
            m = size_of("R", R, -1, "(..., m, m)")
        self.measurement_size = m
        input_noise = options.get("input_noise")
        if input_noise is not None:
            self.input_size = size_of("input_noise", input_noise, -1, "(..., p, p)")
        self.declare("x0", x0, (n,))
        self.declare("P0", P0, (n, n), kind="covariance")
        self.declare("Q", Q, (n, n), kind="covariance", function_allowed=True)
        self.declare("R", R, (m, m), kind="covariance", function_allowed=True)
        self.declare("input_noise", input_noise, (self.input_size, self.input_size), kind="covariance")
        self.declare("relative_noise", options.get("relative_noise"), (m, m), kind="covariance")
        self.declare("gate", options.get("gate"), (), kind="positive")
        self.declare("dt", options.get("dt"), ())
        self.state_angles = angle_indexes("state_angles", options.get("state_angles", ()), n)
        self.measurement_angles = angle_indexes(
            "measurement_angles", options.get("measurement_angles", ()), m
        )
        self._form = SquareRoot() if options.get("square_root") else Full()

    def _transition(self, x: Tensor, u: Tensor | None) -> Tensor:
        """f(x, u)"""
        raise NotImplementedError

    def _linearize_transition(self, x: Tensor, P: Tensor, u: Tensor | None) -> Linearization:
        raise NotImplementedError

    def _linearize_measurement(self, x: Tensor, P: Tensor, u: Tensor | None) -> Linearization:
        raise NotImplementedError

    def _input_jacobian(self, x: Tensor, u: Tensor) -> Tensor:
        """df/du, (n, p)"""
        return jacobian(lambda u: self._transition(x.clone(), u), u)[1]

    def _transition_about(self, state: State, u: Tensor | None) -> tuple[State, Linearization, Tensor]:
        """The transition and its noise. A model that keeps entries of its own in the state renews them."""
        x, P = self._read(state)
        return state, self._linearize_transition(x, P, u), self._process_noise(x, u)

    def _measurement_about(self, state: State, u: Tensor | None) -> tuple[State, Linearization]:
        return state, self._linearize_measurement(*self._read(state), u)

    def initial_state(self) -> State:
        if not isinstance(self.x0, Tensor) or not isinstance(self.P0, Tensor):
            raise InputError("x0 and P0 describe the first sample alone, so they cannot be PerStep.")
        return self._with_moments({}, self.x0, self.P0)

    def _predict(self, state: State, u: Tensor | None) -> State:
        """x = f(x, u),  P = F P F' + Q"""
        form = self._form
        state, (predicted, _, F, W), Q = self._transition_about(state, u)
        return self._write(state, predicted, form.add(form.transform(F, W), Q))

    def _correct(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """S = H P H' + R,  K = P H' inv(S),  x += K e,  P = (I - K H) P (I - K H)' + K R K'

        A missing channel gets a zero row in H, a zero innovation e and a unit variance of its own, which
        takes it out of both the estimate and the likelihood.
        """
        form, (x, P) = self._form, self._read(state)
        state, (expected, X, H, W) = self._measurement_about(state, u)
        if expected.shape != y.shape:
            raise InputError(f"h returns shape {tuple(expected.shape)}; expected {tuple(y.shape)}, like y.")
        angle_indexes("measurement_angles", self.measurement_angles, len(y))
        observed = ~y.isnan()
        both = observed[:, None] & observed
        y = torch.where(observed, y, 0)
        e = wrap(torch.where(observed, y - expected, 0), self.measurement_angles)
        H = torch.where(observed[:, None], H, 0)
        R = form.hold(torch.where(both, self._measurement_noise(x, y, u), identity(y)))

        S, L, whitened, change, corrected = form.condition(X, H, W, R, e)
        nis = whitened.square().sum()
        outputs = {"nis": nis, "observed": observed.sum()}
        if self.gate is not None:
            outputs["rejected"] = rejected = nis > self.gate**2
            change = torch.where(rejected, 0, change)
            corrected = torch.where(rejected, P, corrected)
            nis = torch.where(rejected, self.gate**2, nis)  # an outlier costs what a sample on the gate costs
        state = self._write(state, x + change, corrected)

        normalizer = L.diagonal().log().sum() + observed.to(y.dtype).sum() * (math.log(math.tau) / 2)
        return state, outputs | {
            "mean": state["mean"],
            "covariance": form.covariance(corrected),
            "log_likelihood": -nis / 2 - normalizer,
            "innovation": torch.where(observed, e, math.nan),
            "innovation_covariance": torch.where(both, form.covariance(S), math.nan),
        }

    def smooth(self, y: Any, u: Any = None, backend: str = "auto") -> Result:
        """The Rauch-Tung-Striebel `mean`, `covariance` and `variance` of each sample, given all of y.

        The result's `log_likelihood`, `state` and `status` are those of the filter.
        """

        def filtering(state: State, sample: Sample) -> tuple[State, Outputs]:
            state, outputs = self._correct(state, sample["y"], sample.get("u"))
            held = torch.cat([state[name].flatten() for name in sorted(state)])
            return self._predict(state, sample.get("u")), {**outputs, "held": held}

        series = data_series(self, y, u)
        filtered = collect(Plan(self, series, self.initial_state), filtering, ["held"], backend)
        steps = filtered.mean.shape[-2]
        last = (torch.arange(steps, device=filtered.mean.device) == steps - 1).to(filtered.mean.dtype)
        series |= {"held": filtered.held, "last": last[:, None]}
        smoothed = Plan(self, series, self.initial_state).scan(self._smooth, backend, backwards=True).outputs
        return dataclasses.replace(filtered, mean=smoothed["mean"], _kept=smoothed)

    def _smooth(self, later: State, sample: Sample) -> tuple[State, Outputs]:
        """One step back, with the gain C = P F' inv(F P F' + Q):

        x += C (x_later - f(x)),  P = (I - C F) P (I - C F)' + C (Q + P_later) C'
        """
        form, u = self._form, sample.get("u")
        names = sorted(later)
        parts = sample["held"].split([later[name].numel() for name in names])
        filtered = {name: part.reshape_as(later[name]) for name, part in zip(names, parts, strict=True)}
        x, (x_later, P_later) = filtered["mean"], self._read(later)
        _, (predicted, X, F, W), Q = self._transition_about(filtered, u)
        C = torch.where(sample["last"] > 0, 0, form.gain(X, F, W, Q))
        P = form.add(form.transform(X - C @ F, W), form.transform(C, Q), form.transform(C, P_later))
        state = self._write(later, x + C @ wrap(x_later - predicted, self.state_angles), P)
        P = form.covariance(P)
        return state, {"mean": state["mean"], "covariance": P, "variance": P.diagonal()}

    def _process_noise(self, x: Tensor, u: Tensor | None, G: Tensor | None = None) -> Tensor:
        """Q + G input_noise G', where G is df/du."""
        form, n = self._form, self.state_size
        Q = form.hold(call_model("Q", self.Q, (n, n), x.clone(), u, self.dt) if callable(self.Q) else self.Q)
        if self.input_noise is None or u is None:
            return Q
        G = self._input_jacobian(x, u) if G is None else G
        return form.add(Q, form.transform(G, form.hold(self.input_noise)))

    def _measurement_noise(self, x: Tensor, y: Tensor, u: Tensor | None) -> Tensor:
        R = call_model("R", self.R, (len(y), len(y)), x.clone(), u) if callable(self.R) else self.R
        return R if self.relative_noise is None else R + y.outer(y) * self.relative_noise

    def _read(self, state: State) -> tuple[Tensor, Tensor]:
        return state["mean"], self._form.read(state[self._form.key])

    def _write(self, state: State, x: Tensor, held: Tensor) -> State:
        return {**state, "mean": wrap(x, self.state_angles), self._form.key: held}

    def _moments(self, state: State) -> tuple[Tensor, Tensor]:
        x, held = self._read(state)
        return x, self._form.covariance(held)

    def _with_moments(self, state: State, x: Tensor, P: Tensor) -> State:
        return self._write(state, x, self._form.hold(P))

    def _add_noise(self, state: State, Q: Tensor) -> State:
        x, P = self._read(state)
        return self._write(state, x, self._form.add(P, self._form.hold(Q)))


def identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def call_model(
    name: str,
    function: Callable[..., Tensor],
    shape: tuple[int, ...] | None,
    x: Tensor,
    u: Tensor | None,
    dt: Tensor | None = None,
    y: Tensor | None = None,
) -> Tensor:
    """A user's `function(x[, y][, u][, dt])`, with its likely mistakes explained.

    It may overwrite its arguments, as in `dt /= 2`. x is left to the caller, which mostly has a copy already.
    """
    given = {key: value for key, value in (("x", x), ("y", y), ("u", u), ("dt", dt)) if value is not None}
    try:
        value = function(x, *(argument.clone() for argument in (y, u, dt) if argument is not None))
    except TypeError as error:
        try:
            inspect.signature(getattr(function, "forward", function)).bind(*given.values())
        except TypeError:
            raise InputError(
                f"{name} is called as {name}({', '.join(given)}) and does not take those arguments. "
                "If it takes inputs, call the filter as flt(y, u); with u, every function must take it."
            ) from None
        if "numpy" not in str(error):
            raise
        raise InputError(
            f"{name} mixes NumPy arrays with tensors ({error}). Convert the arrays with torch.as_tensor."
        ) from error
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        raise InputError(
            f"{name} mixes dtypes ({error}). The filter runs in {x.dtype}; convert the tensors and networks "
            f"that {name} uses with .to({x.dtype})."
        ) from error
    if not isinstance(value, Tensor):
        raise InputError(f"{name} returns a {type(value).__name__}; expected a tensor, as from torch.stack.")
    if value.ndim != len(shape or "m") or shape not in (None, value.shape):
        raise InputError(f"{name} returns shape {tuple(value.shape)}; expected {shape or '(m,)'}.")
    return value.to(x.dtype)
