"""Getting a grid-frequency filter onto a waveform, and telling whether it still is."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.filters.base import Filter
from difffilter.filters.plan import State
from difffilter.systems.mains.adapter import LOCK_RANGE
from difffilter.systems.mains.waveform import SteadyFit, steady_fit, strongest_angle

SEARCHED_CYCLES = 10
TOLERANCE = 0.002  # of the frequency: 0.1 Hz at 50 Hz


def tolerated_variance(cycle: float) -> float:
    """The square of the tolerance, in radians a sample."""
    return (TOLERANCE * math.tau / cycle) ** 2


def acquire(y: np.ndarray, cycle: float, orders: tuple[int, ...]) -> SteadyFit | None:
    """The waveform at the first sample of y, (samples, 2), or None if it holds no sinusoid.

    A long fit is the most precise, unless it takes in a disturbance, which shows in what it leaves over.
    """
    nominal = math.tau / cycle
    y = y[: round(SEARCHED_CYCLES * cycle)]
    y = y[:, np.isfinite(y).any(axis=0)]
    reach = (LOCK_RANGE[0] * nominal, min(LOCK_RANGE[1] * nominal, 0.9 * math.pi))
    angle, early = strongest_angle(y, *reach), strongest_angle(y[: round(3 * cycle)], *reach)
    if early and (abs(early / angle - 1) > 0.08 if angle else abs(early / nominal - 1) < 0.08):
        angle = early  # an event fills most of these cycles
    if angle is None:
        return None
    windows = [y[: round(cycles * math.tau / angle)] for cycles in (SEARCHED_CYCLES, 5, 2.5)]
    windows = [window for window in windows if np.isfinite(window).all(axis=1).sum() >= 8]
    fits = [steady_fit(window, angle, (1, *orders)) for window in windows]
    if fits and fits[0].samples > 6 * math.tau / angle:
        ramp = steady_fit(windows[0], angle, (1, *orders), ramp=True)
        if ramp.noise < fits[0].noise * (1 - 25 / ramp.samples):  # five standard deviations
            fits[0] = ramp
    fits = [fit for fit in fits if abs(fit.angle / angle - 1) < 0.25]
    return next((fit for fit in fits if fit.noise <= 2.5 * min(other.noise for other in fits) + 1e-8), None)


def locked_state(flt: Filter, fit: SteadyFit, cycle: float) -> State:
    """The filter's initial state, moved onto the fitted waveform."""
    channels = len(fit.offsets)
    phasors, offsets = np.zeros((len(fit.phasors), 2, 2)), np.zeros(2)
    phasors[:, :channels], offsets[:channels] = fit.phasors, fit.offsets
    x = np.array([*phasors[0].ravel(), fit.angle, fit.change, *offsets, 0])
    # The filter is about to see the fitted samples again, and what a fit leaves is seldom white noise.
    vague, change = fit.noise + 1e-8, (1e-4 * math.tau / cycle**2) ** 2 + fit.change**2 / 4
    P = np.diag([*[vague] * 4, 4 * fit.angle_variance + 1e-16, change, vague, vague, (1e-4 / cycle) ** 2])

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


class Demodulated:
    """y, demodulated with the estimated frequency. If that is right, the phasors stand still."""

    def __init__(self, y: np.ndarray, states: np.ndarray, cycle: float) -> None:
        self.plausible = (states[:, 4] > LOCK_RANGE[0] / 2 * math.tau / cycle) & (
            states[:, 4] < 0.95 * math.pi
        )
        self._angles = np.where(self.plausible, states[:, 4], math.tau / cycle)
        self._y = np.nan_to_num(np.where(np.isnan(y), states[:, 0:3:2], y))
        self.turns = (self._angles.cumsum() - self._angles) / math.tau  # at each sample

    def _means(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        areas = (values[1:] + values[:-1]) / 2 * self._angles[:-1, None] / math.tau
        ends = [np.interp([starts, starts + 1], self.turns, np.append(0, area.cumsum())) for area in areas.T]
        return np.column_stack([after - before for before, after in ends])

    def cycles(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the cycle from each of these turns: its phasors, and whether they hold under half its power."""
        phasors = self._means(self._y * np.exp(-1j * math.tau * self.turns)[:, None], starts)
        power = (self._means(self._y**2, starts) - self._means(self._y, starts) ** 2).sum(axis=1)
        return phasors, 2 * np.square(np.abs(phasors)).sum(axis=1) < power / 2


def agreement(wave: Demodulated) -> Agreement:
    """Where the waveform disagrees with the estimated frequency, one cycle at a time.

    The test needs no noise model, so it also catches a filter that is sure of a wrong frequency.
    """
    if wave.turns[-1] <= 2:
        return Agreement(~wave.plausible, ~wave.plausible)
    phasors, weak = wave.cycles(np.arange(math.ceil(wave.turns[-1]) - 1))
    # The long span is the finer, but it misses a slip of a whole turn.
    slip, quick = _slip(phasors, 4), _slip(phasors, 1)
    lost = weak | (slip > 5 * TOLERANCE) | (quick > 25 * TOLERANCE)
    allowed = TOLERANCE + min(3 * np.quantile(slip, 0.3), TOLERANCE)  # noise alone makes some slip
    cycles = np.minimum(wave.turns, len(phasors) - 1).astype(int)
    return Agreement((lost | (slip > allowed))[cycles] | ~wave.plausible, lost[cycles] | ~wave.plausible)


def slipping(wave: Demodulated, states: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Where the waveform slips by more than the frequency's `variances` and the noise account for.

    This is finer in time than `agreement`: an event costs only the one cycle before it.
    """
    last = wave.turns[-1] - 1  # where the last whole cycle starts
    if last <= 1:
        return ~wave.plausible
    starts = np.linspace(0, last, math.ceil(8 * last) + 1)
    phasors, weak = wave.cycles(starts)
    here = np.rint(np.interp(wave.turns - 0.5, starts, np.arange(len(starts)))).astype(int)

    def slip(before: int, span: int) -> np.ndarray:
        """Turns a cycle, over `span` eighths of a cycle that begin `before` eighths ahead of each sample."""
        begin = np.clip(np.arange(len(starts)) - before, 0, len(starts) - 9)  # shorter near the ends
        end = np.clip(np.arange(len(starts)) - before + span, begin + 8, len(starts) - 1)
        turned = np.abs(np.angle((phasors[end] * phasors[begin].conj()).sum(axis=1)))
        return (turned / (starts[end] - starts[begin]) / math.tau)[here]

    def beyond(slips: np.ndarray, most_noise: float) -> np.ndarray:
        noise = min(12 * np.quantile(slips, 0.3), most_noise)  # 4.6 standard deviations
        return slips > np.maximum(3 * np.sqrt(variances) / states[:, 4], max(noise, TOLERANCE / 5))

    lasting = beyond(slip(28, 32), 2 * TOLERANCE) & beyond(slip(4, 32), 2 * TOLERANCE)
    return lasting | beyond(slip(4, 8), 5 * TOLERANCE) | weak[here] | ~wave.plausible


def _slip(phasors: np.ndarray, span: int) -> np.ndarray:
    """Turns a cycle, over the `span` cycles around each. It equals the frequency's relative error."""
    span = min(span, len(phasors) - 1)
    before = np.clip(np.arange(len(phasors)) - span // 2, 0, len(phasors) - 1 - span)
    return np.abs(np.angle((phasors[before + span] * phasors[before].conj()).sum(axis=1))) / span / math.tau
