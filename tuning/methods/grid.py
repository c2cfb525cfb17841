"""The grid of a sweep: its axes, its points in batches that share their runs, and their evaluation."""

import copy
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence, Sized
from numbers import Integral
from typing import Any, NamedTuple

import torch

from difffilter import DifffilterWarning, Filter, InputError, Runs, System
from difffilter._lab import unknown_name
from tuning.data.hardware import Hardware
from tuning.data.models import system_and_filter
from tuning.data.sources import TEST, one_scenario, source_of
from tuning.evidence.evaluation import Evaluation, default_test_runs, evaluation_of
from tuning.jobs.cluster import Pool
from tuning.jobs.journal import Journal
from tuning.jobs.limits import check_limit
from tuning.jobs.progress import Progress
from tuning.objective.losses import LossLike
from tuning.objective.problem import Problem, Task
from tuning.objective.space import Space

POINTS_A_BATCH = 32  # on the host; a device takes as many as fill one launch
SCENARIO = "scenario."  # before a name, it means the scenario's option and not a tunable of that name


class Batch(NamedTuple):
    """Points of one filter that share their runs."""

    filter: str
    problem: Problem
    places: list[int]  # in the grid
    runs: int
    tasks: list[Task]


class Grid:
    """Every combination of the values on one or two axes. The last axis changes fastest."""

    def __init__(self, vary: Mapping[str, Sequence[float]]) -> None:
        self.axes = _checked_axes(vary)
        combinations = itertools.product(*self.axes.values())
        self.points = [dict(zip(self.axes, values, strict=True)) for values in combinations]

    def batches(
        self,
        chosen: Mapping[str, tuple[System, Filter]],
        origin: str | Runs | None,
        options: Mapping[str, Any],
        loss: LossLike,
        runs: int | None,
        seed: int,
        hardware: Hardware,
    ) -> list[Batch]:
        if origin is None:  # a filter may have a default of its own, but all must see the same runs
            leader, _ = next(iter(chosen.values()))
            origin = leader.sweep_scenario or next(iter(leader.scenarios), None)
        of_scenario = _scenario_axes(self.axes, chosen, origin, options)
        of_filter = [axis for axis in self.axes if axis not in of_scenario]
        batches = []
        for name, (system, flt) in chosen.items():
            for varied, places in _by_scenario(self.points, of_scenario):
                source = source_of(system, origin, {**options, **varied}, seed, hardware)
                problem = Problem(system, flt, source, loss)
                if 0 in places:  # once for each filter
                    problem.check_model()
                problem.source = copy.copy(
                    problem.source
                )  # lets go of its runs, as there may be many of these
                part = problem.source.part(TEST, runs or default_test_runs(problem))
                count = max(POINTS_A_BATCH, problem.sizes.lanes // part.size if hardware.memory else 0)
                for first in range(0, len(places), count):
                    some = places[first : first + count]
                    entries = {axis: [self.points[i][axis] for i in some] for axis in of_filter}
                    tasks = problem.tasks(
                        problem.test_measures, problem.space.varied(entries, len(some)), part
                    )
                    batches.append(Batch(name, problem, some, part.size, tasks))
        return batches


def evaluate_batches(
    batches: Sequence[Batch], pool: Pool, journal: Journal, progress: Progress
) -> dict[tuple[str, int], Evaluation]:
    """By the filter's name and the place in the grid. What the journal holds is not computed again."""
    work = [(batch.problem, task) for batch in batches for task in batch.tasks]
    questions = [
        (batch.filter, batch.problem.settings(), task.points, batch.places, task.chunk)
        for batch in batches
        for task in batch.tasks
    ]

    def results() -> Iterator[Any]:
        recalled = journal.recall_all(questions, lambda places: pool.map(work[i] for i in places))
        for done in range(len(work)):
            progress("Sweeping", done, len(work), "")
            yield next(recalled)

    answers, found = results(), {}
    for batch in batches:
        all_sums = batch.problem.gather(batch.tasks, itertools.islice(answers, len(batch.tasks)))
        for place, sums in zip(batch.places, all_sums, strict=True):
            found[batch.filter, place] = evaluation_of(batch.problem.test_measures, sums)
    return found


def _checked_axes(vary: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    if isinstance(vary, Mapping):  # before a range of a billion becomes a list
        check_limit("points", math.prod(len(values) for values in vary.values() if isinstance(values, Sized)))
    try:
        axes = {name: [_plain_number(value) for value in values] for name, values in vary.items()}
    except (TypeError, ValueError, AttributeError):
        raise InputError('Cannot vary that; expected lists of numbers, as in {"q2": [1e-6, 1e-5]}.') from None
    if len(axes) not in (1, 2):
        raise InputError(f"Cannot vary {len(axes)} values at once; expected one or two.")
    for name, values in axes.items():
        if not values or len(set(values)) < len(values) or not all(map(math.isfinite, values)):
            raise InputError(f"Cannot vary {name} over {values}; expected finite numbers, each once.")
    return axes


def _plain_number(value: Any) -> float:
    """Whole numbers stay whole, as a scenario may count with them."""
    value = value.item() if isinstance(value, torch.Tensor) and not value.ndim else value
    return int(value) if isinstance(value, Integral) else float(value)


def chosen_filters(
    system: System, filters: Sequence[str] | Mapping[str, Filter] | None
) -> dict[str, tuple[System, Filter]]:
    if isinstance(filters, Mapping) and filters:
        return {name: system_and_filter(system, flt)[:2] for name, flt in filters.items()}
    choices: Any = [filters] if isinstance(filters, str | Filter) else filters or [None]
    found = [system_and_filter(system, choice) for choice in choices]
    if len({name for _, _, name in found}) < len(found):
        raise InputError("Two of the filters have one name. Give each once, or name them in a dict.")
    return {name: (own, flt) for own, flt, name in found}


def _scenario_axes(
    axes: Mapping[str, Any],
    chosen: Mapping[str, tuple[System, Filter]],
    origin: str | Runs | None,
    fixed: Mapping[str, Any],
) -> list[str]:
    """Those of the axes that are options of the scenario. The others must be entries of a tunable."""
    labels = {name: Space(flt).labels for name, (_, flt) in chosen.items()}
    system = next(iter(chosen.values()))[0]
    options = list(system.scenario_options(one_scenario(system, origin))) if isinstance(origin, str) else []
    tunable, found = dict.fromkeys(label for own in labels.values() for label in own), []
    for axis in axes:
        if axis in tunable:
            for name in (name for name, own in labels.items() if axis not in own):
                warnings.warn(
                    f"{name} has no {axis}, so it is the same along that axis.",
                    DifffilterWarning,
                    stacklevel=4,
                )
        elif axis.removeprefix(SCENARIO) not in options:
            raise unknown_name("value to vary", axis, [*tunable, *options])
        elif axis.removeprefix(SCENARIO) in fixed:
            raise InputError(f"{axis} is both set and varied. Leave one out.")
        else:
            found.append(axis)
    return found


def _by_scenario(grid: list[dict[str, float]], axes: list[str]) -> list[tuple[dict[str, float], list[int]]]:
    """Each combination of the scenario's options, with the places in the grid that have it."""
    places: dict[tuple[float, ...], list[int]] = {}
    for place, values in enumerate(grid):
        places.setdefault(tuple(values[axis] for axis in axes), []).append(place)
    names = [axis.removeprefix(SCENARIO) for axis in axes]
    return [(dict(zip(names, values, strict=True)), some) for values, some in places.items()]
