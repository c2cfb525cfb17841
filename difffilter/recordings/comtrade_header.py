"""A COMTRADE configuration (CFG), mended into the strict form that the `comtrade` package parses."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import comtrade
import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.limits import check_size
from difffilter.recordings.options import positive
from difffilter.recordings.recording import Channel
from difffilter.recordings.text import quoted

_DATA_TYPES = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_SIDES = {"P": "primary", "S": "secondary"}


@dataclass(frozen=True)
class Header:
    """What a CFG says. A value is `gain * stored + offset`; the arrays have one entry an analog channel."""

    channels: tuple[Channel, ...]
    gain: np.ndarray
    offset: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    status_channels: tuple[Channel, ...]
    revision: int
    data_type: str
    frequency: float | None
    rates: np.ndarray
    last_samples: np.ndarray
    """The number of the last sample at each of `rates`."""
    timed_by_stamps: bool
    multiplier: float
    """Of the timestamps."""
    fine_clock: bool
    """Whether the start time has more than six decimals, which since 2013 means stamps in ns."""
    details: dict[str, str]

    @property
    def status_count(self) -> int:
        return len(self.status_channels)


class _Lines:
    """The non-blank lines of a CFG as lists of fields, with errors that name the line."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t\x1a\0")]
        self._next = 0

    def peek(self, ahead: int = 0) -> list[str]:
        if self._next + ahead >= len(self._lines):
            return []
        return [field.strip() for field in self._lines[self._next + ahead][1].replace("\x1a", "").split(",")]

    def take(self, what: str) -> list[str]:
        fields = self.peek()
        if not fields:
            raise InputError(f"The CFG ends before {what}. It is cut short, or its counts are wrong.")
        self._next += 1
        return fields

    def error(self, what: str) -> InputError:
        number, line = self._lines[self._next - 1]
        return InputError(f"Line {number} of the CFG should give {what}, but is {quoted(line)}. Mend it.")

    def number(self, text: str, what: str, default: float | None = None) -> float:
        if not text and default is not None:
            return default
        if not _is_number(text):
            raise self.error(what)
        return _number(text)

    def count(self, text: str, what: str) -> int:
        value = self.number(text, what)
        if not (0 <= value < 2**53 and value.is_integer()):
            raise self.error(what)
        return int(value)


def _number(text: str) -> float:
    return float(text.upper().replace("D", "E"))  # Fortran writes 1.0D-3


def _is_number(text: str) -> bool:
    try:
        return "_" not in text and math.isfinite(_number(text))
    except ValueError:
        return False


def parse_header(text: list[str], notes: list[str]) -> Header:
    lines = _Lines(text)
    identity = ",".join(lines.take("the station name")).rstrip(",").split(",")
    has_year = len(identity) > 2 and re.fullmatch(r"(19|20)[0-9]{2}", identity[-1])
    revision = int(identity.pop()) if has_year else 1991
    details = {"Station": ", ".join(filter(None, identity))}
    cfg = comtrade.Cfg(ignore_warnings=True)
    cfg.read("\n".join(_as_1999_lines(lines, details, notes)))

    analog = cfg.analog_channels
    channels = tuple(map(_channel, analog))
    if (skew := np.ptp([channel.skew for channel in analog])) > 0:
        notes.append(
            f"The channels were sampled up to {skew:g} µs apart. The built-in systems correct this skew."
        )
    if mixed := _unit_on_both_sides(channels):
        notes.append(
            f"Some channels in {mixed} are on the primary side of their transformers, and some on the "
            "secondary. The built-in systems convert those that they take to one side."
        )
    if flat := [channel.name for channel in analog if channel.a == 0]:
        notes.append(f"The CFG gives a gain of zero, and so a constant value, to: {', '.join(flat[:8])}.")
    if cfg.status_count:
        details["Status channels"] = str(cfg.status_count)
    gain, offset, lowest, highest = np.array([(c.a, c.b, c.cmin, c.cmax) for c in analog]).T
    rates, last_samples = np.array(cfg.sample_rates, dtype=float).T
    return Header(
        channels=channels,
        gain=gain,
        offset=offset,
        lowest=lowest,
        highest=highest,
        status_channels=tuple(Channel(c.name, "", c.ph, c.ccbm) for c in cfg.status_channels),
        revision=revision,
        data_type=cfg.ft,
        frequency=positive(cfg.frequency),
        rates=rates,
        last_samples=last_samples.astype(np.int64),
        timed_by_stamps=cfg.timestamp_critical,
        multiplier=positive(cfg.timemult) or 1.0,
        fine_clock=any(re.search(r"\.[0-9]{7}", details[key]) for key in ("Start", "Trigger")),
        details={"Format": f"COMTRADE {revision}, {cfg.ft}", **details},
    )


def _channel(channel: comtrade.AnalogChannel) -> Channel:
    ratio = positive(channel.primary / channel.secondary) if channel.secondary else None
    side = _SIDES.get(channel.pors.upper()[:1], "")
    return Channel(channel.name, channel.uu, channel.ph, channel.ccbm, side, ratio, channel.skew * 1e-6)


def _unit_on_both_sides(channels: tuple[Channel, ...]) -> str | None:
    """A unit, without its prefix, in which there are primary and secondary channels."""
    sides: dict[str, set[str]] = {}
    for channel in channels:
        if channel.side and channel.unit and channel.ratio != 1:
            sides.setdefault(channel.unit[-1].upper(), set()).add(channel.side)
    return next((unit for unit, found in sides.items() if len(found) > 1), None)


def _as_1999_lines(lines: _Lines, details: dict[str, str], notes: list[str]) -> Iterator[str]:
    """The CFG as a 1999 file. Each count is met by real lines before the package allocates for it."""
    what = "the channel counts, as in 12,4A,8D"
    counts = re.fullmatch(
        r"([0-9]{1,15}),([0-9]{1,15})A(?:,([0-9]{1,15})D)?,*", _upper_without_spaces(lines.take(what))
    )
    if counts is None:
        raise lines.error(what)
    total, analog, status = (int(count or 0) for count in counts.groups())
    check_size(0, analog + status)
    if analog == 0:
        raise InputError("The record has no analog channel. Status channels alone are not read.")
    if total != analog + status:
        notes.append(f"The CFG counts {total} channels in all, but {analog} analog and {status} status ones.")
    yield ",,1999"
    yield f"{analog + status},{analog}A,{status}D"
    for number in range(1, analog + 1):
        yield _analog_line(lines, number)
    for number in range(1, status + 1):
        fields = lines.take(f"status channel {number} of {status}")
        while len(fields) > 5 and not fields[-1]:
            fields.pop()
        if len(fields) < 2:
            raise lines.error(f"status channel {number} of {status}")
        # A line of 1991 has neither phase nor circuit. Commas in the name push the rest along.
        name, where = (fields[1:-3], fields[-3:-1]) if len(fields) > 4 else (fields[1:2], ["", ""])
        yield ",".join([str(number), " ".join(name).strip(), *where, "0"])
    yield from _rate_lines(lines)
    for key in ("Start", "Trigger"):
        # Kept as text: recorders disagree on the order of day and month, and no value depends on it.
        stated = _data_type(lines.peek()) is None
        details[key] = " ".join(lines.take(f"the {key.lower()} time")) if stated else ""
        yield ""
    what = f"the data type ({', '.join(_DATA_TYPES)})"
    data_type = _data_type(lines.take(what))
    if data_type is None:
        raise lines.error(what)
    yield data_type
    what = "the time multiplier"
    multiplier = ".".join(filter(None, lines.take(what))) if lines.peek() else ""
    if multiplier and not _is_number(multiplier):
        notes.append(f"The time multiplier {quoted(multiplier)} is not a number, and was taken as 1.")
    yield repr(_number(multiplier)) if _is_number(multiplier) else "1"


def _upper_without_spaces(fields: list[str]) -> str:
    return ",".join(fields).upper().replace(" ", "")


def _data_type(fields: list[str]) -> str | None:
    name = _upper_without_spaces(fields).strip(",")
    return name if name in _DATA_TYPES else None


def _analog_line(lines: _Lines, number: int) -> str:
    what = f"analog channel {number}: number, name, phase, circuit, unit, gain, offset, skew, min, max"
    fields = lines.take(what)
    while len(fields) > 13 and not fields[-1]:
        fields.pop()
    if len(fields) > 13 or (len(fields) > 10 and not _is_number(fields[5])):
        # Commas in the name push the rest along. Decimal commas do too, and leave a number for a unit.
        extra = len(fields) - (13 if fields[-1].upper() in _SIDES or len(fields) > 13 else 10)
        if extra < 0 or _is_number(fields[4 + extra]):
            raise lines.error(f"{what}, with decimal points")
        fields[1 : 2 + extra] = [" ".join(fields[1 : 2 + extra])]
    # A line of 1991 has ten fields. With decimal commas it has more, and its min and max pose as a ratio.
    ratio = [_number(text) for text in fields[10:13] if _is_number(text)]
    if len(fields) < 7 or (
        fields[-1].upper() not in _SIDES and ratio and (len(ratio) != 2 or min(ratio) < 0)
    ):
        raise lines.error(f"{what}, with decimal points")
    fields += [""] * (13 - len(fields))
    gain, offset = lines.number(fields[5], what), lines.number(fields[6], what, default=0.0)
    defaults = (0.0, -32767.0, 32767.0, 0.0, 0.0)  # skew, min, max, primary, secondary: hints only
    hints = [_number(text) if _is_number(text) else x for text, x in zip(fields[7:12], defaults, strict=True)]
    return ",".join(map(str, [number, *fields[1:5], gain, offset, *hints, fields[12]]))


def _rate_lines(lines: _Lines) -> Iterator[str]:
    """The line frequency, the number of rates and the rates."""
    what = "the line frequency (are the channel counts in line 2 right?)"
    frequency = 0.0
    if len(list(filter(None, lines.peek(1)))) == 1:  # else the frequency is blank and this line is the count
        fields = list(filter(None, lines.take(what)))
        frequency = lines.number(".".join(fields).upper().removesuffix("HZ"), what, default=0.0)
    yield repr(frequency)
    what = "the number of sampling rates (are the channel counts in line 2 right?)"
    count = lines.count(",".join(lines.take(what)).rstrip(","), what)
    yield str(count)
    if count == 0 and not all(map(_is_number, lines.peek()[:2])):
        yield "0,0"
        return
    what = "a sampling rate and the number of its last sample"
    for _ in range(max(count, 1)):
        fields = lines.take(what)
        if len(fields) < 2 or any(fields[2:]):
            raise lines.error(what)
        yield f"{lines.number(fields[0], what, default=0.0)!r},{lines.count(fields[1], what)}"
