"""COMTRADE records (IEEE C37.111): a CFG and a DAT file, or both in one CFF file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.comtrade_data import Rows, read_rows
from difffilter.recordings.comtrade_header import Header, parse_header
from difffilter.recordings.options import SECONDS_PER_UNIT, Options, option
from difffilter.recordings.recording import Channel, Recording
from difffilter.recordings.text import decode_lines, wide_encoding
from difffilter.recordings.timing import decimal_tick, informative, time_from_rates, time_from_stamps

# "--- file type: DAT BINARY: 4214 ---", of which writers vary the dashes, the colons and the case.
_SECTION_MARK = re.compile(
    rb"(?:^|(?<=\r))(?:\xef\xbb\xbf)?[ \t]{0,9}-{1,9}[ \t]{0,9}file[ \t]{0,9}type[ \t:]{0,9}(cfg|inf|hdr|dat)"
    rb"([^\r\n]{0,99})(?:\r\n|\r|\n)",
    re.IGNORECASE | re.MULTILINE,
)
_COUNTER_SIZES = (2**32, 2**31, 2**24, 2**16, *(10**digits for digits in range(6, 11)))


def partner(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with the same stem and this suffix, in any letter case."""
    for spelling in (suffix.upper(), suffix) if path.suffix.isupper() else (suffix, suffix.upper()):
        if (exact := path.with_suffix(spelling)).exists():
            return exact
    wanted = (path.stem + suffix).casefold()
    found = sorted(other for other in path.parent.iterdir() if other.name.casefold() == wanted)
    if len(found) > 1:
        raise InputError(f"Both {found[0].name} and {found[1].name} could belong to it. Rename one.")
    return found[0] if found else None


def split_cff(content: bytes) -> tuple[bytes, bytes]:
    """The CFG and DAT sections of a combined file."""
    if encoding := wide_encoding(content):
        content = content.decode(encoding, errors="replace").encode()
    cfg = None
    previous = None
    for mark in _SECTION_MARK.finditer(content):
        if previous is not None and previous[1].lower() == b"cfg":
            cfg = content[previous.end() : mark.start()]
        if mark[1].lower() == b"dat" and cfg is not None:
            return cfg, content[mark.end() :]
        previous = mark
    raise InputError(
        "A CFF file needs the line '--- file type: CFG ---' and later one like "
        "'--- file type: DAT ASCII ---'. This one is cut short, or is not COMTRADE."
    )


def read_comtrade(cfg: bytes, dat: bytes, options: Options, notes: list[str]) -> Recording:
    header = parse_header(decode_lines(cfg, options.encoding, notes), notes)
    rows = read_rows(dat, header, notes)
    time = _time(header, rows, options, notes)
    values = rows.stored * header.gain + header.offset
    channels = _with_clipping_noted(header, rows.stored, notes)
    recording = Recording(time, values, channels, header.frequency, header.details)
    if rows.status is None or not header.status_count:
        return recording
    return replace(recording, status=rows.status, status_channels=header.status_channels)


def _with_clipping_noted(header: Header, stored: np.ndarray, notes: list[str]) -> tuple[Channel, ...]:
    channels = list(header.channels)
    for index, column in enumerate(stored.T):
        ends = np.array([header.lowest[index], header.highest[index]])
        if _is_clipped(column, *ends):
            low, high = sorted((ends * header.gain[index] + header.offset[index]).tolist())
            channels[index] = replace(channels[index], clipped_at=(low, high))
    if names := [channel.name for channel in channels if channel.clipped_at]:
        notes.append(
            f"These channels are clipped at the ends of their declared range: {', '.join(names[:8])}."
        )
    return tuple(channels)


def _is_clipped(column: np.ndarray, lowest: float, highest: float) -> bool:
    """Whether it runs steeply into a limit and stays. Many recorders declare the extremes that they saw."""
    at_limit = (column == lowest) | (column == highest)
    if not at_limit.any() or (column < lowest).any() or (column > highest).any():
        return False
    inside = column[~at_limit]
    if len(np.unique(inside[:10_000])) < 4:  # a switched voltage, or a state
        return False
    steps = np.abs(np.diff(column))
    stays = at_limit[1:-2] & (steps[1:-1] == 0) & (steps[2:] == 0)
    is_counts = not (inside % 1 > 0).any()  # a missing sample is NaN, and says nothing
    count = max(1.0 if is_counts else 0.0, 1e-4 * (highest - lowest))
    return bool((stays & (steps[:-2] > 8 * count)).any())


def _tick(header: Header, ticks: np.ndarray, options: Options, notes: list[str]) -> float:
    """The seconds in one unit of a timestamp."""
    if options.time_unit:
        return header.multiplier * SECONDS_PER_UNIT[options.time_unit]
    micro, nano = header.multiplier * 1e-6, header.multiplier * 1e-9
    if not header.fine_clock or not informative(ticks):
        return micro
    step = np.nanmedian(np.diff(ticks))
    if header.rates[0] > 0 and step > 0:  # the rate tells which is meant
        return min(micro, nano, key=lambda tick: abs(np.log(step * tick * header.rates[0])))
    if header.revision >= 2013:
        return nano
    notes.append(
        f"The start time has more than six decimals, but timestamps of {header.revision} are microseconds, "
        f"and were read so. If they are nanoseconds, give {option('time_unit', 'ns')}."
    )
    return micro


def _time(header: Header, rows: Rows, options: Options, notes: list[str]) -> np.ndarray:
    rate = options.rate
    count = len(rows.numbers)
    last_samples = header.last_samples
    if len(last_samples) > 1 and last_samples[-1] != count == last_samples.sum():
        notes.append("The rate table counts the samples at each rate, not up to it, and was read so.")
        last_samples = np.cumsum(last_samples)
    if last_samples[-1] not in (count, 0):
        notes.append(f"The header declares {last_samples[-1]} samples, but there are {count}. All were read.")

    ticks = _unwrapped(rows.stamps)
    unit = _tick(header, ticks, options, notes)
    stamps = ticks * unit
    tick = max(1.0, decimal_tick(rows.stamps)) * unit  # some count microseconds in thousands
    positions = _positions(rows.numbers)
    used = np.diff(last_samples, prepend=0) != 0
    used[0] |= not used.any()
    table, ends = header.rates[used], last_samples[used]
    has_table = ((table > 1e-12) & (table < 1e15)).all() and (np.diff(ends) > 0).all()
    if rate is not None:
        if has_table and not np.allclose(table, rate, rtol=1e-6):
            notes.append(f"The given rate of {rate:g} Hz replaces the header's {table[0]:g} Hz.")
        rates = np.full(count - 1, float(rate))
    elif has_table and not (header.timed_by_stamps and informative(stamps)):
        rates = _rates_of_steps(table, ends, positions, stamps)
    elif informative(stamps):
        return time_from_stamps(stamps, tick, lambda index: f"sample {index + 1}", notes)
    else:
        raise InputError(f"The record has neither a usable rate nor timestamps. Give {option('rate')}.")
    if not informative(stamps):
        rates = rates / np.diff(positions)  # skipped sample numbers are then the only sign of lost rows
    return time_from_rates(rates, stamps, tick, notes, given=rate is not None)


def _positions(numbers: np.ndarray) -> np.ndarray:
    """Each row's place in the record, from 1, by the sample numbers where those can be trusted."""
    increments = np.diff(numbers)
    if (increments >= 1).all() and np.isfinite(increments).all() and np.median(increments) == 1:
        return numbers - numbers[0] + 1
    return np.arange(1.0, len(numbers) + 1)


def _rates_of_steps(
    table: np.ndarray, ends: np.ndarray, positions: np.ndarray, stamps: np.ndarray
) -> np.ndarray:
    rates = table[np.minimum(np.searchsorted(ends, positions), len(table) - 1)]
    before, after = rates[:-1], rates[1:]
    # Recorders differ on which rate the step between two segments has. The timestamps tell.
    stamped = np.diff(stamps)
    keeps_old_rate = np.abs(stamped * before - 1) < np.minimum(0.1, np.abs(stamped * after - 1) - 0.1)
    return np.where(keeps_old_rate, before, after)


def _unwrapped(ticks: np.ndarray) -> np.ndarray:
    """Timestamps with the overflows of their counter undone."""
    known = np.isfinite(ticks)
    steps = np.diff(ticks[known])
    if not (steps < 0).any() or not (steps > 0).any():
        return ticks
    usual = np.median(steps[steps > 0])
    for size in _COUNTER_SIZES:
        overflowed = steps < -size / 2
        mended = steps + size * overflowed
        # Only an overflow explains a fall of nearly 2^32. Smaller counters must give a regular step.
        longest = size / 2 if size == 2**32 else 2 * usual
        if overflowed.any() and (mended[overflowed] > 0).all() and (mended[overflowed] < longest).all():
            result = ticks.copy()
            result[known] = ticks[known][0] + np.concatenate([[0], np.cumsum(mended)])
            return result
    return ticks
