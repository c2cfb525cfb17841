"""The Kalman equations, once, for every filter that keeps one Gaussian.

A subclass says only how it linearises its model. Every other choice is an object that the step calls: the
state space, the form of the covariance and the gate.
"""

from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor

from difffilter._checks import has_values
from difffilter.engine import jacobian
from difffilter.errors import InputError
from difffilter.filters import rounding
from difffilter.filters.angles import angle_indexes, wrap
from difffilter.filters.correlated_noise import SAMPLE, decorrelated
from difffilter.filters.covariance_forms import Full, Noise, SquareRoot
from difffilter.filters.diffuse import Diffuse
from difffilter.filters.gates import SensorGates, gate_for
from difffilter.filters.linearization import Held, Linearization
from difffilter.filters.measurement import Measurement
from difffilter.filters.plan import Outputs, State
from difffilter.filters.result import FAULT, Status, with_fault
from difffilter.filters.smoothing import ROUNDING, Smoothable, step_back
from difffilter.filters.state_spaces import StateSpace, quaternion_indexes, state_space
from difffilter.filters.user_functions import START_IS_NO_TENSOR, Model, call_model
from difffilter.filters.values import is_function, size_of


class Options(TypedDict, total=False):
    """Keyword arguments of every Gaussian filter."""

    dt: Any  # the time step, a number or a PerStep; f, and Q if it is a function, then take it last
    input_noise: Any  # (p, p), the covariance of the error in u; adds (df/du) input_noise (df/du)' to Q
    relative_noise: Any  # (m, m), the covariance C of y's relative error; adds diag(y) C diag(y) to R
    cross_covariance: Any  # (n, m), E[w v'] of the noise v of a sample and the noise w of the step after it
    gate: (
        Any  # reject a sample further than this many standard deviations from its prediction; or SensorGates
    )
    state_angles: Sequence[int]  # entries of x that are angles in radians
    measurement_angles: Sequence[int]  # entries of y that are
    state_quaternions: Sequence[int]  # entries of x at which a unit quaternion (w, x, y, z) starts
    constrain: Model | None  # maps the estimate x after each correction
    square_root: bool  # carry a square root of P, for float32 and ill-conditioned problems


class GaussianFilter(Smoothable):
    def __init__(self, Q: Any, R: Any, x0: Any, P0: Any, m: int | None, **options: Unpack[Options]) -> None:
        super().__init__()
        for name in options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"Unknown argument {name!r}. Expected one of: {', '.join(Options.__annotations__)}."
            )
        for name, value in {"Q": Q, "R": R, "x0": x0, "P0": P0}.items():
            if value is None:
                raise InputError(f"{name} is None; expected a tensor, an array or a tunable.")
        starts = options.get("state_quaternions", ())
        n = self.state_size = _state_size(x0, P0, Q, len(angle_indexes("state_quaternions", starts, None)))
        if m is None and not is_function(R):
            m = size_of("R", R, -1, "(..., m, m)")
        self.measurement_size = m
        self.state_angles = angle_indexes("state_angles", options.get("state_angles", ()), n)
        self.measurement_angles = angle_indexes(
            "measurement_angles", options.get("measurement_angles", ()), m
        )
        self.state_quaternions = quaternion_indexes(starts, n, self.state_angles)
        self.constrain = options.get("constrain")
        if self.constrain is not None and not is_function(self.constrain):
            raise InputError(f"constrain is a {type(self.constrain).__name__}; expected a function of x.")
        self._form = SquareRoot() if options.get("square_root") else Full()

        k, input_noise, gate = self._space.error_size(n), options.get("input_noise"), options.get("gate")
        if input_noise is not None:
            self.input_size = size_of("input_noise", input_noise, -1, "(..., p, p)")
        self.declare("x0", x0, (n,))
        if (
            isinstance(self.x0, Tensor)
            and has_values(self.x0)
            and self._space.canonical(self.x0).isnan().any()
        ):
            raise InputError("x0 holds a quaternion of zeros. That of no rotation is (1, 0, 0, 0).")
        self._declare_prior(P0)
        self._check_error_size("Q", Q)
        self.declare("Q", Q, (k, k), kind="covariance", function_allowed=True)
        self.declare("R", R, (m, m), kind="covariance", function_allowed=True)
        self.declare("input_noise", input_noise, (self.input_size, self.input_size), kind="covariance")
        self.declare("relative_noise", options.get("relative_noise"), (m, m), kind="covariance")
        self.declare("cross_covariance", options.get("cross_covariance"), (k, m))
        self.declare("gate", gate, (), kind="positive", function_allowed=isinstance(gate, SensorGates))
        self.declare("dt", options.get("dt"), ())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "cross_covariance" not in self._declared:  # pickled by release 0.1.0
            self.declare("cross_covariance", None, (self.state_size, self.measurement_size))
            self.state_quaternions, self.constrain = (), None

    def _declare_prior(self, P0: Any) -> None:
        if isinstance(P0, Diffuse):
            raise InputError("Only KalmanFilter has a diffuse start. Give a wide P0, and square_root=True.")
        if self.state_size == 1 and size_of("P0", P0, -1, "(..., n, n)") > 1:
            raise InputError("x0 has a last axis of 1, but P0 is larger; expected (..., n), not a column.")
        self._check_error_size("P0", P0)
        k = self._space.error_size(self.state_size)
        self.declare("P0", P0, (k, k), kind="covariance")

    def _check_error_size(self, name: str, value: Any) -> None:
        n, k = self.state_size, self._space.error_size(self.state_size)
        if k != n and not is_function(value) and size_of(name, value, -1, f"(..., {k}, {k})") == n:
            raise InputError(
                f"{name} has {n} rows; expected {k}. In place of a quaternion it has three, for a rotation "
                "vector in radians."
            )

    @property
    def _space(self) -> StateSpace:
        return state_space(self)

    # What a subclass says about its model.

    def _transition(self, x: Tensor, u: Tensor | None) -> Tensor:
        """f(x, u)"""
        raise NotImplementedError

    def _measurement(self, x: Tensor, u: Tensor | None) -> Tensor:
        """h(x, u)"""
        raise NotImplementedError

    def _linearize_transition(self, x: Tensor, P: Held, u: Tensor | None) -> Linearization:
        raise NotImplementedError

    def _linearize_measurement(self, x: Tensor, P: Held, u: Tensor | None, used: Tensor) -> Linearization:
        """h need not be defined in the channels that are not `used`."""
        raise NotImplementedError

    def _transition_about(self, state: State, u: Tensor | None) -> tuple[State, Linearization, Noise]:
        """The transition and its noise. A model that keeps entries of its own in the state renews them."""
        x, P = self._read(state)
        return state, self._linearize_transition(x, P, u), self._noise(x, u)

    def _measurement_about(self, state: State, u: Tensor | None, used: Tensor) -> tuple[State, Linearization]:
        return state, self._linearize_measurement(*self._read(state), u, used)

    def _refined(self, measured: Measurement, y: Tensor, u: Tensor | None) -> Measurement:
        """The measurement that corrects, for a filter that linearises h again."""
        return measured

    # The equations.

    def initial_state(self) -> State:
        if not isinstance(self.x0, Tensor):
            raise InputError(START_IS_NO_TENSOR)
        prior = self._prior()
        state = self._write({}, self.x0, prior.held) | {FAULT: self.x0.new_zeros(())}
        return with_fault(state, Status.NEGATIVE_VARIANCE, prior.negative)

    def _predict(self, state: State, u: Tensor | None) -> State:
        """x = f(x, u),  P = F P F' + Q"""
        form = self._form
        state, f, Q = self._dynamics(state, u)
        state = self._write(state, f.mean, form.add(form.transform(f.G, f.W), Q.held))
        return with_fault(state, Status.NEGATIVE_VARIANCE, Q.negative)

    def _correct(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """e = y - h(x),  S = H P H' + R,  K = P H' inv(S),  x += K e,  P = (I - K H) P (I - K H)' + K R K'"""
        gate, observed = gate_for(self.gate), ~y.isnan()
        given, y = y, gate.tamed(torch.where(observed, y, 0))
        state, h = self._measurement_about(state, u, observed)
        R = self._measurement_noise(h.at, y, u)
        measured = Measurement(self._form, h, R, gate.restored(self._innovation(y, h), given), observed)
        accepted, log_likelihood, gating = gate.screen(measured)
        update = self._refined(accepted, y, u).conditioned()
        state = self._moved(state, h.at, update.change, update.P)
        state = self._remembering(self._checked(state, accepted.noise, R, update.digits), y, accepted)
        x, P = self._moments(state)
        outputs = {"mean": x, "covariance": P, "log_likelihood": log_likelihood, "gain": update.K}
        return state, outputs | measured.series() | gating

    def _last_smoothed(self, filtered: State) -> State:
        k = self._space.error_size(self.state_size)
        return filtered | {ROUNDING: filtered["mean"].new_zeros(k, k)}

    def _smoothed(self, filtered: State, later: State, u: Tensor | None) -> State:
        _, f, Q = self._dynamics(filtered, u)
        change, P, C = step_back(self._form, self._space, f, Q.held, *self._read(later))
        errors = self._form.magnified(C, later[ROUNDING]) + C.blur.diag()
        return self._checked_back(self._moved(later, f.at, change, P), errors)

    def _innovation(self, y: Tensor, h: Linearization) -> Tensor:
        return wrap(y - h.mean, angle_indexes("measurement_angles", self.measurement_angles, len(y)))

    def _moved(self, state: State, x: Tensor, change: Tensor, P: Held) -> State:
        """With the estimate x + change, where P is the covariance of its error as seen from x."""
        space = self._space
        moved = self._write(state, space.plus(x, change), self._form.transport(space.transport(change), P))
        return self._constrained(moved)

    def _constrained(self, state: State) -> State:
        if self.constrain is None:
            return state
        x = call_model("constrain", self.constrain, (self.state_size,), state["mean"].clone(), None)
        return state | {"mean": self._space.canonical(x)}

    def _checked(self, state: State, noise: Noise, R: Tensor, digits: rounding.Digits | None) -> State:
        """With the numerical faults of a correction noted."""
        if digits is None:
            return with_fault(state, Status.NEGATIVE_VARIANCE, noise.negative)
        state = with_fault(state, Status.NEGATIVE_VARIANCE, noise.negative | digits.negative())
        return with_fault(state, Status.LOST_PRECISION, digits.lost(self._harmless_errors(R)))

    def _checked_back(self, state: State, errors: Tensor) -> State:
        """With a note if `errors`, which rounding may have added, outweigh a smoothed variance."""
        variances = self._moments(state)[1].detach().diagonal()
        harmless = self._harmless_errors(errors.new_ones(1, 1) if callable(self.R) else self.R)
        lost = rounding.swamped(variances, errors.diagonal(), harmless)
        state = state | {ROUNDING: torch.where(lost, 0, errors)}  # it would go on to overflow
        return with_fault(state, Status.LOST_PRECISION, lost)

    def _harmless_errors(self, R: Tensor) -> Tensor:
        return rounding.harmless_errors(R, None if callable(self.Q) else self.Q)

    # The noises.

    def _prior(self) -> Noise:
        if not isinstance(self.P0, Tensor):
            raise InputError("P0 describes the first sample alone, so it cannot be PerStep.")
        return self._form.noise(self.P0)

    def _noise(self, x: Tensor, u: Tensor | None, G: Tensor | None = None) -> Noise:
        """Q + G input_noise G', where G is df/du."""
        form, k = self._form, self._space.error_size(self.state_size)
        Q = form.noise(call_model("Q", self.Q, (k, k), x.clone(), u, self.dt) if callable(self.Q) else self.Q)
        if self.input_noise is None or u is None:
            return Q
        if G is None:
            G = self._space.as_errors(*jacobian(lambda u: self._transition(x.clone(), u), u))
        inputs = form.noise(self.input_noise)
        return Noise(form.add(Q.held, form.transform(G, inputs.held)), Q.negative | inputs.negative)

    def _process_noise(self, x: Tensor, u: Tensor | None) -> Held:
        return self._noise(x, u).held

    def _measurement_noise(self, x: Tensor, y: Tensor, u: Tensor | None) -> Tensor:
        R = call_model("R", self.R, (len(y), len(y)), x.clone(), u) if callable(self.R) else self.R
        return R if self.relative_noise is None else R + y.outer(y) * self.relative_noise

    def _remembering(self, state: State, y: Tensor, accepted: Measurement) -> State:
        """With the sample, if it says something about the process noise that follows."""
        if self.cross_covariance is None:
            return state
        if self.cross_covariance.shape[1] != len(y):
            raise InputError(f"cross_covariance must have {len(y)} columns, one for each channel of y.")
        return state | {SAMPLE: {"y": y, "R": accepted.R, "accepted": accepted.observed.to(y.dtype)}}

    def _dynamics(self, state: State, u: Tensor | None) -> tuple[State, Linearization, Noise]:
        """The transition, with a noise that is independent of the sample: see `correlated_noise`."""
        if SAMPLE not in state:
            return self._transition_about(state, u)
        form, space, sample = self._form, self._space, state[SAMPLE]
        state, accepted = {key: state[key] for key in state if key != SAMPLE}, sample["accepted"] > 0
        state, h = self._measurement_about(state, u, accepted)
        state, f, Q = self._transition_about(state, u)
        J, Q = decorrelated(form, Q, self.cross_covariance, sample["R"], accepted)
        known = J @ torch.where(accepted, self._innovation(sample["y"], h), 0)
        G = space.carried(known, f.G - J @ torch.where(accepted[:, None], h.G, 0))
        Q = Q._replace(held=form.transport(space.transport(known), Q.held))
        return state, f._replace(mean=space.plus(f.mean, known), G=G), Q

    # The state.

    def _read(self, state: State) -> tuple[Tensor, Held]:
        return state["mean"], self._form.read(state)

    def _write(self, state: State, x: Tensor, held: Held) -> State:
        return {**state, "mean": self._space.canonical(x), **self._form.entries(held)}

    def _moments(self, state: State) -> tuple[Tensor, Tensor]:
        x, held = self._read(state)
        return x, self._form.covariance(held)

    def _with_moments(self, state: State, x: Tensor, P: Tensor) -> State:
        return self._write(state, x, self._form.hold(P))

    def _add_noise(self, state: State, Q: Tensor) -> State:
        (x, P), noise = self._read(state), self._form.noise(Q)
        state = self._write(state, x, self._form.add(P, noise.held))
        return with_fault(state, Status.NEGATIVE_VARIANCE, noise.negative)


def _state_size(x0: Any, P0: Any, Q: Any, quaternions: int) -> int:
    if not is_function(x0):
        return size_of("x0", x0, -1, "(..., n)")
    name, covariance = ("Q", Q) if isinstance(P0, Diffuse) else ("P0", P0)
    return size_of(name, covariance, -1, "(..., n, n), as x0 does not give n") + quaternions
