"""A log's own samples on a filter's steps. Nothing here interpolates: each value is one that was logged."""

import itertools

import numpy as np

from difffilter.errors import InputError
from difffilter.modelling.sampling import MAX_STEPS, between_gaps
from difffilter.recordings.recording import Recording
from difffilter.recordings.several_rates import LATE
from difffilter.recordings.timing import usual_rate

RATE_TOLERANCE = 0.01  # a logger's clock may be this far from the model's, and each row is still one step

_REGULAR = 0.8  # the share of intervals that are no holes, in an input that is logged at a rate


def own_rate(recording: Recording) -> float:
    """The steps a second of a log's rows if they are even, or else those of its fastest channel."""
    rates = []
    for time in _beats(recording.time, recording.values):
        if len(time) > 1:
            rates.append(usual_rate(time))
            for rate in (rates[-1], (len(time) - 1) / (time[-1] - time[0])):
                if _step_numbers(time, rate) is not None:
                    return rate
    return rates[-1]


def even_steps(recording: Recording, rate: float, longest_gap: float) -> np.ndarray:
    """The time of each step of a model with a fixed `rate`. One step stands for a gap over `longest_gap`."""
    time, values, pieces = recording.time, recording.values, between_gaps(recording.time, longest_gap)
    if (count := round(sum(np.ptp(time[piece]) for piece in pieces) * rate)) > MAX_STEPS:
        raise InputError(
            f"At {rate:g} Hz the recording takes {count:,} steps, and the limit is {MAX_STEPS:,}. Split it, "
            "or give the filter dt, so that each row is one step."
        )
    return _with_gap_steps([_steps_through(time[piece], values[piece], rate) for piece in pieces], rate)


def real_steps(recording: Recording, longest_gap: float) -> np.ndarray:
    """The time of each row. A further step stands for a gap over `longest_gap`."""
    time = recording.time
    return _with_gap_steps([time[piece] for piece in between_gaps(time, longest_gap)], recording.rate)


def _with_gap_steps(pieces: list[np.ndarray], rate: float) -> np.ndarray:
    ended = [np.append(a, min(a[-1] + 1 / rate, (a[-1] + b[0]) / 2)) for a, b in itertools.pairwise(pieces)]
    return np.concatenate([*ended, pieces[-1]])


def _beats(time: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The times that may set the steps: those of all rows, and those of the channel with the most samples."""
    known = np.isfinite(values)
    fastest = time[known[:, known.sum(axis=0).argmax()]]
    return [time, fastest] if 0 < len(fastest) < len(time) else [time]


def _step_numbers(time: np.ndarray, rate: float) -> np.ndarray | None:
    """A step of its own for each time, if jitter, lost rows and a drifting clock explain them."""
    if len(time) == 1:
        return np.zeros(1)
    steps, rows = np.diff(time) * rate, np.arange(len(time), dtype=float)
    whole = steps.round()
    usual = whole <= 2 * np.median(whole)
    allowed = RATE_TOLERANCE * steps[usual].sum() + 0.5
    fits = whole.min() >= 1 and abs((whole - steps)[usual].sum()) <= allowed
    if not fits or np.abs(steps - whole).max() > 0.25:  # strong jitter can look like lost rows, step by step
        drift = np.polyfit(rows, time * rate - rows, 1)[0]
        if abs(drift) <= RATE_TOLERANCE and np.ptp(time * rate - rows * (1 + drift)) < 0.9:
            return rows
    return np.concatenate([[0], whole.cumsum()]) if fits else None


def _steps_through(time: np.ndarray, values: np.ndarray, rate: float) -> np.ndarray:
    """Steps that follow the rows, or the fastest channel, where they can. Otherwise they are exactly even."""
    for beat in _beats(time, values):
        if (numbers := _step_numbers(beat, rate)) is not None:
            before, after = round((beat[0] - time[0]) * rate), round((time[-1] - beat[-1]) * rate)
            steps = np.arange(-before, numbers[-1] + after + 1)
            return np.interp(steps, numbers, beat) + (steps - steps.clip(0, numbers[-1])) / rate
    phase = np.exp(2j * np.pi * (beat - time[0]) * rate).mean()
    start = time[0] + (np.angle(phase) / (2 * np.pi * rate) if abs(phase) > 0.5 else 0)
    return start + np.arange(round((time[-1] - start) * rate) + 1) / rate


def at_steps(
    steps: np.ndarray, time: np.ndarray, values: np.ndarray, *, inputs: bool = False
) -> tuple[np.ndarray, int]:
    """`values`, (rows, k), at the times `steps`, and the number of samples that had to be left out.

    A sample belongs to the step nearest in time. Of several of one channel, the step takes the nearest, and
    without any it has NaN. For `inputs`, an empty step that follows several gets the last of them, to hold.
    """
    if np.array_equal(steps, time):
        return values.copy(), 0
    placed, left_out = np.full((len(steps), values.shape[1]), np.nan), 0
    step_of_row = np.searchsorted((steps[1:] + steps[:-1]) / 2, time)
    for column, target in zip(values.T, placed.T, strict=True):
        rows = np.flatnonzero(np.isfinite(column))
        step = step_of_row[rows]
        first = np.diff(step, prepend=-1) > 0
        if inputs:
            last_of_several = (np.diff(step, append=len(steps)) > 1) & ~first
            target[step[last_of_several] + 1] = column[rows[last_of_several]]
        distance = np.round(np.abs(time[rows] - steps[step]) * len(time) / np.ptp(time), 6)
        nearest = np.lexsort((-rows, distance, step))[first]  # of two as near, the later
        target[step[nearest]] = column[rows[nearest]]
        left_out += len(rows) - len(nearest)
    return placed, left_out


def gaps(time: np.ndarray, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
    """The steps at which every measurement has dropped out, or any input has; (steps,) of bool.

    A slow sensor has not dropped out between its usual samples, nor has an input that is logged as it
    changes.
    """
    missing = np.all([_holes(time, column)[0] for column in y.T], axis=0)
    for column in () if u is None else u.T:
        holes, regular = _holes(time, column)
        missing |= (holes & regular) | ~np.logical_or.accumulate(np.isfinite(column))
    return missing


def _holes(time: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, bool]:
    """The steps without a sample in a longer interval than usual, and whether the channel has a usual one."""
    known = np.isfinite(column)
    if known.all() or known.sum() < 2:
        return ~known, bool(known.all())
    intervals = np.diff(time[known])
    usual = np.quantile(intervals, 0.5, method="lower")
    step = np.median(np.diff(time))  # as if there were samples just outside the log
    is_hole = np.diff(time[known], prepend=time[0] - step, append=time[-1] + step) > LATE * usual
    return ~known & is_hole[known.cumsum()], bool(1 - is_hole[1:-1].mean() >= _REGULAR)
