"""`tune`: optimise, judge on unseen runs, refit on all of a log, and write it all down."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from difffilter import Filter, Runs
from tuning.data.hardware import hardware_for
from tuning.data.models import SystemLike, system_and_filter
from tuning.data.sources import scenario_or_data, sources_of
from tuning.evidence.evaluation import comparison_of
from tuning.evidence.tuned import assess
from tuning.jobs.cluster import open_pool
from tuning.jobs.folder import TUNE_FILES, Folder
from tuning.jobs.limits import check_counts
from tuning.jobs.progress import progress_bar
from tuning.jobs.provenance import provenance
from tuning.jobs.tuning_job import Outcome
from tuning.methods.fitting import Fitting
from tuning.methods.method import Method
from tuning.objective.losses import LossLike, made_consistent
from tuning.objective.problem import Problem
from tuning.reports.tuned import Tuned, tuned_from
from tuning.reports.tuning_files import write_tuning


def tune(
    system: SystemLike,
    filter: str | Filter | None = None,
    *,
    scenario: str | Sequence[str] | None = None,
    combine: str = "mean",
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
    dtype: str | torch.dtype | None = None,
    draw_on_device: bool = False,
    progress: bool = False,
) -> Tuned:
    """Tune a filter's tunables, and say how far the result can be trusted.

    Training runs drive the optimiser, validation runs choose among its points and the start, and the
    figures that are returned come from a third set.

    Args:
        system: a `System`, a built-in name, "my_model.py:name", or (with `data`) a filter or its maker.
        filter: the name of one of the system's filters, or a filter, which is then tuned in place.
        scenario, options: what to simulate; by default the first scenario. An option may be a `Range`.
        combine: of several scenarios, minimise the "mean" or the "worst" loss, each on its own scale.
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
        device, dtype, draw_on_device: where to compute, in "float64" or "float32", and whether to draw there.
        progress: show a progress bar.
    """
    record = provenance(tune, locals())
    check_counts(runs=runs, test_runs=test_runs, seed=seed, workers=workers)
    plan = Method(method, sampler, trials, polish, steps, starts)
    folder = Folder(out, TUNE_FILES, resume, overwrite)
    loss = made_consistent(loss) if consistent else loss
    frozen = [freeze] if isinstance(freeze, str) else freeze or ()
    with progress_bar(progress) as bar:
        system, flt, name = system_and_filter(system, filter)
        hardware = hardware_for(device, dtype, draw_on_device)
        sources = sources_of(system, scenario_or_data(scenario, data), options, seed, hardware)
        problems = [Problem(system, flt, source, loss, frozen) for source in sources]
        fitting = Fitting(
            problems,
            plan,
            combine=combine,
            runs=runs,
            test_runs=test_runs,
            folds=folds,
            refit=refit,
            seed=seed,
        )
        settings = {"filter": name, **fitting.settings()}
        with open_pool(workers, scheduler) as pool, folder.journal(settings, fitting.problems) as journal:
            outcome = fitting.run(journal, pool, bar, folder.path and folder.path / "study.log")
            settings |= {"tested_on": fitting.tested_on(), "refitted": outcome.refit, "device": str(device)}
            result = _reported(outcome, fitting.moved, settings, folder.path, record)
    problems[0].space.move_to(outcome.job.best)
    return result


def _reported(
    outcome: Outcome, moved: np.ndarray, settings: dict[str, Any], path: Path | None, record: dict[str, Any]
) -> Tuned:
    """The result with its checks, written to `path` if there is one."""
    tested = outcome.tested
    held_out = {
        problem.source.name: comparison_of(problem.test_measures, *outcome.sums[problem.source.name])
        for problem in tested.problems
    }
    found = assess(tested, outcome.test, moved, settings, held_out=held_out, refit=outcome.job)
    found.warnings[:0] = outcome.warnings
    front = [measured for measured, _ in outcome.front]
    result = tuned_from(found, study=outcome.study, front=front, folder=path)
    if path:
        write_tuning(path, result, tested, outcome.job.best, outcome.front, record)
    return result
