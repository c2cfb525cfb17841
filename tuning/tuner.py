"""`tune`: optimise, judge on unseen runs, refit on all of a log, and write it all down."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from difffilter import Filter, Runs
from tuning.data.models import SystemLike, system_and_filter
from tuning.data.sources import scenario_or_data, source_of
from tuning.evidence.evaluation import comparison_of
from tuning.evidence.tuned import assess
from tuning.jobs.cluster import open_pool
from tuning.jobs.folder import TUNE_FILES, Folder
from tuning.jobs.limits import check_counts
from tuning.jobs.progress import progress_bar
from tuning.jobs.provenance import provenance
from tuning.methods.fitting import Fitting
from tuning.methods.method import Method
from tuning.objective.losses import LossLike, made_consistent
from tuning.objective.problem import Problem, checked_device
from tuning.reports.tuned import Tuned
from tuning.reports.tuning_files import write_tuning


def tune(
    system: SystemLike,
    filter: str | Filter | None = None,
    *,
    scenario: str | None = None,
    options: Mapping[str, Any] | None = None,
    data: Runs | Sequence[Runs] | None = None,
    folds: int | None = None,
    refit: bool = True,
    loss: LossLike = None,
    consistent: bool = False,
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
        folds: cross-validate a log in this many parts, in place of holding those fifths out.
        refit: after the verdict, fit the values to all of a log, unless the held-out data shows harm.
        loss: a name, a function or a `Loss`; by default the system's score, or "nll" without truth.
        consistent: find the least loss among filters whose covariance is honest, by NIS and NEES.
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
    loss = made_consistent(loss) if consistent else loss
    with progress_bar(progress) as bar:
        system, flt, name = system_and_filter(system, filter)
        source = source_of(system, scenario_or_data(scenario, data), options, seed, checked_device(device))
        problem = Problem(system, flt, source, loss, [freeze] if isinstance(freeze, str) else freeze or ())
        moved = plan.movable(problem)
        fitting = Fitting(problem, plan, runs, test_runs, folds, refit, seed)
        settings = {"filter": name, **problem.settings(), **fitting.settings()}
        with open_pool(workers, scheduler) as pool, folder.journal(settings, [fitting.last]) as journal:
            outcome = fitting.run(journal, pool, bar, folder.path and folder.path / "study.log")
            settings |= {"tested_on": fitting.tested_on(), "refitted": outcome.refit, "device": str(device)}
            held_out = comparison_of(problem.test_measures, *outcome.sums[source.name])
            found = assess(
                outcome.tested, outcome.test, moved, settings, held_out=held_out, refit=outcome.job
            )
            found.warnings[:0] = outcome.warnings
            front = [measured for measured, _ in outcome.front]
            result = Tuned.of(found, study=outcome.study, front=front, folder=folder.path)
            if folder.path:
                write_tuning(
                    folder.path, result, outcome.tested, outcome.test, outcome.front, record, outcome.job
                )
    problem.space.move_to(outcome.job.best)
    return result
