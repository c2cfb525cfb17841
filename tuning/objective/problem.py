"""A filter, its runs and its loss: sums and gradients for a batch of points, a chunk of runs at a time."""

import copy
import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter import Filter, InputError, Runs, System
from difffilter._lab import require_agreement
from tuning.data.division import Division
from tuning.data.hardware import Converted
from tuning.data.ranges import Range
from tuning.data.sources import TEST, Logged, Part, Source
from tuning.data.spans import Spans
from tuning.objective.losses import LossLike, Scoring
from tuning.objective.measure_set import MeasureSet, failed_and_all
from tuning.objective.sizes import Sizes, numbers_a_sample, sizes_for
from tuning.objective.space import Space

CHUNK_SAMPLES = 1_300_000  # runs times samples that are in the host's memory at once
LANES = 32_768  # candidates times runs in one pass of the engine
GROUPS = 100  # of consecutive runs, whose sums are kept apart to give intervals


class Task(NamedTuple):
    """The sums of `points` on one chunk of `part`."""

    measures: MeasureSet
    points: np.ndarray
    part: Part
    chunk: Part


class Problem:
    def __init__(
        self,
        system: System,
        flt: Filter,
        source: Source,
        loss: LossLike,
        freeze: Collection[str] = (),
    ) -> None:
        self.system, self.filter, self.hardware = system, flt, source.hardware
        self._converted = Converted(flt, source.hardware)
        self.space = Space(flt, freeze)
        self.scoring = Scoring(loss, system, flt, source.example)
        self.steps = source.example.y.shape[1]
        self.window = self.scoring.window(self.steps)
        self.source = source.scored(self.window, by_truth=self.scoring.kind not in ("nll", "nis"))
        self.training_measures = self.scoring.training_measures()
        self.test_measures = MeasureSet(loss=self.scoring.measure(), **self.scoring.checks())
        memory = self.hardware.memory
        self._own_sizes = sizes_for(memory, flt, source.example) if memory else None

    @property
    def sizes(self) -> Sizes:
        return self._own_sizes or Sizes(CHUNK_SAMPLES, LANES, CHUNK_SAMPLES)

    def tasks(self, measures: MeasureSet, points: np.ndarray, part: Part) -> list[Task]:
        samples = self.sizes.stored if measures.stores_series else self.sizes.samples
        length = math.ceil(self.source.samples(part) / part.size)
        return [Task(measures, points, part, chunk) for chunk in part.chunks(samples // length)]

    def runs_of(self, task: Task) -> tuple[Runs, Spans]:
        """The chunk's runs, up to the last sample that counts, and the spans that count."""
        return self.source.to_score(task.chunk, keep=task.part.stream != TEST and task.part.first == 0)

    @contextmanager
    def at(self, points: Tensor, task: Task) -> Iterator[tuple[Runs, Spans]]:
        """The chunk's runs and spans. Meanwhile the filter has the values of `points`, and of those runs."""
        chunk = self.runs_of(task)  # first, as a simulator may use the same tunables
        with self._values(points, task.chunk):
            yield chunk

    @contextmanager
    def _values(self, points: Tensor, chunk: Part) -> Iterator[None]:
        with self._converted.standing_in(), self.space.at(points), self.source.values_for(chunk):
            yield

    def _sums(self, task: Task, points: Tensor) -> Iterator[Tensor]:
        """(some points, runs, spans, columns) for each pass. `points` is (points, 1 or runs, coordinates)."""
        runs, spans = self.runs_of(task)
        lanes = self.sizes.stored // runs.y.shape[1] if task.measures.stores_series else self.sizes.lanes
        for some in points.split(max(lanes // len(runs), 1)):
            with self._values(some, task.chunk):
                sums = task.measures.sums(self.filter, runs, spans)
            yield sums.expand(len(some), -1, -1, -1).cpu().double()

    def _groups(self, task: Task) -> Tensor:
        """The group of each run in the chunk. It does not depend on how the runs are cut into chunks."""
        index = torch.arange(task.chunk.size) + task.chunk.first - task.part.first
        return index * min(GROUPS, task.part.size) // task.part.size

    def run(self, task: Task) -> np.ndarray:
        """The sums of the groups that the chunk touches, (points, groups, spans, columns)."""
        groups = self._groups(task)
        groups = groups - groups[0]
        with torch.no_grad():
            pieces = [
                sums.new_zeros(len(sums), int(groups[-1]) + 1, *sums.shape[2:]).index_add_(1, groups, sums)
                for sums in self._sums(task, torch.tensor(task.points)[:, None])
            ]
        return torch.cat(pieces).numpy()

    def gather(self, tasks: list[Task], results: Iterable[Any]) -> Tensor:
        """The results of one call of `tasks` as (points, groups, columns)."""
        _, points, part, _ = tasks[0]
        pieces = [torch.tensor(result, dtype=torch.float64) for result in results]
        sums = pieces[0].new_zeros(len(points), min(GROUPS, part.size), *pieces[0].shape[2:])
        for task, piece in zip(tasks, pieces, strict=True):
            first = int(self._groups(task)[0])
            sums[:, first : first + piece.shape[1]] += piece
        return sums.flatten(1, 2)

    def group_sums(self, measures: MeasureSet, points: np.ndarray, part: Part) -> Tensor:
        tasks = self.tasks(measures, points, part)
        return self.gather(tasks, map(self.run, tasks))

    def costs(self, points: np.ndarray, part: Part) -> np.ndarray:
        return self.training_measures.cost(
            self.group_sums(self.training_measures, points, part).sum(dim=1)
        ).numpy()

    def checked_gradients(self, points: np.ndarray, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's cost, its gradient, and how many runs that leaves out.

        The shapes are (points,), (points, coordinates) and (points,). A run is left out if its loss is finite
        and its slope is not.
        """
        measures, tasks = self.training_measures, self.tasks(self.training_measures, points, part)
        # The cost is not linear in the sums, so with several chunks a first pass finds the totals.
        known = self.group_sums(measures, points, part).sum(dim=1) if len(tasks) > 1 else None
        gradient, left_out = np.zeros_like(points), np.zeros(len(points), dtype=int)
        for task in tasks:
            costs, slopes, diverged = self._chunk_gradient(task, known, copies=1)
            if not np.isfinite(slopes).all():  # again, with a copy of the point for each run
                costs, slopes, diverged = self._chunk_gradient(task, known, copies=task.chunk.size)
            finite = np.isfinite(slopes).all(axis=-1)
            gradient += np.where(finite[..., None], slopes, 0).sum(axis=1)
            left_out += (~finite & ~diverged & np.isfinite(costs)[:, None]).sum(axis=1)
        return costs, gradient, left_out

    def _chunk_gradient(self, task: Task, known: Tensor | None, copies: int) -> list[np.ndarray]:
        """The costs, their slopes, (points, copies, coordinates), and which runs diverged, (points, runs)."""
        with torch.enable_grad():
            points = torch.tensor(task.points)[:, None].repeat(1, copies, 1).requires_grad_()
            of_runs = torch.cat([sums.sum(dim=2) for sums in self._sums(task, points)])
            totals = of_runs.sum(dim=1)
            costs = task.measures.cost(totals if known is None else known + (totals - totals.detach()))
            if not costs.requires_grad:
                raise InputError("The loss has no gradient in any tunable. Use the method optuna.")
            (slopes,) = torch.autograd.grad(costs.sum(), points, materialize_grads=True)
        return [tensor.detach().numpy() for tensor in (costs, slopes, of_runs[..., -2] > 0)]

    def check_model(self) -> None:
        """A user's own step must give the numbers of plain torch on the back end that tunes it."""
        first = self.source.part(TEST, 1)._replace(size=1)
        runs = self.source.runs(first)
        with self._values(torch.tensor(self.space.start), first):
            require_agreement(self.filter, runs.y, runs.u)

    def check_scorable(self, part: Part, remedy: str | None = None) -> None:
        measures = self.training_measures
        totals = self.group_sums(measures, self.space.start[None], part).sum(dim=(0, 1))
        if not measures.value(totals).isfinite() and not failed_and_all(totals)[0]:
            raise nothing_to_score(remedy)

    def settings(self) -> dict[str, Any]:
        return {
            "system": self.system.name,
            "plant": dict(self.system.options),
            "scenario": self.source.name,
            "options": {k: str(v) if isinstance(v, Range) else v for k, v in self.source.options.items()},
            "metric": self.scoring.metric,
            **self.scoring.settings(),
            **self.hardware.settings(),
        }

    def on(self, source: Source) -> "Problem":
        """The same filter and loss on other runs."""
        scoring = self.scoring
        return Problem(self.system, self.filter, source, dataclasses.replace(scoring.loss, kind=scoring.kind))

    def in_chunks_of(self, numbers: int) -> "Problem":
        """With about so many numbers of the runs on the host at once. A journal needs the usual chunks."""
        problem = copy.copy(self)
        if not self.hardware.memory:
            problem._own_sizes = self.sizes._replace(samples=numbers // numbers_a_sample(self.source.example))
        return problem

    def divided(self, division: Division) -> "Problem":
        """The same log, with other parts held out."""
        assert isinstance(self.source, Logged)
        problem = copy.copy(self)
        problem.source = self.source.divided(division)
        problem.source.shares.check()
        return problem


def left_out_of_gradient(count: int, runs: int) -> str:
    return (
        f"The gradient was not finite in {count} of {runs} runs whose loss was, so those runs did not steer "
        "the descent. The loss or the model has no finite slope there: look for a root, norm, logarithm or "
        "angle of zero, for an overflow, or for NaN in a branch of torch.where. The method optuna needs no "
        "gradient."
    )


def nothing_to_score(remedy: str | None = None) -> InputError:
    if remedy:
        return InputError(f"The loss needs the truth of each quantity in every part of the log. {remedy}")
    return InputError(
        "No sample can be scored: within the window, the truth or the measurements that the loss needs are "
        "all NaN. Choose another window or loss."
    )
