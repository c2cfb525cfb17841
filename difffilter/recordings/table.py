"""Text tables (CSV) as oscilloscopes, loggers and spreadsheets save them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.cells import decimal_marks, spelling_of
from difffilter.recordings.clock import Clock, is_moment
from difffilter.recordings.columns import Column, recording_from_columns
from difffilter.recordings.options import Options, option
from difffilter.recordings.recording import Recording
from difffilter.recordings.table_heading import Heading, read_heading
from difffilter.recordings.table_layout import (
    Layout,
    filled_width,
    find_layout,
    join_quoted_lines,
    split,
    transposed,
)
from difffilter.recordings.text import quoted

_BLOCK_CELLS = 2**14
_BLANK = ' \t,;|"\x1a\u00a0'
_COMMENT = re.compile(r"# |#[A-Z]?[a-z]|//")
_SETTING_NAME = re.compile(r"start|increment|comment|.*=.*", re.IGNORECASE)


def read_lines(text: list[str], options: Options, notes: list[str]) -> Recording:
    join_quoted_lines(text)
    filled = np.flatnonzero([bool(line.strip(_BLANK)) for line in text])
    lines = [text[index] for index in filled]
    if not lines:
        raise InputError("The file holds only blank lines. Save it again.")
    layout = find_layout(lines, options, notes)
    heading = read_heading(lines, layout)
    if _is_one_column_of_decimal_commas(lines, layout, heading, options):
        layout = find_layout(lines, replace(options, separator=";"), notes)
        heading = read_heading(lines, layout)
    rows = _data_rows(lines, layout, heading, filled + 1, notes)
    numbers = filled[rows] + 1
    columns = _columns([lines[row] for row in rows], numbers, layout, heading, options, notes)
    separator = {"\t": "tabs", " ": "spaces"}.get(layout.separator, repr(layout.separator))
    recording = recording_from_columns(
        columns,
        heading.rate,
        options,
        lambda row: f"line {numbers[row]}",
        f"Text, separated by {separator}",
        notes,
    )
    if len(recording.channels) == len(columns):
        _note_blank_rows(numbers, text, notes)
    return recording


def _is_one_column_of_decimal_commas(
    lines: list[str], layout: Layout, heading: Heading, options: Options
) -> bool:
    if options.separator or layout.separator != ",":
        return False
    if not all(
        re.fullmatch(r"\s*[+-]?[0-9]+(,[0-9]+([eE][+-]?[0-9]+)?)?\s*", ",".join(row)) for row in layout.sample
    ):
        return False
    one_name = layout.start > 0 and "," not in lines[layout.start - 1] and not heading.name_count
    if one_name and layout.width == 2 and not options.decimal:
        fractions = [row[1] for row in layout.sample if len(row) > 1]
        if not any(re.match(r"0[0-9]", cell) for cell in fractions):
            raise InputError(
                f"There is one name above rows like {quoted(lines[layout.stop - 1])}. Give ',' with "
                f"{option('decimal')} if they are one column, or with {option('separator')} if they are two."
            )
    return layout.width == 2 and (one_name or options.decimal == ",")


def _data_rows(
    lines: list[str], layout: Layout, heading: Heading, line_numbers: np.ndarray, notes: list[str]
) -> list[int]:
    """The indices of the lines that hold samples."""
    data_width = max(map(filled_width, layout.sample))
    above = lines[layout.start - 1] if layout.start else ""
    name_count = heading.name_count or filled_width(split(above, layout.separator))
    if layout.separator == "," and 1 < name_count < data_width and "." not in "".join(layout.sample[-1]):
        raise InputError(
            f"Rows have {data_width} cells under {name_count} names, so the comma seems to be both separator "
            "and decimal mark. Export the table again with semicolons or with decimal points."
        )
    if 0 < heading.name_count == data_width - 1 and layout.numeric[-1:] == [data_width - 1]:
        raise InputError(
            f"Rows have {data_width} cells under {heading.name_count} names, so it is not clear which column "
            f"each name belongs to. Add the missing name above line {line_numbers[layout.start]}."
        )
    unused = heading.names_left_over
    if unused and not all(_SETTING_NAME.fullmatch(name) for name in unused):
        notes.append(
            f"There are more names than columns. They were matched from the left, and {quoted(unused[-1])} "
            "was left over; if that shifts them, mend the heading."
        )
    if layout.stop < len(lines):
        notes.append(f"The text from line {line_numbers[layout.stop]} on is not data and was left out.")
    repeated = set(lines[: layout.start])
    extent = range(layout.start, layout.stop)
    rows = [i for i in extent if lines[i] not in repeated and not _COMMENT.match(lines[i])]
    if len(rows) < len(extent):
        notes.append(f"{len(extent) - len(rows)} comment or repeated heading line(s) were skipped.")
    if len(rows) > 2:
        last, *others = (len(split(lines[row], layout.separator)) for row in rows[:-4:-1])
        if last < min(*others, data_width):
            notes.append(f"The last row (line {line_numbers[rows.pop()]}) is cut short and was left out.")
    return rows


def _blocks(
    lines: list[str], numbers: np.ndarray, layout: Layout
) -> Iterator[tuple[Sequence[Sequence[str]], Callable[[int], str]]]:
    """The cells column by column, a block of rows at a time, each with a function that names its rows."""
    size = max(1, _BLOCK_CELLS // layout.width)
    for start in range(0, len(lines), size):

        def place(row: int, start: int = start) -> str:
            return f"line {numbers[start + row]}"

        yield _cells(lines[start : start + size], layout, place), place


def _cells(lines: list[str], layout: Layout, place: Callable[[int], str]) -> Sequence[Sequence[str]]:
    separator, width = layout.separator, layout.width
    joined = separator.join(lines)
    if separator != " " and '"' not in joined and {line.count(separator) for line in lines} == {width - 1}:
        cells = joined.split(separator)  # one split for the block is much faster than a list a row
        return [cells[column::width] for column in range(width)]
    rows = [split(line, separator) for line in lines]
    for index, row in enumerate(rows):
        if (len(row) > width and filled_width(row) > width) or (separator == " " and len(row) < width):
            raise InputError(
                f"There are {len(row)} cells at {place(index)}, where other rows have {width}. "
                f"Mend that line, or give {option('separator')}."
            )
    return transposed(rows, width)


def _columns(
    lines: list[str],
    numbers: np.ndarray,
    layout: Layout,
    heading: Heading,
    options: Options,
    notes: list[str],
) -> list[Column]:
    sample = transposed(layout.sample, layout.width)
    marks = decimal_marks(cell for index in layout.numeric for cell in sample[index])
    spellings = {i: spelling_of(sample[i], options.decimal, marks, layout.separator) for i in layout.numeric}
    parts: dict[int, list[np.ndarray]] = {index: [np.empty(0)] for index in layout.numeric}
    clock = Clock()
    clock_columns = _clock_columns(sample, layout)
    for cells, place in _blocks(lines, numbers, layout):
        for index, spelling in spellings.items():
            parts[index].append(spelling.parse(cells[index], place))
        if clock_columns:
            clock.add([" ".join(row) for row in zip(*(cells[i] for i in clock_columns), strict=True)], place)

    columns = [Column("", "s", clock.seconds(options.date_order), is_clock=True)] if clock_columns else []
    for index, spelling in spellings.items():
        name, values = heading.names[index], np.concatenate(parts.pop(index))
        if not (np.isnan(values).all() and (not name or _SETTING_NAME.fullmatch(name))):
            columns.append(Column(name, heading.units[index] or spelling.unit, values))
    beside = {label + offset for label in layout.side_labels for offset in range(3)}
    unread = sorted(set(range(layout.width)) - {*layout.numeric, *clock_columns, *beside})
    if unread:
        listed = ", ".join(quoted(heading.names[i]) if heading.names[i] else str(i + 1) for i in unread[:10])
        notes.append(f"Columns that do not hold numbers were left out: {listed}.")
    if not columns:
        raise InputError(f"No column of numbers was found. Check {option('separator')}.")
    return columns


def _clock_columns(sample: list[tuple[str, ...]], layout: Layout) -> list[int]:
    """The one column of date-times, or a column of dates and one of times of day."""
    examples = {index: [cell for cell in sample[index] if is_moment(cell)][-1] for index in layout.moments}
    times = [index for index in layout.moments if ":" in examples[index]]
    dates = [index for index in layout.moments if index not in times]
    if dates and times and is_moment(f"{examples[dates[0]]} {examples[times[0]]}"):
        return [dates[0], times[0]]
    return (times or dates)[:1]


def _note_blank_rows(numbers: np.ndarray, text: list[str], notes: list[str]) -> None:
    """Warn of blank rows among samples that only their order times: each may be a lost sample."""
    blank = [index + 1 for index in range(numbers[0], numbers[-1]) if not text[index].strip(_BLANK)]
    if blank and np.ptp(np.diff(numbers)) > 0:
        notes.append(
            f"{len(blank)} blank row(s) were skipped, first line {blank[0]}. With no time column, any that "
            "stand for lost samples shift those after them: write NaN in such rows."
        )
