"""`tune`: optimise, choose on validation runs, judge on unseen runs, and write it all down."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from difffilter import Filter, Runs
from tuning.data.models import SystemLike, system_and_filter
from tuning.data.sources import TEST, TRAIN, VALIDATION, scenario_or_data, source_of
from tuning.evidence.evaluation import default_test_runs
from tuning.evidence.tuned import Tuned, assess
from tuning.jobs.cluster import open_pool
from tuning.jobs.folder import TUNE_FILES, Folder
from tuning.jobs.limits import check_counts
from tuning.jobs.progress import progress_bar
from tuning.jobs.provenance import provenance
from tuning.jobs.tuning_job import TuningJob
from tuning.methods.method import Method
from tuning.objective.losses import LossLike
from tuning.objective.problem import Problem, checked_device
from tuning.reports.tuning_files import write_tuning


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
    moved = plan.movable(problem)
    training = source.part(TRAIN, runs or plan.default_training_runs(problem))
    validation = source.part(VALIDATION, runs or system.tuning_runs)
    test = source.part(TEST, test_runs or default_test_runs(problem))
    plan = plan.completed(training.size * problem.steps)
    settings = {"filter": name, **problem.settings(), **plan.settings(problem)}
    settings |= {"runs": training.size, "seed": seed}

    with progress_bar(progress) as bar, open_pool(workers, scheduler) as pool:
        with folder.journal(settings, [problem]) as journal:
            job = TuningJob(problem, training, validation, seed, journal, pool, bar)
            job.check_start()
            study, front = plan.run(job, folder.path and folder.path / "study.log")
            settings |= {"tested_on": source.describe(test), "device": str(device)}
            result = assess(job, test, moved, settings)
            result = dataclasses.replace(result, study=study, front=[p for p, _ in front], folder=folder.path)
            if folder.path:
                write_tuning(folder.path, result, job, test, front, record)
        problem.space.move_to(job.best)
    return result
