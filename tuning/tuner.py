"""`tune`: optimise, choose on validation runs, judge on unseen runs, and write it all down."""

import dataclasses
import json
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from difffilter import Filter, InputError, Runs, save
from difffilter._files import write_text
from tuning.data.models import SystemLike, system_and_filter
from tuning.data.sources import TEST, TRAIN, VALIDATION, Part, scenario_or_data, source_of
from tuning.evidence import trust
from tuning.evidence.evaluation import default_test_runs
from tuning.evidence.outcome import Tuned, summary_of
from tuning.evidence.traces import traces_of
from tuning.jobs.cluster import open_pool
from tuning.jobs.folder import TUNE_FILES, Folder
from tuning.jobs.progress import progress_bar
from tuning.jobs.provenance import provenance
from tuning.jobs.session import Session
from tuning.methods.choice import Method
from tuning.objective.losses import LossLike
from tuning.objective.panel import failed_and_all
from tuning.objective.problem import Problem, check_counts, checked_device, nothing_to_score

ADAM_SHARE = 4  # Adam draws fresh runs at each step, so a quarter as many will do


def tune(
    system: SystemLike,
    filter: str | Filter | None = None,
    *,
    scenario: str | None = None,
    options: Mapping[str, Any] | None = None,
    data: Runs | None = None,
    loss: LossLike = None,
    freeze: Collection[str] = (),
    method: str = "gradient",
    steps: int | None = None,
    starts: int | None = None,
    sampler: str | None = None,
    trials: int | None = None,
    polish: bool = False,
    runs: int | None = None,
    test_runs: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> Tuned:
    """Tune a filter's tunables, and say how far the result can be trusted.

    Training runs drive the optimiser, validation runs choose among its points and the start, and the
    figures that are returned come from a third set.

    Args:
        system: a `System`, a built-in name, "my_model.py:name", or (with `data`) a filter or its maker.
        filter: the name of one of the system's filters, or a filter, which is then tuned in place.
        scenario, options: what to simulate; by default the system's first scenario.
        data: logged runs, in place of a scenario. The last two fifths validate and test.
        loss: a name, a function or a `Loss`; by default the system's score, or "nll" without truth.
        freeze: tunables, or entries of them, to leave alone.
        method: "gradient" (L-BFGS on fixed noise), "adam" (fresh noise), "optuna" or "front".
        steps, starts: the most gradients to take from each start, and the number of starts.
        sampler, trials, polish: "cmaes", "tpe" or "gp"; how many trials; whether L-BFGS follows.
        runs, test_runs: how many runs train (as many validate), and how many give the figures.
        out: a folder for params.json, summary.json and report.html. `resume` goes on with the job in it,
            and `overwrite` replaces it.
        workers, scheduler: start this many local Dask workers, or join the cluster at this address.
        progress: show a progress bar.
    """
    record = provenance(tune, locals())
    check_counts(runs=runs, test_runs=test_runs, seed=seed, workers=workers)
    plan = Method(method, sampler, trials, polish, steps, starts)
    folder = Folder(out, TUNE_FILES, resume, overwrite)
    system, flt, name = system_and_filter(system, filter)
    origin = scenario_or_data(scenario, data)
    source = source_of(system, origin, options, seed, checked_device(device), divided=True)
    problem = Problem(system, flt, source, loss, [freeze] if isinstance(freeze, str) else freeze or ())
    moved = plan.reach(problem)
    usual = max(system.tuning_runs // ADAM_SHARE, 8) if method == "adam" else system.tuning_runs
    training, validation = (
        source.part(TRAIN, runs or usual),
        source.part(VALIDATION, runs or system.tuning_runs),
    )
    test = source.part(TEST, test_runs or default_test_runs(problem))
    plan = plan.completed(training.size * problem.steps)
    settings = {
        "filter": name,
        **problem.settings(),
        **dataclasses.asdict(plan),
        "tuned": [label for label, moves in zip(problem.space.labels, moved, strict=True) if moves],
        "runs": training.size,
        "seed": seed,
    }
    with progress_bar(progress) as bar, open_pool(workers, scheduler) as pool:
        with folder.journal(settings, [problem]) as journal:
            session = Session(problem, training, validation, seed, journal, pool, bar)
            _check_start(session)
            study, front = plan.run(session, folder.path and folder.path / "study.log")
            settings |= {"tested_on": source.describe(test), "device": str(device)}
            result = _judged(session, test, moved, settings)
            result = dataclasses.replace(result, study=study, front=[p for p, _ in front], folder=folder.path)
            if folder.path:
                _write(folder.path, result, session, test, {p.trial: point for p, point in front}, record)
        problem.space.move_to(session.best)
    return result


def _check_start(session: Session) -> None:
    """An infinite cost with no diverged run cannot be mended by tuning."""
    if math.isinf(session.best_cost):
        problem = session.problem
        sums = problem.tally(problem.training, problem.space.start[None], session.validation)
        if not failed_and_all(sums.sum(dim=(0, 1)))[0]:
            raise nothing_to_score()


def _judged(session: Session, test: Part, moved: np.ndarray, settings: dict[str, Any]) -> Tuned:
    problem = session.problem
    if math.isinf(session.best_cost):
        raise InputError(
            "Every run diverges, with the starting values and with all that were tried. Check the model, x0 "
            "and P0, and look for infinite values in the measurements."
        )
    session.progress("Testing on unseen runs", 0, 1, "")
    comparisons = {problem.source.name: trust.compare(session, problem, test.size)}
    others, skipped = trust.other_scenarios(session, problem.system.tuning_runs)
    comparisons |= others
    values = trust.values_of(session, moved)
    warnings = trust.flaws_of_setup(session) + trust.warnings_about(comparisons, values, problem.scoring.name)
    warnings += skipped
    units, bound = problem.scoring.units, trust.least_errors(problem)
    return Tuned(problem.filter, comparisons, values, warnings, session.history, settings, units, bound)


def _write(
    path: Path, result: Tuned, session: Session, test: Part, front: dict[int, np.ndarray], record: dict
) -> None:
    space = session.problem.space
    files = {f"front/trial-{trial}.json": point for trial, point in front.items()}
    for file, point in {"params.json": session.best, **files}.items():
        with space.at(torch.tensor(point)):
            save(result.filter, path / file)
    write_text(path / "summary.json", json.dumps(summary_of(result, record), indent=2, default=repr) + "\n")
    session.progress("Writing the report", 0, 1, "")

    from tuning.reports.report import report_of  # loads Matplotlib

    write_text(path / "report.html", report_of(result, traces_of(session, test), record))
