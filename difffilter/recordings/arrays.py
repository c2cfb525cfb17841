"""NumPy arrays, in memory or in .npy and .npz files. Nothing is ever unpickled."""

import io
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from difffilter.errors import InputError
from difffilter.recordings import frames, labels
from difffilter.recordings.clock import Clock, is_moment
from difffilter.recordings.columns import Column, recording_from_columns
from difffilter.recordings.limits import MAX_CHANNELS, MAX_FILE_BYTES, check_length, check_size
from difffilter.recordings.options import Options
from difffilter.recordings.recording import Channel, Recording
from difffilter.recordings.text import quoted

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURE = b"PK\x03\x04"
RATE_KEYS = ("rate", "fs", "sample_rate", "sampling_rate", "samplerate")


def read_npy(content: bytes, options: Options, notes: list[str]) -> Recording:
    return read_arrays(_load(io.BytesIO(content), len(content)), options, notes)


def read_npz(content: bytes, options: Options, notes: list[str]) -> Recording:
    arrays = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError("This ZIP archive is neither a workbook nor arrays of NumPy. Unpack it.")
            check_size(0, len(members))
            if (size := sum(member.file_size for member in members)) > MAX_FILE_BYTES:
                raise InputError(
                    f"The arrays unpack to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Split them."
                )
            for member in members:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise zipfile.BadZipFile("NumPy does not compress in this way")
                with archive.open(member) as stream:
                    arrays[member.filename.removesuffix(".npy")] = _load(stream, member.file_size)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"The archive is damaged ({error}). Save it again with numpy.savez.") from None
    return read_arrays(arrays, options, notes)


def _load(stream: IO[bytes], size: int) -> np.ndarray:
    """One array of a stream of `size` bytes. Unlike `numpy.load`, this allocates only for what is there."""
    try:
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):  # about old headers, which it reads all the same
            shape, fortran_order, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise InputError("The array's header is damaged. Save it again with numpy.save.") from None
    if dtype.hasobject:
        raise InputError("The array holds Python objects, which are never loaded. Save plain numbers.")
    claimed = math.prod(shape) * dtype.itemsize
    data = stream.read(claimed) if 0 < claimed <= size and min(shape, default=1) > 0 else b""
    if not data or len(data) != claimed:
        raise InputError(f"The header declares an array of shape {shape}, which the file does not hold.")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")


def read_arrays(source: Any, options: Options, notes: list[str]) -> Recording:
    """An array (samples,) or (samples, channels), a structured one, names mapped to arrays, or a frame."""
    if frames.is_frame(source):
        index, named = frames.table_of(source)
        check_length(len(source))
        return read_named_series([index, *named] if index else named, "Data frame", options, notes)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        columns, rate = _named_columns({str(key): value for key, value in source.items()}, notes)
    else:
        values = _samples(source, "The array")
        if options.rate and not options.time_unit:
            channels = (Channel(""),) * values.shape[1]
            return Recording(
                np.arange(len(values)) / options.rate, values, channels, details={"Format": "NumPy"}
            )
        columns, rate = [Column("", "", column) for column in values.T], None
    return recording_from_columns(columns, rate, options, lambda row: f"index {row}", "NumPy", notes)


def _array(source: Any, what: str) -> np.ndarray:
    try:
        if isinstance(source, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in source):
            return np.ma.stack(source)
        if hasattr(source, "to_numpy") and hasattr(source, "dtype"):  # a series or an index
            return frames.column_values(source)
        return np.asanyarray(source)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{what} cannot be made a NumPy array: {error}") from None


def _samples(source: Any, what: str) -> np.ndarray:
    """A float64 copy of shape (samples, channels)."""
    array = _array(source, what)
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"{what} has shape {array.shape} and type {array.dtype}. Give a file's path, or real numbers of "
            "shape (samples,) or (samples, channels)."
        )
    array = array.reshape(len(array), -1)
    if array.shape[1] > max(len(array), 16) or array.shape[1] > MAX_CHANNELS:
        raise InputError(
            f"{what} has {len(array)} samples of {array.shape[1]} channels. Transpose it if time runs along "
            f"its rows; the limit is {MAX_CHANNELS:,} channels, and no more channels than samples."
        )
    check_size(*array.shape)
    check_length(len(array))
    return np.array(np.ma.filled(array.astype(float), np.nan), copy=None)


def _named_columns(source: dict[str, Any], notes: list[str]) -> tuple[list[Column], float | None]:
    columns, rate = [], None
    texts: dict[str, list[str]] = {}
    for key, entry in source.items():
        array = _array(entry, quoted(key))
        if key.lower() in RATE_KEYS and array.size == 1 and array.dtype.kind in "fiu":
            rate = Options(rate=float(array.item())).rate
        elif key in ("names", "units") and array.dtype.kind in "US":
            texts[key] = [_text(item) for item in array.ravel()[: MAX_CHANNELS + 1]]
        elif array.dtype.kind in "Mm" and array.ndim == 1 and array.size > 1:
            columns.append(Column(key, "s", _elapsed(array, key), is_clock=True))
        elif array.size == 1 or array.dtype.kind in "US":
            notes.append(f"{quoted(key)} is not a series of numbers and was left out.")
        else:
            values = _samples(array, quoted(key))
            names = [key] if values.shape[1] == 1 else [f"{key}{i + 1}" for i in range(values.shape[1])]
            columns += [Column(n, labels.unit_in_name(n), v) for n, v in zip(names, values.T, strict=True)]
            check_size(len(values), len(columns))
    lengths = {len(column.values) for column in columns}
    if len(lengths) != 1:
        raise InputError(f"Give one or more series of one length. The lengths here are {sorted(lengths)}.")
    signals = [c for c in columns if not (c.is_clock or (labels.is_time_name(c.name) and c.name != "x"))]
    for key, entries in texts.items():
        if len(entries) != len(signals):
            raise InputError(f"There are {len(entries)} {key} for {len(signals)} channels. Give one each.")
    named = {
        column: Column(
            texts["names"][i] if "names" in texts else column.name,
            texts["units"][i] if "units" in texts else column.unit,
            column.values,
        )
        for i, column in enumerate(signals)
    }
    return [named.get(column, column) for column in columns], rate


def read_named_series(
    series: list[tuple[str, np.ndarray]],
    description: str,
    options: Options,
    notes: list[str],
    units: list[str] | None = None,
) -> Recording:
    """The columns of a typed table. Each is (rows,): numbers, datetime64, timedelta64, or text."""
    if len(lengths := {len(values) for _, values in series}) > 1:
        raise InputError(
            f"Its series have {sorted(lengths)} samples and no times of their own. Save them apart."
        )
    check_size(max(lengths, default=0), len(series))
    columns = []
    for (name, values), unit in zip(series, units or [""] * len(series), strict=True):
        if values.dtype.kind in "Mm":
            columns.append(Column(name, "s", _elapsed(values, name), is_clock=True))
        elif values.dtype.kind in "fiub":
            if values.dtype.kind in "iu" and labels.is_time_name(name) and labels.unit_in_name(name):
                values = values.astype(np.int64) - int(values[0]) * (abs(int(values[0])) > 2**53)
            columns.append(Column(name, unit or labels.unit_in_name(name), values.astype(float)))
        elif isinstance(values[0], str) and is_moment(values[0]):
            clock = Clock()
            clock.add([str(cell or "") for cell in values], lambda row: f"row {row}")
            columns.append(Column(name, "s", clock.seconds(options.date_order), is_clock=True))
        else:
            notes.append(f"{quoted(name)} is not a series of numbers and was left out.")
    if not columns:
        raise InputError("There is no column of numbers.")
    return recording_from_columns(columns, None, options, lambda row: f"row {row}", description, notes)


def _text(item: np.generic) -> str:
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def _elapsed(moments: np.ndarray, key: str) -> np.ndarray:
    try:
        return (moments - moments[0]) / np.timedelta64(1, "s")
    except (TypeError, OverflowError):
        raise InputError(f"{quoted(key)} has type {moments.dtype}. Give it in nanoseconds to days.") from None
