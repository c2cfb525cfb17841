"""`tune`: optimise, choose on validation runs, judge on unseen runs, and write it all down."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from difffilter import Filter, Runs, save
from difffilter._files import write_text
from difffilter.errors import unknown_name
from tuning import trust
from tuning.cluster import open_pool
from tuning.descent import descend, scattered_starts
from tuning.evaluation import default_test_runs
from tuning.folder import Folder
from tuning.losses import LossLike
from tuning.models import SystemLike, system_and_filter
from tuning.outcome import Tuned, summary_of
from tuning.problem import Problem, check_counts, checked_device
from tuning.progress import progress_bar
from tuning.session import Session
from tuning.sources import TEST, TRAIN, VALIDATION, scenario_or_data, source_of

METHODS = ("gradient", "adam", "optuna", "front")


def tune(
    system: SystemLike,
    filter: str | Filter | None = None,
    *,
    scenario: str | None = None,
    options: Mapping[str, Any] | None = None,
    data: Runs | None = None,
    method: str = "gradient",
    loss: LossLike = None,
    freeze: Collection[str] = (),
    runs: int | None = None,
    test_runs: int | None = None,
    steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | torch.device = "cpu",
    progress: bool = False,
) -> Tuned:
    """Tune a filter's tunables, and say how far the result can be trusted."""
    check_counts(runs=runs, test_runs=test_runs, steps=steps, starts=starts, seed=seed)
    if method not in METHODS[:2]:
        raise unknown_name("method", method, METHODS[:2])
    folder = Folder(out, resume, overwrite)
    system, flt, name = system_and_filter(system, filter)
    source = source_of(system, scenario_or_data(scenario, data), options, seed, checked_device(device), True)
    problem = Problem(system, flt, source, loss, freeze)
    training, validation = (source.part(stream, runs or system.tuning_runs) for stream in (TRAIN, VALIDATION))
    test = source.part(TEST, test_runs or default_test_runs(problem))
    settings = {
        "loss": problem.scoring.name,
        "scenario": source.name,
        "tested_on": f"{test.count} unseen runs",
    }
    with progress_bar(progress) as bar, open_pool(None, None) as pool, folder.journal(settings) as journal:
        session = Session(problem, training, validation, seed, journal, pool, bar)
        descend(session, scattered_starts(session, starts or 1), method, steps or 60)
        others, notes = trust.other_scenarios(session, min(test.count, system.tuning_runs))
        comparisons = {source.name: trust.compare(session, problem, test.count), **others}
        values = trust.values_of(session, problem.space.smooth)
        notes += trust.warnings_about(comparisons, values, problem.scoring.name)
        problem.space.move_to(session.best)
        result = Tuned(
            flt, comparisons, values, notes, session.history, settings, {"loss": problem.scoring.unit}
        )
        if folder.path:
            save(flt, folder.path / "params.json")
            write_text(folder.path / "summary.json", json.dumps(summary_of(result, {}), indent=2))
    return result
