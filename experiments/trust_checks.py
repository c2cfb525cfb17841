"""Whether the checks of a fit keep their word: the coverage of intervals, and the tests of innovations.

    python experiments/trust_checks.py

The model is a level that walks at random and is measured in white noise. Each log has 400 samples.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal
from tables import write_table

import difffilter as df
import tuning

OUT = Path("results")
TRUE = {"Q": 0.3, "R": 2.0}
STEPS, FITS, CHECKS = 400, 200, 400

# What each case makes of the sensor's white noise.
Spoiler = Callable[[np.ndarray, np.random.Generator], np.ndarray]
CASES: dict[str, Spoiler] = {
    "right model": lambda noise, rng: noise,
    "right model, 30 % missing": lambda noise, rng: np.where(rng.random(STEPS) < 0.3, np.nan, noise),
    "missing state: a speed of 0.15 a sample": lambda noise, rng: noise + 0.15 * np.arange(STEPS),
    "coloured noise: correlation 0.5": lambda noise, rng: signal.lfilter([0.75**0.5], [1, -0.5], noise),
    "outliers: 2 % at 8 times the noise": lambda noise, rng: noise * np.where(rng.random(STEPS) < 0.02, 8, 1),
}


def level(Q: float = 1.0, R: float = 1.0) -> df.Filter:
    return df.KalmanFilter(F=[[1]], H=[[1]], Q=df.Diagonal([Q]), R=df.Diagonal([R]), x0=[0], P0=[[1]])


def log(seed: int, spoiled: Spoiler = CASES["right model"]) -> df.Runs:
    rng = np.random.default_rng(seed)
    truth = np.append(rng.normal(), rng.normal(0, TRUE["Q"] ** 0.5, STEPS - 1)).cumsum()
    return df.Runs(y=truth + spoiled(rng.normal(0, TRUE["R"] ** 0.5, STEPS), rng))


def coverage() -> None:
    fits = [tuning.tune(level, data=log(seed), starts=1).values for seed in range(FITS)]
    rows = []
    for name, true in TRUE.items():
        intervals = [interval for fit in fits if (interval := fit[name].interval)]
        rows.append([name, len(intervals), sum(low <= true <= high for _, low, high in intervals)])
    write_table(
        OUT / "coverage.md", ["Value", f"Intervals, of {FITS} fits", "That hold the true value"], rows
    )


def alarms() -> None:
    flt, faults, rows = level(**TRUE), ("biased", "correlated", "heavy tails"), []
    for name, spoiled in CASES.items():
        found = [
            tuning.check_innovations(flt, log(seed, spoiled)).channels[0].faults for seed in range(CHECKS)
        ]
        counts = [sum(map(bool, found)), *(sum(fault in each for each in found) for fault in faults)]
        rows.append([name, *(f"{100 * count / CHECKS:.1f}" for count in counts)])
    write_table(OUT / "alarms.md", [f"% of {CHECKS} logs", "any fault", *faults], rows)


if __name__ == "__main__":
    alarms()
    coverage()
