"""The extended Kalman filter."""

from collections.abc import Sequence

from torch import Tensor

from difffilter.engine import jacobian
from difffilter.filters.gaussian import Linearization, identity
from difffilter.filters.nonlinear import Model, NonlinearFilter


class ExtendedKalmanFilter(NonlinearFilter):
    """x[t+1] = f(x[t]) + w,  y[t] = h(x[t]) + v,  with w ~ N(0, Q), v ~ N(0, R), x[0] ~ N(x0, P0).

    f and h take one state, (n,), and return (n,) and (m,); with inputs they are f(x, u) and h(x, u).
    Their Jacobians come from automatic differentiation. Q and R may be functions with the same arguments.
    """

    def _linearize(self, g: Model, x: Tensor, P: Tensor, angles: Sequence[int]) -> Linearization:
        value, G = jacobian(g, x)
        return Linearization(value, identity(x), G, P)
