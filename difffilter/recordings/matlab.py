"""MATLAB's .mat files: up to version 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings import labels
from difffilter.recordings.arrays import RATE_KEYS, read_arrays
from difffilter.recordings.extras import damage_explained, library
from difffilter.recordings.limits import MAX_VALUES, check_size
from difffilter.recordings.options import Options, option
from difffilter.recordings.recording import Recording
from difffilter.recordings.text import quoted
from difffilter.recordings.timing import rate_of_step

Variables = Iterator[tuple[str, np.ndarray | None]]  # None: of a kind that is not read

_STEP_KEYS = ("dt", "ts", "tinterval", "sample_time", "sampletime")
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_DATENUM = (726_000, 767_000)  # the years 1987 to 2099, in days
_DEEPEST = 8  # structs within structs


def read_mat(content: bytes, options: Options, notes: list[str]) -> Recording:
    with damage_explained("a MAT-file"):
        hdf5 = content.startswith(b"MATLAB 7.3")
        found = dict(_hdf5_variables(content) if hdf5 else _classic_variables(content))
    arrays = {name: np.squeeze(array) for name, array in found.items() if array is not None and array.size}
    series = {name: array for name, array in arrays.items() if array.ndim in (1, 2)}
    if not series:
        raise InputError(
            "It holds no plain vector or matrix of numbers. A table, timetable or timeseries is MATLAB's "
            "own: save its variables as arrays, or write it with writetable or parquetwrite."
        )
    name_of_time = next((name for name, array in series.items() if array.ndim == 1 and _is_time(name)), None)
    length = len(series[name_of_time]) if name_of_time else max(max(array.shape) for array in series.values())

    source: dict[str, Any] = {}
    if name_of_time:
        _refuse_datenum(series[name_of_time], options)
        source[f"time {labels.unit_in_name(name_of_time)}".strip()] = series.pop(name_of_time)
    fitting = [name for name, array in series.items() if length in array.shape]
    for name in fitting:
        source |= _channels(name, series[name] if len(series[name]) == length else series[name].T)
    settings = _rate_setting(arrays)
    used = {name_of_time, *fitting, *settings}
    if others := [quoted(name) for name in found if name not in used]:
        notes.append(
            f"These are not series of {length} numbers, and were left out: {', '.join(others[:10])}."
        )
    rate = {"rate": next(iter(settings.values()))} if settings else {}
    recording = read_arrays(source | rate, options, notes)
    return replace(recording, details={"Format": "MATLAB 7.3" if hdf5 else "MATLAB"})


def _is_time(name: str) -> bool:
    own = name.rpartition(".")[2]
    return own == "tout" or (labels.is_time_name(own) and own not in ("x", "X", "T", "h", "s"))


def _refuse_datenum(time: np.ndarray, options: Options) -> None:
    if _DATENUM[0] < time[0].real < _DATENUM[1] and not options.time_unit and not options.rate:
        raise InputError(f"The time may be a datenum, in days. Give d or s with {option('time_unit')}.")


def _channels(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}.re": array.real, f"{name}.im": array.imag} if np.iscomplexobj(array) else {name: array}


def _rate_setting(arrays: dict[str, np.ndarray]) -> dict[str, float]:
    """The first number that gives the rate, in Hz, under its name."""
    for name, array in arrays.items():
        own = name.rpartition(".")[2].lower()
        if array.ndim == 0 and array.real > 0 and own in (*RATE_KEYS, *_STEP_KEYS):
            value = float(array.real)
            return {name: value if own in RATE_KEYS else rate_of_step(value)}
    return {}


def _classic_variables(content: bytes) -> Variables:
    from scipy.io import loadmat, whosmat

    with warnings.catch_warnings(action="ignore"):
        check_size(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(content))), 1)
        variables = loadmat(io.BytesIO(content))
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _fields(name, value, 0)


def _fields(name: str, value: Any, depth: int) -> Variables:
    """The arrays in a variable, with those of a struct as `name.field`."""
    if type(value) is not np.ndarray or depth > _DEEPEST:  # sparse matrices, functions and objects
        yield name, None
    elif not value.dtype.names:
        yield name, value if value.dtype.kind in "fiubc" else None
    else:
        for field in value.dtype.names:
            items = list(value[field].flat)
            if len(items) == 1:
                yield from _fields(f"{name}.{field}", items[0], depth + 1)
            elif all(np.size(item) == 1 for item in items):  # one struct for each sample
                yield from _fields(f"{name}.{field}", np.array([np.ravel(i)[0] for i in items]), depth + 1)
            else:  # one for each signal
                for number, item in enumerate(items, 1):
                    yield from _fields(f"{name}{number}.{field}", item, depth + 1)


def _hdf5_variables(content: bytes) -> Variables:
    h5py = library("h5py", "h5py", "a MAT-file of version 7.3")
    values = 0

    def members(group: Any, prefix: str, depth: int) -> Variables:
        nonlocal values
        for key in group:
            name = prefix + key
            # Links and outside storage would read other files.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            node = group[key]
            kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
            if isinstance(node, h5py.Group):
                is_struct = "MATLAB_sparse" not in node.attrs and depth < _DEEPEST
                yield from members(node, f"{name}.", depth + 1) if is_struct else [(name, None)]
            elif kind.startswith(_NUMERIC_CLASSES) and _is_plain(node):
                values += node.size
                check_size(min(values, MAX_VALUES + 1), 1)
                array = np.asarray(node[()]).T  # MATLAB stores by columns
                yield name, array["real"] + 1j * array["imag"] if array.dtype.names else array
            else:
                yield name, None

    with h5py.File(io.BytesIO(content), "r") as file:
        yield from members(file, "", 0)


def _is_plain(dataset: Any) -> bool:
    numeric = dataset.dtype.kind in "fiub" or dataset.dtype.names == ("real", "imag")
    return numeric and not (dataset.external or dataset.is_virtual or "MATLAB_empty" in dataset.attrs)
