"""Series and timestamps as users hold them: arrays, data frames, and lists with one of those for each run."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import as_tensor, has_values
from difffilter.errors import DifffilterWarning, InputError
from difffilter.filters.lengths import Lengths
from difffilter.recordings.frames import column_values, is_frame, values_and_time


class Series(NamedTuple):
    tensor: Tensor  # (..., time, k), or packed
    lengths: Lengths | None  # where the runs differ in length
    index: Any = None  # the time that data frames carry


class Timestamps(NamedTuple):
    """Seconds in float64. Dates count from an origin nearby, or they would lose their last digits."""

    seconds: Tensor  # (..., time), or packed
    origin: Tensor  # (...,), or one for each packed run


def series_of(value: Any, name: str, size: int | None = None, runs: int | None = None) -> Series:
    """One-dimensional values are one channel, unless `size` says that there are more.

    `runs` is their number, if another argument has shown that a list holds one entry for each run.
    """
    index: Any
    if not _lists_runs(value, size, runs):
        tensor, index = _one_series(value, name, size)
        return Series(tensor, None, index)
    if all(type(item) is np.ndarray for item in value):  # hundreds of short logs: no work for each
        parts, index = value, None
    else:
        read = [_one_series(item, f"{name}[{i}]", size) for i, item in enumerate(value)]
        parts, index = [tensor for tensor, _ in read], [time for _, time in read]
        if any(time is None for time in index):
            index = None
    whole = as_tensor(_joined(parts, name, (1, 2), "(time, channels)"), name)
    tensor, lengths = _as_batch(whole.reshape(len(whole), -1), parts)
    return Series(tensor, lengths, index)


def _one_series(value: Any, name: str, size: int | None) -> tuple[Tensor, np.ndarray | None]:
    index = None
    if is_frame(value):
        value, index = values_and_time(value, name)
        if size is not None and value.shape[1] > size:
            raise InputError(
                f"{name} has {value.shape[1]} columns of numbers; expected {size}. Choose the channels, and "
                "pass a column of seconds as time=."
            )
    tensor = as_tensor(value, name)
    return tensor[:, None] if tensor.ndim == 1 and size in (None, 1) else tensor, index


def _lists_runs(value: Any, size: int | None, runs: int | None) -> bool:
    """Whether it is a list of runs, and not of rows, nor nested lists of numbers that make one array."""
    if not isinstance(value, list | tuple) or not value:
        return False
    try:
        counts = set(map(len, value))
    except TypeError:
        return False
    axes = len(getattr(value[0], "shape", ()))
    if len(counts) > 1 or axes == 2:
        return True
    if axes == 1 and is_frame(value[0]) and values_and_time(value[0], "A series")[1] is not None:
        return True
    return axes < 2 and counts != {size or 1} and ((axes == 1 and size == 1) or runs == len(value))


def _joined(parts: Sequence[Any], name: str, axes: tuple[int, ...], expected: str) -> Any:
    shape = parts[0].shape[1:]
    for i, part in enumerate(parts):
        if part.ndim not in axes or not len(part):
            raise InputError(
                f"{name}[{i}] has shape {tuple(part.shape)}; expected {expected}, with at least one sample."
            )
        if part.shape[1:] != shape and {part.shape[1:], shape} != {(), (1,)}:
            raise InputError(
                f"{name}[{i}] has shape {tuple(part.shape)} and {name}[0] has {tuple(parts[0].shape)}; "
                "expected the same channels in each run."
            )
    if len({part.ndim for part in parts}) > 1:
        parts = [part.reshape(-1) for part in parts]
    return torch.cat(list(parts)) if isinstance(parts[0], Tensor) else np.concatenate(parts)


def _as_batch(whole: Tensor, parts: Sequence[Any]) -> tuple[Tensor, Lengths | None]:
    counts = list(map(len, parts))
    if len(set(counts)) == 1:
        return whole.unflatten(0, (len(counts), -1)), None
    return whole[None], Lengths(counts)


def fitted(name: str, tensor: Tensor, own: Lengths | None, steps: int, lengths: Lengths | None) -> Tensor:
    """A series, (..., time, k), laid out like y, which has `steps` rows and these `lengths`."""
    if own is None and lengths is None:
        if tensor.shape[-2] != steps:
            raise InputError(f"{name} has {tensor.shape[-2]} samples; expected {steps}, one for each step.")
        return tensor
    if own is None and lengths is not None and tensor.shape[-2] == lengths.longest:
        tensor = tensor if tensor.ndim > 2 else tensor[None]
        if tensor.shape[-3] in (1, len(lengths)):
            return lengths.packed(tensor, tensor.ndim - 3)
    if own is None or lengths is None or len(own) != len(lengths):
        found = (
            f"has shape {tuple(tensor.shape)}" if own is None else f"lists {len(own)} runs of unequal length"
        )
        wanted = f"{steps} samples in each" if lengths is None else f"a list of {len(lengths)} runs"
        raise InputError(f"{name} {found}; expected {wanted}, as in y.")
    for run in np.flatnonzero(own.counts != lengths.counts)[:1]:
        raise InputError(
            f"{name}[{run}] has {own.counts[run]} samples; expected {lengths.counts[run]}, as in y."
        )
    return tensor


def warn_if_other_times(name: str, index: Any, y_index: Any) -> None:
    """Rows are paired by position, whereas pandas would align two frames by their time."""
    if index is None or y_index is None:
        return
    own, ys = (times if isinstance(times, list) else [times] for times in (index, y_index))
    for a, b in zip(own, ys, strict=False):
        if a.dtype.kind != b.dtype.kind or a.shape != b.shape or len(a) < 2:
            continue
        if (apart := np.abs(a - b) > np.median(np.abs(np.diff(b))) / 2).any():
            warnings.warn(
                f"The frames {name} and y have different times, first at row {apart.argmax()}, but their "
                f"rows are paired by position. Align them first, as with {name}.reindex(y.index).",
                DifffilterWarning,
                stacklevel=2,
            )
            return


def runs_listed_in(time: Any) -> int | None:
    """The number of runs, if `time` is a list with the timestamps of each."""
    return len(time) if isinstance(time, list | tuple) and time and np.ndim(time[0]) else None


def timestamps_of(time: Any, steps: int, lengths: Lengths | None) -> Timestamps:
    """Checked, and laid out like y. `time` is (..., time), or a list with the timestamps of each run."""
    own = None
    if runs_listed_in(time):
        if all(type(item) is np.ndarray and item.dtype == np.float64 for item in time):
            parts, origin = time, torch.zeros(len(time), dtype=torch.float64, device="cpu")
        else:
            read = [_seconds(item, f"time[{i}]") for i, item in enumerate(time)]
            parts, origin = [one.seconds for one in read], torch.stack([one.origin for one in read])
        seconds, own = _as_batch(as_tensor(_joined(parts, "time", (1, 2), "(time,)"), "time"), parts)
    else:
        seconds, origin = _seconds(time, "time")
    if seconds.ndim > 1 and seconds.shape[-1] == 1 and (steps > 1 or own is not None):
        seconds = seconds[..., 0]  # a column
    seconds = fitted("time", seconds[..., None], own, steps, lengths)[..., 0]
    if has_values(seconds):
        _check_order(seconds.detach(), lengths)
    return Timestamps(seconds, origin.to(seconds.device))


def _seconds(time: Any, name: str) -> Timestamps:
    origin = 0
    if not isinstance(time, Tensor):
        if hasattr(time, "to_numpy") and hasattr(time, "dtype"):  # a series, or an index
            time = column_values(time)
        array = np.asanyarray(time)
        if array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "timestamp"):
            array = np.array([round(1e6 * moment.timestamp()) for moment in array.flat], "datetime64[us]")
        if array.dtype.kind in "Mm":
            whole = array.ravel()[:1].astype(f"{array.dtype.kind}8[s]")
            array, origin = (array - whole) / np.timedelta64(1, "s"), int(whole.view(np.int64).sum())
        time = array
    seconds = as_tensor(time, name)
    if not seconds.ndim:
        raise InputError(f"{name} is one number; expected a timestamp in seconds for each sample.")
    if seconds.dtype != torch.float64 and seconds.shape[-1] > 1 and has_values(seconds):
        span, tick = (
            (seconds.max() - seconds.min()).item(),
            torch.finfo(seconds.dtype).eps * seconds.abs().max(),
        )
        if tick > 0.05 * span / (seconds.shape[-1] - 1):
            raise InputError(
                f"{name} is in {seconds.dtype}, which rounds it by up to {tick:.2g} s: too much for its "
                "steps. Read the timestamps as float64."
            )
    return Timestamps(seconds.double(), torch.tensor(origin, dtype=torch.float64, device="cpu"))


def _check_order(seconds: Tensor, lengths: Lengths | None) -> None:
    def place(found: Tensor, shift: int) -> tuple[str, tuple[int, ...]]:
        *batch, row = found.nonzero()[0].tolist()
        where, row = (*batch, row + shift), row + shift
        if lengths is not None:
            batch, row = [int(lengths.run[row])], int(lengths.sample[row])
        run = f" of run {', '.join(map(str, batch))}" if batch else ""
        return f"row {row}{run}, counted from 0", where

    if not (known := seconds.isfinite()).all():
        raise InputError(f"There is no time at {place(~known, 0)[0]}. Give each row a timestamp.")
    backwards = seconds.diff() < 0
    if lengths is not None:
        backwards[..., lengths.stops[:-1] - 1] = False
    if backwards.any():
        text, (*batch, row) = place(backwards, 1)
        back = seconds[(*batch, row - 1)] - seconds[(*batch, row)]
        raise InputError(
            f"Time runs backwards at {text}, by {back:.6g} s. Sort the rows, or split the log there."
        )
