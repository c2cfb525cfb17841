"""The data and models that every contender gets, as NumPy arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import difffilter as df

RATE, SCORE_FROM = 1200, 120
HERTZ = RATE / math.tau  # in one radian a sample
X0 = np.array([0, 0, 0, 0, 60 / HERTZ])
P0 = np.diag([1, 1, 1, 1, 1e-4])
LOG_VALUES = np.log([1e-3, 1e-3, 1e-4 / 3])  # q2, phi and R; gradients are by these

Call = Callable[[], Any]  # does the work once, and returns an array to compare


@dataclass(frozen=True)
class Size:
    runs: int = 1024
    steps: int = 1200
    states: int = 6
    device: str = "cpu"


def grid_runs(size: Size) -> df.Runs:
    """Scenario `random`, repeated end to end if more than its 1200 steps are asked for."""
    runs = df.systems.get("grid-frequency").simulate("random", size.runs, device=size.device)
    repeats = -(-size.steps // RATE)
    y, truth = (series.repeat(1, repeats, 1)[:, : size.steps] for series in (runs.y, runs.truth))
    return df.Runs(y=y, truth=truth)


def linear_model(size: Size) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A stable model with dense matrices and half as many measurements as states, and its measurements."""
    rng = np.random.default_rng(0)
    n, m = size.states, size.states // 2
    model = {
        "F": 0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0],
        "H": rng.normal(size=(m, n)),
        "Q": 0.01 * np.eye(n),
        "R": np.eye(m),
        "x0": np.zeros(n),
        "P0": np.eye(n),
    }
    return model, rng.normal(size=(size.runs, size.steps, m))


def dense_model(size: Size) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A, C, the logarithms of Q's and R's diagonals, and measurements, for half as many channels as states:

    f(x) = A (x + 0.1 sin x),  h(x) = C (x + 0.1 cos x),  x0 = 0,  P0 = I
    """
    model, y = linear_model(size)
    return 0.9 * model["F"], model["H"], np.log(np.r_[np.diag(model["Q"]), np.diag(model["R"])]), y
