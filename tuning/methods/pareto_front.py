"""The trade between the steady error and the error just after a jump."""

import functools
import math

import numpy as np

from difffilter import InputError
from tuning.data.sources import TEST
from tuning.evidence.tuned import FrontPoint
from tuning.jobs.tuning_job import TuningJob
from tuning.methods.optuna_search import Search
from tuning.objective.intervals import jackknife
from tuning.objective.measure_set import MeasureSet, failed_and_all
from tuning.objective.measures import Errors, SteadyOrTransient
from tuning.objective.problem import Problem

OBJECTIVES = ("steady", "transient")
MOST_POINTS = 20


def front_measures(problem: Problem) -> MeasureSet:
    if problem.scoring.consistent:
        raise InputError("A front trades two errors alone. Leave out --consistent, or choose another method.")
    errors = problem.scoring.measure()
    if not isinstance(errors, Errors):
        raise InputError("The front trades two errors, so it needs truth and the loss rmse or mae.")
    steady = SteadyOrTransient(errors, transient=False)
    steady.signals(problem.source.example)  # refuses runs without jumps, before any time is spent on them
    return MeasureSet(loss=errors, steady=steady, transient=SteadyOrTransient(errors, transient=True))


def measure_front(
    job: TuningJob, search: Search, measures: MeasureSet, runs: int
) -> list[tuple[FrontPoint, np.ndarray]]:
    """The start, whether or not it is on the front, then the front by steady error, all on unseen runs."""
    best = [trial for trial in search.study.best_trials if trial.number and math.isfinite(sum(trial.values))]
    best.sort(key=lambda trial: trial.values)
    spaced = np.linspace(0, len(best) - 1, min(len(best), MOST_POINTS)).round().astype(int)
    numbers = [0, *(best[index].number for index in spaced)]
    points = np.stack([job.problem.space.start, *(search.point(best[index].params) for index in spaced)])
    job.validate(list(points))
    all_sums = job.pool.group_sums(job.problem, measures, points, job.problem.source.part(TEST, runs))
    front = []
    for number, point, sums in zip(numbers, points, all_sums, strict=True):
        steady, transient = (
            jackknife(functools.partial(measures.value, name=name), sums) for name in OBJECTIVES
        )
        diverged, values = failed_and_all(sums.sum(dim=0))[0], job.problem.space.natural(point)
        front.append((FrontPoint(number, steady, transient, diverged, values), point))
    return front
