"""A loss that the user writes as a function of one whole run."""

import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from difffilter import DifffilterWarning, Filter, InputError, Runs
from difffilter._lab import check_call
from tuning.objective.measures import Measure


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

    def sums(self, flt: Filter, runs: Runs, spans: Sequence[range], backend: str) -> tuple[Tensor, Tensor]:
        """(..., runs, spans, 2), and each run's status."""
        with warnings.catch_warnings():  # the caller counts the runs that failed
            warnings.filterwarnings("ignore", r"\d+ of \d+ runs", DifffilterWarning)
            result = flt(runs.y, runs.u, backend=backend, keep=self._keep)
        batch = result.status.shape
        out = {name: getattr(result, name).flatten(0, len(batch) - 1) for name in ("mean", *self._keep)}
        data = {
            name: series.expand(*batch, -1, -1).flatten(0, -3)
            for name in ("y", "u", "truth", "transient")
            if (series := getattr(runs, name)) is not None
        }
        values = [
            self._of_each(*({k: v[:, span.start : span.stop] for k, v in d.items()} for d in (out, data)))
            for span in spans
        ]
        value = torch.stack(values, dim=-1).unflatten(0, batch)
        return torch.stack([value, torch.ones_like(value)], dim=-1), result.status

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
