"""LabVIEW measurement files (.lvm): a file heading, then segments that each may have a heading of their own.

The time is in no column, in the first, or in one before each channel. Without one, it follows from each
segment's X0 and Delta_X.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings import labels
from difffilter.recordings.cells import Spelling, is_missing, number
from difffilter.recordings.clock import Clock, is_moment
from difffilter.recordings.limits import check_size
from difffilter.recordings.options import Options, option
from difffilter.recordings.recording import Recording
from difffilter.recordings.table_layout import transposed
from difffilter.recordings.text import quoted
from difffilter.recordings.traces import Trace, recording_from_traces

MARK = "LabVIEW Measurement"
_END_OF_HEADING, _TIME, _COMMENT = "***End_of_Header***", "X_Value", "Comment"
_SPECIAL = {"***Start_Special***": True, "***End_Special***": False}


@dataclass
class _Segment:
    settings: dict[str, list[str]] = field(default_factory=dict)  # the cells after each key
    names: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def setting(self, key: str, column: int) -> str:
        """That of the channel in `column`. It stands above the channel, or above the channel's time."""
        cells = self.settings.get(key, [])
        return cells[column - 1].strip() if column <= len(cells) else ""


def read_labview(lines: list[str], options: Options, notes: list[str]) -> Recording:
    heading, segments = _segments(lines, options.separator or _separator(lines))
    names = segments[0].names
    if any(segment.names != names for segment in segments):
        raise InputError("Its segments hold different channels. Save each set of channels as its own file.")
    if (dimension := segments[0].setting("X_Dimension", 1)).lower() not in ("", "time"):
        raise InputError(f"Its X axis is {quoted(dimension)}, not time. Save the waveform itself.")
    check_size(sum(len(segment.rows) for segment in segments), len(names))
    stated = "".join(heading.get("Decimal_Separator", [])).strip()
    spelling = Spelling(options.decimal or (stated if stated in (".", ",") else _decimal_mark(segments[0])))
    tables = [_numbers(segment, spelling) for segment in segments]

    traces = []
    for column, name in enumerate(names):
        if name != _TIME:
            time, values = _joined(segments, tables, column, options)
            unit = segments[0].setting("Y_Unit_Label", column) or labels.unit_in_name(name)
            traces.append(Trace(name, unit, time, values))
    if not options.rate and np.isnan(tables[0][0]).all() and (doubt := _rounded_step(segments[0])):
        notes.append(doubt)
    numbers = [line for segment in segments for line in segment.lines]
    return recording_from_traces(traces, None, options, lambda row: f"line {numbers[row]}", MARK, notes)


def _separator(lines: list[str]) -> str:
    stated = (re.match(r'"?Separator"?(.)', line) for line in lines[:20])
    return next((match[1] for match in stated if match), "\t")


def _segments(lines: list[str], separator: str) -> tuple[dict[str, list[str]], list[_Segment]]:
    """The settings of the file, and the segments that hold samples."""
    parts, special = [_Segment()], False
    for line_number, line in enumerate(lines, 1):
        cells = [cell.strip('"') for cell in line.split(separator)]
        key, part = cells[0].strip(), parts[-1]
        special = _SPECIAL.get(key, special)
        if special or key in _SPECIAL or not "".join(cells).strip():
            continue
        if key == _END_OF_HEADING:
            if len(parts) == 1:
                parts.append(_Segment())
        elif key == _TIME:
            if part.rows:  # a segment that repeats the names alone
                parts.append(part := _Segment(part.settings))
            part.names = [cell.strip() for cell in cells]
            while part.names[-1] in ("", _COMMENT):
                part.names.pop()
        elif part.names and not (re.fullmatch(r"[A-Za-z][A-Za-z_0-9]+", key) and not is_missing(key)):
            part.rows.append(cells)
            part.lines.append(line_number)
        else:
            if part.names:
                parts.append(part := _Segment())
            part.settings[key] = cells[1:]
    segments = [part for part in parts if part.rows]
    if not segments:
        raise InputError(f"There is no row of samples under a row that begins with {_TIME}. Is it cut short?")
    return parts[0].settings, segments


def _decimal_mark(segment: _Segment) -> str:
    """The first version of the format does not state it."""
    cells = [segment.setting("Delta_X", 1), *segment.rows[0][: len(segment.names)]]
    return "," if any("," in cell for cell in cells) else "."


def _rounded_step(segment: _Segment) -> str | None:
    """Delta_X is written with six decimals, which leave a step like 1/3840 s only three digits."""
    text = segment.setting("Delta_X", 1).replace(",", ".")
    step = number(text)
    if not step or not re.fullmatch(r"0\.\d{6}", text) or text.endswith("00") or not round(1 / step, 6) % 1:
        return None
    if 5e-7 / step < 1e-4:
        return None
    return (
        f"Delta_X, {text} s, may be rounded: the rate is between {1 / (step + 5e-7):.6g} and "
        f"{1 / (step - 5e-7):.6g} Hz, and is taken as {1 / step:.6g}. If it is not, give {option('rate')}."
    )


def _numbers(segment: _Segment, spelling: Spelling) -> list[np.ndarray]:
    columns = transposed(segment.rows, len(segment.names))
    return [spelling.parse(cells, lambda row: f"line {segment.lines[row]}") for cells in columns]


def _joined(
    segments: list[_Segment], tables: list[list[np.ndarray]], column: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of one channel through all segments."""
    clock = max(place for place in range(column) if segments[0].names[place] == _TIME)
    starts = _start_times(segments, column)
    times, values = list[np.ndarray](), list[np.ndarray]()
    for segment, table, start in zip(segments, tables, starts, strict=True):
        step = number(segment.setting("Delta_X", column)) or (options.rate and 1 / options.rate)
        time = table[clock]
        if np.isnan(time).all():
            if not step:
                raise InputError(f"There is no time column and no Delta_X. Give {option('rate')}.")
            time = (number(segment.setting("X0", column)) or 0) + step * np.arange(len(time))
        # Channels of unequal length end in empty cells.
        length = np.flatnonzero(np.isfinite(table[column])).max(initial=-1) + 1
        time = time[:length]
        if not length:
            continue
        if times and time[0] <= times[-1][-1]:  # each segment counts from its own start
            follows = times[-1][-1] + (step or 0) - time[0]
            time = time + (start if start > follows + (step or 0) / 2 else follows)
        times.append(time)
        values.append(table[column][:length])
    return np.concatenate([np.empty(0), *times]), np.concatenate([np.empty(0), *values])


def _start_times(segments: list[_Segment], column: int) -> np.ndarray:
    """By the clock, in seconds after the first segment's. Zero where a heading does not say."""
    stated = [f"{segment.setting('Date', column)} {segment.setting('Time', column)}" for segment in segments]
    moments = [re.sub(r"([.,][0-9]{9})[0-9]+", r"\1", moment) for moment in stated]
    if not all(map(is_moment, moments)):
        return np.zeros(len(segments))
    clock = Clock()
    clock.add(moments, str)
    seconds = clock.seconds("ymd")
    return seconds - seconds[0]
