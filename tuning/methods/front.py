"""The trade between the steady error and the error just after a jump."""

import functools
import math

import numpy as np

from difffilter import InputError
from tuning.data.sources import TEST
from tuning.evidence.outcome import FrontPoint
from tuning.jobs.session import Session
from tuning.methods.search import Search
from tuning.objective.intervals import jackknife
from tuning.objective.measures import Errors, Phase
from tuning.objective.panel import Panel, failed_and_all
from tuning.objective.problem import Problem

OBJECTIVES = ("steady", "transient")
MOST_POINTS = 20


def front_panel(problem: Problem) -> Panel:
    errors = problem.scoring.measure()
    if not isinstance(errors, Errors):
        raise InputError("The front trades two errors, so it needs truth and the loss rmse or mae.")
    steady = Phase(errors, transient=False)
    steady.signals(problem.source.example)  # refuses runs without jumps, before any time is spent on them
    return Panel(loss=errors, steady=steady, transient=Phase(errors, transient=True))


def measure_front(
    session: Session, search: Search, panel: Panel, runs: int
) -> list[tuple[FrontPoint, np.ndarray]]:
    """The front on unseen runs, quietest first. The start leads, whether or not it is on the front."""
    best = [trial for trial in search.study.best_trials if trial.number and math.isfinite(sum(trial.values))]
    best.sort(key=lambda trial: trial.values)
    spaced = np.linspace(0, len(best) - 1, min(len(best), MOST_POINTS)).round().astype(int)
    numbers = [0, *(best[index].number for index in spaced)]
    points = np.stack([session.problem.space.start, *(search.point(best[index].params) for index in spaced)])
    session.validate(list(points))
    tallies = session.pool.tally(session.problem, panel, points, session.problem.source.part(TEST, runs))
    front = []
    for number, point, sums in zip(numbers, points, tallies, strict=True):
        steady, transient = (
            jackknife(functools.partial(panel.value, name=name), sums) for name in OBJECTIVES
        )
        diverged, values = failed_and_all(sums.sum(dim=0))[0], session.problem.space.natural(point)
        front.append((FrontPoint(number, steady, transient, diverged, values), point))
    return front
