"""Columns of numbers into a recording: which one is time, and in what unit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings import labels
from difffilter.recordings.limits import check_length
from difffilter.recordings.options import SECONDS_PER_UNIT, Options, option
from difffilter.recordings.recording import Channel, Recording
from difffilter.recordings.text import quoted
from difffilter.recordings.timing import (
    decimal_tick,
    informative,
    time_from_rates,
    time_from_stamps,
    usual_rate,
)

_UNIX_SECONDS = (6e8, 4e9)  # the years 1989 to 2096
_SPREADSHEET_DAYS = (32000, 73000)  # the years 1987 to 2099


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    values: np.ndarray
    is_clock: bool = False
    """Whether the values are seconds made from dates or times of day."""
    is_signal: bool = False
    """Whether the file says that it is a channel, whatever its name and values suggest."""


def recording_from_columns(
    columns: list[Column],
    stated_rate: float | None,
    options: Options,
    place: Callable[[int], str],
    description: str,
    notes: list[str],
) -> Recording:
    """Time the rows, and make every column that is neither time nor a row count a channel.

    Args:
        stated_rate: the rate in Hz that the file gives apart from its columns.
        place: how a message names the row with a given index.
    """
    count = len(columns[0].values)
    check_length(count)
    rate = options.rate or stated_rate
    if options.rate and stated_rate and not np.isclose(options.rate, stated_rate, rtol=1e-6):
        notes.append(f"The given rate of {options.rate:g} Hz replaces the file's {stated_rate:g} Hz.")
    counter = next((c for i, c in enumerate(columns) if _counts_rows(c, i, stated_rate, options)), None)
    times = _time_columns([column for column in columns if column is not counter], rate, options, notes)
    channels = [
        column
        for column in columns
        if column is not counter
        and column not in times
        and not (times and not column.name and np.array_equal(column.values, times[0].values))
    ]
    if not channels:
        raise InputError(f"There is no column of samples beside the time. Check {option('separator')}.")

    rows, merged = slice(None), None
    if times:
        stamps, tick = _seconds(times[0], rate, options, notes)
        steps = np.diff(stamps)
        if informative(stamps) and (steps <= 0).all() and np.count_nonzero(steps) > 1:
            notes.append("The rows run from the newest to the oldest, and were reversed.")
            rows = slice(None, None, -1)
        if options.rate or (rate and _agrees(stamps[rows], rate, tick)):
            time = time_from_rates(
                np.full(count - 1, rate, dtype=float), stamps[rows], tick, notes, given=True
            )
        else:
            kept, merged = _merged(stamps[rows], np.column_stack([c.values[rows] for c in channels]), notes)
            numbers = np.arange(count)[rows][kept]
            time = time_from_stamps(stamps[numbers], tick, lambda i: place(int(numbers[i])), notes)
            if rate and abs(usual_rate(time) / rate - 1) > 1e-4:
                notes.append(
                    f"The heading gives {rate:.6g} Hz and the timestamps {usual_rate(time):.6g} Hz. The "
                    "samples are timed by the timestamps; to go by the rate, give it with --rate."
                )
    elif rate:
        time = (counter.values - counter.values[0] if counter else np.arange(count)) / rate
    else:
        raise InputError(
            f"There is no time column and no stated rate. Give the samples a second with {option('rate')}."
            + (f" If the first column is time, give its unit with {option('time_unit')}." if counter else "")
        )
    values = np.column_stack([column.values[rows] for column in channels]) if merged is None else merged
    described = tuple(Channel(column.name, column.unit) for column in channels)
    return Recording(time, values, described, details={"Format": description})


def _merged(
    stamps: np.ndarray, values: np.ndarray, notes: list[str]
) -> tuple[np.ndarray | slice, np.ndarray]:
    """The rows that remain, and their values, after joining those of one time with no channel in common."""
    new = np.diff(stamps, prepend=np.nan) != 0
    if new.all():
        return slice(None), values
    counts = np.add.reduceat(np.isfinite(values), np.flatnonzero(new), axis=0, dtype=np.int32)
    kept = np.flatnonzero(new | (counts.max(axis=1) > 1)[new.cumsum() - 1])
    if len(kept) < len(stamps):
        notes.append(
            f"{len(stamps) - len(kept)} row(s) have the time of the row before and other channels, and were "
            "joined to it."
        )
    return kept, np.fmax.reduceat(values, kept, axis=0)


def _counts_rows(column: Column, position: int, stated_rate: float | None, options: Options) -> bool:
    """Whether a column numbers the rows: whole numbers that rise, nearly always by one."""
    steps = np.diff(column.values)
    if (
        column.is_clock
        or column.is_signal
        or not ((steps >= 1).all() and np.median(steps) == 1 and (column.values % 1 == 0).all())
    ):
        return False
    if labels.is_index_name(column.name) or labels.is_index_name(column.unit):
        return True
    if position > 0 or options.time_unit or _stated_unit(column):
        return False
    return not column.name or (stated_rate is not None and labels.is_time_name(column.name))


def _stated_unit(column: Column) -> str | None:
    return "s" if column.is_clock else labels.time_unit(column.unit) or labels.time_unit(column.name)


def _time_columns(
    columns: list[Column], rate: float | None, options: Options, notes: list[str]
) -> list[Column]:
    """The columns that tell the time, the one to go by first."""
    named = [
        column
        for position, column in enumerate(columns)
        if column.is_clock
        or (position == 0 and labels.time_unit(column.unit))
        or (labels.is_time_name(column.name) and (position == 0 or _mostly_rises(column)))
    ]
    named = [column for column in named if not (column.is_signal or _may_be_a_signal(column))]
    if named:
        return sorted(named, key=lambda c: (not (np.diff(c.values) > 0).all(), _stated_unit(c) is None))
    if len(columns) < 2 or columns[0].unit or not _is_ramp(columns[0].values):
        return []
    first = columns[0]
    if rate and not options.time_unit and not _agrees(first.values, rate, decimal_tick(first.values)):
        return []
    notes.append("No column is named as time. The first one rises steadily, and was taken for it.")
    return [first]


def _may_be_a_signal(column: Column) -> bool:
    """Names such as x, T and Min belong to signals as often as to time, so the values must show it."""
    doubtful = (len(column.name) == 1 or labels.time_unit(column.name)) and not labels.time_unit(column.unit)
    return bool(doubtful) and not (_is_ramp(column.values) or _mostly_rises(column))


def _mostly_rises(column: Column) -> bool:
    steps = np.diff(column.values)
    return informative(column.values) and bool(np.sum(steps < 0) <= 0.1 * np.sum(steps > 0))


def _is_ramp(values: np.ndarray) -> bool:
    steps = np.diff(values)
    median = np.median(steps)
    return bool((steps * median > 0).all() and np.mean(np.abs(steps / median - 1) < 0.26) > 0.7)


def _agrees(stamps: np.ndarray, rate: float, tick: float) -> bool:
    """Whether timestamps are those of an even `rate`, but for their rounding."""
    return bool(np.ptp(stamps - np.arange(len(stamps)) / rate) <= 1.2 * tick + 1e-6 / rate)


def _seconds(
    column: Column, rate: float | None, options: Options, notes: list[str]
) -> tuple[np.ndarray, float]:
    """A time column in seconds, and its resolution."""
    unit = "s" if column.is_clock else options.time_unit or _stated_unit(column)
    scale = SECONDS_PER_UNIT[unit or _inferred_unit(column, rate, notes)]
    known = column.values[np.isfinite(column.values)]
    origin = known[0] if len(known) else 0.0
    return (column.values - origin) * scale, decimal_tick(column.values) * scale


def _inferred_unit(column: Column, rate: float | None, notes: list[str]) -> str:
    known = column.values[np.isfinite(column.values)]
    if not informative(known):
        return "s"
    steps = np.abs(np.diff(known))
    step = float(np.median(steps) or steps.mean())
    if rate:
        return min(SECONDS_PER_UNIT, key=lambda unit: abs(np.log(step * SECONDS_PER_UNIT[unit] * rate)))
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_SECONDS[0] < known[0] * SECONDS_PER_UNIT[unit] < _UNIX_SECONDS[1] and (
            unit != "s" or step <= 1
        ):
            notes.append(
                f"The time column has no unit. It was read as Unix time in {unit}; else give --time-unit."
            )
            return unit
    could_be_days = _SPREADSHEET_DAYS[0] < known[0] < _SPREADSHEET_DAYS[1]
    if (
        step > 0.999
        or could_be_days
        or (column.unit and not labels.is_time_name(column.unit) and step > 0.01)
    ):
        raise InputError(
            f"The time column {quoted(column.name or 'number 1')} has no known unit, and steps by {step:g}. "
            f"Give {', '.join(SECONDS_PER_UNIT)} with {option('time_unit')}, or give {option('rate')}."
        )
    notes.append("The time column has no unit. It was read as seconds; else give --time-unit.")
    return "s"
