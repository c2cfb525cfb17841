"""Parquet files, through PyArrow."""

from typing import Any

import numpy as np

from difffilter.recordings import labels
from difffilter.recordings.arrays import read_named_series
from difffilter.recordings.extras import damage_explained, library
from difffilter.recordings.limits import check_length, check_size
from difffilter.recordings.options import Options
from difffilter.recordings.recording import Recording

_UNNAMED_INDEX = "__index_level_"  # pandas' name for one


def read_parquet(content: bytes, options: Options, notes: list[str]) -> Recording:
    arrow, parquet = (library(module, "pyarrow", "Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    with damage_explained("Parquet"):
        file = parquet.ParquetFile(arrow.BufferReader(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        check_length(table.num_rows)
        series = [
            (name, _values(arrow, c)) for name, c in zip(table.column_names, table.columns, strict=True)
        ]
        series = _with_index_first(series, table.schema.pandas_metadata or {})
    return read_named_series(series, "Parquet", options, notes)


def _values(arrow: Any, column: Any) -> np.ndarray:
    """Numbers with NaN where one is missing, datetime64 in UTC, timedelta64, or objects."""
    kinds = arrow.types
    if kinds.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if kinds.is_time(kind):
        column = column.cast(arrow.time64("ns")).cast(arrow.int64()).cast(arrow.duration("ns"))
    elif kinds.is_boolean(kind) or kinds.is_decimal(kind) or kinds.is_null(kind):
        column = column.cast(arrow.float64())
    elif kinds.is_nested(kind):
        return np.full(len(column), None)
    return column.combine_chunks().to_numpy(zero_copy_only=False)


def _with_index_first(series: list[tuple[str, np.ndarray]], pandas: dict) -> list[tuple[str, np.ndarray]]:
    """pandas stores its index last, or only describes it if it is a range. One that is no time is dropped."""
    index, rows = [], len(series[0][1])
    for entry in pandas.get("index_columns", ()):
        if isinstance(entry, str):
            index += [(name, values) for name, values in series if name == entry]
            series = [(name, values) for name, values in series if name != entry]
        elif labels.is_time_name(str(entry["name"] or "")):
            index.append((entry["name"], entry["start"] + entry["step"] * np.arange(rows)))
    kept = [(n, v) for n, v in index if v.dtype.kind in "Mm" or not n.startswith(_UNNAMED_INDEX)]
    return kept + series
