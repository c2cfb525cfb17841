"""One sample at a time, at five states: a stream beside filterpy.

    python experiments/benchmarks/live.py

The contenders take turns, so that a busy machine slows them alike, and each must give the same means.
"""

import statistics
import time

import numpy as np
import torch
from filterpy.kalman import KalmanFilter

import difffilter as df

STATES, MEASUREMENTS, SAMPLES, REPEATS, DT = 5, 2, 2000, 9, 0.01

rng = np.random.default_rng(0)
F, H = 0.98 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0], rng.normal(size=(MEASUREMENTS, STATES))
NOISE = {"Q": 0.01 * np.eye(STATES), "R": np.eye(MEASUREMENTS), "x0": np.zeros(STATES), "P0": np.eye(STATES)}
Y = rng.normal(size=(SAMPLES, MEASUREMENTS))


def filterpy():
    peer = KalmanFilter(STATES, MEASUREMENTS)
    peer.F, peer.H, peer.Q, peer.R, peer.x = F, H, NOISE["Q"], NOISE["R"], NOISE["x0"].copy()

    def step(y):
        peer.update(y)
        mean = peer.x
        peer.predict()
        return mean

    return step, list(Y)


def stream(convert=np.asarray):
    return df.KalmanFilter(F=F, H=H, **NOISE).stream(), list(convert(Y))


def stream_with_dt():
    rate, C = torch.from_numpy((F - np.eye(STATES)) / DT), torch.from_numpy(H)
    flt = df.ExtendedKalmanFilter(f=lambda x, dt: x + dt * (rate @ x), h=lambda x: C @ x, dt=DT, **NOISE)
    live = flt.stream()
    return lambda y: live(y, dt=DT), list(Y)


CONTENDERS = {
    "filterpy, `update` and `predict`": filterpy,
    "Stream, NumPy samples": stream,
    "Stream, torch samples": lambda: stream(torch.from_numpy),
    "Stream of an EKF, NumPy samples with `dt`": stream_with_dt,
}


def microseconds(step, samples) -> float:
    start = time.perf_counter()
    for y in samples:
        step(y)
    return (time.perf_counter() - start) / len(samples) * 1e6


def main() -> None:
    ready = {name: prepare() for name, prepare in CONTENDERS.items()}
    expected, *others = (np.array([step(y).tolist() for y in samples]) for step, samples in ready.values())
    for means in others:
        np.testing.assert_allclose(means, expected, atol=1e-10)
    rounds = [[microseconds(*contender) for contender in ready.values()] for _ in range(REPEATS)]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    print("| Contender | µs a sample | Share of filterpy's time |\n|---|---|---|")
    for name, median in zip(ready, medians, strict=True):
        print(f"| {name} | {median:.1f} | {median / medians[0]:.2f} |")


if __name__ == "__main__":
    main()
