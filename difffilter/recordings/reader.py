"""`read_recording`: choose the reader, and check what it returns."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from difffilter.errors import DifffilterWarning, InputError
from difffilter.recordings import arrays, labview, wav
from difffilter.recordings.limits import read_bytes
from difffilter.recordings.matlab import read_mat
from difffilter.recordings.options import SEPARATOR_NAMES, Options, option
from difffilter.recordings.parquet import read_parquet
from difffilter.recordings.recording import Channel, Recording
from difffilter.recordings.several_rates import lacks_samples
from difffilter.recordings.table import read_lines
from difffilter.recordings.tdms import read_tdms
from difffilter.recordings.text import decode_lines, printable
from difffilter.recordings.unread_formats import refuse_unread_format
from difffilter.recordings.workbook import is_workbook, read_workbook

_COMTRADE_ROW = re.compile(rb"\s*[0-9]+ *, *-?[0-9]* *,")


def _read_archive(content: bytes, options: Options, notes: list[str]) -> Recording:
    read = read_workbook if is_workbook(content) else arrays.read_npz
    return read(content, options, notes)


class _Format(NamedTuple):
    signatures: tuple[bytes, ...]  # a file's first bytes
    suffixes: tuple[str, ...]  # that only such a file has. Instruments also give .xls to plain text
    read: Callable[[bytes, Options, list[str]], Recording]


_BINARY_FORMATS = (
    _Format(wav.SIGNATURES, (".wav",), wav.read_wav),
    _Format((arrays.NPY_SIGNATURE,), (".npy",), arrays.read_npy),
    _Format((arrays.ZIP_SIGNATURE,), (".npz", ".xlsx", ".xlsm", ".xlsb", ".ods"), _read_archive),
    _Format((bytes.fromhex("d0cf11e0a1b11ae1"),), (), read_workbook),
    _Format((b"PAR1",), (".parquet",), read_parquet),
    _Format((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), (), read_mat),
    _Format((b"TDSm",), (".tdms",), read_tdms),
)


def read_recording(
    source: str | os.PathLike[str] | ArrayLike | Mapping[str, ArrayLike],
    *,
    rate: float | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    cfg: str | os.PathLike[str] | None = None,
    sheet: str | int | None = None,
) -> Recording:
    """Read a COMTRADE, text, workbook, Parquet, MATLAB, LabVIEW, TDMS, WAV or NumPy recording.

    The options are needed only where a file is ambiguous, and the error then names the one that settles it.
    All that was mended or assumed is in `Recording.warnings` and is issued as a `DifffilterWarning`.

    Args:
        source: a path; an array of shape (samples,) or (samples, channels); a mapping of names to arrays; or
            a pandas or Polars data frame or series, whose index or time column gives the time.
        rate: samples a second. Needed if the source has no time; replaces the source's own rate.
        encoding: the encoding of text without a byte-order mark, such as "cp1251" or "gbk".
        separator: a table's separator: one character, "tab" or "space".
        decimal: a table's decimal mark, "." or ",".
        time_unit: the unit of a numeric time column: "ns", "us", "ms", "s", "min", "h" or "d".
        date_order: how a table writes dates: "dmy", "mdy" or "ymd".
        cfg: the COMTRADE configuration of the data file `source`, if it is not its namesake.
        sheet: a workbook's sheet or a TDMS group, by name or by number from 1.

    Raises:
        InputError: the source is missing, damaged, ambiguous or past the size limits.
    """
    separator = SEPARATOR_NAMES.get(separator, separator) if separator else separator
    header, part = Path(cfg) if cfg else None, None if sheet is None else str(sheet)
    options = Options(rate, encoding, separator, decimal, time_unit, date_order, header, part)
    notes: list[str] = []
    # Damaged numbers overflow on the way. What comes of that is refused or reported by `_checked`.
    with np.errstate(all="ignore"):
        if isinstance(source, str | os.PathLike):
            try:
                recording = _checked(_read_file(Path(source), options, notes), notes)
            except InputError as error:
                raise InputError(printable(f"{os.fspath(source)}: {error}")) from None
        else:
            recording = _checked(arrays.read_arrays(source, options, notes), notes)
    for note in recording.warnings:
        warnings.warn(note, DifffilterWarning, stacklevel=2)
    return recording


def _read_file(path: Path, options: Options, notes: list[str]) -> Recording:
    content = read_bytes(path)
    suffix = path.suffix.lower()
    if options.cfg or suffix in (".cfg", ".cff", ".dat", ".hdr", ".inf"):
        return _read_comtrade_files(path, content, options, notes)
    for known in _BINARY_FORMATS:
        if content.startswith(known.signatures):
            return known.read(content, options, notes)
    if suffix == ".mat" and b"\0" in content[:4]:  # version 4 has no signature
        return read_mat(content, options, notes)
    refuse_unread_format(content, suffix)
    if any(suffix in known.suffixes for known in _BINARY_FORMATS):
        raise InputError(f"It does not begin as a {suffix} file does. It is damaged, or has the wrong name.")
    return _read_text(content, options, notes)


def _read_text(content: bytes, options: Options, notes: list[str]) -> Recording:
    lines = decode_lines(content, options.encoding, notes)
    if any("\0" in line for line in lines[:100]):
        raise InputError("This is neither text nor a known binary format. Export it as COMTRADE, CSV or WAV.")
    if any(line.lstrip('"').startswith(labview.MARK) for line in lines[:5]):
        return labview.read_labview(lines, options, notes)
    return read_lines(lines, options, notes)


def _read_comtrade_files(path: Path, content: bytes, options: Options, notes: list[str]) -> Recording:
    # The `comtrade` package imports pandas where that is installed, which other formats need not wait for.
    from difffilter.recordings.comtrade_record import partner, read_comtrade, split_cff

    suffix = path.suffix.lower()
    if options.cfg and suffix in (".cfg", ".cff"):
        raise InputError(f"With {option('cfg')}, give the data file (.dat) as the recording.")
    if suffix == ".cff":
        return read_comtrade(*split_cff(content), options, notes)
    cfg = options.cfg or (path if suffix == ".cfg" else partner(path, ".cfg"))
    dat = path if options.cfg or suffix == ".dat" else partner(path, ".dat")
    if dat is None:
        raise InputError(
            f"There is no {path.stem}.dat beside it. Put it there, or open the data file and name the "
            f"configuration with {option('cfg')}."
        )
    if cfg is None:
        if suffix == ".dat" and b"\0" not in content[:100] and not _COMTRADE_ROW.match(content[:100]):
            return _read_text(content, options, notes)  # .dat is also a common name for plain tables
        raise InputError(
            f"There is no {path.stem}.cfg beside it to give the channels and their scaling. Name the "
            f"configuration with {option('cfg')}, or rename the file to .csv if it is a plain table."
        )
    cfg_content, dat_content = (content if file == path else read_bytes(file) for file in (cfg, dat))
    return read_comtrade(cfg_content, dat_content, options, notes)


def _checked(recording: Recording, notes: list[str]) -> Recording:
    """The recording with the promises of `Recording` kept, and its text safe to print."""
    time, values = recording.time, recording.values
    steps = np.diff(time)
    if not (steps.min() > 1e-16 and time[-1] < 1e18):
        raise InputError(f"The rate or the timestamps give no usable time axis. Give {option('rate')}.")
    channels = _printable_channels(recording.channels, "ch")
    status_channels = _printable_channels(recording.status_channels, "status")
    missing = ~np.isfinite(values)
    if missing.any():
        values[missing] = np.nan
    if (lacking := lacks_samples(time, ~missing)).any():
        names = [channels[index].name for index in np.flatnonzero(lacking)]
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        notes.append(f"{missing[:, lacking].sum()} value(s) are missing, and are NaN, in {listed}.")
    if gaps := recording.gaps:
        start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
        notes.append(
            f"There are {len(gaps)} gap(s) in time. The longest is {stop - start:.6g} s, at {start:.6g} s."
        )
    details = {key: printable(text) for key, text in recording.details.items() if printable(text)}
    return replace(
        recording,
        channels=channels,
        status_channels=status_channels,
        details=details,
        warnings=tuple(map(printable, notes)),
    )


def _printable_channels(channels: tuple[Channel, ...], unnamed: str) -> tuple[Channel, ...]:
    return tuple(
        replace(
            channel,
            name=printable(channel.name) or f"{unnamed}{number}",
            unit=printable(channel.unit),
            phase=printable(channel.phase),
            circuit=printable(channel.circuit),
        )
        for number, channel in enumerate(channels, 1)
    )
