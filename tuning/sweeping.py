"""`sweep`: filters measured over a grid of one or two values, with the same noise at every point."""

import copy
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import torch

from difffilter import DifffilterWarning, Filter, InputError, Runs, System
from difffilter.errors import unknown_name
from tuning.data.models import SystemLike, find_system, system_and_filter
from tuning.data.sources import TEST, scenario_or_data, source_of
from tuning.evidence.evaluation import Evaluation, default_test_runs, evaluation_of
from tuning.evidence.swept import Point, Swept, write_sweep
from tuning.jobs.cluster import open_pool
from tuning.jobs.folder import SWEEP_FILES, Folder
from tuning.jobs.progress import progress_bar
from tuning.objective.losses import LossLike
from tuning.objective.problem import Problem, Task, check_counts, checked_device
from tuning.objective.space import Space

POINTS_A_PASS = 32
SCENARIO = "scenario."  # before a name, it means the scenario's option and not a tunable of that name


class _Pass(NamedTuple):
    """Points of one filter that share their runs."""

    filter: str
    problem: Problem
    places: list[int]  # in the grid
    tasks: list[Task]


def sweep(
    system: SystemLike,
    vary: Mapping[str, Sequence[float]],
    *,
    filters: Sequence[str] | Mapping[str, Filter] | None = None,
    scenario: str | None = None,
    options: Mapping[str, Any] | None = None,
    data: Runs | None = None,
    loss: LossLike = None,
    runs: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> Swept:
    """Evaluate filters at every combination of the values in `vary`, which has one or two entries.

    A name in `vary` is an entry of a tunable, such as "q2" or "Q[0,0]", or an option of the scenario.
    `filters` are names, or filters by the name to show. `out` is a folder for results.csv and sweep.png.
    The other arguments are those of `tune`.
    """
    check_counts(runs=runs, seed=seed, workers=workers)
    axes, folder = _checked_axes(vary), Folder(out, SWEEP_FILES, resume, overwrite)
    system = find_system(system)
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    chosen = _chosen_filters(system, filters)
    origin, place = scenario_or_data(scenario, data), checked_device(device)
    if origin is None:  # a filter may have a default of its own, but all must see the same runs
        leader, _ = next(iter(chosen.values()))
        origin = leader.sweep_scenario or next(iter(leader.scenarios), None)
    of_scenario = _scenario_axes(axes, chosen, origin, options or {})
    passes: list[_Pass] = []
    for name, (own, flt) in chosen.items():
        for varied, places in _by_scenario(grid, of_scenario):
            problem = Problem(
                own, flt, source_of(own, origin, {**(options or {}), **varied}, seed, place), loss
            )
            problem.source = copy.copy(problem.source)  # lets go of its runs, as there may be many of these
            part = problem.source.part(TEST, runs or default_test_runs(problem))
            for some in (places[i : i + POINTS_A_PASS] for i in range(0, len(places), POINTS_A_PASS)):
                entries = {axis: [grid[i][axis] for i in some] for axis in axes if axis not in of_scenario}
                points = problem.space.varied(entries, len(some))
                passes.append(_Pass(name, problem, some, problem.tasks(problem.assessing, points, part)))

    first, problems = passes[0].problem, list({each.filter: each.problem for each in passes}.values())
    settings = {**first.settings(), "vary": axes, "filters": list(chosen), "runs": part.size, "seed": seed}
    work = [(each.problem, task) for each in passes for task in each.tasks]
    found: dict[tuple[str, int], Evaluation] = {}
    with (
        progress_bar(progress) as bar,
        open_pool(workers, scheduler) as pool,
        folder.journal(settings, problems) as journal,
    ):
        fresh = pool.map(work[journal.pending :])

        def results() -> Iterator[Any]:
            for done in range(len(work)):
                bar("Sweeping", done, len(work), "")
                yield journal.recall(fresh.__next__)

        answers = results()
        for name, problem, places, tasks in passes:
            for i, sums in zip(
                places, problem.gather(tasks, itertools.islice(answers, len(tasks))), strict=True
            ):
                found[name, i] = evaluation_of(problem.assessing, sums)
        rows = [Point(name, values, found[name, i]) for name in chosen for i, values in enumerate(grid)]
        units = {name: unit for problem in problems for name, unit in problem.scoring.units.items()}
        result = Swept(
            rows, axes, units, first.scoring.metric, first.scoring.name, first.source.name, folder.path
        )
        if folder.path:
            write_sweep(result, folder.path)
    if failures := sum(bool(point.evaluation.diverged) for point in rows):
        message = (
            f"Runs diverged at {failures} of {len(rows)} points. The figures there cover the other runs."
        )
        warnings.warn(message, DifffilterWarning, stacklevel=2)
    return result


def _checked_axes(vary: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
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


def _chosen_filters(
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
    options = list(system.scenario_options(origin)) if isinstance(origin, str) else []
    tunable, found = dict.fromkeys(label for own in labels.values() for label in own), []
    for axis in axes:
        if axis in tunable:
            for name in (name for name, own in labels.items() if axis not in own):
                warnings.warn(
                    f"{name} has no {axis}, so it is the same along that axis.", DifffilterWarning, 3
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
