"""What the stages of one tuning share: the runs, the journal, and the best point so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tuning.data.sources import Part
from tuning.jobs.cluster import Pool
from tuning.jobs.journal import Journal
from tuning.jobs.progress import Progress
from tuning.objective.measure_set import failed_and_all
from tuning.objective.problem import Problem, nothing_to_score


@dataclass
class History:
    """The penalised loss after each step or trial, and at each look at the validation runs."""

    training: list[float] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)  # with the steps and trials so far


@dataclass
class TuningJob:
    """`best` begins as the filter's own values, and changes only for a point that validates better."""

    problem: Problem
    training: Part
    validation: Part
    seed: int
    journal: Journal
    pool: Pool
    progress: Progress
    history: History = field(default_factory=History)

    def __post_init__(self) -> None:
        self.best, self.best_cost = self.problem.space.start, math.inf
        self.validate([self.best])

    def check_start(self) -> None:
        """An infinite cost with no diverged run cannot be mended by tuning."""
        if math.isinf(self.best_cost):
            problem = self.problem
            sums = problem.group_sums(problem.training_measures, problem.space.start[None], self.validation)
            diverged, _ = failed_and_all(sums.sum(dim=(0, 1)))
            if not diverged:
                raise nothing_to_score()

    def loss_at(self, cost: float) -> float:
        return float(np.exp(cost)) if self.problem.training_measures.by_name["loss"].relative else float(cost)

    def cost_scale(self) -> float:
        return self.problem.training_measures.by_name["loss"].cost_scale(self.best_cost)

    def record_training(self, costs: Sequence[float]) -> None:
        self.history.training += map(self.loss_at, costs)

    def costs(self, points: np.ndarray, part: Part) -> list[float]:
        """As `Problem.costs`, by way of the journal."""
        return self.journal.recall(("costs", points, part), lambda: self.problem.costs(points, part))

    def gradients(self, points: np.ndarray, part: Part) -> tuple[list[float], list[list[float]]]:
        """As `Problem.gradients`, by way of the journal."""
        return self.journal.recall(("gradients", points, part), lambda: self.problem.gradients(points, part))

    def validate(self, points: Sequence[np.ndarray]) -> list[float]:
        costs = self.costs(np.stack(points), self.validation)
        for point, cost in zip(points, costs, strict=True):
            if cost < self.best_cost:
                self.best, self.best_cost = point, cost
        self.history.validation.append((len(self.history.training), self.loss_at(min(costs))))
        return costs

    def status(self) -> str:
        scoring = self.problem.scoring
        return f"{scoring.name} {self.loss_at(self.best_cost):.4g} {scoring.units['loss']}"
