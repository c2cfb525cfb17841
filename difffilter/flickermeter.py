"""The IEC 61000-4-15 flickermeter: Pinst, Pst and Plt of a sampled mains voltage."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from difffilter.errors import DifffilterWarning, InputError, unknown_name
from difffilter.recordings import Recording, read_recording
from difffilter.recordings.mains import mains_frequency, periodic_continuation
from difffilter.recordings.recording import list_channels
from difffilter.recordings.stretches import Stretch, even_stretches


@dataclass(frozen=True)
class _Lamp:
    """The lamp-eye response, K w1 s / (s^2 + 2 lambda s + w1^2) * (1 + s/w2) / ((1 + s/w3)(1 + s/w4))."""

    gain: float
    corners_hz: tuple[float, float, float, float, float]  # lambda, w1, w2, w3 and w4, each over 2 pi
    threshold: float  # the peak-to-peak dV/V at 8.8 Hz that gives Pinst = 1


_LAMPS = {
    230: _Lamp(1.74802, (4.05981, 9.15494, 2.27979, 1.22535, 21.9), 0.250e-2),
    120: _Lamp(1.6357, (4.167375, 9.077169, 2.939902, 1.394468, 17.31512), 0.321e-2),
}
_LOW_PASS_HZ = {50: 35.0, 60: 42.0}
_HIGH_PASS_HZ = 0.05
_REFERENCE_HZ = 8.8
_LEVEL_SECONDS = 27.3
_MEMORY_SECONDS = 0.3
_PST_SECONDS = 600.0
_PST_PER_PLT = 12
# The weight of each term of Pst^2, and the percentages of time whose levels it averages.
_PST_TERMS = (
    (0.0314, (0.1,)),
    (0.0525, (0.7, 1, 1.5)),
    (0.0657, (2.2, 3, 4)),
    (0.28, (6, 8, 10, 13, 17)),
    (0.08, (30, 50, 80)),
)

_LOWEST_RATE = 250.0  # passes 60 Hz with sidebands 42 Hz away
_WORKING_RATE = 4000.0  # squaring does not alias here, and the bilinear transform bends 40 Hz by 0.03%
_PINST_RATE = 200.0
_BLOCK_SECONDS = 30.0
_LEAD_IN_SECONDS = 0.4  # the low-pass filter's start dies away to 1e-9
_INTERPOLATOR_REACH = 20  # input samples each way
_SETTLING_SECONDS = 2.0  # nearly seven time constants of the last filter
_LONGEST_DEFAULT_WAIT = 120.0
_LEAST_COVERAGE = 0.95


@dataclass(frozen=True, eq=False)
class Flicker:
    """What the flickermeter measured.

    Attributes:
        time: (points,) in seconds, 200 a second wherever there is data.
        pinst: (points,) the instantaneous flicker sensation; 1 is the threshold of perception.
        settled: (points,) False for 2 s after the start and after each gap, when Pinst may read low.
        pst: (intervals,) the short-term severity of each ten-minute interval; empty for a shorter record.
        pst_start: (intervals,) when each began, in seconds.
        plt: the long-term severity of each run of twelve consecutive intervals.
        plt_start: when each began, in seconds.
        lamp: 230 or 120.
        frequency: 50 or 60, in Hz.
    """

    time: np.ndarray
    pinst: np.ndarray
    settled: np.ndarray
    pst: np.ndarray
    pst_start: np.ndarray
    plt: np.ndarray
    plt_start: np.ndarray
    lamp: int
    frequency: int


def measure_flicker(
    voltage: Recording | ArrayLike,
    rate: float | None = None,
    *,
    lamp: int | None = None,
    frequency: int | None = None,
    settle: float | None = None,
) -> Flicker:
    """Measure the flicker of one voltage waveform, in any unit.

    Pinst = k * lowpass_0.3s((W * (u / U)^2)^2), where U is the half-cycle RMS smoothed over 27.3 s and W is
    the band-pass and the lamp-eye response. What limits the result is issued as a `DifffilterWarning`.

    Args:
        voltage: a recording of one channel, or (samples,) with NaN for missing ones.
        rate: for an array, its samples a second: 250 or more.
        lamp: 230 or 120. By default 230 on 50 Hz mains and 120 on 60 Hz mains.
        frequency: 50 or 60. By default it is found from the waveform.
        settle: the seconds before the first Pst interval. By default, the time that whole intervals leave
            over, up to 120 s.
    """
    recording = _one_voltage(voltage, rate)
    time, values = recording.time, recording.values[:, 0]
    frequency = _mains(time, values, frequency)
    lamp = {50: 230, 60: 120}[frequency] if lamp is None else lamp
    if lamp not in _LAMPS:
        raise unknown_name("lamp", lamp, _LAMPS)
    if settle is not None and not (isinstance(settle, Real) and 0 <= float(settle) < math.inf):
        raise InputError(f"The settling time must be zero or more seconds, not {settle!r}.")

    stretches = _usable_stretches(time, values, frequency)
    parts = [_pinst(stretch, _LAMPS[lamp], frequency) for stretch in stretches]
    pinst_time, pinst = map(np.concatenate, zip(*parts, strict=True))
    settled = np.concatenate([times >= times[0] + _SETTLING_SECONDS for times, _ in parts])
    if not settled.any():
        _warn(f"The meter needs {_SETTLING_SECONDS:g} s of unbroken data to settle, so Pinst may read low.")
    # A step and a half, so that a record of exactly ten minutes is not lost to rounding.
    duration = time[-1] + 1.5 / recording.rate
    pst_start, pst = _short_term(pinst_time[settled], pinst[settled], duration, settle)
    plt_start, plt = _long_term(pst_start, pst)
    return Flicker(pinst_time, pinst, settled, pst, pst_start, plt, plt_start, int(lamp), frequency)


def _warn(message: str) -> None:
    warnings.warn(message, DifffilterWarning, stacklevel=3)


def _one_voltage(voltage: Recording | ArrayLike, rate: float | None) -> Recording:
    if isinstance(voltage, Recording) and rate is not None:
        raise InputError("A recording has its own rate. Leave `rate` out, or give it to read_recording.")
    recording = voltage if isinstance(voltage, Recording) else read_recording(voltage, rate=rate)
    if len(recording.channels) != 1:
        raise InputError(f"The flickermeter takes one channel. Select one of: {list_channels(recording)}.")
    if recording.rate < 0.999 * _LOWEST_RATE:
        raise InputError(
            f"The flickermeter needs the waveform at {_LOWEST_RATE:g} samples a second or more, "
            f"and this has {recording.rate:.6g}. RMS values will not do."
        )
    return recording


def _mains(time: np.ndarray, values: np.ndarray, given: int | None) -> int:
    if given is not None and given not in _LOW_PASS_HZ:
        raise unknown_name("mains frequency", given, _LOW_PASS_HZ)
    found = mains_frequency(time, values)
    frequency = given or found
    if frequency is None:
        raise InputError(
            "The channel shows no 50 or 60 Hz waveform. Choose a mains voltage, or insist with "
            "--frequency (frequency= in Python)."
        )
    if found != frequency:
        _warn(f"The waveform does not look like {frequency:g} Hz mains, so the result may mean little.")
    return int(frequency)


def _usable_stretches(time: np.ndarray, values: np.ndarray, frequency: int) -> list[Stretch]:
    """The unbroken stretches worth measuring. Bridging more than a moment would itself read as flicker."""
    stretches = even_stretches(
        time,
        values,
        longest_step=1.05 / _LOWEST_RATE,
        longest_bridge=0.0501 / frequency,
        shortest=2 / frequency,
    )
    stretches = [stretch for stretch in stretches if stretch.values.any()]
    if not stretches:
        raise InputError(
            "The flickermeter needs two unbroken cycles of voltage or more. Give a longer record."
        )
    settling = [stretch for stretch in stretches if stretch.duration > _SETTLING_SECONDS]
    stretches = settling or [max(stretches, key=lambda stretch: stretch.duration)]
    measured = sum(stretch.duration for stretch in stretches)
    if len(stretches) > 1 or measured < time[-1] - time[0] - 1 / frequency:
        _warn(
            f"Gaps or missing samples leave {measured:.6g} s of {time[-1]:.6g} s to measure, in "
            f"{len(stretches)} stretch(es). The meter starts afresh in each."
        )
    return stretches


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


def _pinst(stretch: Stretch, lamp: _Lamp, frequency: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of Pinst over one stretch."""
    up, down = math.ceil(_WORKING_RATE / stretch.rate - 1e-6), max(1, int(stretch.rate / _WORKING_RATE))
    rate = stretch.rate * up / down
    half_cycle = round(rate / (2 * frequency))
    cutoff = 2 * np.pi * _LOW_PASS_HZ[frequency]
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
    offsets = np.arange(int((stretch.duration - 1 / stretch.rate) * _PINST_RATE) + 1) / _PINST_RATE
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
    before = periodic_continuation(head, stretch.rate, frequency, np.arange(-reach - lead * (down == 1), 0))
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


def _short_term(
    time: np.ndarray, pinst: np.ndarray, duration: float, settle: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start and Pst of each ten-minute interval that the settled Pinst covers well enough."""
    if settle is None:
        settle = math.floor(min(duration % _PST_SECONDS, _LONGEST_DEFAULT_WAIT)) * (duration >= _PST_SECONDS)
    count = max(0, int((duration - settle) // _PST_SECONDS))
    if count == 0:
        wait = f" after {settle:g} s of settling" if settle else ""
        _warn(
            f"The record lasts {duration:.4g} s, and Pst needs {_PST_SECONDS:g} s{wait}. There is only Pinst."
        )
    starts, severities = [], []
    intervals = (time - settle) // _PST_SECONDS
    for index in np.unique(intervals[(intervals >= 0) & (intervals < count)]):
        start = settle + index * _PST_SECONDS
        levels = pinst[slice(*np.searchsorted(intervals, [index, index + 1]))]
        lacking = _PST_SECONDS - len(levels) / _PINST_RATE
        if lacking > (1 - _LEAST_COVERAGE) * _PST_SECONDS:
            continue
        if lacking > 0.1:
            _warn(
                f"The Pst from {start:g} s lacks {lacking:.1f} s of its interval, in gaps or while settling."
            )
        terms = [
            weight * np.percentile(levels, 100 - np.array(shares)).mean() for weight, shares in _PST_TERMS
        ]
        starts.append(start)
        severities.append(math.sqrt(sum(terms)))
    if len(starts) < count:
        _warn(
            f"{count - len(starts)} of {count} interval(s) have no Pst: "
            f"less than {_LEAST_COVERAGE:.0%} of each could be measured."
        )
    return np.array(starts, dtype=float), np.array(severities)


def _long_term(pst_start: np.ndarray, pst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and Plt, the cube root of the mean Pst^3, of each twelve intervals in a row."""
    runs = np.split(np.arange(len(pst)), np.flatnonzero(np.diff(pst_start) > 1.5 * _PST_SECONDS) + 1)
    groups = np.concatenate([run[: len(run) - len(run) % _PST_PER_PLT] for run in runs]).reshape(
        -1, _PST_PER_PLT
    )
    return pst_start[groups[:, 0]], np.cbrt(np.mean(pst[groups] ** 3, axis=1))
