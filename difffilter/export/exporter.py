"""`export_c`: the checks of what is asked for, and the writing of two files."""

import numbers
from collections.abc import Sequence
from pathlib import Path

import torch

from difffilter._files import atomic_path
from difffilter.errors import InputError, unknown_name
from difffilter.export import c_files
from difffilter.export.tracing import traced
from difffilter.filters.base import Filter
from difffilter.filters.values import held_values
from difffilter.recordings.options import option

PRECISIONS = {"double": torch.float64, "float": torch.float32}


def export_c(
    flt: Filter,
    folder: str | Path,
    *,
    name: str = "filter",
    precision: str = "double",
    keep: Sequence[str] = (),
    measurements: int | None = None,
    inputs: int | None = None,
    variable_dt: bool = False,
) -> tuple[Path, Path]:
    """Write the filter, with today's values, as `name`.h and `name`.c in `folder`, and return those paths.

    `name` also starts every C identifier. `precision` is "double" or "float". `keep` names series to give
    beside the mean, as in calling the filter. `measurements` and `inputs` are the sizes of y and u, for a
    filter that does not know them. With `variable_dt`, the step takes the seconds since the previous sample.
    """
    if not isinstance(flt, Filter):
        raise InputError(f"Cannot export a {type(flt).__name__}; expected a filter, as from difffilter.load.")
    if precision not in PRECISIONS:
        raise unknown_name("precision", precision, PRECISIONS)
    c_files.check_prefix(name)
    paths = Path(folder) / f"{name}.h", Path(folder) / f"{name}.c"
    for path in paths:
        if path.exists() and not c_files.is_ours(path):
            raise InputError(f"{path} exists, and no export wrote it. Choose another folder or name.")
    sizes = _sizes(flt, measurements, inputs)
    _check_values(flt, PRECISIONS[precision])
    code = traced(flt, sizes, PRECISIONS[precision], keep, variable_dt)
    texts = c_files.header(name, code, flt), c_files.source(name, code)
    with atomic_path(paths[0]) as header, atomic_path(paths[1]) as source:
        for path, text in zip((header, source), texts, strict=True):
            path.write_text(text, encoding="ascii", newline="")
    return paths


def _sizes(flt: Filter, measurements: int | None, inputs: int | None) -> dict[str, int]:
    """Of y, and of u if there is one."""
    sizes = {}
    for series, keyword, given, own in (
        ("y", "measurements", measurements, flt.measurement_size),
        ("u", "inputs", inputs, flt.input_size),
    ):
        if given is not None and (not isinstance(given, numbers.Integral) or given < 0):
            raise InputError(f"{option(keyword)} is {given!r}; expected the number of entries in {series}.")
        if None not in (given, own) and given != own:
            raise InputError(f"{option(keyword)} is {given}, but this filter takes {own}. Leave it out.")
        if size := given or own:
            sizes[series] = size
    if "y" not in sizes:
        raise InputError(
            f"This filter does not know the size of y. Give it, as in {option('measurements', 2)}."
        )
    return sizes


def _check_values(flt: Filter, dtype: torch.dtype) -> None:
    for value in held_values(flt):
        if value.per_step:
            raise InputError(
                f"Cannot export: {value.name} is a PerStep, which ends with its table. Pass what changes "
                "with time as an input u, and read it in f, h, Q or R; for dt, use "
                f"{option('variable_dt', python='variable_dt=True')}."
            )
        batch = value.tensor.shape[: value.tensor.ndim - value.axes]
        if batch.numel() != 1:
            raise InputError(
                f"Cannot export: {value.name} is a batch of shape {tuple(batch)}. Give it a single value."
            )
        if value.tensor.is_meta or not value.tensor.to(dtype).isfinite().all():
            raise InputError(f"Cannot export: {value.name} does not hold numbers that are finite in {dtype}.")
