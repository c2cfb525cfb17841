"""`sweep`: filters measured over a grid of one or two values, with the same noise at every point."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from difffilter import DifffilterWarning, Filter, Runs
from tuning.data.hardware import hardware_for
from tuning.data.models import SystemLike, find_system
from tuning.data.sources import scenario_or_data
from tuning.evidence.sweep_table import Point
from tuning.jobs.cluster import open_pool
from tuning.jobs.folder import SWEEP_FILES, Folder
from tuning.jobs.limits import check_counts
from tuning.jobs.progress import progress_bar
from tuning.methods.grid import Grid, chosen_filters, evaluate_batches
from tuning.objective.losses import LossLike
from tuning.reports.swept import Swept, write_sweep


def sweep(
    system: SystemLike,
    vary: Mapping[str, Sequence[float]],
    *,
    filters: Sequence[str] | Mapping[str, Filter] | None = None,
    scenario: str | None = None,
    options: Mapping[str, Any] | None = None,
    data: Runs | Sequence[Runs] | None = None,
    loss: LossLike = None,
    runs: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | torch.device = "cpu",
    dtype: str | torch.dtype | None = None,
    draw_on_device: bool = False,
    progress: bool = False,
) -> Swept:
    """Evaluate filters at every combination of the values in `vary`, which has one or two entries.

    A name in `vary` is an entry of a tunable, such as "q2" or "Q[0,0]", or an option of the scenario.
    `filters` are names, or filters by the name to show. `out` is a folder for results.csv and sweep.png.
    The other arguments are those of `tune`.
    """
    check_counts(runs=runs, seed=seed, workers=workers)
    grid = Grid(vary)
    folder = Folder(out, SWEEP_FILES, resume, overwrite)
    chosen = chosen_filters(find_system(system), filters)
    origin = scenario_or_data(scenario, data)
    with progress_bar(progress) as bar:
        hardware = hardware_for(device, dtype, draw_on_device)
        batches = grid.batches(chosen, origin, options or {}, loss, runs, seed, hardware)
        first = batches[0].problem
        problems = list({batch.filter: batch.problem for batch in batches}.values())
        settings = {**first.settings(), "vary": grid.axes, "filters": list(chosen)}
        settings |= {"runs": batches[-1].runs, "seed": seed}
        variants = list(dict.fromkeys(batch.problem for batch in batches if batch.problem not in problems))
        with open_pool(workers, scheduler) as pool, folder.journal(settings, problems, variants) as journal:
            found = evaluate_batches(batches, pool, journal, bar)
            rows = [
                Point(name, values, found[name, i]) for name in chosen for i, values in enumerate(grid.points)
            ]
            units = {name: unit for problem in problems for name, unit in problem.scoring.units.items()}
            metric, loss_name = first.scoring.metric, first.scoring.name
            result = Swept(rows, grid.axes, units, metric, loss_name, first.source.name, folder.path)
            if folder.path:
                write_sweep(result, folder.path)
    if failures := sum(bool(point.evaluation.diverged) for point in rows):
        message = (
            f"Runs diverged at {failures} of {len(rows)} points. The figures there cover the other runs."
        )
        warnings.warn(message, DifffilterWarning, stacklevel=2)
    return result
