"""A recording on the even steps that a filter needs."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.recording import Recording
from difffilter.recordings.stretches import Stretch, even_stretches
from difffilter.recordings.timing import gap_mask

MAX_STEPS = 2**26

_FILTER_REACH = 12  # steps to each side of the anti-aliasing filter


class Sampled(NamedTuple):
    time: np.ndarray
    values: np.ndarray  # (steps, channels), NaN in gaps. One such row stands for the whole of a long gap
    interpolated: bool


def resampled(
    recording: Recording, rate: float, longest_step: float, longest_gap: float, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The time and values from `on_even_steps`, with a note if they had to be interpolated."""
    sampled = on_even_steps(recording, rate, longest_step, longest_gap)
    if sampled.interpolated:
        uneven = np.ptp(np.diff(recording.time)) * recording.rate > 1e-3
        own = f"uneven steps near {recording.rate:.6g}" if uneven else f"{recording.rate:.6g}"
        notes.append(f"Resampled from {own} Hz to {rate:.6g} Hz.")
    if not np.isfinite(sampled.values).all(axis=1).any():
        raise InputError("These channels never have samples at the same time, or too few in a row.")
    return sampled.time, sampled.values


def on_even_steps(recording: Recording, rate: float, longest_step: float, longest_gap: float) -> Sampled:
    """It interpolates across up to `longest_step` seconds, and fills up to `longest_gap` with NaN."""
    time = recording.time
    if (repeats := np.flatnonzero(np.diff(time) * recording.rate < 1e-6)).size:
        raise InputError(
            f"The time repeats at {time[repeats[0]]:.9g} s, so it cannot be resampled. Mend that row."
        )
    pieces = between_gaps(time, longest_gap)
    counts = [math.floor((time[piece][-1] - time[piece][0]) * rate + 0.01) + 1 for piece in pieces]
    if sum(counts) > MAX_STEPS:
        raise InputError(
            f"At {rate:g} Hz the recording takes {sum(counts):,} steps, and the limit is {MAX_STEPS:,}. "
            "Split it."
        )
    starts = np.cumsum([0] + [count + 1 for count in counts]).tolist()
    grid = np.empty(starts.pop())
    values = np.full((len(grid), len(recording.channels)), np.nan)
    interpolated = False
    for piece, start, count in zip(pieces, starts, counts, strict=True):
        grid[start : start + count + 1] = time[piece][0] + np.arange(count + 1) / rate
        position = (time[piece] - time[piece][0]) * rate
        rows = position.round()
        on_the_grid = np.abs(position - rows).max() < 1e-3 and recording.rate > rate / 1.5
        if on_the_grid and not _has_a_slower_segment(rows):
            values[start + rows.astype(int)] = recording.values[piece]
            continue
        interpolated = True
        for source, target in zip(recording.values[piece].T, values[start : start + count].T, strict=True):
            if np.isfinite(source).any():
                bridge = min(2.5 / min(rate, recording.rate), longest_step)
                for stretch in even_stretches(
                    time[piece], source, longest_step=longest_step, longest_bridge=bridge, shortest=0
                ):
                    _resample(stretch, grid[start : start + count], rate, target)
    return Sampled(grid[:-1], values[:-1], interpolated)


def between_gaps(time: np.ndarray, longest_gap: float) -> list[slice]:
    """The pieces into which gaps of more than `longest_gap` cut the rows."""
    edges = [0, *(np.flatnonzero(np.diff(time) > longest_gap) + 1), len(time)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _has_a_slower_segment(rows: np.ndarray) -> bool:
    """Whether steps are skipped all through a stretch, which is then no series of gaps."""
    steps = np.diff(rows)
    return bool(((steps > 1) & ~gap_mask(steps)).sum() > 0.5 * np.count_nonzero(steps > 1))


def _resample(stretch: Stretch, grid: np.ndarray, rate: float, out: np.ndarray) -> None:
    """Fill the part of `out` that the stretch covers, after removing what would alias."""
    from scipy.interpolate import make_interp_spline

    values, ratio = stretch.values, stretch.rate / rate
    time = stretch.start + np.arange(len(values)) / stretch.rate
    covered = slice(*np.searchsorted(grid, [time[0] - 0.02 / rate, time[-1] + 0.02 / rate]))
    if ratio > 1.05:
        from scipy.signal import firwin, oaconvolve

        reach = math.ceil(_FILTER_REACH * ratio)
        taps = firwin(2 * reach + 1, 0.9 / ratio, window=("kaiser", 9.0))
        values = oaconvolve(np.pad(values, reach, "reflect", reflect_type="odd"), taps, "valid")
        stride = max(1, min(int(ratio / 2), len(values) // 8))
        time, values = time[::stride], values[::stride]
    out[covered] = make_interp_spline(time, values, min(5, len(time) - 1))(grid[covered])


def held(u: np.ndarray) -> np.ndarray:
    """An input cannot be missing: each NaN takes the last known value, or else the first."""
    known = np.isfinite(u)
    rows = np.maximum.accumulate(np.where(known, np.arange(len(u))[:, None], known.argmax(axis=0)), axis=0)
    return np.take_along_axis(u, rows, axis=0)
