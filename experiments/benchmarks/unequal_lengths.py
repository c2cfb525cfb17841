"""Runs of unequal length against equal runs with as many samples.

    python experiments/benchmarks/unequal_lengths.py

The 551 tracks have log-normal lengths, and the longest is 13 times the mean. Each time is the best of 7
calls, and includes reading the lists and splitting the result.
"""

import math
import time

import numpy as np
import torch

import difffilter as df

RUNS, LONGEST_OVER_MEAN, REPEATS = 551, 13, 7
MEAN_LENGTHS = (200, 2000)  # at the first, what every call costs is about half the time


def linear():
    F = np.kron([[1, 0.1], [0, 1]], np.eye(2))
    return df.KalmanFilter(F=F, H=np.eye(2, 4), **noise_and_start())


def turning():
    def f(x, dt):  # position, speed and heading
        return x + dt * torch.stack([x[2] * x[3].cos(), x[2] * x[3].sin(), 0 * x[2], 0 * x[3]])

    return df.ExtendedKalmanFilter(f=f, h=lambda x: x[:2], dt=0.1, **noise_and_start())


def noise_and_start():
    Q, R = df.Diagonal([0.1] * 4), df.Diagonal([1.0] * 2)
    return {"Q": Q, "R": R, "x0": lambda y: [y[0], y[1], 1.0, 0.0], "P0": np.eye(4)}


def track_lengths(rng, mean):
    lengths = rng.lognormal(0, 0.9, RUNS)
    lengths = (lengths * mean / lengths.mean()).round().clip(2, LONGEST_OVER_MEAN * mean)
    lengths[lengths.argmax()] = LONGEST_OVER_MEAN * mean
    return lengths.astype(int)


def tracks(rng, lengths):
    y = [rng.normal(0, 0.3, (count, 2)).cumsum(axis=0) for count in lengths]
    return y, [rng.uniform(0.08, 0.12, count).cumsum() for count in lengths]


def milliseconds(flt, layouts, timed, gradient):
    """The layouts take turns, so that a busy moment falls on all of them."""
    best = [math.inf] * len(layouts)
    for _ in range(REPEATS + 1):  # the first call compiles
        for place, (y, stamps) in enumerate(layouts):
            start = time.perf_counter()
            with torch.set_grad_enabled(gradient):
                result = flt(y, time=stamps if timed else None)
                if gradient:
                    result.log_likelihood.sum().backward()
            best[place] = min(best[place], 1000 * (time.perf_counter() - start))
    return best


def compare(mean):
    rng = np.random.default_rng(0)
    lengths = track_lengths(rng, mean)
    unequal = tracks(rng, lengths)
    equal = [np.stack(series) for series in tracks(rng, [round(lengths.mean())] * RUNS)]
    print(f"\n{RUNS} runs of {lengths.min()} to {lengths.max()} samples, {lengths.sum():,} in all\n")
    print("| Work | Equal, ms | Unequal, ms | Ratio |\n|---|---|---|---|")
    for name, flt, timed in (("Kalman filter", linear(), False), ("EKF in real time", turning(), True)):
        for gradient in (False, True):
            even, listed = milliseconds(flt, [equal, unequal], timed, gradient)
            work = name + (", with the gradient" if gradient else "")
            print(f"| {work} | {even:.1f} | {listed:.1f} | {listed / even:.2f} |")


if __name__ == "__main__":
    for mean in MEAN_LENGTHS:
        compare(mean)
