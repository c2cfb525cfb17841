"""The linear Kalman filter."""

from typing import Any, Unpack

from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.covariance_forms import Noise
from difffilter.filters.diffuse import Diffuse, DiffuseForm, Split
from difffilter.filters.gaussian import GaussianFilter, Options
from difffilter.filters.linearization import Held, Linearization, tangent
from difffilter.filters.steady_state import SteadyState, steady_state
from difffilter.filters.user_functions import call_model
from difffilter.filters.values import is_function, size_of


class KalmanFilter(GaussianFilter):
    """x[t+1] = F x[t] + B u[t] + state_offset + w,  y[t] = H x[t] + D u[t] + measurement_offset + v,

    with w ~ N(0, Q), v ~ N(0, R) and x[0] ~ N(x0, P0). P0 may be `Diffuse`. F is (n, n), H is (m, n), B is
    (n, p) and D is (m, p). Leading axes of any value broadcast against the batch. With `dt`, F and B may be
    functions F(dt) and B(dt).
    """

    def __init__(
        self,
        *,
        F: Any,
        H: Any,
        Q: Any,
        R: Any,
        x0: Any,
        P0: Any,
        B: Any = None,
        D: Any = None,
        state_offset: Any = None,
        measurement_offset: Any = None,
        **options: Unpack[Options],
    ) -> None:
        m = size_of("H", H, -2, "(..., m, n)")
        if len(options.get("state_quaternions", ())):
            raise InputError("A model of attitude is not linear. Use the extended or the unscented filter.")
        super().__init__(Q, R, x0, P0, m, **options)
        if self.dt is not None and not any(map(is_function, (F, B, Q))):
            raise InputError(
                "dt reaches only functions, and this filter has none. For uneven steps, give F(dt), B(dt) "
                "and Q(x, dt), or PerStep values."
            )
        for name, value in {"F": F, "B": B}.items():
            if is_function(value) and self.dt is None:
                raise InputError(
                    f"{name} is a function, to be called as {name}(dt). Give dt=, the usual step."
                )
        if self.input_noise is not None and B is None:
            raise InputError("input_noise reaches the state through B. Give B too, or leave input_noise out.")
        if self.input_noise is not None and D is not None:
            raise InputError(
                "With D, an error in u reaches y as well. In place of input_noise=C, add B C B' to Q and "
                "D C D' to R, and give cross_covariance=B C D'."
            )
        n = self.state_size
        if not self.input_size and (B is None or D is not None):
            self.input_size = 0 if D is None else size_of("D", D, -1, "(..., m, p)")
        elif not self.input_size and not is_function(B):
            self.input_size = size_of("B", B, -1, "(..., n, p)")
        if not is_function(F):
            size_of("F", F, -2, "(..., n, n)")
        self.declare("F", F, (n, n), function_allowed=self.dt is not None)
        self.declare("H", H, (m, n))
        self.declare("B", B, (n, self.input_size), function_allowed=self.dt is not None)
        self._declare_affine_terms(D, state_offset, measurement_offset)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "D" not in self._declared:  # pickled by release 0.1.0
            self._declare_affine_terms(None, None, None)

    def steady_state(self) -> SteadyState:
        """The gain and covariances to which the filter settles if no sample is missing. Differentiable."""
        return steady_state(self)

    def _declare_affine_terms(self, D: Any, state_offset: Any, measurement_offset: Any) -> None:
        self.declare("D", D, (self.measurement_size, self.input_size))
        self.declare("state_offset", state_offset, (self.state_size,))
        self.declare("measurement_offset", measurement_offset, (self.measurement_size,))

    def _declare_prior(self, P0: Any) -> None:
        if isinstance(P0, Diffuse):
            P0.check(self.state_size)
            self.P0, self._form = P0, DiffuseForm(self._form)
        else:
            super()._declare_prior(P0)

    def _prior(self) -> Noise:
        if not isinstance(self._form, DiffuseForm):
            return super()._prior()
        if not isinstance(self.P0, Diffuse):
            raise InputError("This filter was built with a diffuse start. For another P0, build a new one.")
        P, A = self.P0.parts(self.x0)
        finite = self._form.noise(P)
        return finite._replace(held=Split(finite.held, A))

    def _F(self) -> Tensor:
        n = self.state_size
        return call_model("F", self.F, (n, n), None, None, self.dt) if callable(self.F) else self.F

    def _B(self, u: Tensor | None) -> Tensor | None:
        if not callable(self.B):
            return self.B
        if u is None:
            raise InputError("This filter needs inputs: pass u of shape (..., time, p).")
        return call_model("B", self.B, (self.state_size, len(u)), None, None, self.dt)

    def _transition(self, x: Tensor, u: Tensor | None) -> Tensor:
        return _affine(self._F(), x, self._B(u), u, self.state_offset)

    def _measurement(self, x: Tensor, u: Tensor | None) -> Tensor:
        return _affine(self.H, x, self.D, u, self.measurement_offset)

    def _linearize_transition(self, x: Tensor, P: Held, u: Tensor | None) -> Linearization:
        F = self._F()
        return tangent(x, _affine(F, x, self._B(u), u, self.state_offset), F, P)

    def _linearize_measurement(self, x: Tensor, P: Held, u: Tensor | None, used: Tensor) -> Linearization:
        return tangent(x, self._measurement(x, u), self.H, P)


def _affine(A: Tensor, x: Tensor, B: Any, u: Tensor | None, offset: Tensor | None) -> Tensor:
    value = A @ x if B is None else A @ x + B @ u
    return value if offset is None else value + offset
