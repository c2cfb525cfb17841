"""Getting a grid-frequency filter onto a waveform, and telling whether it still is."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.filters.base import Filter
from difffilter.filters.plan import State
from difffilter.systems.grid_frequency.tracker import ORDERS
from difffilter.systems.mains.waveform import SteadyFit, steady_fit, strongest_angle

SEARCHED_CYCLES = 10
TOLERANCE = 0.002  # of the frequency: 0.1 Hz at 50 Hz

_RANGE = (0.15, 1.9)  # of the nominal frequency; it ends below the second harmonic


def tolerated_variance(cycle: float) -> float:
    """The square of the tolerance, in radians a sample."""
    return (TOLERANCE * math.tau / cycle) ** 2


def acquire(y: np.ndarray, cycle: float) -> SteadyFit | None:
    """The waveform at the first sample of y, (samples, 2), or None if it holds no sinusoid.

    A long fit is the most precise, unless it takes in a disturbance, which shows in what it leaves over.
    """
    nominal = math.tau / cycle
    y = y[: round(SEARCHED_CYCLES * cycle)]
    y = y[:, np.isfinite(y).any(axis=0)]
    angle = strongest_angle(y, _RANGE[0] * nominal, min(_RANGE[1] * nominal, 0.9 * math.pi))
    if angle is None:
        return None
    windows = [y[: round(cycles * math.tau / angle)] for cycles in (SEARCHED_CYCLES, 5, 2.5)]
    windows = [window for window in windows if np.isfinite(window).all(axis=1).sum() >= 8]
    fits = [steady_fit(window, angle, (1, *ORDERS)) for window in windows]
    if fits and fits[0].samples > 6 * math.tau / angle:
        ramp = steady_fit(windows[0], angle, (1, *ORDERS), ramp=True)
        if ramp.noise < fits[0].noise * (1 - 25 / ramp.samples):  # five standard deviations
            fits[0] = ramp
    fits = [fit for fit in fits if abs(fit.angle / angle - 1) < 0.25]
    return next((fit for fit in fits if fit.noise <= 2.5 * min(other.noise for other in fits) + 1e-8), None)


def locked_state(flt: Filter, fit: SteadyFit, cycle: float) -> State:
    """The filter's initial state, moved onto the fitted waveform."""
    channels = len(fit.offsets)
    phasors, offsets = np.zeros((len(fit.phasors), 2, 2)), np.zeros(2)
    phasors[:, :channels], offsets[:channels] = fit.phasors, fit.offsets
    x = np.array([*phasors[0].ravel(), fit.angle, fit.change, *offsets])
    # The filter is about to see the fitted samples again, and what a fit leaves is seldom white noise.
    vague, change = fit.noise + 1e-8, (1e-4 * math.tau / cycle**2) ** 2 + fit.change**2 / 4
    P = np.diag([*[vague] * 4, 4 * fit.angle_variance + 1e-16, change, vague, vague])

    def started(path: Any, value: Tensor) -> Tensor:
        n = len(value) if value.ndim else 0
        known = {
            "mean": x[:n],
            "covariance": P[:n, :n],
            "log_probabilities": np.where(np.arange(n) == 0, 0, -20.0),
            "harmonics": phasors[1:],
            "noise": np.array([fit.noise]),
        }
        return torch.from_numpy(known[path[-1]]) if path[-1] in known else value

    return pytree.tree_map_with_path(started, flt.initial_state())


class Agreement(NamedTuple):
    """For each sample."""

    unlocked: np.ndarray
    lost: np.ndarray  # too far off for the filter to find its own way back soon


def agreement(y: np.ndarray, states: np.ndarray, cycle: float) -> Agreement:
    """Where the waveform disagrees with the estimated frequency.

    y is demodulated with the estimated frequency, one cycle at a time. If that is right, the phasors stand
    still and hold most of y's power. The test needs no noise model, so it also catches a filter that is sure
    of a wrong frequency.
    """
    plausible = (states[:, 4] > _RANGE[0] / 2 * math.tau / cycle) & (states[:, 4] < 0.95 * math.pi)
    angles = np.where(plausible, states[:, 4], math.tau / cycle)
    y = np.nan_to_num(np.where(np.isnan(y), states[:, 0:3:2], y))
    theta = angles.cumsum() - angles
    edges = np.arange(0, theta[-1], math.tau)
    if len(edges) < 3:
        return Agreement(~plausible, ~plausible)

    def cycle_means(values: np.ndarray) -> np.ndarray:
        areas = (values[1:] + values[:-1]) / 2 * angles[:-1, None]
        integrals = [np.interp(edges, theta, np.append(0, area.cumsum())) for area in areas.T]
        return np.diff(integrals).T / math.tau

    phasors = cycle_means(y * np.exp(-1j * theta)[:, None])
    power = (cycle_means(y**2) - cycle_means(y) ** 2).sum(axis=1)
    weak = 2 * np.square(np.abs(phasors)).sum(axis=1) < power / 2
    # The long span is the finer, but it misses a slip of a whole turn.
    slip, quick = _slip(phasors, 4), _slip(phasors, 1)
    lost = weak | (slip > 5 * TOLERANCE) | (quick > 25 * TOLERANCE)
    allowed = TOLERANCE + min(3 * np.quantile(slip, 0.3), TOLERANCE)  # noise alone makes some slip
    cycles = np.minimum(theta // math.tau, len(phasors) - 1).astype(int)
    return Agreement((lost | (slip > allowed))[cycles] | ~plausible, lost[cycles] | ~plausible)


def _slip(phasors: np.ndarray, span: int) -> np.ndarray:
    """Turns a cycle, over the `span` cycles around each. It equals the frequency's relative error."""
    span = min(span, len(phasors) - 1)
    before = np.clip(np.arange(len(phasors)) - span // 2, 0, len(phasors) - 1 - span)
    return np.abs(np.angle((phasors[before + span] * phasors[before].conj()).sum(axis=1))) / span / math.tau
