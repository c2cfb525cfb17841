"""What the stages of one tuning share: the runs, the journal, and the best point so far."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from difffilter import InputError
from tuning.data.sources import Part
from tuning.jobs.cluster import Pool
from tuning.jobs.journal import Journal
from tuning.jobs.progress import Progress
from tuning.objective.combination import Combination
from tuning.objective.measure_set import failed_and_all
from tuning.objective.problem import Problem, left_out_of_gradient

ERRATIC = 1e4  # the slope in a stride, over the cost; a filter that loses lock is chaotic, and far steeper


@dataclass
class History:
    """The penalised loss after each step or trial, and at each look at the validation runs."""

    training: list[float] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)  # with the steps and trials so far


@dataclass(frozen=True)
class Stage:
    """A journal as one fit of a job sees it. The same question has another answer in each fold."""

    journal: Journal
    name: str

    def recall(self, question: Any, compute: Callable[[], Any]) -> Any:
        return self.journal.recall((self.name, question), compute)


@dataclass
class TuningJob:
    """One fit. `best` begins as the filter's own values, and changes for a point that validates better."""

    problem: Problem
    training: Part
    validation: Part
    seed: int
    journal: Journal | Stage
    pool: Pool
    progress: Progress
    others: Sequence[Problem] = ()  # further scenarios, whose costs are combined with that of `problem`
    combine: str = "mean"
    references: Sequence[np.ndarray] = ()  # the point that sets each scenario's scale; by default the start
    history: History = field(default_factory=History)

    def __post_init__(self) -> None:
        self._combination = self._relative_to_references() if self.others else None
        self.best, self.best_cost = self.problem.space.start, math.inf
        self.challenger, self.challenger_cost = self.best, math.inf  # the best that is not the start
        self.left_out = 0  # the most runs that any one gradient lacked
        self.erratic = False  # whether the gradient at the start says nothing about any step worth taking
        self._steered = False
        self.validate([self.best])

    @property
    def problems(self) -> list[Problem]:
        """One for each scenario that is tuned on."""
        return [self.problem, *self.others]

    def _relative_to_references(self) -> Combination:
        points = self.references or [self.problem.space.start for _ in self.problems]

        def losses() -> list[float]:
            found = []
            for problem, point in zip(self.problems, points, strict=True):
                sums = self.pool.group_sums(problem, problem.training_measures, point[None], self.training)
                found.append(float(problem.training_measures.value(sums.sum(dim=(0, 1)))))
            return found

        measure = self.problem.training_measures.by_name["loss"]
        return Combination(
            self.combine, measure, self.journal.recall(("scales", points, self.training), losses)
        )

    def _combined(self, costs: Any) -> np.ndarray:
        return self._combination.cost(np.stack(costs)) if self._combination else np.asarray(costs[0])

    def check_start(self) -> None:
        """An infinite cost with no diverged run cannot be mended by tuning."""
        if math.isinf(self.best_cost):
            for problem in self.problems:
                problem.check_scorable(self.validation)

    def loss_at(self, cost: float) -> float:
        return float(np.exp(cost)) if self.problem.training_measures.by_name["loss"].relative else float(cost)

    def cost_scale(self) -> float:
        return self.problem.training_measures.by_name["loss"].cost_scale(self.best_cost)

    def record_training(self, costs: Sequence[float]) -> None:
        self.history.training += map(self.loss_at, costs)

    def costs(self, points: np.ndarray, part: Part) -> list[float]:
        """As `Problem.costs`, over all the scenarios and by way of the journal."""
        return self.journal.recall(
            ("costs", points, part), lambda: self._combined([p.costs(points, part) for p in self.problems])
        )

    def trial_costs(self, points: np.ndarray) -> tuple[list[float], list[int]]:
        """On the training runs and the workers: each point's cost, and how many of its runs diverged."""
        totals = [
            self.pool.group_sums(p, p.training_measures, points, self.training).sum(dim=1)
            for p in self.problems
        ]
        costs = [p.training_measures.cost(t).numpy() for p, t in zip(self.problems, totals, strict=True)]
        diverged = [sum(failed_and_all(row)[0] for row in rows) for rows in zip(*totals, strict=True)]
        return self._combined(costs).tolist(), diverged

    def gradients(self, points: np.ndarray, part: Part) -> tuple[list[float], list[list[float]]]:
        """Each point's cost and gradient, over all the scenarios and by way of the journal."""

        def compute() -> tuple[np.ndarray, ...]:
            each = [problem.checked_gradients(points, part) for problem in self.problems]
            costs, slopes, left_out = map(np.stack, zip(*each, strict=True))
            answer = (
                self._combined(costs),
                self._combination.gradient(costs, slopes) if self._combination else slopes[0],
            )
            return (*answer, left_out.max()) if left_out.any() else answer

        costs, gradients, *left_out = self.journal.recall(("gradients", points, part), compute)
        if not self._steered:
            slope = np.abs(gradients[0] * self.problem.space.stride).max()
            self.erratic = slope > ERRATIC * max(self.cost_scale(), abs(costs[0]))
        self._steered |= bool(np.any(gradients))
        if left_out and not self._steered:
            raise InputError(f"Nothing can be tuned. {left_out_of_gradient(left_out[0], part.size)}")
        self.left_out = max([self.left_out, *left_out])
        return costs, gradients

    def validate(self, points: Sequence[np.ndarray]) -> list[float]:
        costs = self.costs(np.stack(points), self.validation)
        for point, cost in zip(points, costs, strict=True):
            if cost < self.best_cost:
                self.best, self.best_cost = point, cost
            if cost < self.challenger_cost and (point != self.problem.space.start).any():
                self.challenger, self.challenger_cost = point, cost
        self.history.validation.append((len(self.history.training), self.loss_at(min(costs))))
        return costs

    def status(self) -> str:
        scoring = self.problem.scoring
        return f"{scoring.name} {self.loss_at(self.best_cost):.4g} {scoring.units['loss']}"


@dataclass(frozen=True)
class Outcome:
    """The values that are returned, and the evidence for the way in which they were found."""

    job: TuningJob  # its best point is returned, and was fitted to its training part
    tested: TuningJob  # its best point was fitted without `test`; with folds, it is the last
    test: Part
    sums: dict[str, Tensor]  # by source: (start and tuned, groups, columns) of the test measures, held out
    refit: str | None  # of a log: "done", "off", or "harm" if the held-out data spoke against it
    warnings: list[str]
    study: Any  # of a search
    front: list[tuple[Any, np.ndarray]]  # each trial of a front as it was measured, with its point
