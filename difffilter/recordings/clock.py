"""Dates and times of day in the cells of a table, as seconds."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.cells import is_missing
from difffilter.recordings.options import DATE_ORDERS, option
from difffilter.recordings.text import quoted

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"[0-9]{1,4}(?P<mark>[-/.])[0-9]{1,2}(?P=mark)[0-9]{1,4}|[0-9]{4}年[0-9]{1,2}月[0-9]{1,2}日"
    rf"|[0-9]{{1,4}}[-/ ]{_MONTH}[-/ ][0-9]{{1,4}}|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}"
)
_CLOCK = (
    r"(?:(?P<hour>[0-9]{1,4}):)?(?P<minute>[0-9]{1,2}):(?P<second>[0-9]{1,2})(?:[.,:](?P<fraction>[0-9]{1,15}))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone>[0-9]{2}):?(?P<zone_minute>[0-9]{2})?)?"
)
_MOMENT = re.compile(rf"'?(?:(?P<date>{_DATE})(?:[T_,]? {{0,9}}|$))?(?:{_CLOCK})?", re.IGNORECASE)
_DAY = 86400.0


def _match(cell: str) -> re.Match[str] | None:
    match = _MOMENT.fullmatch(cell.replace("\u202f", " ").replace("\u00a0", " ").strip())
    return match if match and (match["date"] or match["second"]) else None


def is_moment(cell: str) -> bool:
    """Whether a cell holds a date, a time of day or both."""
    return _match(cell) is not None


class Clock:
    """Gathers the date and time-of-day cells of a table, block by block, into one column of seconds."""

    def __init__(self) -> None:
        self._dates: dict[str, int] = {}
        self._date_indices: list[int] = []
        self._seconds: list[float] = []
        self._period = _DAY

    def add(self, cells: Sequence[str], place: Callable[[int], str]) -> None:
        for index, cell in enumerate(cells):
            match = _match(cell)
            if match is None and not all(map(is_missing, cell.split())):
                raise InputError(f"{quoted(cell)} at {place(index)} is not a date or time. Mend that cell.")
            date = match and match["date"]
            self._date_indices.append(self._dates.setdefault(date, len(self._dates)) if date else -1)
            self._seconds.append(self._time_of_day(match) if match else np.nan)

    def _time_of_day(self, match: re.Match[str]) -> float:
        if match["second"] is None:
            return 0.0  # spreadsheets write midnight as the bare date
        hour, minute, second = int(match["hour"] or 0), int(match["minute"]), int(match["second"])
        if match["hour"] is None and match["fraction"] is None:
            hour, minute, second = minute, second, 0  # 12:30 is hours and minutes; 12:30.5 is not
        elif match["hour"] is None:
            self._period = 3600.0
        if match["half"]:
            hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
        if match["sign"]:
            minute -= int(match["sign"] + "1") * (60 * int(match["zone"]) + int(match["zone_minute"] or 0))
        return 3600 * hour + 60 * minute + second + float("0." + (match["fraction"] or "0"))

    def seconds(self, date_order: str | None) -> np.ndarray:
        """Seconds from the midnight before the first row."""
        seconds = np.array(self._seconds)
        if len(self._dates) < 2:
            if not self._dates:
                rollovers = np.diff(seconds, prepend=seconds[:1]) < -0.9 * self._period
                seconds += self._period * np.cumsum(rollovers)
            return seconds
        indices = np.array(self._date_indices)
        indices = indices[np.maximum.accumulate(np.where(indices >= 0, np.arange(len(indices)), 0))].clip(0)
        readings = {}
        for order in [date_order] if date_order else DATE_ORDERS:
            days = [_day_number(date, order) for date in self._dates]
            if None not in days:
                offsets = np.array(days, dtype=float) - np.array(days[0], dtype=float)
                readings[offsets.tobytes()] = seconds + _DAY * offsets[indices]
        candidates = list(readings.values())
        if len(candidates) > 1:  # a wrong order turns a step across midnight into a month or a year
            candidates = [time for time in candidates if np.nanmax(np.abs(np.diff(time)), initial=0) < _DAY]
        if len(candidates) != 1:
            first, second, *_ = self._dates
            problem = "can be read in several ways" if readings else "are not all valid in one order"
            raise InputError(
                f"The dates ({first}, {second}, ...) {problem}. "
                f"Give dmy, mdy or ymd with {option('date_order')}."
            )
        return candidates[0]


def _day_number(date: str, order: str) -> int | None:
    parts = re.findall(r"[0-9]+|[a-z]+", date.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return datetime.date(int(year) + 2000 * (len(year) <= 2), month_number, int(day)).toordinal()
    except ValueError:
        return None
