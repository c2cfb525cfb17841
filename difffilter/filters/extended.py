"""The extended Kalman filter."""

from typing import Any, Unpack

from torch import Tensor

from difffilter.filters.gaussian import Options
from difffilter.filters.integrators import checked_count
from difffilter.filters.linearization import Held, Linearization, tangent
from difffilter.filters.measurement import Measurement
from difffilter.filters.nonlinear import NonlinearFilter
from difffilter.filters.user_functions import Model, like_y


class ExtendedKalmanFilter(NonlinearFilter):
    """x[t+1] = f(x[t]) + w,  y[t] = h(x[t]) + v,  with w ~ N(0, Q), v ~ N(0, R), x[0] ~ N(x0, P0).

    f and h take one state, (n,), and return (n,) and (m,); with inputs they are f(x, u) and h(x, u).
    Their Jacobians come from automatic differentiation. Q and R may be functions with the same arguments.

    `iterations` above 1 gives the iterated filter: h is linearised that often, each time at the latest
    estimate. The innovation, the gate and the likelihood stay those of the prediction.
    """

    iterations = 1

    def __init__(
        self,
        *,
        f: Model,
        h: Model,
        Q: Any,
        R: Any,
        x0: Any,
        P0: Any,
        iterations: int = 1,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(f=f, h=h, Q=Q, R=R, x0=x0, P0=P0, **options)
        self.iterations = checked_count("iterations", iterations)

    def _linearize_transition(self, x: Tensor, P: Held, u: Tensor | None) -> Linearization:
        value, slope = self._space.jacobian(lambda x: self._transition(x, u), x)
        return tangent(x, value, self._space.as_errors(value, slope), P)

    def _linearize_measurement(self, x: Tensor, P: Held, u: Tensor | None, used: Tensor) -> Linearization:
        return tangent(x, *self._space.jacobian(lambda x: like_y(self._measurement(x, u), used), x, used), P)

    def _refined(self, measured: Measurement, y: Tensor, u: Tensor | None) -> Measurement:
        """Gauss and Newton's method for the most probable state: e = y - h(x + d) + H d, and then d = K e."""
        space, x, P, used = self._space, measured.model.at, measured.model.W, measured.observed
        for _ in range(checked_count("iterations", self.iterations) - 1):
            d = measured.conditioned().change
            h = self._linearize_measurement(space.plus(x, d), P, u, used)
            J = space.transport(d)
            H = h.G if J is None else h.G @ J
            e = self._innovation(y, h) + H @ d
            measured = Measurement(self._form, tangent(x, h.mean, H, P), measured.R, e, used)
        return measured
