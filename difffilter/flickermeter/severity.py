"""From Pinst to the short-term and long-term severities, Pst and Plt."""

import math
import warnings

import numpy as np

from difffilter.errors import DifffilterWarning
from difffilter.flickermeter.sensation import PINST_RATE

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
_LONGEST_DEFAULT_WAIT = 120.0
_LEAST_COVERAGE = 0.95


def short_term(
    time: np.ndarray, pinst: np.ndarray, duration: float, settle: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start and Pst of each ten-minute interval that the settled Pinst covers well enough."""
    if settle is None:
        settle = math.floor(min(duration % _PST_SECONDS, _LONGEST_DEFAULT_WAIT)) * (duration >= _PST_SECONDS)
    count = max(0, int((duration - settle) // _PST_SECONDS))
    if count == 0:
        wait = f" after {settle:g} s of settling" if settle else ""
        warnings.warn(
            f"The record lasts {duration:.4g} s, and Pst needs {_PST_SECONDS:g} s{wait}. "
            "There is only Pinst.",
            DifffilterWarning,
            stacklevel=2,
        )
    starts, severities = [], []
    intervals = (time - settle) // _PST_SECONDS
    for index in np.unique(intervals[(intervals >= 0) & (intervals < count)]):
        start = settle + index * _PST_SECONDS
        levels = pinst[slice(*np.searchsorted(intervals, [index, index + 1]))]
        lacking = _PST_SECONDS - len(levels) / PINST_RATE
        if lacking > (1 - _LEAST_COVERAGE) * _PST_SECONDS:
            continue
        if lacking > 0.1:
            warnings.warn(
                f"The Pst from {start:g} s lacks {lacking:.1f} s of its interval, in gaps or while settling.",
                DifffilterWarning,
                stacklevel=2,
            )
        terms = [
            weight * np.percentile(levels, 100 - np.array(shares)).mean() for weight, shares in _PST_TERMS
        ]
        starts.append(start)
        severities.append(math.sqrt(sum(terms)))
    if len(starts) < count:
        warnings.warn(
            f"{count - len(starts)} of {count} interval(s) have no Pst: "
            f"less than {_LEAST_COVERAGE:.0%} of each could be measured.",
            DifffilterWarning,
            stacklevel=2,
        )
    return np.array(starts, dtype=float), np.array(severities)


def long_term(pst_start: np.ndarray, pst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and Plt, the cube root of the mean Pst^3, of each twelve intervals in a row."""
    runs = np.split(np.arange(len(pst)), np.flatnonzero(np.diff(pst_start) > 1.5 * _PST_SECONDS) + 1)
    groups = np.concatenate([run[: len(run) - len(run) % _PST_PER_PLT] for run in runs]).reshape(
        -1, _PST_PER_PLT
    )
    return pst_start[groups[:, 0]], np.cbrt(np.mean(pst[groups] ** 3, axis=1))
