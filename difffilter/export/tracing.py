"""From a filter to the scalar programs of its start and its step, for one run."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from difffilter import _trees as pytree
from difffilter._binding import bind
from difffilter.engine import Scanned
from difffilter.engine.c_loops import CLoops, c_step
from difffilter.engine.c_source import CStep
from difffilter.engine.scan import Flattened
from difffilter.errors import CompileError, InputError
from difffilter.filters.base import Filter, chosen_series, step_on
from difffilter.filters.continuing import as_vector
from difffilter.filters.plan import Plan, Sample, State
from difffilter.filters.result import status_of
from difffilter.filters.start import start_functions, starts_from
from difffilter.filters.timed import ELAPSED, SincePrevious
from difffilter.recordings.options import option


class Code(NamedTuple):
    step: CStep | CLoops  # its last output is the status
    start: (
        CStep | CLoops | None
    )  # if x0 is a function; its one output is the first state, as `step` carries it
    sizes: dict[str, int]  # of y, and of u if there is one
    series: list[str]  # the names of the step's other outputs
    variable_dt: bool  # whether the step has a last input, the time since the previous sample


def traced(
    flt: Filter, sizes: dict[str, int], dtype: torch.dtype, keep: Sequence[str], variable_dt: bool
) -> Code:
    timed = SincePrevious(flt, sizes) if variable_dt else None
    names: list[str] = []

    def initial_state() -> State:
        with _OneDtype(dtype):
            return (timed or flt).initial_state() or {"unused": torch.zeros(())}  # C has no empty struct

    def step(state: State, sample: Sample) -> tuple[State, list[Tensor]]:
        try:
            with _OneDtype(dtype):
                following, outputs = timed.step(state, sample) if timed else step_on(flt, state, sample)
        except (InputError, TypeError, AttributeError) as error:
            if "u" in sizes or flt.input_size == 0 or not re.search(r"NoneType|\bu\b", str(error)):
                raise
            hint = option("inputs", "N", python="or give their number, as in inputs=1")
            reason = str(error).partition(" If it takes inputs")[0]
            raise InputError(f"If the filter takes inputs, add {hint}. Without them: {reason}") from error
        series = chosen_series(outputs, keep)
        names[:] = series
        status = status_of(Scanned(following, None, diverged=torch.tensor(False)))  # C looks for that itself
        return following or state, [*series.values(), status]

    def start(_: State, sample: Sample) -> tuple[State, list[Tensor]]:
        with _OneDtype(dtype):
            starts = starts_from(flt, sample["y"], sample.get("u"))
        with bind(starts):
            vector = as_vector(initial_state())
        return {"unused": vector.new_zeros(())}, [
            torch.stack([vector[entry] for entry in each_sample.carried])
        ]

    def program(function: Callable, first: Callable[[], State], sizes: dict[str, int]) -> CStep | CLoops:
        example = {series: torch.zeros(1, size, dtype=dtype) for series, size in sizes.items()}
        plan = _BeforeAnySample(flt, example, first, dtype=dtype)
        return c_step(
            Flattened(plan.bound_step(function), plan.constants, plan.state, plan.inputs, plan.batch_axes).job
        )

    try:
        each_sample = program(step, initial_state, sizes | ({ELAPSED: 1} if timed else {}))
    except CompileError as error:
        raise CompileError(f"{error} Only a step that the fused back end runs can be exported.") from None
    try:
        first = program(start, lambda: {"unused": torch.zeros(())}, sizes) if start_functions(flt) else None
    except (CompileError, InputError) as error:
        raise CompileError(
            f"The function x0 cannot be exported; it is traced as a step is. {error}"
        ) from None
    return Code(each_sample, first, sizes, names, variable_dt)


class _BeforeAnySample(Plan):
    """Its state has zeros for each x0 that is a function."""

    def _starts(self, values: Any) -> dict[Hashable, Tensor]:
        return {key: torch.zeros(function.size) for key, function in start_functions(self._module).items()}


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
