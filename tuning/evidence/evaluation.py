"""How well a filter does on runs that played no part in tuning it."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from difffilter import DifffilterWarning, Filter, Runs
from tuning.data.hardware import hardware_for
from tuning.data.models import SystemLike, system_and_filter
from tuning.data.sources import TEST, scenario_or_data, source_of
from tuning.jobs.limits import check_counts
from tuning.objective.intervals import Interval, chi_square_band, jackknife
from tuning.objective.losses import LossLike
from tuning.objective.measure_set import MeasureSet, failed_and_all
from tuning.objective.measures import ChiSquare, Errors
from tuning.objective.problem import Problem, nothing_to_score

MARGIN = 1.1  # many runs make the band so narrow that a harmless mismatch would fall outside it
CHUNK_NUMBERS = 20_000_000  # 160 MB of runs; each chunk costs some milliseconds of Python, on one core


@dataclass(frozen=True)
class Consistency:
    """The mean NEES or NIS for each degree of freedom, and the band in which a consistent filter's lies."""

    ratio: Interval
    band: tuple[float, float]
    verdict: str  # "consistent", "overconfident" or "cautious"


@dataclass(frozen=True)
class Evaluation:
    """Figures are over the runs that did not diverge. What a filter or its runs cannot give is None."""

    runs: int
    diverged: int
    loss: Interval
    score: Interval | None  # the system's own measure; it needs truth
    errors: dict[str, Interval]  # of each quantity, in its unit
    nees: Consistency | None
    nis: Consistency | None


@dataclass(frozen=True)
class Comparison:
    """Two filters on the same runs. Each change is tuned minus baseline, paired run by run."""

    baseline: Evaluation
    tuned: Evaluation
    loss_change: Interval
    score_change: Interval | None
    error_changes: dict[str, Interval]


def _statistics(measures: MeasureSet) -> tuple[dict[str, Callable], dict[str, Callable]]:
    """Functions of the totals: the loss and the score, and each quantity's error."""
    names = [name for name in measures.by_name if name in ("loss", "score")]
    overall: dict[str, Callable] = {name: functools.partial(measures.value, name=name) for name in names}
    errors = measures.by_name.get("score")
    if not isinstance(errors, Errors):
        return overall, {}
    return overall, {
        quantity.name: lambda totals, q=quantity: errors.of_quantity(q, measures.columns(totals, "score"))
        for quantity in errors.quantities
    }


def evaluation_of(measures: MeasureSet, sums: Tensor) -> Evaluation:
    """From one point's sums, (groups, columns)."""
    overall, errors = ({n: jackknife(f, sums) for n, f in group.items()} for group in _statistics(measures))
    diverged, runs = failed_and_all(sums.sum(dim=0))
    nees, nis = (_consistency(measures, name, sums, runs - diverged) for name in ("nees", "nis"))
    return Evaluation(runs, diverged, overall["loss"], overall.get("score"), errors, nees, nis)


def comparison_of(measures: MeasureSet, baseline: Tensor, tuned: Tensor) -> Comparison:
    def change(statistic: Callable[[Tensor], Tensor]) -> Interval:
        pairs = torch.stack([baseline, tuned], dim=1)
        return jackknife(lambda totals: statistic(totals).diff(dim=-1)[..., 0], pairs)

    overall, errors = ({name: change(f) for name, f in group.items()} for group in _statistics(measures))
    both = evaluation_of(measures, baseline), evaluation_of(measures, tuned)
    return Comparison(*both, overall["loss"], overall.get("score"), errors)


def _consistency(measures: MeasureSet, name: str, sums: Tensor, runs: int) -> Consistency | None:
    freedom = float(measures.columns(sums, name)[:, 1].sum()) if name in measures.by_name else 0
    if not freedom:
        return None
    errors = measures.by_name.get("score")
    if name == "nees" and isinstance(errors, Errors):  # errors are correlated in time, so count one sample
        freedom = min(freedom, runs * len(errors.truth.error_indexes))
    ratio, band = jackknife(ChiSquare.ratio, measures.columns(sums, name)), chi_square_band(freedom)
    verdict = "consistent"
    if ratio.value > max(band[1], MARGIN):
        verdict = "overconfident"
    elif ratio.value < min(band[0], 1 / MARGIN):
        verdict = "cautious"
    return Consistency(ratio, band, verdict)


def default_test_runs(problem: Problem) -> int:
    return min(1000, 4 * problem.system.tuning_runs)


def evaluate(
    system: SystemLike,
    filter: str | Filter | None = None,
    *,
    scenario: str | None = None,
    options: Mapping[str, Any] | None = None,
    data: Runs | Sequence[Runs] | None = None,
    loss: LossLike = None,
    runs: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    dtype: str | torch.dtype | None = None,
    draw_on_device: bool = False,
) -> Evaluation:
    """The score, each quantity's error and the consistency of a filter, with 95 % intervals.

    `filter` is a filter, or the name of one of the system's. It sees `runs` simulated runs of `scenario`
    (with its `options`) that no tuning uses for training or validation, or else all of `data`.
    Runs are made and scored in chunks, so memory does not grow with their number.
    """
    check_counts(runs=runs, seed=seed)
    system, flt, _ = system_and_filter(system, filter)
    hardware = hardware_for(device, dtype, draw_on_device)
    source = source_of(system, scenario_or_data(scenario, data), options, seed, hardware)
    problem = Problem(system, flt, source, loss).in_chunks_of(CHUNK_NUMBERS)
    part = source.part(TEST, runs or default_test_runs(problem))
    sums = problem.group_sums(problem.test_measures, problem.space.start[None], part)
    result = evaluation_of(problem.test_measures, sums[0])
    if result.diverged:
        message = f"{result.diverged} of {result.runs} runs diverged. The figures cover the others."
        warnings.warn(message, DifffilterWarning, stacklevel=2)
    elif math.isnan(result.loss.value):
        raise nothing_to_score()
    return result
