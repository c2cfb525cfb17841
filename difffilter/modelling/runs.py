"""`Runs`: measurements, inputs and truth for a batch of realizations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.arguments import fitted, runs_listed_in, series_of, timestamps_of, warn_if_other_times
from difffilter.filters.lengths import Lengths

# The fields that run through time, each with what stands after a run's end.
_PADDING = {"y": torch.nan, "u": torch.nan, "truth": torch.nan, "transient": 0.0, "time": torch.nan}


@dataclass(frozen=True)
class Runs:
    """A batch of realizations. Each series is (runs, time, k); a first axis of 1 is shared by all runs.

    A series of shape (time, k) is one run, and one of shape (time,) has one channel. NaN is a missing
    measurement in `y`, and unknown in `truth`. Each may be a data frame, or a list with an entry for each
    run. Runs of unequal length are held padded with NaN, which no filter sees, and `lengths` says where each
    ends.
    """

    y: Tensor
    u: Tensor | None = None
    truth: Tensor | None = None  # the filter's first k states
    error_scale: Tensor | None = None  # like truth, but one sample long: scores divide errors by it
    transient: Tensor | None = None  # k = 1: one in the samples just after a jump, and zero elsewhere
    time: Tensor | None = (
        None  # (runs or 1, time), seconds in float64; by default the time index of a frame y
    )
    lengths: Tensor | None = None  # (runs,), the samples in each run; None if they are all equal

    def __post_init__(self) -> None:
        time: Any = self.time
        y, lengths, index = series_of(self.y, "y", runs=runs_listed_in(time))
        if not y.numel():
            raise InputError(f"y has shape {tuple(y.shape)}; expected at least one run and sample.")
        y = _with_runs_axis("y", y)
        if self.lengths is not None and lengths is None:
            lengths = _checked_lengths(self.lengths, y)
            y = lengths.packed(y, 0)
        runs, steps = len(lengths or y), y.shape[1]
        fields = {"y": y}
        for name in ("u", "truth", "transient", "error_scale"):
            if (value := getattr(self, name)) is None:
                continue
            tensor, own, own_index = series_of(value, name, runs=runs if runs != steps else None)
            warn_if_other_times(name, own_index, index)
            tensor = _with_runs_axis(name, tensor)
            samples = 1 if name == "error_scale" else steps
            if name != "error_scale" and (own or lengths):
                tensor = fitted(name, tensor, own, steps, lengths)
            if len(tensor) not in (1, runs) or tensor.shape[1] != samples:
                raise InputError(
                    f"{name} has shape {tuple(tensor.shape)}; expected ({runs} or 1, {samples}, k)."
                )
            fields[name] = tensor
        if (time := index if time is None else time) is not None:
            seconds = torch.atleast_2d(timestamps_of(time, steps, lengths).seconds)
            if seconds.ndim > 2 or len(seconds) not in (1, runs):
                raise InputError(f"time has shape {tuple(seconds.shape)}; expected ({runs} or 1, {steps}).")
            fields["time"] = seconds.to(y.device)
        if lengths is not None:
            fields |= {
                name: lengths.padded(fields[name], 0, _PADDING[name]) for name in fields.keys() & _PADDING
            }
            fields["lengths"] = torch.from_numpy(lengths.counts)
        vars(self).update(vars(_assembled(fields)))

    def _tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, runs: slice | Sequence[int] | Tensor) -> "Runs":
        """The runs in a slice, or with these numbers, padded no further than the longest of them."""
        if not isinstance(runs, slice):
            runs = torch.atleast_1d(torch.as_tensor(runs, device="cpu"))
        fields = {name: t if len(t) < len(self) else t[runs] for name, t in self._tensors().items()}
        if not len(fields["y"]):
            raise InputError(f"y has shape {tuple(fields['y'].shape)}; expected at least one run and sample.")
        return _assembled(fields)

    def to(self, *args: Any, **kwargs: Any) -> "Runs":
        """As `Tensor.to`. The time stays in float64."""
        fields = self._tensors()
        fields |= {name: fields[name].to(*args, **kwargs) for name in fields.keys() - {"time", "lengths"}}
        if self.time is not None:
            fields["time"] = self.time.to(fields["y"].device)
        return _assembled(fields)


def _with_runs_axis(name: str, tensor: Tensor) -> Tensor:
    if tensor.ndim not in (2, 3):
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; expected (runs, time, channels), (time, channels) for "
            "one run, or a list of runs."
        )
    return tensor if tensor.ndim == 3 else tensor[None]


def _checked_lengths(given: Any, y: Tensor) -> Lengths:
    counts = np.asarray(given)
    if (
        counts.shape != y.shape[:1]
        or counts.dtype.kind not in "iu"
        or counts.min() < 1
        or counts.max() != y.shape[1]
    ):
        raise InputError(
            f"lengths must hold a whole number for each of the {len(y)} runs, from 1 up to the longest, "
            f"{y.shape[1]}."
        )
    return Lengths(counts)


def _assembled(fields: dict[str, Tensor]) -> Runs:
    """From tensors that are known to fit, cut to the longest run."""
    if "lengths" in fields:
        longest = int(fields["lengths"].max())
        fields = {name: t[:, :longest] if name in _PADDING else t for name, t in fields.items()}
        if int(fields["lengths"].min()) == longest:
            del fields["lengths"]
    runs = object.__new__(Runs)
    vars(runs).update({name: fields.get(name) for name in Runs.__dataclass_fields__})
    return runs


def lengths_of(runs: Runs) -> Tensor:
    """The samples in each run, (runs,), on the CPU."""
    return torch.full((len(runs),), runs.y.shape[1], device="cpu") if runs.lengths is None else runs.lengths


def first_samples(runs: Runs, stop: int | Tensor) -> Runs:
    """Each run up to sample `stop`, which is 1 or more: one number, or one for each run."""
    lengths, fields = lengths_of(runs).minimum(torch.as_tensor(stop, device="cpu")), runs._tensors()
    if not isinstance(stop, int):
        inside = (torch.arange(runs.y.shape[1], device="cpu") < lengths[:, None]).to(runs.y.device)
        for name in fields.keys() & _PADDING:
            fields[name] = fields[name].where(inside if name == "time" else inside[..., None], _PADDING[name])
    return _assembled(fields | {"lengths": lengths})


def concatenate(blocks: Sequence[Runs]) -> Runs:
    """The blocks as one batch. What every run of every block shares stays shared.

    They may differ in length, and some may have no truth.
    """
    if len(blocks) == 1:
        return blocks[0]
    longest = max(block.y.shape[1] for block in blocks)

    def join(name: str) -> Tensor:
        parts = _field_of_each(blocks, name)
        if name != "y" and all(len(part) == 1 and torch.equal(part, parts[0]) for part in parts):
            return parts[0]
        parts = [part.expand(len(block), *part.shape[1:]) for part, block in zip(parts, blocks, strict=True)]
        return torch.cat(
            [_lengthened(part, longest, _PADDING[name]) if name in _PADDING else part for part in parts]
        )

    names = {name for block in blocks for name in block._tensors()} - {"lengths"}
    return _assembled(
        {name: join(name) for name in names} | {"lengths": torch.cat(list(map(lengths_of, blocks)))}
    )


def _field_of_each(blocks: Sequence[Runs], name: str) -> list[Tensor]:
    parts = [getattr(block, name) for block in blocks]
    number, model = next((i, part) for i, part in enumerate(parts) if part is not None)
    for i, (block, part) in enumerate(zip(blocks, parts, strict=True)):
        if part is None and name in ("truth", "transient"):
            parts[i] = model.new_full((1, block.y.shape[1], model.shape[-1]), _PADDING[name])
        elif part is None:
            raise InputError(
                f"Runs number {number} have {name}, and number {i} do not. Give it to all or none."
            )
        elif part.shape[2:] != model.shape[2:]:
            raise InputError(
                f"{name} has {model.shape[-1]} channel(s) in Runs number {number}, and {part.shape[-1]} in "
                f"number {i}; expected the same in each."
            )
    return parts


def _lengthened(series: Tensor, steps: int, filler: float) -> Tensor:
    if series.shape[1] == steps:
        return series
    return torch.cat(
        [series, series.new_full((len(series), steps - series.shape[1], *series.shape[2:]), filler)], 1
    )
