"""The linear Kalman filter."""

from typing import Any, Unpack

from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.gaussian import GaussianFilter, Linearization, Options, identity
from difffilter.filters.values import is_function, size_of


class KalmanFilter(GaussianFilter):
    """x[t+1] = F x[t] + B u[t] + w,  y[t] = H x[t] + v,  with w ~ N(0, Q), v ~ N(0, R), x[0] ~ N(x0, P0).

    F is (n, n), H is (m, n) and B is (n, p). Leading axes of any value broadcast against the batch.
    """

    def __init__(
        self, *, F: Any, H: Any, Q: Any, R: Any, x0: Any, P0: Any, B: Any = None, **options: Unpack[Options]
    ) -> None:
        m = size_of("H", H, -2, "(..., m, n)")
        super().__init__(Q, R, x0, P0, m, **options)
        if self.dt is not None and not is_function(Q):
            raise InputError(
                "dt reaches only functions, and this filter has none. For uneven steps, give F, B and Q as "
                "PerStep values, or use ExtendedKalmanFilter with f(x, dt)."
            )
        if self.input_noise is not None and B is None:
            raise InputError("input_noise reaches the state through B. Give B too, or leave input_noise out.")
        n = self.state_size
        self.input_size = self.input_size or (0 if B is None else size_of("B", B, -1, "(..., n, p)"))
        size_of("F", F, -2, "(..., n, n)")
        self.declare("F", F, (n, n))
        self.declare("H", H, (m, n))
        self.declare("B", B, (n, self.input_size))

    def _transition(self, x: Tensor, u: Tensor | None) -> Tensor:
        return self.F @ x if self.B is None else self.F @ x + self.B @ u

    def _linearize_transition(self, x: Tensor, P: Tensor, u: Tensor | None) -> Linearization:
        return Linearization(self._transition(x, u), identity(x), self.F, P)

    def _linearize_measurement(self, x: Tensor, P: Tensor, u: Tensor | None) -> Linearization:
        return Linearization(self.H @ x, identity(x), self.H, P)
