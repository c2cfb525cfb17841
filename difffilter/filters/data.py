"""`Data`: the series of one call of a filter, checked against that filter."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters import clock
from difffilter.filters.arguments import (
    Series,
    Timestamps,
    fitted,
    runs_listed_in,
    series_of,
    timestamps_of,
    warn_if_other_times,
)
from difffilter.filters.lengths import Lengths, rows_of

if TYPE_CHECKING:
    from difffilter.filters.base import Filter


@dataclasses.dataclass(frozen=True)
class Data:
    series: Mapping[str, Tensor]  # each (..., time, k), or packed if there are `lengths`
    lengths: Lengths | None = None
    time: Timestamps | None = None  # only if the filter follows it; the series then include its steps

    def plus(self, series: Mapping[str, Tensor]) -> "Data":
        """With further series, laid out like these."""
        return dataclasses.replace(self, series={**self.series, **series})

    def timed(self, flt: "Filter", time: Timestamps) -> "Data":
        time = Timestamps(*(part.to(self.series["y"].device) for part in time))
        steps = clock.time_steps(time.seconds, self.lengths)
        if not clock.clocked(flt):
            clock.warn_if_uneven(flt, steps)
            return self
        return Data({**self.series, clock.TIME_STEP: steps}, self.lengths, time)

    def first(self, series: Tensor) -> Tensor:
        """Each run's first row, (..., k)."""
        return (
            series[..., 0, :]
            if self.lengths is None
            else rows_of(series, -2, self.lengths.starts).squeeze(-3)
        )

    def last(self, series: Tensor) -> Tensor:
        if self.lengths is None:
            return series[..., -1, :]
        return rows_of(series, -2, self.lengths.stops - 1).squeeze(-3)

    def ends(self) -> Tensor:
        """A series that is 1 at each run's last sample, and 0 elsewhere."""
        y = self.series["y"]
        marks = y.new_zeros(y.shape[-2], 1)
        marks[slice(-1, None) if self.lengths is None else np.subtract(self.lengths.stops, 1)] = 1
        return marks


def data_of(flt: "Filter", y: Any, u: Any = None, time: Any = None) -> Data:
    """The arguments of a filter's call, as tensors on one device."""
    measured = series_of(y, "y", flt.measurement_size, runs_listed_in(time))
    tensor, lengths = _checked("y", measured, flt.measurement_size, "measurements"), measured.lengths
    if not isinstance(y[0] if isinstance(y, list | tuple) and y else y, Tensor):
        tensor = tensor.to(next((own.device for own in (*flt.parameters(), *flt.buffers())), None))
    steps = tensor.shape[-2]
    data = Data({"y": tensor} | input_series(flt, u, steps, tensor.device, lengths, measured.index), lengths)
    if time is not None:
        return data.timed(flt, timestamps_of(time, steps, lengths))
    if measured.index is not None and (filters := clock.clocked(flt)):
        data = data.timed(flt, timestamps_of(measured.index, steps, lengths))
        clock.warn_if_far(filters, data.series[clock.TIME_STEP])
    return data


def input_series(
    flt: "Filter",
    u: Any,
    steps: int,
    device: torch.device,
    lengths: Lengths | None = None,
    y_index: Any = None,
) -> dict[str, Tensor]:
    if u is None:
        if flt.input_size:
            raise InputError(f"This filter needs inputs: pass u of shape (..., time, {flt.input_size}).")
        return {}
    if flt.input_size == 0:
        raise InputError("u was given, but this filter takes no input. Leave u out, or give the filter B.")
    arrays = isinstance(u, list | tuple) and len(u) != steps  # so not a list of rows
    inputs = series_of(u, "u", flt.input_size, len(u) if arrays else None)
    warn_if_other_times("u", inputs.index, y_index)
    tensor = _checked("u", inputs, flt.input_size, "inputs")
    return {"u": fitted("u", tensor, inputs.lengths, steps, lengths).to(device)}


def _checked(name: str, series: Series, size: int | None, what: str) -> Tensor:
    tensor = series.tensor
    if tensor.ndim >= 2 and size in (None, tensor.shape[-1]):
        return tensor
    if series.lengths is not None:
        raise InputError(f"The runs in {name} have {tensor.shape[-1]} channel(s); expected {size}.")
    hint = f" For a single channel, pass {name}[..., None]." if size in (None, 1) else ""
    raise InputError(f"{name} has shape {tuple(tensor.shape)}; expected (..., time, {size or what}).{hint}")
