"""The unscented Kalman filter, and the cubature filter as a setting of it."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from difffilter.engine import map_rows
from difffilter.errors import InputError
from difffilter.filters.angles import wrap
from difffilter.filters.gaussian import Linearization, Options
from difffilter.filters.nonlinear import Model, NonlinearFilter

WIDEST_ANGLE = math.pi / 2  # between a sigma point and x


class UnscentedKalmanFilter(NonlinearFilter):
    """The model of `ExtendedKalmanFilter`, with moments from sigma points in place of Jacobians.

    The points are x, and x +- sqrt(c) times each column of P's Cholesky factor, c = alpha^2 (n + kappa).
    The outer points weigh 1 / (2 c); x weighs 1 - n / c in the mean, and 1 - alpha^2 + beta more in the
    covariance. They are drawn afresh for the correction, so that they include Q. The defaults keep every
    weight at zero or above. `cubature=True` gives the 2 n outer points of alpha = 1, beta = kappa = 0.

    A point half a turn away would stand for the opposite direction. So a pair that lies more than a quarter
    turn from x in one of `state_angles` is drawn in to that distance, and its effect scaled back up.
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
        n = self.state_size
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

    def _linearize(self, g: Model, x: Tensor, P: Tensor, angles: Sequence[int]) -> Linearization:
        c, mean_weights, spread_weights = self._weights()
        columns = math.sqrt(c) * self._form.root(P).mT
        offsets = torch.cat([torch.zeros_like(x)[None], columns, -columns])
        weights = torch.tensor([mean_weights, spread_weights], dtype=x.dtype, device=x.device)
        excess = self._angle_overshoot(offsets)
        images = map_rows(g, x + offsets / excess)
        changes = wrap(images - images[0], angles) * excess  # small, so rounded weights cannot bias the mean
        shift = weights[0] @ changes
        W = self._form.hold_diagonal(weights[1])
        return Linearization(images[0] + shift, offsets.mT, (changes - shift).mT, W)

    def _angle_overshoot(self, offsets: Tensor) -> Tensor | float:
        """The factor, 1 or more, by which each point is too far from x in an angle."""
        if not self.state_angles:
            return 1.0
        angles = torch.stack([offsets[:, index] for index in self.state_angles], dim=1)
        return (angles.abs().amax(dim=1, keepdim=True) / WIDEST_ANGLE).clamp(min=1)
