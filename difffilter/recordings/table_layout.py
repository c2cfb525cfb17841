"""The shape of a text table: its separator, where its data begin and end, and what its columns hold."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from difffilter.errors import InputError
from difffilter.recordings.cells import is_missing, number
from difffilter.recordings.clock import is_moment
from difffilter.recordings.known_layouts import KnownLayout, known_layout
from difffilter.recordings.limits import MAX_CHANNELS, check_size
from difffilter.recordings.options import Options, option

# The comma comes after the marks that are chosen because it is the decimal mark.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MOST_HEADER_LINES = 1000
_MOST_LINES_IN_A_CELL = 5
_SAMPLED_CHARACTERS = 20_000
_TOTAL = re.compile(r'"?(total|sum|mean|average)\b', re.IGNORECASE)
_LONGEST_LINE = 100 * MAX_CHANNELS


@dataclass(frozen=True)
class Layout:
    """Lines `start` to `stop` hold the data, of which `sample` is a spread of rows."""

    separator: str
    start: int
    stop: int
    sample: list[list[str]]
    width: int
    numeric: list[int]
    """The columns of numbers, and those that are empty all through the sample."""
    moments: list[int]
    """The columns of dates or times of day."""
    side_labels: list[int]
    """The columns that name settings written beside the data, each with its value in the next column."""
    known: KnownLayout | None = None


def split(line: str, separator: str) -> list[str]:
    """The cells of one line. A stray quote cannot swallow the lines after it, as it would in `csv`."""
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def join_quoted_lines(lines: list[str]) -> None:
    """Move the rest of a quoted cell that spans a few lines up to its first, leaving those lines blank."""
    for first in [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        if lines[first].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[first]):
            following = range(first + 1, min(first + _MOST_LINES_IN_A_CELL, len(lines)))
            last = next((index for index in following if '"' in lines[index]), None)
            # Rows of numbers between two stray quotes are still rows.
            if last and not any(
                re.search(r"[0-9][,;\t|]", line.split('"')[0]) for line in lines[first + 1 : last + 1]
            ):
                lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index].strip()), 0)


def is_value(cell: str) -> bool:
    return number(cell) is not None or is_moment(cell)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def find_layout(lines: list[str], options: Options, notes: list[str]) -> Layout:
    """The layout of a table, given its lines without the blank ones."""
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"A line is longer than {_LONGEST_LINE:,} characters. Save one sample a row.")
    known, heading_lines = known_layout(lines)
    # Titles and settings come first, so the later part of the file shows what a row of data is like.
    sampled = _sample_lines(lines, min(heading_lines, len(lines) - 1), len(lines), from_end=True)
    digit_lines = [line for line in sampled if re.search(r"[0-9]", line)]
    typical = digit_lines[len(digit_lines) // 3 :]
    hint = re.fullmatch(r'"?sep=(.)"?[,;]*', lines[0], re.IGNORECASE)
    separator = options.separator or (hint[1] if hint and hint[1] in _SEPARATORS else _separator(typical))
    rows = [split(line, separator) for line in typical]
    check_size(0, max(map(filled_width, rows), default=0))
    side_labels = _side_labels(lines, separator)
    beside = {label + offset for label in side_labels for offset in range(3)}
    valued = [
        index
        for index, cells in enumerate(transposed(rows, max(map(filled_width, rows), default=0)))
        if index not in beside and 2 * sum(map(is_value, cells)) > sum(map(is_text, cells))
    ]
    if not valued:
        raise InputError(
            "No rows of numbers were found, and it is of no other format that is read. "
            f"For a table with an unusual separator, give {option('separator')}."
        )
    start, stop = (heading_lines + end for end in _extent(lines[heading_lines:], separator, valued, notes))
    sample = [split(line, separator) for line in _sample_lines(lines, start, stop)]
    if start == 0 and not options.separator and separator == ",":
        _refuse_split_decimals(sample)
    # A column that is blank in the sample still counts if the rows have room for it.
    width = Counter(map(len, sample)).most_common(1)[0][0]
    width = max(width, valued[-1] + 1)
    check_size(stop - start, width - 1)
    numeric: list[int] = []
    moments: list[int] = []
    for index, cells in enumerate(transposed(sample, width)):
        dated = sum(map(is_moment, cells))
        numbers = sum(number(cell) is not None for cell in cells)
        if index not in beside and (index in valued or not any(map(is_text, cells))):
            (moments if dated > numbers else numeric).append(index)
    return Layout(separator, start, stop, sample, width, numeric, moments, side_labels, known)


def transposed(rows: list[list[str]], width: int) -> list[tuple[str, ...]]:
    """`width` columns, in which the cells that short rows lack are empty."""
    even = (row if len(row) == width else (row + [""] * width)[:width] for row in rows)
    return list(zip(*even, strict=True))


def _sample_lines(lines: list[str], start: int, stop: int, from_end: bool = False) -> list[str]:
    """Lines from all over a range, as many as are quick to look at."""
    count = min(200, max(8, _SAMPLED_CHARACTERS // max(1, len(lines[(start + stop) // 2]))))
    # An odd stride cannot keep step with the half cycles of a test signal.
    stride = max(1, (stop - start) // count) | 1
    return lines[start:stop][::-stride][::-1] if from_end else lines[start:stop:stride]


def _separator(lines: list[str]) -> str:
    """The separator that leaves the fewest cells with digits that are not values, and splits the rows."""

    def merit(separator: str) -> tuple[float, bool]:
        rows = [split(line, separator)[:50] for line in lines[-40:]]
        with_digits = [cell for row in rows for cell in row if re.search(r"[0-9]", cell)]
        splits = sum(len(row) > 1 for row in rows) > len(rows) / 2
        share = sum(map(is_value, with_digits)) / max(1, len(with_digits))
        # These marks occur in no number, so a text column full of digits must not count against them.
        return (1.0 if splits and share > 0 and separator in "\t;|" else round(share, 1)), splits

    return max(_SEPARATORS, key=merit)


def _side_labels(lines: list[str], separator: str) -> list[int]:
    """Where Tektronix's blocks begin: three columns of settings, then time and value."""
    for line in lines[:_MOST_HEADER_LINES]:
        if "record length" in line.lower():
            row = split(line, separator)
            starts = [index for index, cell in enumerate(row[:-4]) if cell.strip().lower() == "record length"]
            return [index for index in starts if row[index + 3].strip() and not is_text(row[index + 4])]
    return []


def _extent(lines: list[str], separator: str, valued: list[int], notes: list[str]) -> tuple[int, int]:
    def cells(index: int) -> list[str]:
        row = split(lines[index], separator)
        return [row[column] for column in valued[:50] if column < len(row)]

    def is_data(index: int) -> bool:
        row = cells(index)
        values = sum(map(is_value, row))
        if row and all(map(is_missing, row)) and len(valued) == 1:
            return bool(row[0].strip())
        return values > 0 and not is_text(row[0]) and values >= sum(map(is_text, row))

    def is_names(index: int) -> bool:
        if len(valued) <= 1:
            return False
        row = cells(index)
        return len(row) > 1 and all(map(is_text, row))

    head = range(min(len(lines), _MOST_HEADER_LINES))
    start = next((i for i in head if is_data(i) and _opens_data(cells(i), len(valued[:50]))), None)
    if start is None:
        raise InputError(f"No row of numbers was found in the first {len(head)} lines. Shorten the heading.")
    # Settings may be a row of numbers under their own names, with the real heading still to come.
    later = next(
        (i for i in head[start + 1 : start + 4] if is_names(i) and lines[i] not in lines[:start]), None
    )
    if later is not None:
        resumed = next((i for i in head[later:] if is_data(i)), None)
        if resumed is not None:
            notes.append(f"{later - start} row(s) of numbers above the column names were taken for settings.")
            start = resumed
    # A first row with a damaged time must be reported as data, not pass for a heading.
    above = cells(start - 1) if start else []
    if len(above) > 1 and re.search(r"[0-9][.,:][0-9]", above[0]) and all(map(is_value, above[1:])):
        start -= is_text(above[0])
    if _numbers_the_columns(cells(start)) and start + 1 < len(lines) and "." in lines[start + 1]:
        notes.append("The first row only counts the columns, and was taken for their names.")
        start += 1
    stop = len(lines)
    while stop > max(start + 1, len(lines) - _MOST_HEADER_LINES):
        if is_data(stop - 1) and not _TOTAL.match(lines[stop - 1]):
            break
        stop -= 1
    return start, stop


def _opens_data(cells: list[str], width: int) -> bool:
    """Whether a row of values is more than a date or a number in a title."""
    lone_date = (
        width > 1
        and not any(cell.strip() for cell in cells[1:])
        and not re.search(r":|[0-9][.,][0-9]+$|^0$", cells[0])
    )
    return len(cells) > width / 2 and not lone_date


def _numbers_the_columns(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if cell.strip()]
    return len(names) > 2 and any(names == [str(first + i) for i in range(len(names))] for first in (0, 1))


def _refuse_split_decimals(rows: list[list[str]]) -> None:
    """Without names to count, "12,05" may be two whole numbers or one with a decimal comma."""
    pairs = all(re.fullmatch(r"(-?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?(,|$))+", ",".join(row)) for row in rows)
    fractions = [cell for row in rows for cell in row[1::2]]
    padded = any(re.match(r"0[0-9]", cell) for cell in fractions)
    signed = any(cell.startswith("-") for row in rows for cell in row[::2])
    if pairs and (padded or signed or all(len(cell) == 1 for cell in fractions)):
        raise InputError(
            f"The comma in {','.join(rows[-1])[:40]!r} may be a separator or a decimal mark. "
            f"Give {option('separator')}: ',' if it separates, or ';' for one column with decimal commas."
        )
