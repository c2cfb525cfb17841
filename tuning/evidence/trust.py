"""Checks on a tuned filter: other scenarios, the bound, and values that are on a bound or hardly matter."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from difffilter import GaussianScenario, InputError
from difffilter._lab import BLOCK
from tuning.data.sources import TEST, Simulated, in_words, source_of
from tuning.evidence.bound import scaled_bound
from tuning.evidence.evaluation import Comparison, comparison_of
from tuning.jobs.tuning_job import TuningJob
from tuning.objective.intervals import Interval
from tuning.objective.problem import Problem

PROBE_RUNS = 32  # enough to see an effect, as every probe sees the same runs
PROBE_STRIDES = math.log(10)
NEGLIGIBLE = 0.005  # of the cost's scale: half a percent of an error
BOUND_SAMPLES = 100_000
NEAR_BOUND = 0.01  # in strides


@dataclass(frozen=True)
class Value:
    """One entry of a tunable, in natural units."""

    before: float
    after: float
    unit: str
    tuned: bool  # False if it was frozen, or is beyond the method's reach
    on_bound: str | None  # "lower" or "upper"
    effect: float | None  # the larger relative change in the loss when it is moved well up or well down
    interval: Interval | None = None  # at 95 %, after a fit by the loss nll
    no_interval: str | None = None  # why such a fit gave none

    @property
    def hardly_matters(self) -> bool:
        return self.effect is not None and self.effect < NEGLIGIBLE


def compare(job: TuningJob, problem: Problem, runs: int) -> Comparison:
    points = np.stack([problem.space.start, job.best])
    sums = job.pool.group_sums(problem, problem.test_measures, points, problem.source.part(TEST, runs))
    return comparison_of(problem.test_measures, *sums)


def other_scenarios(job: TuningJob, runs: int) -> tuple[dict[str, Comparison], list[str]]:
    """Baseline against tuned on each, and a warning for each on which that cannot be done."""
    problem, comparisons, warnings = job.problem, {}, []
    tuned_on = [each.source.name for each in job.problems]
    names = [name for name in problem.system.scenarios if name not in tuned_on]
    for done, name in enumerate(names):
        job.progress("Checking other scenarios", done, len(names), name)
        try:
            source = source_of(problem.system, name, None, job.seed, problem.hardware)
            comparisons[name] = compare(job, problem.on(source), runs)
        except InputError as error:
            warnings.append(f"The scenario `{name}` was not checked. {error}")
    return comparisons, warnings


def values_of(job: TuningJob, moved: np.ndarray) -> dict[str, Value]:
    """`moved` marks the coordinates that the method could change."""
    space, best = job.problem.space, job.best
    indexes = np.flatnonzero(moved).tolist()
    probes = np.tile(best, (1 + 2 * len(indexes), 1))
    for row, i in enumerate(indexes):
        whole = space.owners[i].integer
        reach = math.ceil((space.upper[i] - space.lower[i]) / 4) if whole else PROBE_STRIDES * space.stride[i]
        probes[1 + 2 * row : 3 + 2 * row, i] += (-reach, reach)
    part = job.validation._replace(size=min(job.validation.size, PROBE_RUNS))
    probes, changes = probes.clip(space.lower, space.upper), torch.zeros(len(indexes), dtype=torch.float64)
    for problem in job.problems:  # a value matters if it does on any scenario
        measures = problem.training_measures
        costs = measures.cost(job.pool.group_sums(problem, measures, probes, part).sum(dim=1))
        moves = (costs[1:] - costs[0]).abs().nan_to_num(math.inf, math.inf)
        changes = changes.maximum(moves.reshape(-1, 2).amax(dim=1))
    effects = dict(zip(indexes, (changes / job.cost_scale()).tolist(), strict=True))
    before, after = space.natural(space.start), space.natural(best)
    values = {}
    for i, label in enumerate(space.labels):
        gaps = {"lower": best[i] - space.lower[i], "upper": space.upper[i] - best[i]}
        near = [end for end, gap in gaps.items() if moved[i] and gap < NEAR_BOUND * space.stride[i]]
        unit, bound = space.owners[i].unit, next(iter(near), None)
        values[label] = Value(before[label], after[label], unit, bool(moved[i]), bound, effects.get(i))
    return values


def rmse_bounds(problem: Problem) -> dict[str, float] | None:
    """The Cramer-Rao bound on each quantity's RMSE, if the scenario is drawn from a Gaussian model."""
    source = problem.source
    scenario = problem.system.scenarios.get(source.name)
    if not isinstance(scenario, GaussianScenario) or source.has_ranges or problem.scoring.metric != "rmse":
        return None
    runs = (
        source.runs(source.part(TEST, max(BOUND_SAMPLES // problem.steps, BLOCK))).to("cpu").to(torch.float64)
    )
    try:
        bound = scaled_bound(scenario.model, runs, **source.options)
    except InputError:  # its noise is not additive
        return None
    variances = bound[problem.window.start : problem.window.stop].diagonal(dim1=-2, dim2=-1).mean(dim=0)
    return {
        q.name: q.scale * float(variances[list(q.states)].mean().sqrt()) for q in problem.scoring.quantities
    }


def setup_warnings(job: TuningJob) -> list[str]:
    """Mistakes in a user's model that would otherwise pass unseen."""
    problem, warnings = job.problem, []
    for name in sorted(tunable.name or type(tunable).__name__ for tunable in problem.space.unregistered):
        warnings.append(
            f"The tunable {name} was not tuned or saved: the filter reads it, but does not hold it. Make it "
            "an attribute of the filter."
        )
    if isinstance(problem.source, Simulated):
        trained, tested = problem.source.runs(job.training._replace(size=1)), problem.source.example
        if trained.y.nan_to_num().equal(tested.y[:1].nan_to_num()):
            warnings.append(
                f"The scenario `{problem.source.name}` gives the same runs every time, so the test runs "
                "were not unseen. Draw its noise from the generator that it is given."
            )
    return warnings


def scenario_warnings(comparisons: dict[str, Comparison], loss: str, refitted: bool) -> list[str]:
    """If the first was `refitted`, any rise in its loss was found too small to be harm."""
    warnings = []
    for number, (name, comparison) in enumerate(comparisons.items()):
        where = in_words(name)
        before, after = comparison.baseline, comparison.tuned
        if after.diverged:
            warnings.append(
                f"On {where}, {after.diverged} of {after.runs} runs diverge with the tuned values "
                f"({before.diverged} with the baseline). The figures cover the others."
            )
        elif before.diverged:
            warnings.append(
                f"On {where}, {before.diverged} of {before.runs} runs diverge with the baseline values, and "
                "none with the tuned. The baseline's figures cover the others."
            )
        old, new = before.score or before.loss, after.score or after.loss
        change = comparison.score_change or comparison.loss_change
        if change.low > 0 and not (refitted and number == 0 and change == comparison.loss_change):
            what = "score" if before.score else loss
            rise = f"its {what} rose from {old.value:.4g} to {new.value:.4g}"
            warnings.append(f"Tuning made the filter worse on {where}: {rise}.")
    return warnings


def bound_warnings(values: dict[str, Value]) -> list[str]:
    return [
        f"{label} ended on its {value.on_bound} bound, at {value.after:.4g}. A wider bound may do better."
        for label, value in values.items()
        if value.on_bound and not value.hardly_matters
    ]
