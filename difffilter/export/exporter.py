"""`export_c`: from a filter to the engine's job for one run, and from that to two files."""

import numbers
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from difffilter import _trees as pytree
from difffilter._files import atomic_path
from difffilter.engine import Scanned
from difffilter.engine.c_source import CStep
from difffilter.engine.scan import Flattened
from difffilter.errors import CompileError, InputError, unknown_name
from difffilter.export import c_files
from difffilter.filters.base import Filter, chosen_series, step_on
from difffilter.filters.plan import Plan, Sample, State
from difffilter.filters.result import status_of
from difffilter.filters.values import held_values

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
) -> tuple[Path, Path]:
    """Write the filter, with today's values, as `name`.h and `name`.c in `folder`, and return those paths.

    `name` also starts every C identifier. `precision` is "double" or "float". `keep` names series to give
    beside the mean, as in calling the filter. `measurements` and `inputs` are the sizes of y and u, for a
    filter that does not know them.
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
    step, series = _trace(flt, sizes, PRECISIONS[precision], keep)
    texts = c_files.header(name, step, sizes, series, flt), c_files.source(name, step, sizes, series)
    with atomic_path(paths[0]) as header, atomic_path(paths[1]) as source:
        for path, text in zip((header, source), texts, strict=True):
            path.write_text(text, encoding="ascii", newline="")
    return paths


def _sizes(flt: Filter, measurements: int | None, inputs: int | None) -> dict[str, int]:
    """Of y, and of u if there is one."""
    sizes = {}
    for series, option, given, own in (
        ("y", "measurements", measurements, flt.measurement_size),
        ("u", "inputs", inputs, flt.input_size),
    ):
        if given is not None and (not isinstance(given, numbers.Integral) or given < 0):
            raise InputError(f"{option} is {given!r}; expected the number of entries in {series}.")
        if None not in (given, own) and given != own:
            raise InputError(f"{option} is {given}, but this filter takes {own}. Leave it out.")
        if size := given or own:
            sizes[series] = size
    if "y" not in sizes:
        raise InputError("This filter does not know the size of y. Give it, as in measurements=2.")
    return sizes


def _check_values(flt: Filter, dtype: torch.dtype) -> None:
    for value in held_values(flt):
        if value.per_step:
            raise InputError(
                f"Cannot export: {value.name} is a PerStep, which ends with its table. Pass what changes "
                "with time as an input u, and read it in f, h, Q or R."
            )
        batch = value.tensor.shape[: value.tensor.ndim - value.axes]
        if batch.numel() != 1:
            raise InputError(
                f"Cannot export: {value.name} is a batch of shape {tuple(batch)}. Give it a single value."
            )
        if value.tensor.is_meta or not value.tensor.to(dtype).isfinite().all():
            raise InputError(f"Cannot export: {value.name} does not hold numbers that are finite in {dtype}.")


def _trace(
    flt: Filter, sizes: dict[str, int], dtype: torch.dtype, keep: Sequence[str]
) -> tuple[CStep, list[str]]:
    """The step, whose last output is the status, and the names of its other outputs."""
    names: list[str] = []

    def initial_state() -> State:
        with _OneDtype(dtype):
            return flt.initial_state() or {"unused": torch.zeros(())}  # C has no empty struct

    def step(state: State, sample: Sample) -> tuple[State, list[Tensor]]:
        try:
            with _OneDtype(dtype):
                following, outputs = step_on(flt, state, sample)
        except (InputError, TypeError, AttributeError) as error:
            if "u" in sizes or flt.input_size == 0 or not re.search(r"NoneType|\bu\b", str(error)):
                raise
            raise InputError(
                f"If the filter takes inputs, give their number, as in inputs=1. Without them: {error}"
            ) from error
        series = chosen_series(outputs, keep)
        names[:] = series
        status = status_of(Scanned(following, None, diverged=torch.tensor(False)))  # C looks for that itself
        return following or state, [*series.values(), status]

    example = {series: torch.zeros(1, size, dtype=dtype) for series, size in sizes.items()}
    plan = Plan(flt, example, initial_state, dtype=dtype)
    job = Flattened(plan.bound_step(step), plan.constants, plan.state, plan.inputs, plan.batch_axes).job
    try:
        return CStep(job), names
    except CompileError as error:
        raise CompileError(f"{error} Only a step that the fused back end runs can be exported.") from None


class _OneDtype(TorchFunctionMode):
    """Runs a step in `dtype`, whatever the dtype of the networks and other tensors that it closes over.

    A step's thresholds depend on its dtype, so one traced in float64 cannot simply be printed as float.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = pytree.tree_map_only(Tensor, self._converted, (args, kwargs or {}))
        result = func(*args, **kwargs)
        return self._converted(result) if isinstance(result, Tensor) else result

    def _converted(self, tensor: Tensor) -> Tensor:
        if tensor.is_complex():
            return tensor.to("cpu", self._dtype.to_complex())
        return tensor.to("cpu", self._dtype) if tensor.is_floating_point() else tensor
