"""Data frames and series of pandas and Polars. They are known by their type: neither is imported."""

from typing import Any, NamedTuple

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings import labels
from difffilter.recordings.options import SECONDS_PER_UNIT


class Table(NamedTuple):
    """Each array is (rows,): numbers with NaN where one is missing, datetime64, timedelta64, or text."""

    time_index: tuple[str, np.ndarray] | None  # the name and values of a pandas index, if it tells the time
    columns: list[tuple[str, np.ndarray]]


def is_frame(value: Any) -> bool:
    """Whether it is a data frame or a series."""
    return _library(value) is not None


def _library(value: Any) -> str | None:
    for kind in type(value).__mro__:
        if kind.__name__ in ("DataFrame", "Series"):
            library = kind.__module__.partition(".")[0]
            if library in ("pandas", "polars"):
                return library
    return None


def table_of(frame: Any) -> Table:
    if _library(frame) == "polars":
        series = frame.get_columns() if hasattr(frame, "get_columns") else [frame]
        return Table(None, [(one.name, column_values(one)) for one in series])
    named = frame.items() if frame.ndim == 2 else [(frame.name, frame)]
    return Table(_time_index(frame.index), [(_text(name), column_values(one)) for name, one in named])


def values_and_time(frame: Any, what: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers, (rows, channels), and the time: the index, or a column of dates or durations."""
    index, columns = table_of(frame)
    clocks = [values for _, values in columns if values.dtype.kind in "Mm"]
    channels = [(name, values) for name, values in columns if values.dtype.kind not in "Mm"]
    for name, values in channels:
        if values.dtype.kind not in "fiub":
            raise InputError(f"The column {name!r} of {what} does not hold numbers. Leave it out.")
    if not channels:
        raise InputError(f"{what} has no column of numbers.")
    if index is not None:
        name, time = index
        unit = labels.time_unit(labels.unit_in_name(name) or name)
        if time.dtype.kind in "Mm":
            clocks.insert(0, time)
        elif unit or time.dtype.kind == "f":  # whole numbers without a unit may well count rows
            clocks.insert(0, time if unit in (None, "s") else time.astype(float) * SECONDS_PER_UNIT[unit])
    return np.column_stack([values for _, values in channels]), clocks[0] if clocks else None


def column_values(column: Any) -> np.ndarray:
    """Of a series or an index. Times with a zone are given in UTC, so that a change of clocks is no jump."""
    kind = str(column.dtype)
    if _library(column) == "polars":
        if kind == "Time":
            return (column.to_physical().to_numpy()).astype("timedelta64[ns]")
        exact = kind.startswith(("Decimal", "Boolean", "Null"))
        return (column.cast(float) if exact else column).to_numpy()
    if kind.startswith("period"):
        return np.asarray(column.array.to_timestamp())
    if getattr(column.dtype, "kind", "O") in "Mm":
        base = "datetime64" if column.dtype.kind == "M" else "timedelta64"
        return column.to_numpy(dtype=f"{base}[{getattr(column.array, 'unit', 'ns')}]")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    if any(isinstance(cell, str) for cell in column.dropna()[:1]):
        return column.to_numpy(dtype=object, na_value="")
    try:
        return column.to_numpy(dtype=object, na_value=np.nan).astype(float)
    except (TypeError, ValueError):
        return column.to_numpy(dtype=object)


def _time_index(index: Any) -> tuple[str, np.ndarray] | None:
    if index.nlevels > 1 or (type(index).__name__ == "RangeIndex" and index.name is None):
        return None
    name, values = _text(index.name), column_values(index)
    if values.dtype.kind in "Mm" or (
        labels.is_time_name(name) and name != "x" and values.dtype.kind in "fiu"
    ):
        return name, values
    return None


def _text(label: Any) -> str:
    """A column without a name has None or its position for one."""
    if isinstance(label, tuple):
        return " ".join(str(part) for part in label).strip()
    return "" if label is None or isinstance(label, int) else str(label)
