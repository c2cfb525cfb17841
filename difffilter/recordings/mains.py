"""The mains in a waveform: whether it is 50 or 60 Hz, and how it would go on."""

import math

import numpy as np

from difffilter.recordings.timing import usual_rate

_WINDOW_SECONDS = 0.2
_MOST_WINDOWS = 25
_MOST_HARMONICS = 13
_FREQUENCIES = np.arange(40.0, 70.01, 0.5)


def mains_frequency(time: np.ndarray, values: np.ndarray) -> float | None:
    """50.0 or 60.0, whichever the waveform is within 4 Hz of; None if it is near neither.

    Sines of 40 to 70 Hz are fitted to windows of 0.2 s spread over the record, so gaps, missing samples,
    uneven steps and stretches without voltage do no harm. The best must explain half of the variance.

    Args:
        time: (samples,) in seconds.
        values: (samples,) or (samples, channels) of voltage or current.
    """
    rate = usual_rate(time)
    if rate <= 2 * _FREQUENCIES[-1] or time[-1] - time[0] < 1 / 50:
        return None
    values = values.reshape(len(time), -1)
    length = min(len(time), round(_WINDOW_SECONDS * rate))
    windows = min(_MOST_WINDOWS, math.ceil(len(time) / length))
    starts = np.linspace(0, len(time) - length, windows).astype(int)
    peak = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    if not peak > 0:
        return None
    explained, total = np.zeros(len(_FREQUENCIES)), 0.0
    for start in starts:
        rows = np.arange(start, start + length, max(1, int(rate // 2000)))
        rows = rows[time[rows] - time[start] < 2 * _WINDOW_SECONDS]
        for channel in values[rows].T / peak:
            known = np.isfinite(channel)
            if known.sum() < 6:
                continue
            signal = channel[known] - channel[known].mean()
            angle = 2 * np.pi * _FREQUENCIES[:, None] * (time[rows][known] - time[start])
            basis = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
            orthonormal, _ = np.linalg.qr(basis - basis.mean(axis=1, keepdims=True))
            explained += np.square(signal @ orthonormal).sum(axis=-1)
            total += signal @ signal
    best = _FREQUENCIES[explained.argmax()]
    nominal = 50.0 if best < 55 else 60.0
    return nominal if explained.max() > total / 2 and abs(best - nominal) <= 4 else None


def periodic_continuation(values: np.ndarray, rate: float, nominal: float, at: np.ndarray) -> np.ndarray:
    """The steady waveform that best fits a few cycles, evaluated beyond them.

    The model is an offset and the harmonics of one frequency, which is sought within 10% of `nominal`.

    Args:
        values: (samples,) evenly spaced at `rate` Hz.
        at: the positions wanted, in samples from the first of `values`.
    """
    from scipy.optimize import minimize_scalar

    rows = np.arange(0, len(values), max(1, int(rate // 10_000)))
    orders = np.arange(1, max(1, min(_MOST_HARMONICS, int(0.45 * rate / nominal))) + 1)

    def basis(positions: np.ndarray, frequency: float) -> np.ndarray:
        angle = 2 * np.pi * frequency / rate * np.outer(positions, orders)
        return np.column_stack([np.ones(len(positions)), np.cos(angle), np.sin(angle)])

    def fit(frequency: float) -> tuple[np.ndarray, float]:
        design = basis(rows, frequency)
        weights = np.linalg.lstsq(design, values[rows], rcond=1e-3)[0]
        return weights, float(np.square(design @ weights - values[rows]).sum())

    bounds = (0.9 * nominal, 1.1 * nominal)
    best = minimize_scalar(lambda frequency: fit(frequency)[1], bounds=bounds, options={"xatol": 1e-5}).x
    return basis(at, best) @ fit(best)[0]
