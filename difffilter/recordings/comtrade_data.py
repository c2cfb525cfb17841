"""The rows of a COMTRADE data file (DAT).

They are decoded here because the `comtrade` package allocates for the row count that the header claims,
stops at that count, and drops the timestamps whenever there is a rate to check them against.
"""

import math
from dataclasses import dataclass

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.comtrade_header import Header
from difffilter.recordings.limits import check_length, check_size
from difffilter.recordings.stretches import stretches
from difffilter.recordings.text import decode_lines, quoted

_STORED_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_TIMESTAMP = 0xFFFFFFFF
_PADDING = (0, 0x1A1A1A1A, 0xFFFFFFFF)
_BLOCK_VALUES = 2**14


@dataclass(frozen=True)
class Rows:
    """Sample numbers and timestamps in ticks, (rows,), and stored values (rows, channels). NaN is absent."""

    numbers: np.ndarray
    stamps: np.ndarray
    stored: np.ndarray
    status: np.ndarray | None  # (rows, status channels) of 0 and 1; None if they were not read


def read_rows(content: bytes, header: Header, notes: list[str]) -> Rows:
    rows = (_ascii_rows if header.data_type == "ASCII" else _binary_rows)(content, header, notes)
    rows.stamps[rows.stamps == _NO_TIMESTAMP] = np.nan
    return rows


def _ascii_rows(content: bytes, header: Header, notes: list[str]) -> Rows:
    text = decode_lines(content, "latin-1", notes)
    if "\0" in text[0]:
        raise InputError("The CFG says ASCII, but the data are binary. Mend the data type in the CFG.")
    filled = [number for number, line in enumerate(text) if line.strip(" \t,\x1a")]
    used = 2 + len(header.channels)
    width = used + header.status_count
    check_size(len(filled), len(header.channels))
    if len(filled) > 1 and _fields(text[filled[-1]]) < min(width, _fields(text[filled[-2]])):
        notes.append(f"The last row of data (line {filled.pop() + 1}) is cut short and was left out.")
    check_length(len(filled))
    # Some recorders leave out or pack the status fields. Rows that agree with each other are still safe.
    first = _fields(text[filled[0]])
    expected = first if used <= first < width else width
    if expected != width:
        notes.append(f"Rows have {first} fields, not {width}. Those absent were taken to be status fields.")

    def analog_fields(number: int) -> list[str]:
        fields = text[number].split(",")
        if len(fields) < expected or "".join(fields[expected:]).strip(" \t\x1a"):
            raise InputError(
                f"Line {number + 1} of the data has {len(fields)} fields between commas, not {expected}. "
                "Mend it, or check that the CFG belongs to these data."
            )
        return fields[:used]

    size = max(1, _BLOCK_VALUES // used)
    blocks = []
    for start in range(0, len(filled), size):
        numbers = filled[start : start + size]
        blocks.append(_to_floats([analog_fields(number) for number in numbers], numbers))
    table = np.concatenate(blocks)
    stored = table[:, 2:]
    for column, highest in zip(stored.T, header.highest, strict=True):
        _blank_ascii_markers(column, highest, header.revision)
    status = None
    if header.status_count and expected == width:
        status = _ascii_status([text[number] for number in filled], used, width)
        if status is None:
            notes.append("The status fields are not all 0 or 1, and were left out.")
    return Rows(table[:, 0], table[:, 1], stored, status)


def _ascii_status(lines: list[str], first: int, stop: int) -> np.ndarray | None:
    """They seldom change, so each distinct set of fields is parsed once."""
    patterns: dict[str, int] = {}
    rows = [patterns.setdefault("".join(line.split(",", first)[first:]), len(patterns)) for line in lines]
    fields = [[field.strip(" \t\x1a") for field in p.split(",")[: stop - first]] for p in patterns]
    if any(field not in ("0", "1") for row in fields for field in row):
        return None
    return (np.array(fields, dtype="U1").reshape(len(fields), stop - first) == "1").astype(np.uint8)[rows]


def _fields(line: str) -> int:
    return line.count(",") + 1


def _to_floats(rows: list[list[str]], line_indices: list[int]) -> np.ndarray:
    try:
        return np.array(rows, dtype=float)
    except ValueError:
        table = np.empty((len(rows), len(rows[0])))
    for target, fields, index in zip(table, rows, line_indices, strict=True):
        try:
            target[:] = [float(field.strip(" \t\x1a") or "nan") for field in fields]
        except ValueError:
            line = quoted(",".join(fields))
            raise InputError(f"Line {index + 1} of the data is not all numbers: {line}. Mend it.") from None
    return table


def _blank_ascii_markers(column: np.ndarray, highest: float, revision: int) -> None:
    """Set 999999 (the 1991 marker) and 99999 (1999) to NaN, except in a channel that really gets so high.

    Recorders use either under any revision year.
    """
    for marker, own in ((999999, revision < 1997), (99999, 1997 <= revision < 2013)):
        marked = column == marker
        if marked.any():
            reach = np.nanmax(np.abs(column[~marked]), initial=0)
            if (highest <= marker and reach <= marker) or (own and reach < marker / 2):
                column[marked] = np.nan


def _binary_rows(content: bytes, header: Header, notes: list[str]) -> Rows:
    analog = len(header.channels)
    status_words = math.ceil(header.status_count / 16)
    layout = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analog", _STORED_TYPES[header.data_type], (analog,)),
            ("status", "<u2", (status_words,)),
        ]
    )
    count = len(content) // layout.itemsize
    check_size(count, analog)
    table = np.frombuffer(content, layout, count)
    table = table[: _count_without_padding(table["number"], header)]
    if rest := content[len(table) * layout.itemsize :].strip(b"\0\x1a\xff\r\n"):
        notes.append(f"The data end in {len(rest)} byte(s) that are no further row, and were left out.")
    check_length(len(table))
    numbers = table["number"].astype(float)
    increments = np.diff(numbers)
    usual = np.quantile(increments, 0.5, method="higher")
    if not (0 <= usual <= 1000 and np.mean(increments == usual) >= 0.5):
        raise InputError(
            f"The data are not {header.data_type} rows of {analog} analog and {header.status_count} status "
            "channels: the sample numbers do not count up. Check that the CFG belongs to these data."
        )
    stored = table["analog"].astype(float)
    if header.data_type == "FLOAT32":
        stored[np.abs(stored) >= np.finfo(np.float32).max] = np.nan
    elif header.data_type == "BINARY32":
        stored[stored == -(2**31)] = np.nan
    else:
        for index, column in enumerate(stored.T):
            _mend_16_bit(column, header, index, notes)
    words = np.ascontiguousarray(table["status"]).view(np.uint8)  # the first channel is the lowest bit
    status = np.unpackbits(words, axis=1, count=header.status_count, bitorder="little")
    return Rows(numbers, table["stamp"].astype(float), stored, status)


def _count_without_padding(numbers: np.ndarray, header: Header) -> int:
    """Files are padded to a block size, or made at full length beforehand. The sample numbers show where."""
    if not numbers[1:2].any():
        return len(numbers)  # the rows are not numbered
    real = np.flatnonzero(~np.isin(numbers, _PADDING))
    count = int(real[-1]) + 1 if len(real) else 0
    declared = int(header.last_samples[-1])
    if len(header.last_samples) == 1 and 1 < declared < count:
        counted_up = (np.diff(numbers[:declared]) == 1).all()
        if counted_up and not (np.diff(numbers[declared - 1 : count]) == 1).any():
            return declared
    return count


def _mend_16_bit(column: np.ndarray, header: Header, index: int, notes: list[str]) -> None:
    """Undo unsigned storage and set missing-sample markers to NaN, in place."""
    lowest, highest = header.lowest[index], header.highest[index]
    if lowest >= 0 and 2**15 <= highest < 2**16 and column.min() < 0:
        unsigned = column % 2**16
        if np.abs(np.diff(unsigned)).sum() <= np.abs(np.diff(column)).sum():
            column[:] = unsigned
            notes.append(f"Channel {index + 1} was read as unsigned, as its range in the CFG implies.")
            return
    column[column == -(2**15)] = np.nan
    if header.revision < 1997:
        column[column == -1 if lowest >= 0 else _out_of_place(column, column == -1)] = np.nan


def _out_of_place(column: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """The runs of `suspect` samples that the waveform leads to from neither side.

    The 1991 marker, 0xFFFF, is also the ordinary value -1, which every zero crossing may hit.
    """
    clean = np.pad(np.where(suspect, np.nan, column), 2, constant_values=np.nan)
    bends = np.abs(np.diff(clean, 2))
    result = np.zeros_like(suspect)
    if np.isfinite(bends).any():
        limit = 3 + 2 * np.nanquantile(bends, 0.99)
        for start, stop in stretches(suspect):
            from_left, from_right = 2 * clean[start + 1] - clean[start], 2 * clean[stop + 2] - clean[stop + 3]
            result[start:stop] = abs(from_left + 1) > limit and abs(from_right + 1) > limit
    return result
