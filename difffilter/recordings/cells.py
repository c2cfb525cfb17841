"""Numbers as they are spelled in the cells of a table."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.options import option
from difffilter.recordings.text import quoted

_MISSING = re.compile(
    r"|[-\u2013\u2014?*#.]+|[+-]?(nan|inf(inity)?|\u221e|1\.#(inf|ind|qnan)0*)|#?n[/.]?a\.?|null|none|nat"
    r"|missing|#(value|num|div/0|ref|null)!|#nv",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:[0-9]{1,3}(?:[ '\u2019][0-9]{3})+[0-9.,]*|[.,]?[0-9][0-9.,]*))"
    r"(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<unit>[kMmuµμn]?(?:V|A|W|Hz|s)|%|°C?)?"
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other} '\u2019][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_LONGEST_NUMBER = 400
# Instruments that speak SCPI write 9.9e37 for an overload and 9.91e37 for no reading.
_OVERLOAD = (9.9e37, 9.91e37)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST_NUMBER:
        return None
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    text = text.strip().removeprefix("'")
    if text[:1] + text[-1:] == "()" or text.endswith("-"):  # negatives as spreadsheets can show them
        text = "-" + text[:-1].removeprefix("(")
    return _NUMBER.fullmatch(text)


def _value(match: re.Match[str], decimal: str) -> float | None:
    digits = match["digits"]
    if _GROUPED[decimal].fullmatch(digits):
        digits = re.sub(rf"[^0-9+\-{decimal}]", "", digits)
    elif ("," if decimal == "." else ".") in digits:
        return None
    try:
        return float(digits.replace(",", ".") + (match["exponent"] or ""))
    except ValueError:
        return None


def number(cell: str) -> float | None:
    """The value of a lone cell with either decimal mark, the point first; None if it is no number."""
    match = _match(cell)
    if match is None:
        return None
    value = _value(match, ".")
    return _value(match, ",") if value is None else value


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: "0,5" proves the comma, while "1,500" proves nothing."""
    marks = set()
    for match in filter(None, map(_match, cells)):
        possible = [mark for mark in ".," if _value(match, mark) is not None]
        if len(possible) == 1:
            marks.update(possible)
    return marks


@dataclass(frozen=True)
class Spelling:
    """How one column writes its numbers: the decimal mark, and the unit that follows each, if any."""

    decimal: str
    unit: str = ""

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """The cells as float64, with NaN for missing ones. `place` names a cell in an error."""
        values = self._parse_plain(cells)
        if values is None:
            values = np.array([self._parse_one(cell, index, place) for index, cell in enumerate(cells)])
        values[np.isin(np.abs(values), _OVERLOAD)] = np.nan
        return values

    def _parse_plain(self, cells: Sequence[str]) -> np.ndarray | None:
        joined = "\n".join(cells)
        if "_" in joined or (self.decimal == "," and "." in joined):
            return None
        try:
            plain = joined.replace(",", ".").split("\n") if self.decimal == "," else cells
            return np.array([cell or "nan" for cell in plain], dtype=float)
        except ValueError:
            return None

    def _parse_one(self, cell: str, index: int, place: Callable[[int], str]) -> float:
        if is_missing(cell):
            return np.nan
        match = _match(cell)
        if match is None:
            raise InputError(f"{quoted(cell)} at {place(index)} is not a number. Mend or empty that cell.")
        if (match["unit"] or self.unit) != self.unit:
            raise InputError(f"{quoted(cell)} at {place(index)} changes the unit. Use one unit in a column.")
        value = _value(match, self.decimal)
        if value is None:
            raise InputError(
                f"{quoted(cell)} at {place(index)} is not a number with the decimal mark {self.decimal!r}. "
                f"Mend it, or give {option('decimal')}."
            )
        return value


def spelling_of(cells: Sequence[str], given: str | None, marks_in_file: set[str], separator: str) -> Spelling:
    """The spelling of a column, from a sample of its cells and, failing that, from the other columns."""
    matches = list(filter(None, map(_match, cells)))
    unit = next((match["unit"] for match in matches if match["unit"]), "")
    if given:
        return Spelling(given, unit)
    marks = decimal_marks(cells) or marks_in_file
    if len(marks) == 1:
        return Spelling(next(iter(marks)), unit)
    if not decimal_marks(cells):
        # Beside whole numbers in a semicolon file, 1.234 is as likely to be a thousand and more.
        whole = any("." not in match["digits"] for match in matches)
        doubtful = ",." if separator == ";" and whole else ","
        for match in matches:
            if any(mark in match["digits"] for mark in doubtful):
                raise InputError(
                    f"{quoted(match[0])} may have a decimal mark or a thousands separator. "
                    f"Give the decimal mark with {option('decimal')}."
                )
    return Spelling(".", unit)
