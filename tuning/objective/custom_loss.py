"""A loss that the user writes as a function of one whole run."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from difffilter import DifffilterWarning, Filter, InputError, Runs
from difffilter._lab import check_call, lengths_of, run_over
from tuning.data.spans import Spans
from tuning.objective.measures import Measure
from tuning.objective.unknown_truth import ignoring_nan


class Custom(Measure):
    """The mean over runs of `function(out, run)`. It needs whole series, so they are stored."""

    size = 2

    def __init__(self, function: Callable[[Any, Any], Any], keep: Sequence[str]) -> None:
        check_call("The loss", function, "out", "run")
        self._function, self._keep = function, list(keep)

    def value(self, totals: Tensor) -> Tensor:
        return totals[..., 0] / totals[..., 1]

    def cost_scale(self, cost: float) -> float:
        return abs(cost) or 1.0

    def sums(self, flt: Filter, runs: Runs, spans: Spans, backend: str) -> tuple[Tensor, Tensor]:
        """(..., runs, spans, 2), and each run's status. An empty span counts for nothing."""
        with warnings.catch_warnings():  # the caller counts the runs that failed
            warnings.filterwarnings("ignore", r"\d+ of \d+ runs", DifffilterWarning)
            result = run_over(flt, runs, self._keep, backend)
        batch = result.status.shape
        cut = _Cutter(spans.within(lengths_of(runs)), batch, runs.y.shape[1], runs.y.device)
        out = {name: cut(getattr(result, name)) for name in ("mean", *self._keep)}
        data = {
            name: cut(series.expand(*batch, -1, -1))
            for name in ("y", "u", "truth", "transient")
            if (series := getattr(runs, name)) is not None
        }
        if runs.time is not None:
            data["time"] = cut(runs.time.expand(*batch, -1))
        values = [
            self._of_group(*({name: groups[i] for name, groups in d.items()} for d in (out, data)))
            for i in range(len(out["mean"]))
        ]
        value = torch.cat([result.mean.new_zeros(0), *values])
        return cut.put_back(torch.stack([value, torch.ones_like(value)], dim=-1)), result.status

    def _of_group(self, out: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        mean = out["mean"]
        if mean.requires_grad and not mean.is_meta and any(s.isnan().any() for s in data.values()):
            return ignoring_nan(functools.partial(self._of_each, data=data), out)
        return self._of_each(out, data)

    def _of_each(self, out: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        try:
            return torch.vmap(self._of_one)(out, data)
        except RuntimeError:  # it branches on values or leaves torch; a real fault is raised again below
            rows = [zip(*(series.unbind() for series in d.values()), strict=True) for d in (out, data)]
            return torch.stack(
                [
                    self._of_one(dict(zip(out, a, strict=True)), dict(zip(data, b, strict=True)))
                    for a, b in zip(*rows, strict=True)
                ]
            )

    def _of_one(self, out: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        try:
            value = self._function(SimpleNamespace(**out), SimpleNamespace(**data))
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise InputError("The loss leaves torch, so it has no gradient. Use the method optuna.") from None
        except AttributeError as error:
            if not isinstance(error.obj, SimpleNamespace):
                raise
            raise InputError(
                f"The loss reads {error.name!r}. Its first argument has {', '.join(out)} (ask for more with "
                f"Loss(function, keep=[...])), and its second has {', '.join(data)}."
            ) from None
        value = torch.as_tensor(value, dtype=out["mean"].dtype, device=out["mean"].device)
        if value.numel() != 1:
            raise InputError(f"The loss returns shape {tuple(value.shape)}; expected one number for a run.")
        return value.reshape(())


class _Cutter:
    """Cuts series of shape (*batch, time, ...) into their spans, and stacks the spans of each length."""

    def __init__(self, spans: Spans, batch: torch.Size, steps: int, device: torch.device) -> None:
        self._shape = (*batch, len(spans))
        ends = spans.ends.expand(*self._shape, 2).reshape(-1, 2)
        lengths, order = (ends[:, 1] - ends[:, 0]).sort(stable=True)
        lengths, order = lengths[lengths > 0], order[lengths > 0]
        first = order // len(spans) * steps + ends[order, 0]  # of each span, in the flattened series
        shifts = (first - lengths.cumsum(dim=0) + lengths).repeat_interleave(lengths)
        self._samples, self._order = (shifts + torch.arange(len(shifts))).to(device), order.to(device)
        distinct, counts = lengths.unique_consecutive(return_counts=True)
        self._groups = list(zip(counts.tolist(), distinct.tolist(), strict=True))

    def __call__(self, series: Tensor) -> list[Tensor]:
        """(spans, length, ...) for each length."""
        samples = series.flatten(0, len(self._shape) - 1).index_select(0, self._samples)
        pieces = samples.split([count * length for count, length in self._groups])
        return [piece.unflatten(0, group) for piece, group in zip(pieces, self._groups, strict=True)]

    def put_back(self, rows: Tensor) -> Tensor:
        """From a row for each span that was cut, to (*batch, spans, columns)."""
        placed = rows.new_zeros(math.prod(self._shape), rows.shape[-1]).index_copy(0, self._order, rows)
        return placed.unflatten(0, self._shape)
