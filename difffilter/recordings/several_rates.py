"""Logs of sensors with different rates, in which empty cells and uneven rows are no fault."""

import numpy as np

LATE = 1.75  # times a channel's usual interval: more than jitter, and less than one lost sample


def _intervals(time: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Each channel's usual interval, NaN if it has none; or None if no channel usually skips rows."""
    if known.all():
        return None
    rows = [np.flatnonzero(column) for column in known.T]
    if not any(len(own) > 3 and np.median(np.diff(own)) > 1 for own in rows):
        return None
    return np.array([np.median(np.diff(time[own])) if len(own) > 3 else np.nan for own in rows])


def lacks_samples(time: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each column of `known`, (rows, channels): whether it has empty cells that no rate explains."""
    lacking, usual = np.asarray(~known.all(axis=0)), _intervals(time, known)
    if usual is None:
        return lacking
    margin = 3 * np.nanmax(usual) + 0.05 * np.ptp(time)  # sensors neither start nor stop together
    for channel in np.flatnonzero(lacking & np.isfinite(usual)):
        own = time[known[:, channel]]
        ends = max(own[0] - time[0], time[-1] - own[-1])
        lacking[channel] = np.diff(own).max() > LATE * usual[channel] or ends > margin
    return lacking


def explained_steps(time: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The steps between rows that are only the usual wait for the fastest sensor that is running."""
    usual = _intervals(time, known)
    if usual is None:
        return np.zeros(len(time) - 1, dtype=bool)
    wait = np.full(len(time) - 1, np.nanmax(usual))
    for column, interval in zip(known.T, usual, strict=True):
        if np.isfinite(interval):
            running = slice(*np.flatnonzero(column)[[0, -1]])
            wait[running] = wait[running].clip(max=interval)
    return np.diff(time) <= LATE * wait
