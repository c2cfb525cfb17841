"""One channel as its unbroken stretches, each evenly sampled."""

from dataclasses import dataclass

import numpy as np

from difffilter.recordings.timing import gap_mask, usual_rate

_SPLINE_DEGREE = 5
_SPLINE_BLOCK = 2**16
_SPLINE_OVERLAP = 40  # samples, over which the effect of a spline's end dies away


@dataclass(frozen=True, eq=False)
class Stretch:
    start: float
    rate: float
    values: np.ndarray

    @property
    def duration(self) -> float:
        return len(self.values) / self.rate


def even_stretches(
    time: np.ndarray, values: np.ndarray, *, longest_step: float, longest_bridge: float, shortest: float
) -> list[Stretch]:
    """Split a channel at gaps and missing samples, and resample the pieces that are unevenly spaced.

    Args:
        time: (samples,) in seconds.
        values: (samples,) with NaN for missing samples.
        longest_step: samples further apart than this many seconds are never joined.
        longest_bridge: a gap or a run of NaN is interpolated across if it is no longer than this.
        shortest: shorter stretches are left out.
    """
    steps = np.diff(time)
    holes = gap_mask(steps)
    if not (known := np.isfinite(values)).all():
        rows = np.flatnonzero(known)
        holes = holes[rows[:-1]] | (np.diff(rows) > 1)
        time, values = time[rows], values[rows]
        steps = np.diff(time)
    breaks = np.flatnonzero((holes & (steps > longest_bridge)) | (steps > longest_step)) + 1
    return [
        _on_even_grid(time[start:stop], values[start:stop])
        for start, stop in zip([0, *breaks], [*breaks, len(time)], strict=True)
        if stop - start > _SPLINE_DEGREE and time[stop - 1] - time[start] >= shortest
    ]


def _on_even_grid(time: np.ndarray, values: np.ndarray) -> Stretch:
    span = time[-1] - time[0]
    mean_rate = (len(time) - 1) / span
    if np.ptp(np.diff(time)) * mean_rate < 1e-5:
        return Stretch(float(time[0]), mean_rate, values)
    from scipy.interpolate import make_interp_spline

    rate = min(usual_rate(time), 4 * mean_rate)  # a brief fast burst must not inflate a long record
    even = time[0] + np.arange(int(span * rate + 1e-6) + 1) / rate
    resampled = np.empty(len(even))
    for start in range(0, len(even), _SPLINE_BLOCK):
        block = even[start : start + _SPLINE_BLOCK]
        first, last = np.searchsorted(time, block[[0, -1]])
        near = slice(max(first - _SPLINE_OVERLAP, 0), last + _SPLINE_OVERLAP)
        resampled[start : start + len(block)] = make_interp_spline(time[near], values[near], _SPLINE_DEGREE)(
            block
        )
    return Stretch(float(time[0]), rate, resampled)


def stretches(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each stretch of True, (stretches, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
