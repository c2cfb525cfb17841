"""The unscented Kalman filter, and the cubature filter as a setting of it."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from difffilter.engine import map_rows
from difffilter.errors import InputError
from difffilter.filters.covariance_forms import row_squares
from difffilter.filters.gaussian import Options
from difffilter.filters.linearization import Held, Linearization, Probe
from difffilter.filters.nonlinear import NonlinearFilter
from difffilter.filters.state_spaces import StateSpace
from difffilter.filters.user_functions import Model, like_y

WIDEST_ANGLE = math.pi / 2  # between a sigma point and x
_PROBE_REACH = 0.1  # of a standard deviation; it stays among the sigma points


class UnscentedKalmanFilter(NonlinearFilter):
    """The model of `ExtendedKalmanFilter`, with moments from sigma points in place of Jacobians.

    The points are x, and x +- sqrt(c) times each column of P's Cholesky factor, c = alpha^2 (n + kappa).
    The outer points weigh 1 / (2 c); x weighs 1 - n / c in the mean, and 1 - alpha^2 + beta more in the
    covariance. They are drawn afresh for the correction, so that they include Q. The defaults keep every
    weight at zero or above. `cubature=True` gives the 2 n outer points of alpha = 1, beta = kappa = 0.

    A point half a turn away would stand for the opposite direction. So a pair that lies more than a quarter
    turn from x in an angle or an attitude is drawn in to that distance, and its effect scaled back up.
    """

    def __init__(
        self,
        *,
        f: Model,
        h: Model,
        Q: Any,
        R: Any,
        x0: Any,
        P0: Any,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        cubature: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(f=f, h=h, Q=Q, R=R, x0=x0, P0=P0, **options)
        if cubature and (alpha, beta, kappa) != (1, 2, 0):
            raise InputError("cubature=True sets alpha, beta and kappa itself. Leave them out.")
        self.alpha, self.beta, self.kappa = alpha, 0.0 if cubature else beta, kappa
        self._weights()

    def _weights(self) -> tuple[float, list[float], list[float]]:
        """c, and each point's weight in the mean and in the covariance."""
        n = self._space.error_size(self.state_size)
        c = self.alpha**2 * (n + self.kappa)
        if not c > 0:
            raise InputError(f"alpha^2 (n + kappa) is {c:g}; expected alpha above 0 and kappa above {-n}.")
        centre = 1 - n / c
        spread_centre = centre + 1 - self.alpha**2 + self.beta
        if spread_centre < 0 and self._form.key != "covariance":
            raise InputError(
                f"square_root=True needs weights of zero or more, but the centre weighs {spread_centre:g}. "
                "Raise alpha, beta or kappa."
            )
        outer = [1 / (2 * c)] * (2 * n)
        return c, [centre, *outer], [spread_centre, *outer]

    def _linearize_transition(self, x: Tensor, P: Held, u: Tensor | None) -> Linearization:
        offsets, excess = self._offsets(self._form.root(P))
        images = map_rows(lambda x: self._transition(x, u), self._space.plus(x, offsets / excess))
        return self._spread(x, offsets, excess, images, self._space)

    def _linearize_measurement(self, x: Tensor, P: Held, u: Tensor | None, used: Tensor) -> Linearization:
        root, readings = self._form.root(P), StateSpace(self.measurement_angles)
        offsets, excess = self._offsets(root)
        step = row_squares(root).sqrt() * _irregular_signs(root)
        points = self._space.plus(x, torch.cat([offsets / excess, _PROBE_REACH * step[None]]))
        images = map_rows(lambda x: like_y(self._measurement(x, u), used), points, used)
        probe = Probe(step, readings.minus(images[-1], images[0]).detach() / _PROBE_REACH)
        return self._spread(x, offsets, excess, images[:-1], readings)._replace(probe=probe)

    def _offsets(self, root: Tensor) -> tuple[Tensor, Tensor | float]:
        """From x to each sigma point, and the factor, 1 or more, by which that turns too far."""
        columns = math.sqrt(self._weights()[0]) * root.mT
        offsets = torch.cat([torch.zeros_like(columns[:1]), columns, -columns])
        turns = self._space.turns(offsets)
        if not turns:
            return offsets, 1.0
        widest = torch.stack(turns, dim=1).amax(dim=1, keepdim=True)
        return offsets, (widest / WIDEST_ANGLE**2).clamp(min=1).sqrt()

    def _spread(
        self, x: Tensor, offsets: Tensor, excess: Tensor | float, images: Tensor, space: StateSpace
    ) -> Linearization:
        """From the points' `images`, which lie in `space`."""
        weights = torch.tensor(self._weights()[1:], dtype=x.dtype, device=x.device)
        changes = space.minus(images, images[0]) * excess  # small, so rounded weights cannot bias the mean
        shift = weights[0] @ changes
        G, W = space.carried(shift, (changes - shift).mT), self._form.hold_diagonal(weights[1])
        return Linearization(x, space.plus(images[0], shift), offsets.mT, G, W)


def _irregular_signs(like: Tensor) -> Tensor:
    """Numbers of about 1 and -1 whose ratios a model is unlikely to share, so that they do not cancel."""
    golden = (math.sqrt(5) - 1) / 2
    numbers = [(-1) ** i * (1 - i * golden % 1 / 2) for i in range(len(like))]
    return torch.tensor(numbers, dtype=like.dtype, device=like.device)
