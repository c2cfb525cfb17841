"""Which runs a method is fitted to and judged on: held-out parts or folds, and then all of a log."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import InputError
from difffilter._lab import option, unknown_name
from tuning.data.division import HELD_OUT, into_folds
from tuning.data.sources import TEST, TRAIN, VALIDATION, Logged, Part, in_words
from tuning.evidence.evaluation import default_test_runs
from tuning.jobs.cluster import Pool
from tuning.jobs.journal import Journal
from tuning.jobs.progress import Progress
from tuning.jobs.tuning_job import Outcome, Stage, TuningJob
from tuning.methods.method import SEVERAL_STARTS, Method
from tuning.objective.combination import COMBINATIONS
from tuning.objective.harm import did_harm
from tuning.objective.measure_set import MeasureSet
from tuning.objective.problem import Problem, left_out_of_gradient

MOST_FOLDS = 1000


class Fitting:
    """Fits that are each tested on data they never saw, and for a log perhaps one more on all of it."""

    def __init__(
        self,
        problems: Sequence[Problem],
        method: Method,
        *,
        combine: str,
        runs: int | None,
        test_runs: int | None,
        folds: int | None,
        refit: bool,
        seed: int,
    ) -> None:
        problem, *self._others = problems
        self.moved = method.movable(problem)
        _check_combination(combine, len(problems), method)
        problem.check_model()
        self._whole, self._combine = problem, combine
        self._folds, self._refit, self._seed = folds, bool(refit), seed
        self._logged = isinstance(problem.source, Logged)
        self._counts = {
            TRAIN: runs or method.default_training_runs(problem),
            VALIDATION: runs or problem.system.tuning_runs,
            TEST: test_runs or default_test_runs(problem),
        }
        self._held_out = _held_out(problem, folds)
        self.last = self._held_out[-1]
        self.problems = [self.last, *self._others]
        samples = sum(each.source.samples(self._part(each, TRAIN)) for each in self.problems)
        self.method, self._starts_given = method.completed(samples), method.starts is not None

    def settings(self) -> dict[str, Any]:
        each = [problem.settings() for problem in self.problems]
        return {
            **each[0],
            "options": {name: value for own in each for name, value in own["options"].items()},
            "scenarios": [own["scenario"] for own in each],
            "combine": self._combine if self._others else None,
            **self.method.settings(self.last),
            "runs": self._part(self.last, TRAIN).size,
            "seed": self._seed,
            "folds": self._folds,
            "refit": self._refit,
        }

    def tested_on(self) -> str:
        source = self.last.source
        if self._folds:
            return f"{self._folds} held-out folds of {in_words(source.name)}"
        return source.describe(self._part(self.last, TEST))

    def run(self, journal: Journal, pool: Pool, progress: Progress, study_file: Path | None) -> Outcome:
        def begin(problem: Problem, stage: str, **several: Any) -> TuningJob:
            parts = self._part(problem, TRAIN), self._part(problem, VALIDATION)

            def shown(doing: str, done: int, total: int, remark: str) -> None:
                progress(f"{stage}: {doing}", done, total, remark)

            own = (Stage(journal, stage), pool, shown) if stage else (journal, pool, progress)
            job = TuningJob(problem, *parts, self._seed, *own, **several)
            job.check_start()
            return job

        references = []
        if (
            self._combine == "worst"
        ):  # against the baseline, a scenario on which that is useless would not count
            for problem in self.problems:
                alone = begin(problem, f"`{problem.source.name}` alone")
                self._fit(alone, None)
                references.append(alone.best)
        tested = []
        for number, problem in enumerate(self._held_out, 1):
            stage = f"Fold {number} of {self._folds}" if self._folds else ""
            tested.append(
                begin(problem, stage, others=self._others, combine=self._combine, references=references)
            )
            study, front = self._fit(tested[-1], study_file)
        job = tested[-1]
        refit = self._refit_or_not(tested) if self._logged else None
        if refit == "done":
            job = begin(self._whole, "Refit")
            job.validate([fit.best for fit in tested])
            whole_study, _ = self._fit(job, None if front else study_file)
            study = study if front else whole_study  # a front is measured on held-out data
        progress("Testing on unseen runs", 0, 1, "")
        sums = {self.last.source.name: self._tested_sums(tested, self.last.test_measures)}
        for other in self._others:
            sums[other.source.name] = self._paired(job, job.best, other, other.test_measures)
        worst = max([*tested, job], key=lambda fit: fit.left_out)
        warnings = [left_out_of_gradient(worst.left_out, worst.training.size)] if worst.left_out else []
        return Outcome(job, tested[-1], self._part(self.last, TEST), sums, refit, warnings, study, front)

    def _fit(self, job: TuningJob, study_file: Path | None) -> tuple[Any, list]:
        found = self.method.run(job, study_file)
        if job.erratic and self.method.starts == 1 and not (self._starts_given or self.method.searches):
            dataclasses.replace(self.method, starts=SEVERAL_STARTS).run(job, None)
        return found

    def _refit_or_not(self, tested: list[TuningJob]) -> str:
        if not self._refit or math.isinf(tested[-1].best_cost):
            return "off"
        job, measures = tested[-1], self.last.training_measures
        start, by_validation = job.best, job.best_cost
        kept_start = job.best is not job.challenger and math.isfinite(job.challenger_cost)
        if kept_start and not self._folds:  # on a short log, that choice of validation is often luck
            checking = self._whole.divided(HELD_OUT._replace(test=HELD_OUT.validation))
            if did_harm(measures, self._paired(job, job.challenger, checking, measures)):
                return "harm"
            job.best, job.best_cost = job.challenger, job.challenger_cost
        if not did_harm(measures, self._tested_sums(tested, measures)):
            return "done"
        job.best, job.best_cost = start, by_validation
        return "harm"

    def _tested_sums(self, tested: list[TuningJob], measures: MeasureSet) -> Tensor:
        """(start and tuned, groups, columns), with each fold's groups after those of the one before."""
        sums = torch.cat([self._paired(job, job.best, job.problem, measures) for job in tested], dim=1)
        source = self.last.source
        if isinstance(source, Logged) and source.shares.in_time:  # every fold counted all the runs
            sums[..., -2:] /= len(tested)
        return sums

    def _paired(self, job: TuningJob, point: np.ndarray, problem: Problem, measures: MeasureSet) -> Tensor:
        points = np.stack([problem.space.start, point])
        return job.pool.group_sums(problem, measures, points, self._part(problem, TEST))

    def _part(self, problem: Problem, stream: str) -> Part:
        return problem.source.part(stream, self._counts[stream])


def _check_combination(combine: str, scenarios: int, method: Method) -> None:
    if combine not in COMBINATIONS:
        raise unknown_name("way to combine scenarios", combine, COMBINATIONS)
    if scenarios == 1 and combine != "mean":
        several = option("scenario", "a,b", python='scenario=["a", "b"]')
        raise InputError(
            f"There is only one scenario to take the {combine} of. Name several, as in {several}."
        )
    if scenarios > 1 and method.method == "front":
        raise InputError("A front is searched on one scenario. Name one, or choose another method.")


def _held_out(problem: Problem, folds: int | None) -> list[Problem]:
    """The problem of each fit that is tested."""
    if not isinstance(problem.source, Logged):
        if folds is not None:
            raise InputError(
                f"Folds divide logged data, and a scenario draws fresh runs. Leave out {option('folds')}."
            )
        return [problem]
    if folds is not None and (not isinstance(folds, int | np.integer) or not 2 <= folds <= MOST_FOLDS):
        raise InputError(f"{option('folds')} is {folds!r}; expected a whole number from 2 to {MOST_FOLDS}.")
    problem.check_scorable(problem.source.part(TRAIN, 0))
    problems = [problem.divided(division) for division in (into_folds(folds) if folds else [HELD_OUT])]
    for divided in problems:
        for stream in [TRAIN] if folds else [TRAIN, VALIDATION, TEST]:
            remedy = f"Its {stream} part lacks one. Try {option('folds', 5)}, or give it no weight."
            divided.check_scorable(divided.source.part(stream, 0), remedy)
    return problems
