"""The result of tuning, and its forms as text and as `summary.json`."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from difffilter import Filter
from tuning.evidence.evaluation import Comparison, Evaluation
from tuning.evidence.trust import Value
from tuning.jobs.session import History
from tuning.objective.intervals import Interval

FORMAT, VERSION = "difffilter-summary", 1


@dataclass(frozen=True)
class FrontPoint:
    """A trial that no other beat on both errors in training. The errors here are from the unseen runs."""

    trial: int
    steady: Interval
    transient: Interval
    diverged: int
    values: dict[str, float]


@dataclass(frozen=True, repr=False)
class Tuned:
    """What `tune` returns. Print it for the verdict. Every figure is from runs that tuning never saw."""

    filter: Filter  # with the tuned values
    scenarios: dict[str, Comparison]  # the first is the one that was tuned on
    values: dict[str, Value]
    warnings: list[str]
    history: History
    settings: dict[str, Any]
    units: dict[str, str]  # of "loss", "score" and each quantity
    bound: dict[str, float] | None = None  # the least RMSE of each quantity that any filter can reach
    front: list[FrontPoint] = field(default_factory=list)
    study: Any = None  # the optuna.Study of a search
    folder: Path | None = None

    @property
    def comparison(self) -> Comparison:
        return next(iter(self.scenarios.values()))

    @property
    def baseline(self) -> Evaluation:
        return self.comparison.baseline

    @property
    def tuned(self) -> Evaluation:
        return self.comparison.tuned

    @property
    def change(self) -> Interval:
        """In the loss: tuned less baseline, paired run by run."""
        return self.comparison.loss_change

    @property
    def verdict(self) -> str:
        name, unit = self.settings["loss"], f" {self.units['loss']}".rstrip()
        before, after = self.baseline.loss.value, self.tuned.loss.value
        where = self.settings["tested_on"]
        if all(value.before == value.after for value in self.values.values()):
            return (
                f"Nothing beat the starting values on validation, so they are kept: {name} is "
                f"{before:.4g}{unit} on {where}."
            )
        if self.baseline.diverged != self.tuned.diverged:
            return (
                f"Tuning took the diverged runs from {self.baseline.diverged} to {self.tuned.diverged} on "
                f"{where}. On the others, {name} is now {after:.4g}{unit}."
            )
        did = (
            "lowered"
            if self.change.high < 0
            else "raised"
            if self.change.low > 0
            else "did not clearly change"
        )
        return (
            f"Tuning {did} {name} on {where}: from {before:.4g} to {after:.4g}{unit}. "
            f"The paired change, with its 95 % interval, is {self.change}."
        )

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *(f"Warning: {warning}" for warning in self.warnings)])


def summary_of(result: Tuned, provenance: dict[str, Any]) -> dict[str, Any]:
    names = ("verdict", "warnings", "scenarios", "values", "units", "bound", "front", "history", "settings")
    content = {name: getattr(result, name) for name in names}
    return _as_json({"format": FORMAT, "version": VERSION, **content, **provenance})


def _as_json(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Interval):
        return _as_json(value._asdict())
    if dataclasses.is_dataclass(value):
        return _as_json(vars(value))
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
