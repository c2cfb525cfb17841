"""A small model for each built-in filter, on which `difffilter check` compares the back ends."""

import math
from typing import Any

import torch
from torch import Tensor

import difffilter as df

Case = tuple[df.Filter, Tensor]  # a filter and its measurements

_PRIOR: dict[str, Any] = {
    "Q": [[0.01, 0.002], [0.002, 0.03]],
    "x0": [0.8, 0.1],
    "P0": [[0.2, 0.05], [0.05, 0.3]],
}
_R = [[0.02, -0.005], [-0.005, 0.05]]
_CART: dict[str, Any] = {"F": [[1.0, 0.1], [0.0, 0.95]], "H": [[1.0, 0.0], [0.3, 1.0]]}
_LARGE = 16  # states; enough for the kernel that keeps its arrays whole


def _swing(x: Tensor) -> Tensor:
    return torch.stack([x[0] + 0.1 * x[1], 0.98 * x[1] - 0.5 * x[0].sin()])


def _sight(x: Tensor) -> Tensor:
    return torch.stack([x[0].sin(), x[1] * (0.1 * x[0]).exp()])


def pendulum() -> df.Filter:
    return df.ExtendedKalmanFilter(f=_swing, h=_sight, R=df.Diagonal([0.02, 0.05]), **_PRIOR).double()


def cases() -> dict[str, Case]:
    """By name. The measurements have gaps."""
    random = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=random, dtype=torch.float64)

    y = 0.5 + 0.2 * noise(2, 12, 2)
    y[0, 2, 0] = y[1, 3] = math.nan
    wave = torch.arange(12, dtype=torch.float64)[:, None].mul(math.tau / 20).sin() + 0.01 * noise(2, 12, 1)

    def kalman(scale: float = 1.0, **options: Any) -> df.KalmanFilter:
        return df.KalmanFilter(**_CART, R=scale * torch.tensor(_R).double(), **_PRIOR, **options)

    algebraic = df.DAEKalmanFilter(
        f=lambda x, z: torch.cat([x[1:], -z]),
        g=lambda x, z: z + 0.1 * z**3 - x[:1],
        h=lambda x, z: torch.cat([z, x[1:]]),
        guess=[0.8],
        dt=0.1,
        integrator="euler",
        R=_R,
        **_PRIOR,
    )
    observer = df.LuenbergerObserver(**_CART, L=[[0.5, 0.0], [0.1, 0.4]], x0=[0.0, 0.0])
    identity = torch.eye(_LARGE, dtype=torch.float64)
    large = df.KalmanFilter(
        F=0.2 * noise(_LARGE, _LARGE), H=noise(2, _LARGE), Q=identity, R=_R, x0=noise(_LARGE), P0=identity
    )
    inflated = df.FictitiousProcessNoise(kalman(), Q=_PRIOR["Q"], threshold=1.0, hold=2, trigger="innovation")
    return {
        "Kalman": (kalman(), y),
        f"Kalman, {_LARGE} states": (large, y),
        "Kalman, square root, float32": (kalman(square_root=True).float(), y.float()),
        "extended": (pendulum(), y),
        "unscented": (df.UnscentedKalmanFilter(f=_swing, h=_sight, R=_R, **_PRIOR), y),
        "differential-algebraic": (algebraic, y),
        "IMM": (df.IMM([kalman(), kalman(10.0)], [[0.9, 0.1], [0.3, 0.7]]), y),
        "fictitious noise": (inflated, y),
        "Luenberger, in a cascade": (df.Cascade(kalman(), observer, feed=(0, 1)), y),
        "EPLL": (df.EPLL(rate=1000, nominal=50), wave),
    }
