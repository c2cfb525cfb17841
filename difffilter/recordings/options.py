"""The options that settle what a file leaves open."""

import math
import re
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from difffilter.errors import InputError, unknown_name

SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DATE_ORDERS = ("dmy", "mdy", "ymd")
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_recording`, checked."""

    rate: float | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    cfg: Path | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.rate is not None and not (isinstance(self.rate, Real) and 1e-12 < float(self.rate) < 1e15):
            raise InputError(f"The rate must be a positive number of samples a second, not {self.rate!r}.")
        if self.separator is not None and (
            len(self.separator) != 1 or self.separator.isalnum() or self.separator in '"\r\n.+-'
        ):
            raise InputError(f"The separator must be one mark, 'tab' or 'space', not {self.separator!r}.")
        for kind, value, known in (
            ("decimal mark", self.decimal, (".", ",")),
            ("time unit", self.time_unit, tuple(SECONDS_PER_UNIT)),
            ("date order", self.date_order, DATE_ORDERS),
        ):
            if value is not None and value not in known:
                raise unknown_name(kind, value, map(repr, known))


def option(name: str, example: object = "", *, python: str = "") -> str:
    """An option as a message names it: "--time-unit ms (time_unit=ms in Python)". See `naming_flags`."""
    flag = f"--{name.replace('_', '-')} {example}".rstrip()
    return f"{flag} ({python or f'{name}={example}'} in Python)"


def naming_flags(message: object) -> str:
    """A message as the command prints it: without what it says in brackets for those who are "in Python"."""
    return re.sub(r" \((?:[^()]|\([^()]*\))* in Python\)", "", str(message))


def positive(value: float) -> float | None:
    """`value`, or None for the zeros and infinities with which headers say "unknown"."""
    return value if 0 < value < math.inf else None


def chosen_part(kind: str, names: list[str], filled: list[str], asked: str | None) -> str:
    """The sheet or group that was asked for, by name or by number from 1, or the only one with samples."""
    if asked is None:
        if len(filled) == 1:
            return filled[0]
        if not filled:
            raise InputError(f"No {kind} holds rows of numbers.")
        listed = ", ".join(map(repr, filled[:20]))
        raise InputError(f"Several {kind}s hold samples. Choose with {option('sheet')} from: {listed}.")
    by_key = {str(number): name for number, name in enumerate(names, 1)}
    by_key |= {name.casefold(): name for name in names} | {name: name for name in names}
    if (found := by_key.get(asked) or by_key.get(asked.casefold())) is None:
        raise unknown_name(kind, asked, map(repr, names[:20]))
    return found
