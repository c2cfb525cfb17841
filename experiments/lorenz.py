"""The Lorenz benchmark of the KalmanNet paper, published beside measured.

    python experiments/lorenz.py

Revach, Shlezinger, Ni, Lopez Escoriza, van Sloun and Eldar, "KalmanNet: Neural Network Aided Kalman Filtering
for Partially Known Dynamics", IEEE Transactions on Signal Processing 70, 2022, Tables V and VII.

The truth is x[t+1] = F(x[t]) x[t] + w, where F is the series of exp(A(x) dt) to order 5, and y = x + v. The
mismatched filters stop the series at order 2. Each figure is the mean square error of a state, in dB, on runs
that tuning never saw.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from tables import write_table

import difffilter as df
import tuning

OUT = Path("results/lorenz.md")
DT, STEPS, TUNING_RUNS, TEST_RUNS = 0.02, 2000, 32, 200
LEVELS = (0, 10, 20, 30, 40)  # 1 / r^2 in dB; q^2 is 20 dB below r^2
PUBLISHED = {
    5: {
        "EKF": {0: -10.45, 10: -20.37, 20: -30.40, 30: -40.39, 40: -49.89},
        "UKF": {0: -5.62, 10: -12.04, 20: -20.45, 30: -30.05, 40: -40.00},
        "KalmanNet": {0: -9.79, 10: -19.75, 20: -29.37, 30: -39.68, 40: -48.99},
    },
    2: {
        "EKF": {10: -19.47, 20: -23.63, 30: -33.51, 40: -41.15},
        "KalmanNet": {10: -19.71, 20: -27.07, 30: -35.41, 40: -41.74},
    },
}


def advance(x: torch.Tensor, order: int) -> torch.Tensor:
    term = total = x
    for power in range(1, order + 1):
        a, b, c = term
        term = DT / power * torch.stack([10 * (b - a), 28 * a - b - x[0] * c, x[0] * b - 8 / 3 * c])
        total = total + term
    return total


def lorenz(level: int, order: int, build: type = df.ExtendedKalmanFilter, **noises: object) -> df.Filter:
    """By default with the true Q and R. The paper starts from (1, 1, 1), one step before the first sample."""
    R = 10 ** (-level / 10) * np.eye(3)
    start = {"x0": advance(torch.ones(3, dtype=torch.float64), order), "P0": R / 100}
    return build(f=partial(advance, order=order), h=torch.clone, **start, **{"Q": R / 100, "R": R} | noises)


def tuned(level: int, system: df.System, **noises: object) -> df.Filter:
    flt = lorenz(level, 2, **noises)
    return tuning.tune(system, flt, runs=TUNING_RUNS, test_runs=TUNING_RUNS, starts=1).filter


def measured(level: int) -> dict[tuple[int, str], float]:
    """By the order of the filter's series, and its name."""
    scenario, r2 = df.GaussianScenario(lorenz(level, 5), STEPS), 10 ** (-level / 10)
    filters = {(5, "EKF"): lorenz(level, 5), (5, "UKF"): lorenz(level, 5, df.UnscentedKalmanFilter)}
    if level in PUBLISHED[2]["EKF"]:
        system = df.System(filters={"ekf": partial(lorenz, level, 2)}, scenarios={"lorenz": scenario})
        filters[2, "EKF, true Q and R"] = lorenz(level, 2)
        filters[2, "EKF, tuned q"] = tuned(level, system, Q=df.Diagonal([r2] * 3, tied=True))
        full = {name: df.Covariance(r2 * np.eye(3), name=name) for name in "QR"}
        filters[2, "EKF, tuned full Q and R"] = tuned(level, system, **full)
    runs = scenario(TEST_RUNS, np.random.default_rng([2022, level]))
    with torch.no_grad():
        errors = {name: flt(runs.y).mean - runs.truth for name, flt in filters.items()}
    return {name: 10 * error.square().mean().log10().item() for name, error in errors.items()}


def row(order: int, name: str, source: str, figures: dict[int, float]) -> list[object]:
    return [order, name, source, *(f"{figures[level]:.2f}" if level in figures else "" for level in LEVELS)]


if __name__ == "__main__":
    ours: dict[tuple[int, str], dict[int, float]] = {}
    for level in LEVELS:
        for key, figure in measured(level).items():
            ours.setdefault(key, {})[level] = figure
    rows = []
    for order, published in PUBLISHED.items():
        rows += [row(order, name, "published", figures) for name, figures in published.items()]
        rows += [
            row(order, name, "measured", figures) for (own, name), figures in ours.items() if own == order
        ]
    write_table(OUT, ["Order", "Filter", "Source", *(f"{level} dB" for level in LEVELS)], rows)
