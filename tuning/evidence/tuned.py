"""The result of tuning, and its forms as text and as `summary.json`."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from difffilter import Filter, InputError
from tuning.data.sources import Part, in_words
from tuning.evidence import trust
from tuning.evidence.advice import Advice, Judge
from tuning.evidence.evaluation import Comparison, Evaluation
from tuning.evidence.innovations import WRONG_SIZE, Innovations
from tuning.evidence.traces import Traces, traces_of
from tuning.evidence.trust import Value
from tuning.evidence.uncertainty import Combination, uncertainty_of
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
class Findings:
    """The fields of `Tuned`. A pickle of 0.1.0 lacks those after `folder`, and gets their defaults."""

    filter: Filter  # with the tuned values
    scenarios: dict[str, Comparison]  # those that were tuned on come first
    values: dict[str, Value]
    warnings: list[str]
    history: History
    settings: dict[str, Any]
    units: dict[str, str]  # of "loss", "score" and each quantity
    bound: dict[str, float] | None = None  # the least RMSE of each quantity that any filter can reach
    front: list[FrontPoint] = field(default_factory=list)
    study: Any = None  # the optuna.Study of a search
    folder: Path | None = None
    combinations: tuple[Combination, ...] = ()  # of values that the data cannot tell apart
    innovations: Innovations | None = None
    _traces: Traces | None = field(default=None, compare=False)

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
    def advice(self) -> Advice:
        """What to do with the filter."""
        return self._judge().advice()

    @property
    def verdict(self) -> str:
        """What tuning changed, how that was tested, and where the result fails."""
        return " ".join(
            [*self._changes_in_words(), *self._fitting_in_words(), *self._judge().far_worse().values()]
        )

    def _judge(self) -> Judge:
        settings, names = self.settings, list(self.scenarios)
        count = len(settings.get("scenarios") or names[:1])
        own, others = (
            {name: self.scenarios[name] for name in some} for some in (names[:count], names[count:])
        )
        refitted = settings.get("refitted") == "done"
        consistent = bool(settings.get("consistent"))
        return Judge(own, others, self.innovations, settings["loss"], self.units, consistent, refitted)

    def _fitting_in_words(self) -> list[str]:
        folds, refit = self.settings.get("folds"), self.settings.get("refitted")
        sentences = (
            [f"Each of the {folds} folds was scored with values tuned on the others."] if folds else []
        )
        if refit:
            sentences.append(REFITS[refit])
        if refit == "harm" and not folds:
            sentences.append("If the parts of the log differ in kind, cross-validate with --folds.")
        return sentences

    def _changes_in_words(self) -> list[str]:
        tuned_on = self._judge().tuned_on
        if len(tuned_on) == 1:
            return [self._change_in_words(self.comparison, self.settings["tested_on"])]
        return [
            self._change_in_words(comparison, f"{comparison.tuned.runs} unseen runs of {in_words(name)}")
            for name, comparison in tuned_on.items()
        ]

    def _change_in_words(self, comparison: Comparison, where: str) -> str:
        name, unit = self.settings["loss"], f" {self.units['loss']}".rstrip()
        baseline, tuned, change = comparison.baseline, comparison.tuned, comparison.loss_change
        before, after = baseline.loss.value, tuned.loss.value
        if not math.isfinite(after):
            cause = "every run diverges" if tuned.diverged == tuned.runs else "no sample counts"
            return f"The tuned filter could not be judged on {where}: {cause}."
        kept = all(value.before == value.after for value in self.values.values())
        if kept or (change == (0, 0, 0) and self.settings.get("refitted") == "done"):
            outcome = ", so they are kept" if kept else ""
            figure = f"{name} is {after:.4g}{unit} on {where}"
            return f"Nothing beat the starting values on validation{outcome}: {figure}."
        if baseline.diverged != tuned.diverged:
            return (
                f"Tuning took the diverged runs from {baseline.diverged} to {tuned.diverged} on "
                f"{where}. On the others, {name} is now {after:.4g}{unit}."
            )
        if not math.isfinite(change.high):
            start = f"from {before:.4g} " if math.isfinite(before) else ""
            return (
                f"Tuning took {name} {start}to {after:.4g}{unit} on {where}. That is too little data to say "
                "whether the change is real."
            )
        did = "lowered" if change.high < 0 else "raised" if change.low > 0 else "did not clearly change"
        return (
            f"Tuning {did} {name} on {where}: from {before:.4g} to {after:.4g}{unit}. "
            f"The paired change, with its 95 % interval, is {change}."
        )

    def _innovations_in_words(self) -> str:
        assert self.innovations
        first, *others = self._judge().tuned_on
        if not others:
            return self.innovations.advice
        caveat = " A compromise between scenarios or options can be the cause." * (
            not self.innovations.passed
        )
        return f"{self.innovations.advice} They were tested on {in_words(first)} alone.{caveat}"

    def __repr__(self) -> str:
        notes = [combination.sentence for combination in self.combinations]
        faults = {f for each in (self.innovations.channels if self.innovations else ()) for f in each.faults}
        if self.tuned.nis and self.tuned.nis.verdict != "consistent":
            faults.discard(WRONG_SIZE)  # a warning says so already
        if self.innovations and faults:
            notes.append(self._innovations_in_words())
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([str(self.advice), self.verdict, *warnings, *(f"Note: {note}" for note in notes)])


def assess(
    job: TuningJob,
    test: Part,
    moved: np.ndarray,
    settings: dict[str, Any],
    *,
    held_out: dict[str, Comparison],
    refit: TuningJob,
) -> Findings:
    """The best point against the start, on unseen runs. `moved` marks the coordinates that were tuned.

    `held_out` has that comparison for each source that was tuned on. The values are those of `refit`, which
    is `job` itself unless a log was fitted again.
    """
    problem = job.problem
    if math.isinf(job.best_cost):
        raise InputError(
            "Every run diverges, with the starting values and with all that were tried. Check the model, x0 "
            "and P0, and look for infinite values in the measurements."
        )
    others, skipped = trust.other_scenarios(refit, problem.system.tuning_runs)
    comparisons = held_out | others
    job.progress("Checking the values", 0, 1, "")
    values, combinations = uncertainty_of(refit, trust.values_of(refit, moved))
    traces, innovations = traces_of(job, test, refit)
    warnings = trust.scenario_warnings(comparisons, problem.scoring.name, settings.get("refitted") == "done")
    found = Findings(
        problem.filter,
        comparisons,
        values,
        trust.setup_warnings(job) + warnings,
        job.history,
        settings,
        problem.scoring.units,
        trust.rmse_bounds(problem),
        combinations=combinations,
        innovations=innovations,
        _traces=traces,
    )
    found.warnings.extend([*found._judge().consistency_warnings(), *trust.bound_warnings(values), *skipped])
    return found


def summary_of(result: Findings, provenance: dict[str, Any]) -> dict[str, Any]:
    names = ["advice", "verdict", "warnings", "scenarios", "values", "combinations", "innovations", "units"]
    content = {name: getattr(result, name) for name in (*names, "bound", "front", "history", "settings")}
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
