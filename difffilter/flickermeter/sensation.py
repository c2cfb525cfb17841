"""From a voltage waveform to Pinst, the instantaneous flicker sensation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from difffilter.recordings.mains import periodic_continuation
from difffilter.recordings.stretches import Stretch


@dataclass(frozen=True)
class _Lamp:
    """The lamp-eye response, K w1 s / (s^2 + 2 lambda s + w1^2) * (1 + s/w2) / ((1 + s/w3)(1 + s/w4))."""

    gain: float
    corners_hz: tuple[float, float, float, float, float]  # lambda, w1, w2, w3 and w4, each over 2 pi
    threshold: float  # the peak-to-peak dV/V at 8.8 Hz that gives Pinst = 1


LAMPS = {
    230: _Lamp(1.74802, (4.05981, 9.15494, 2.27979, 1.22535, 21.9), 0.250e-2),
    120: _Lamp(1.6357, (4.167375, 9.077169, 2.939902, 1.394468, 17.31512), 0.321e-2),
}
LOW_PASS_HZ = {50: 35.0, 60: 42.0}
_HIGH_PASS_HZ = 0.05
_REFERENCE_HZ = 8.8
_LEVEL_SECONDS = 27.3
_MEMORY_SECONDS = 0.3

_WORKING_RATE = 4000.0  # squaring does not alias here, and the bilinear transform bends 40 Hz by 0.03%
PINST_RATE = 200.0
_BLOCK_SECONDS = 30.0
_LEAD_IN_SECONDS = 0.4  # the low-pass filter's start dies away to 1e-9
_INTERPOLATOR_REACH = 20  # input samples each way


class _Filter:
    """An analog filter as second-order sections that keep their state from block to block."""

    def __init__(self, zeros: ArrayLike, poles: ArrayLike, gain: float, rate: float) -> None:
        self._sections = signal.zpk2sos(*signal.bilinear_zpk(zeros, poles, gain, rate))
        self._rate = rate
        self._state = np.zeros((len(self._sections), 2))

    @classmethod
    def smoother(cls, seconds: float, rate: float) -> "_Filter":
        return cls([], [-1 / seconds], 1 / seconds, rate)

    def rest_at(self, level: float) -> None:
        self._state = level * signal.sosfilt_zi(self._sections)

    def gain_at(self, frequency: float) -> float:
        return float(np.abs(signal.freqz_sos(self._sections, [frequency], fs=self._rate)[1][0]))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        output, self._state = signal.sosfilt(self._sections, block, zi=self._state)
        return output


def _weighting(lamp: _Lamp, rate: float) -> _Filter:
    """The high-pass filter and the lamp-eye response."""
    damping, w1, w2, w3, w4 = 2 * np.pi * np.array(lamp.corners_hz)
    poles = [*np.roots([1, 2 * damping, w1**2]), -w3, -w4, -2 * np.pi * _HIGH_PASS_HZ]
    return _Filter([0, 0, -w2], poles, lamp.gain * w1 * w3 * w4 / w2, rate)


def pinst_of(stretch: Stretch, lamp: _Lamp, frequency: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of Pinst over one stretch."""
    up = math.ceil(_WORKING_RATE / stretch.rate - 1e-6)
    down = max(1, int(stretch.rate / _WORKING_RATE))
    rate = stretch.rate * up / down
    half_cycle = round(rate / (2 * frequency))
    cutoff = 2 * np.pi * LOW_PASS_HZ[frequency]
    zeros, poles, gain = signal.butter(6, cutoff, analog=True, output="zpk")
    low_pass = _Filter(zeros, poles, gain, rate)
    weighting = _weighting(lamp, rate)
    level = _Filter.smoother(_LEVEL_SECONDS, rate / half_cycle)
    memory = _Filter.smoother(_MEMORY_SECONDS, rate)
    # At the threshold the weighted signal is a sine, whose square has a mean and a ripple of equal size.
    amplitude = lamp.threshold * low_pass.gain_at(_REFERENCE_HZ) * weighting.gain_at(_REFERENCE_HZ)
    scale = 2 / (amplitude**2 * (1 + memory.gain_at(2 * _REFERENCE_HZ)))

    blocks = _squared_blocks(stretch, frequency, up, down, half_cycle)
    lead_in = next(blocks)
    offsets = np.arange(int((stretch.duration - 1 / stretch.rate) * PINST_RATE) + 1) / PINST_RATE
    positions = np.round(offsets * rate).astype(np.int64)
    pinst = np.empty(len(positions))
    done = 0
    for squared in blocks:
        edges = np.arange(0, len(squared), half_cycle)
        counts = np.diff(edges, append=len(squared))
        rms = np.sqrt(np.add.reduceat(squared, edges) / counts)
        if done == 0:
            # Without the lead-in, the ripple at twice the mains frequency would start as a huge flicker.
            start_level = _usual_level(rms)
            level.rest_at(start_level)
            weighting.rest_at(low_pass(lead_in / start_level**2)[-half_cycle:].mean())
        # The floor only keeps a long interruption from dividing by zero.
        normalised = squared / np.repeat(np.maximum(level(rms), 1e-9) ** 2, counts)
        sensation = memory(weighting(low_pass(normalised)) ** 2)
        first = np.searchsorted(positions, done)
        stop = np.searchsorted(positions, done + len(squared))
        pinst[first:stop] = scale * sensation[positions[first:stop] - done]
        done += len(squared)
    reached = positions < done
    return stretch.start + offsets[reached], pinst[reached]


def _usual_level(rms: np.ndarray) -> float:
    """The level that a meter already running would hold: the mean RMS, without dips and interruptions."""
    live = rms[rms >= 0.1 * np.quantile(rms, 0.98)]
    median = np.quantile(live, 0.5, method="higher")
    return float(live[np.abs(live - median) <= 0.1 * median].mean()) or 1.0


def _squared_blocks(
    stretch: Stretch, frequency: int, up: int, down: int, half_cycle: int
) -> Iterator[np.ndarray]:
    """The squared voltage at `up / down` times its rate: first a steady lead-in, then the stretch in blocks.

    Slow records are interpolated before squaring, which doubles the bandwidth. Fast ones are averaged after
    it, so that all of their spectrum counts.
    """
    values, reach = stretch.values, _INTERPOLATOR_REACH
    peak = max(values.max(), -values.min())
    lead = down * math.ceil(_LEAD_IN_SECONDS * stretch.rate / down)
    head = values[: round(3 * stretch.rate / frequency)] / peak
    tail = values[: -len(head) - 1 : -1] / peak
    after = periodic_continuation(tail, stretch.rate, frequency, -np.arange(1, reach + 1))
    if down > 1:  # a band-limited model needs no more than the working rate
        at = np.arange(-lead, 0, down) + (down - 1) / 2
        yield periodic_continuation(head, stretch.rate, frequency, at) ** 2
    samples_before = reach + lead if down == 1 else reach
    before = periodic_continuation(head, stretch.rate, frequency, np.arange(-samples_before, 0))
    taps = signal.firwin(2 * reach * up + 1, 1 / up, window=("kaiser", 10.0)) if up > 1 else None

    def squared(padded: np.ndarray) -> np.ndarray:
        if up > 1:
            padded = signal.resample_poly(padded, up, 1, window=taps)
        inner = padded[reach * up : -reach * up] ** 2
        return inner[: len(inner) // down * down].reshape(-1, down).mean(axis=1) if down > 1 else inner

    def padded(start: int, stop: int) -> np.ndarray:
        left = (
            before[len(before) + start - reach : len(before) + min(stop + reach, 0)]
            if start <= 0
            else before[:0]
        )
        middle = values[max(start - reach, 0) : stop + reach] / peak
        return np.concatenate([left, middle, after[: max(stop + reach - len(values), 0)]])

    if down == 1:
        yield squared(padded(-lead, 0))
    size = half_cycle * down * math.ceil(_BLOCK_SECONDS * stretch.rate / (half_cycle * down))
    end = len(values) // down * down
    for start in range(0, end, size):
        yield squared(padded(start, min(start + size, end)))
