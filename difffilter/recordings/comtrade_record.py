"""COMTRADE records (IEEE C37.111): a CFG and a DAT file, or both in one CFF file."""

import re
from pathlib import Path

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.comtrade_data import Rows, read_rows
from difffilter.recordings.comtrade_header import Header, parse_header
from difffilter.recordings.options import Options, option
from difffilter.recordings.recording import Recording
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
    time = _time(header, rows, options.rate, notes)
    values = rows.stored * header.gain + header.offset
    return Recording(time, values, header.channels, header.frequency, header.details)


def _time(header: Header, rows: Rows, rate: float | None, notes: list[str]) -> np.ndarray:
    count = len(rows.numbers)
    last_samples = header.last_samples
    if len(last_samples) > 1 and last_samples[-1] != count == last_samples.sum():
        notes.append("The rate table counts the samples at each rate, not up to it, and was read so.")
        last_samples = np.cumsum(last_samples)
    if last_samples[-1] not in (count, 0):
        notes.append(f"The header declares {last_samples[-1]} samples, but there are {count}. All were read.")

    stamps = _unwrapped(rows.stamps) * header.tick
    tick = max(1.0, decimal_tick(rows.stamps)) * header.tick  # some count microseconds in thousands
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
    return time_from_rates(rates, stamps, tick, notes)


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
