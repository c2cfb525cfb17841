"""Voltages with a known frequency, and a sine fit, written apart from the `field` scenario."""

import numpy as np
from scipy.optimize import minimize_scalar

import difffilter as df

SHIFTS = np.radians([0, -120, 120])


def three_phase(frequency, rate, *, seconds=3.0, harmonics=None, unbalance=0.0, noise=1e-3, jump=0.0, seed=0):
    """Time, frequency and (samples, 3) voltages of peak 1. `frequency` and `jump` may be functions."""
    time = np.arange(round(seconds * rate)) / rate
    truth = frequency(time) if callable(frequency) else np.full(len(time), float(frequency))
    rng = np.random.default_rng(seed)
    theta = 2 * np.pi * (truth.cumsum() - truth / 2) / rate + rng.uniform(0, 2 * np.pi)
    theta = (theta + (jump(time) if callable(jump) else jump))[:, None]
    volts = np.cos(theta + SHIFTS) + unbalance * np.cos(theta - SHIFTS)
    for order, size in (harmonics or {}).items():
        volts += size * np.cos(order * (theta + SHIFTS))
    return time, truth, volts + rng.normal(0, noise, volts.shape)


def recorded(time, volts, names=("va", "vb", "vc")):
    return df.read_recording({"time_s": time, **dict(zip(names, volts.T, strict=False))})


def sine_fit(recording, start, stop, near):
    """The one frequency that fits all channels best, by least squares."""
    rows = (recording.time >= start) & (recording.time <= stop)
    time, volts = recording.time[rows], recording.values[rows]

    def misfit(frequency):
        angle = 2 * np.pi * frequency * time
        design = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(time))])
        return np.square(volts - design @ np.linalg.lstsq(design, volts)[0]).sum()

    width = min(0.5 / (stop - start), 3)
    return minimize_scalar(misfit, bounds=(near - width, near + width), options={"xatol": 1e-6}).x


def mean_frequency(estimates, start, stop):
    return estimates.values["frequency"][(estimates.time >= start) & (estimates.time <= stop)].mean()
