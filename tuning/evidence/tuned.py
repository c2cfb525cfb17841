"""The result of tuning, and its forms as text and as `summary.json`."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from difffilter import Filter, InputError
from tuning.data.sources import Part
from tuning.evidence import trust
from tuning.evidence.evaluation import Comparison, Evaluation
from tuning.evidence.trust import Value
from tuning.jobs.tuning_job import History, TuningJob
from tuning.objective.intervals import Interval

FORMAT, VERSION = "difffilter-summary", 1
REFITS = {
    "done": "The values were then refitted on all of the data.",
    "harm": "The values were not refitted on all of the data, because the held-out part shows harm.",
    "off": "The values were not refitted on all of the data.",
}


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
        """In the loss: tuned minus baseline, paired run by run."""
        return self.comparison.loss_change

    @property
    def verdict(self) -> str:
        return " ".join([self._change_in_words(), *self._fitting_in_words()])

    def _fitting_in_words(self) -> list[str]:
        folds, refit = self.settings.get("folds"), self.settings.get("refitted")
        sentences = (
            [f"Each of the {folds} folds was scored with values tuned on the others."] if folds else []
        )
        return sentences + ([REFITS[refit]] if refit else [])

    def _change_in_words(self) -> str:
        name, unit = self.settings["loss"], f" {self.units['loss']}".rstrip()
        before, after = self.baseline.loss.value, self.tuned.loss.value
        where = self.settings["tested_on"]
        if not math.isfinite(after):
            cause = "every run diverges" if self.tuned.diverged == self.tuned.runs else "no sample counts"
            return f"The tuned filter could not be judged on {where}: {cause}."
        if all(value.before == value.after for value in self.values.values()):
            return (
                f"Nothing beat the starting values on validation, so they are kept: {name} is "
                f"{after:.4g}{unit} on {where}."
            )
        if self.change.value == 0 and self.settings.get("refitted") == "done":
            return f"Nothing beat the starting values on validation: {name} is {after:.4g}{unit} on {where}."
        if self.baseline.diverged != self.tuned.diverged:
            return (
                f"Tuning took the diverged runs from {self.baseline.diverged} to {self.tuned.diverged} on "
                f"{where}. On the others, {name} is now {after:.4g}{unit}."
            )
        if not math.isfinite(self.change.high):
            start = f"from {before:.4g} " if math.isfinite(before) else ""
            return (
                f"Tuning took {name} {start}to {after:.4g}{unit} on {where}. That is too little data to say "
                "whether the change is real."
            )
        if self.change.high < 0:
            did = "lowered"
        elif self.change.low > 0:
            did = "raised"
        else:
            did = "did not clearly change"
        return (
            f"Tuning {did} {name} on {where}: from {before:.4g} to {after:.4g}{unit}. "
            f"The paired change, with its 95 % interval, is {self.change}."
        )

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *(f"Warning: {warning}" for warning in self.warnings)])


def assess(
    job: TuningJob,
    test: Part,
    moved: np.ndarray,
    settings: dict[str, Any],
    *,
    held_out: Comparison | None = None,
    refit: TuningJob | None = None,
) -> Tuned:
    """The best point against the start, on unseen runs. `moved` marks the coordinates that were tuned.

    `held_out` is that comparison, if it is known already. The values are those of `refit`, if there is one.
    """
    problem = job.problem
    if math.isinf(job.best_cost):
        raise InputError(
            "Every run diverges, with the starting values and with all that were tried. Check the model, x0 "
            "and P0, and look for infinite values in the measurements."
        )
    job.progress("Testing on unseen runs", 0, 1, "")
    comparisons = {problem.source.name: held_out or trust.compare(job, problem, test.size)}
    others, skipped = trust.other_scenarios(job, problem.system.tuning_runs)
    comparisons |= others
    values = trust.values_of(refit or job, moved)
    warnings = trust.setup_warnings(job) + trust.warnings_about(comparisons, values, problem.scoring.name)
    warnings += skipped
    units, bound = problem.scoring.units, trust.rmse_bounds(problem)
    return Tuned(problem.filter, comparisons, values, warnings, job.history, settings, units, bound)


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
