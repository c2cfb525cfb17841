"""Channels that each have their own times, as LabVIEW's files hold them, on one time axis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.columns import Column, recording_from_columns
from difffilter.recordings.limits import check_size
from difffilter.recordings.options import Options
from difffilter.recordings.recording import Recording
from difffilter.recordings.text import quoted


class Trace(NamedTuple):
    name: str
    unit: str
    time: np.ndarray  # seconds
    values: np.ndarray


def recording_from_traces(
    traces: list[Trace],
    rate: float | None,
    options: Options,
    place: Callable[[int], str],
    description: str,
    notes: list[str],
) -> Recording:
    """A channel is missing at the times of the others that it lacks. `place` names a row of the longest."""
    if empty := [quoted(trace.name) for trace in traces if not np.isfinite(trace.values).any()]:
        notes.append(f"Channels without samples were left out: {', '.join(empty[:10])}.")
    traces = [trace for trace in traces if np.isfinite(trace.values).any()]
    if not traces:
        raise InputError("No channel holds a sample. Is the file cut short?")
    time = max((trace.time for trace in traces), key=len)
    if all(np.array_equal(trace.time, time[: len(trace.time)], equal_nan=True) for trace in traces):
        rows = [np.arange(len(trace.time)) for trace in traces]
    else:
        time, rows = _merged(traces)
        rate, place = None, lambda row: f"{time[row]:g} s"
    check_size(len(time), len(traces))
    columns = [Column("", "s", time, is_clock=True)]
    for trace, own in zip(traces, rows, strict=True):
        values = np.full(len(time), np.nan)
        values[own] = trace.values
        columns.append(Column(trace.name, trace.unit, values, is_signal=True))
    return recording_from_columns(columns, rate, options, place, description, notes)


def _merged(traces: list[Trace]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All the times, of which those that differ only by rounding are one, and each trace's rows."""
    for trace in traces:
        if not (np.diff(trace.time) > 0).all():
            raise InputError(f"The time of {quoted(trace.name)} does not always rise. Mend it.")
    tolerance = 1e-3 * min(np.diff(trace.time).min(initial=np.inf) for trace in traces)
    times = np.sort(np.concatenate([trace.time for trace in traces]))
    time = times[np.diff(times, prepend=-np.inf) >= tolerance]
    return time, [np.searchsorted(time, trace.time, side="right") - 1 for trace in traces]
