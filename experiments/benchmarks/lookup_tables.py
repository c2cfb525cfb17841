"""What the size of a look-up table costs: a battery EKF with 21 knots and with 1001.

    python experiments/benchmarks/lookup_tables.py

Each row is measured with an empty cache. Sizes take turns, so that a busy machine slows them alike.
"""

import os
import statistics
import time

import numpy as np
import torch

import difffilter as df

KNOTS, SIZES, REPEATS = (21, 1001), ((1024, 1200), (1, 1_000_000)), 7


def open_circuit(charge):
    return 3 + np.sqrt(charge + 0.01)


def work(knots: int, runs: int, steps: int, tuned: bool):
    """Runs discharge from different charges, so that neighbouring lanes read different parts of the table."""
    rng, drain = np.random.default_rng(0), 0.48 / steps
    charge = np.linspace(0, 1, knots) ** 1.2
    volts = df.Bounded(open_circuit(charge), bounds=(2, 5)) if tuned else open_circuit(charge)
    truth = rng.uniform(0.5, 1, (runs, 1, 1)) - drain * np.arange(steps)[:, None]
    y = torch.tensor(open_circuit(truth) + rng.normal(0, 0.01, truth.shape))
    flt = df.ExtendedKalmanFilter(
        f=lambda x: x - drain,
        h=lambda x: df.interp(x, charge, volts),
        Q=df.Diagonal([1e-6]),
        R=[[1e-4]],
        x0=[0.75],
        P0=[[0.02]],
    )
    flt.volts = volts
    return lambda: torch.autograd.grad(flt(y, backend="fused").log_likelihood.sum(), list(flt.parameters()))


def seconds(call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    os.environ["DIFFFILTER_CACHE_DIR"] = ""
    work(8, 2, 10, False)()  # loads LLVM and the rest, which no table pays for
    print("| Gradient by | Runs x steps | First call (s), 21 and 1001 knots | ns a run-step | Ratio |")
    print("|---|---|---|---|---|")
    for tuned in (False, True):
        for runs, steps in SIZES:
            calls = [work(knots, runs, steps, tuned) for knots in KNOTS]
            first = [seconds(call) for call in calls]
            later = [[seconds(call) for call in calls] for _ in range(REPEATS)]
            small, large = (
                statistics.median(each) / (runs * steps) * 1e9 for each in zip(*later, strict=True)
            )
            print(
                f"| {'Q and the table' if tuned else 'Q'} | {runs} x {steps} "
                f"| {first[0]:.2f}, {first[1]:.2f} | {small:.0f}, {large:.0f} | {large / small:.2f} |"
            )


if __name__ == "__main__":
    main()
