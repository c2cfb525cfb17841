"""The tuning methods, with their settings checked and their defaults filled in."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from difffilter import InputError
from difffilter._lab import unknown_name
from tuning.evidence.tuned import FrontPoint
from tuning.jobs.limits import check_counts
from tuning.jobs.tuning_job import TuningJob
from tuning.methods.gradient_descent import descend, scattered_starts
from tuning.objective.problem import Problem

METHODS = ("gradient", "adam", "optuna", "front")
STEPS = {"gradient": 60, "adam": 150}
TRIALS = {"cmaes": 641, "tpe": 481, "gp": 61}  # the start, and whole batches
FEW_SAMPLES = 100_000  # in training; with so few, further starts cost little
SEVERAL_STARTS = 4
ADAM_SHARE = 4  # Adam draws fresh runs at each step, so a quarter as many will do


@dataclass(frozen=True)
class Method:
    """What does not apply to the method is None."""

    method: str
    sampler: str | None
    trials: int | None
    polish: bool
    steps: int | None
    starts: int | None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)
        if self.sampler is not None and self.sampler not in TRIALS:
            raise unknown_name("sampler", self.sampler, TRIALS)
        check_counts(trials=self.trials, steps=self.steps, starts=self.starts)
        if not self.searches and (self.sampler or self.trials or self.polish):
            raise InputError("sampler, trials and polish belong to a search. Choose the method optuna.")
        if not self.descends and (self.steps or self.starts):
            raise InputError(
                "steps and starts belong to gradient descent. For a search, set trials, or polish."
            )
        if self.method == "front" and (self.polish or self.sampler == "cmaes"):
            raise InputError("A front has two objectives, so it takes the sampler tpe or gp, and no polish.")

    @property
    def searches(self) -> bool:
        return self.method in ("optuna", "front")

    @property
    def descends(self) -> bool:
        return self.polish or not self.searches

    def movable(self, problem: Problem) -> np.ndarray:
        """The coordinates that the method moves."""
        space = problem.space
        if not space.free.any():
            raise InputError(
                "The filter has nothing to tune. Give it a tunable that is not frozen, such as "
                "Q=difffilter.Diagonal([1.0, 1.0])."
            )
        if self.descends and not space.smooth.any():
            raise InputError(
                "No tunable of this filter has a gradient. Use the method optuna, with no polish."
            )
        return space.free if self.searches else space.smooth

    def default_training_runs(self, problem: Problem) -> int:
        runs = problem.system.tuning_runs
        return max(runs // ADAM_SHARE, 8) if self.method == "adam" else runs

    def settings(self, problem: Problem) -> dict[str, Any]:
        labels = zip(problem.space.labels, self.movable(problem), strict=True)
        return {**dataclasses.asdict(self), "tuned": [label for label, moves in labels if moves]}

    def completed(self, training_samples: int) -> "Method":
        chosen: dict[str, Any] = {}
        if self.searches:
            sampler = self.sampler or ("tpe" if self.method == "front" else "cmaes")
            chosen |= {"sampler": sampler, "trials": self.trials or TRIALS[sampler]}
        if self.descends:
            starts = self.starts or (SEVERAL_STARTS if training_samples <= FEW_SAMPLES else 1)
            chosen |= {"steps": self.steps or STEPS.get(self.method, STEPS["gradient"]), "starts": starts}
        return dataclasses.replace(self, **chosen)

    def run(self, job: TuningJob, study_file: Path | None) -> tuple[Any, list[tuple[FrontPoint, np.ndarray]]]:
        """Leaves the best point in the job. Returns the study and the front, if there are any."""
        steps, starts = self.steps or 0, self.starts or 0
        if not self.searches:
            if math.isinf(job.best_cost):  # no gradient leads away from a start that always diverges
                starts = max(starts, SEVERAL_STARTS)
            descend(job, scattered_starts(job, starts), self.method, steps)
            return None, []

        from tuning.methods import pareto_front  # loads Optuna
        from tuning.methods.optuna_search import Search

        assert self.sampler and self.trials
        if self.method == "front":
            measures = pareto_front.front_measures(job.problem)
            search = Search(job, self.sampler, measures, pareto_front.OBJECTIVES)
            if job.problem.space.smooth.any():  # a search alone seldom finds the middle of the front
                descend(job, job.best[None], "gradient", STEPS["gradient"])
            search.run(self.trials, study_file, first=[job.best])
            return search.study, pareto_front.measure_front(job, search, measures, job.validation.size)
        search = Search(job, self.sampler, job.problem.training_measures, ["loss"])
        search.run(self.trials, study_file)
        if self.polish:
            runners_up = [search.point(trial.params) for trial in search.ranked()[1:starts]]
            descend(job, np.stack([job.best, *runners_up]), "gradient", steps)
        return search.study, []
