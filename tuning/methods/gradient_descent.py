"""Gradient descent from several starts in one batch, stopped early on validation runs."""

import math

import numpy as np

from tuning.data.sources import TRAIN
from tuning.jobs.tuning_job import TuningJob
from tuning.methods.optimisers import Optimiser, adam, lbfgs

CHECK_EVERY = 5  # steps between validations
PATIENCE = {"gradient": 3, "adam": 8}  # validations without progress, after which a start stops
PROGRESS = 2e-4  # the least fall in cost that counts, relative to the cost's scale
SCATTER = 3.0  # of further starts about the first, in strides
DRAWS_A_START = 8


class _Start:
    """One optimiser. It works on the smooth coordinates alone, in strides."""

    def __init__(self, job: TuningJob, point: np.ndarray, method: str, steps: int) -> None:
        space = job.problem.space
        self._origin, self._moving, self._stride = point, space.smooth, space.stride[space.smooth]
        box = [(end - point)[self._moving] / self._stride for end in (point, space.lower, space.upper)]
        self._optimiser: Optimiser = adam(box[0], box[1], box[2], steps) if method == "adam" else lbfgs(*box)
        self.trial, self.iterate = map(self._point, next(self._optimiser))
        self.running, self.best, self.idle = True, math.inf, 0

    def _point(self, x: np.ndarray) -> np.ndarray:
        point = self._origin.copy()
        point[self._moving] += x * self._stride
        return point

    def tell(self, cost: float, gradient: np.ndarray) -> None:
        try:
            asked = self._optimiser.send((cost, gradient[self._moving] * self._stride))
            self.trial, self.iterate = map(self._point, asked)
        except StopIteration as end:
            self.iterate, self.running = self._point(end.value), False

    def judge(self, cost: float, progress: float, patience: int) -> None:
        self.idle = 0 if cost < self.best - progress else self.idle + 1
        self.best = min(self.best, cost)
        self.running &= self.idle < patience


def descend(job: TuningJob, points: np.ndarray, method: str, steps: int) -> None:
    """Minimise from each of `points`. The job keeps the best point that validation saw."""
    problem = job.problem
    running = [_Start(job, point, method, steps) for point in points]
    for step in range(1, steps + 1):
        part = problem.source.part(TRAIN, job.training.size, draw=step if method == "adam" else 0)
        trials = np.stack([start.trial for start in running])
        costs, gradients = job.gradients(trials, part)
        for start, cost, gradient in zip(running, costs, gradients, strict=True):
            start.tell(cost, np.array(gradient))
        job.record_training([min(costs)])
        validating = step % CHECK_EVERY == 0 or step == steps
        due = [start for start in running if validating or not start.running]
        if due:
            for start, cost in zip(due, job.validate([start.iterate for start in due]), strict=True):
                start.judge(cost, PROGRESS * job.cost_scale(), PATIENCE[method])
        job.progress("Gradient descent", step, steps, job.status())
        running = [start for start in running if start.running]
        if not running:
            break


def scattered_starts(job: TuningJob, count: int) -> np.ndarray:
    """The filter's own values, then the best of many random points about them."""
    space = job.problem.space
    if count == 1:
        return space.start[None]
    noise = np.random.default_rng(job.seed).normal(size=(DRAWS_A_START * (count - 1), len(space.start)))
    drawn = (space.start + SCATTER * space.stride * space.smooth * noise).clip(space.lower, space.upper)
    costs = job.costs(drawn, job.training)
    return np.concatenate([space.start[None], drawn[np.argsort(costs, kind="stable")[: count - 1]]])
