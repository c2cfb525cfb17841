"""What a waveform shows before any filter has run: its frequency, its size and its shape."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from difffilter.recordings.mains import mains_frequency
from difffilter.recordings.recording import Recording

# Mains, railways and aircraft, each with its reach in Hz.
STANDARD = {50.0: 4, 60.0: 4, 16.7: 0.7, 400.0: 20}

_MOST_WINDOWS = 25
_AVERAGED_RATE = 600  # Hz
_END_SECONDS = 0.06  # three cycles of the mains
_MOST_SAMPLES = 2**18  # in one spectrum


def strongest_angle(values: np.ndarray, lowest: float = 0, highest: float = math.pi) -> float | None:
    """The radians a sample of a sinusoid that holds half the variance of (samples, channels), if any."""
    known, count = np.isfinite(values), len(values)
    values = np.where(known, values, 0)
    if count < 6 or not values.any():
        return None
    values = values / np.abs(values).max()
    values = known * (values - values.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    size = 2 ** math.ceil(math.log2(8 * count))
    power = np.square(np.abs(np.fft.rfft(values * np.hanning(count + 2)[1:-1, None], size, axis=0))).sum(1)
    angles = math.tau * np.arange(len(power)) / size
    cycle = math.tau / count  # one cycle in the whole window, and half the width of a peak
    peak = angles[(power * ((lowest <= angles) & (angles <= highest))).argmax()]
    clear = power[np.abs(angles - peak) <= 2 * cycle].sum() > power.sum() / 2
    return float(peak) if clear and peak > max(lowest, 1.4 * cycle) else None


def usual_frequency(recording: Recording) -> float | None:
    """The standard frequency that is near, and otherwise the median one. None without a sinusoid.

    An event may fill most of a record, so the first cycles come first, and the last tell where a run-up ends.
    """
    first = _hertz_at_end(recording, last=False)
    if opening := _mains_near(first, reach=1):
        return opening
    usual = _frequency_of_sinusoid(recording)
    if usual is None or usual > _AVERAGED_RATE:  # perhaps the switching frequency
        usual = _frequency_of_switched(recording) or usual
    if usual in STANDARD:
        return usual
    return _mains_near(first, reach=4) or _mains_near(_hertz_at_end(recording, last=True), reach=1) or usual


def _mains_near(hertz: float | None, reach: float) -> float | None:
    """50 or 60, if `hertz` is within `reach` of it."""
    return next((mains for mains in (50.0, 60.0) if hertz is not None and abs(hertz - mains) <= reach), None)


def _hertz_at_end(recording: Recording, last: bool) -> float | None:
    """The frequency of the first or the last cycles that have a voltage."""
    sizes = np.fmax.reduce(np.abs(recording.values), axis=1)
    live = sizes > 0.2 * np.fmax.reduce(sizes)
    start = recording.time[-1 - live[::-1].argmax()] - _END_SECONDS if last else recording.time[live.argmax()]
    rows = slice(*np.searchsorted(recording.time, [start, start + _END_SECONDS]))
    stride = max(1, (rows.stop - rows.start) // 2000)
    time, values = recording.time[rows][::stride], recording.values[rows][::stride]
    values = values[:, np.isfinite(values).any(axis=0)]
    if np.isfinite(values).all(axis=1).sum() < 10 or np.ptp(steps := np.diff(time)) > steps.mean() / 2:
        return None
    if (angle := strongest_angle(values)) is None:
        return None
    return steady_fit(values / np.nanmax(np.abs(values)), angle, (1,)).angle / steps.mean() / math.tau


def _frequency_of_switched(recording: Recording) -> float | None:
    """A PWM voltage may have most of its power at the switching frequency, which averaging takes out."""
    length = round(recording.rate / _AVERAGED_RATE)
    if length < 4 or len(recording.time) < 20 * length:
        return None
    means = moving_mean(moving_mean(np.nan_to_num(recording.values), length), length)
    # Of noise alone, averaging leaves too little to be a voltage.
    if not means.std(axis=0).max() > 0.1 * np.nan_to_num(recording.values).std(axis=0).max():
        return None
    rows = slice(None, None, length // 2)
    return _frequency_of_sinusoid(replace(recording, time=recording.time[rows], values=means[rows]))


def _frequency_of_sinusoid(recording: Recording) -> float | None:
    if mains := mains_frequency(recording.time, recording.values):
        return mains
    total = len(recording.time)
    for seconds in (0.5, 0.1, 4):  # the short window is for brief bursts, and the long one for slow machines
        length = min(total, round(seconds * recording.rate), _MOST_SAMPLES)
        starts = np.linspace(0, total - length, min(_MOST_WINDOWS, 2 * total // max(length, 1))).astype(int)
        windows = [recording.values[start : start + length] for start in starts]
        # Where the voltage is off, a little hum or interference may be all there is.
        spans = [np.fmax.reduce(np.fmax.reduce(w) - np.fmin.reduce(w)) if len(w) else 0 for w in windows]
        large = [w for w, span in zip(windows, spans, strict=True) if span > 0.1 * np.fmax.reduce(spans)]
        cycle = math.tau / max(length, 1)
        # A peak at the lower end of the search is only the flank of a slower wave.
        angles = [a for window in large if (a := strongest_angle(window, 2.8 * cycle)) and a > 2.95 * cycle]
        if len(angles) > len(large) / 3:
            found = float(np.quantile(angles, 0.5, method="lower")) * recording.rate / math.tau
            near = (standard for standard, reach in STANDARD.items() if abs(found - standard) <= reach)
            return next(near, float(f"{found:.3g}"))
    return None


def moving_mean(values: np.ndarray, length: int) -> np.ndarray:
    """The mean of the `length` rows around each row, or of the first or last `length` near an end."""
    length = min(length, len(values))
    sums = np.concatenate([np.zeros_like(values[:1], dtype=float), values.cumsum(axis=0)])
    means = (sums[length:] - sums[:-length]) / length
    return means[np.clip(np.arange(len(values)) - length // 2, 0, len(means) - 1)]


def whole_cycles(values: np.ndarray, cycle: float) -> np.ndarray:
    """(samples, channels) as (blocks, samples, channels), in blocks of one to three cycles without NaN."""
    count = min(
        (1, 2, 3), key=lambda count: round(abs(count * cycle - round(count * cycle)) / cycle / count, 2)
    )
    length = min(round(count * cycle), len(values))
    blocks = values[: len(values) // length * length].reshape(-1, length, values.shape[1])
    return blocks[np.isfinite(blocks).mean(axis=1).min(axis=1) > 0.7]


class SteadyFit(NamedTuple):
    """A waveform at its first sample."""

    angle: float  # the frequency, in radians a sample
    change: float  # of `angle` in one sample
    offsets: np.ndarray  # (channels,)
    phasors: np.ndarray  # (orders, channels, 2)
    noise: float  # the variance of what the fit leaves
    angle_variance: float
    samples: int


def steady_fit(values: np.ndarray, angle: float, orders: tuple[int, ...], ramp: bool = False) -> SteadyFit:
    """Least squares of an offset and harmonics of one frequency near `angle`, by Gauss-Newton.

    `values` is (samples, channels) without empty channels. An order past half the sampling rate gets zero.
    """
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    y, h = values[rows], np.array(orders)
    shown = (h == 1) | ((h * angle < 0.95 * math.pi) & (4 * np.arange(len(h)) + 8 < len(rows)))
    h = h[shown]
    powers = np.stack([rows, rows * (rows - 1) / 2], axis=1)[:, : 1 + ramp]
    rates = np.array([angle, 0.0])[: 1 + ramp]
    for _ in range(5):
        waves = np.exp(1j * np.outer(powers @ rates, h))
        design = np.column_stack([np.ones(len(rows)), waves.real, -waves.imag])
        inverse = np.linalg.pinv(design, rcond=1e-4)
        weights = inverse @ y
        phasors = weights[1 : len(h) + 1] + 1j * weights[len(h) + 1 :]
        # Slopes along the rates, less what the linear weights can take up.
        slopes = -((waves * h) @ phasors).imag.T[..., None] * powers
        slopes = (slopes - design @ (inverse @ slopes)).reshape(-1, len(rates))
        left = (y - design @ weights).T.ravel()
        solver = np.linalg.pinv(slopes)
        move = solver @ left
        rates = rates + move / max(1, np.abs(powers @ move).max())
    noise = left @ left / max(y.size - weights.size - len(rates), 1)
    parts = np.zeros((len(orders), y.shape[1], 2))
    parts[shown] = np.stack([phasors.real, phasors.imag], axis=-1)
    change = rates[1] if ramp else 0.0
    return SteadyFit(rates[0], change, weights[0], parts, noise, noise * solver[0] @ solver[0], len(rows))
