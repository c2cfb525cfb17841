"""Checks on a tuned filter: other scenarios, consistency, and values that are on a bound or hardly matter."""

import math
from dataclasses import dataclass

import numpy as np

from difffilter import GaussianScenario, InputError
from difffilter.modelling.system import BLOCK
from tuning.data.sources import TEST, Simulated, source_of
from tuning.evidence.bound import scaled_bound
from tuning.evidence.evaluation import Comparison, comparison_of
from tuning.jobs.session import Session
from tuning.objective.problem import Problem

PROBE_RUNS = 32  # enough to see an effect, as every probe sees the same runs
PROBE_STRIDES = math.log(10)
NEGLIGIBLE = 0.005  # in yardsticks: half a percent of an error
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

    @property
    def hardly_matters(self) -> bool:
        return self.effect is not None and self.effect < NEGLIGIBLE


def compare(session: Session, problem: Problem, runs: int) -> Comparison:
    points = np.stack([problem.space.start, session.best])
    sums = session.pool.tally(problem, problem.assessing, points, problem.source.part(TEST, runs))
    return comparison_of(problem.assessing, *sums)


def other_scenarios(session: Session, runs: int) -> tuple[dict[str, Comparison], list[str]]:
    """Baseline against tuned on each, and a warning for each on which that cannot be done."""
    problem, comparisons, warnings = session.problem, {}, []
    names = [name for name in problem.system.scenarios if name != problem.source.name]
    for done, name in enumerate(names):
        session.progress("Checking other scenarios", done, len(names), name)
        try:
            source = source_of(problem.system, name, None, session.seed, problem.device)
            comparisons[name] = compare(session, problem.on(source), runs)
        except InputError as error:
            warnings.append(f"Scenario {name} was not checked. {error}")
    return comparisons, warnings


def values_of(session: Session, moved: np.ndarray) -> dict[str, Value]:
    """`moved` marks the coordinates that the method could change."""
    space, best = session.problem.space, session.best
    indexes = np.flatnonzero(moved).tolist()
    probes = np.tile(best, (1 + 2 * len(indexes), 1))
    for row, i in enumerate(indexes):
        whole = space.owners[i].integer
        reach = math.ceil((space.upper[i] - space.lower[i]) / 4) if whole else PROBE_STRIDES * space.stride[i]
        probes[1 + 2 * row : 3 + 2 * row, i] += (-reach, reach)
    part = session.validation._replace(size=min(session.validation.size, PROBE_RUNS))
    panel = session.problem.training
    sums = session.pool.tally(session.problem, panel, probes.clip(space.lower, space.upper), part)
    costs = panel.cost(sums.sum(dim=1))
    changes = (costs[1:] - costs[0]).abs().nan_to_num(math.inf, math.inf).reshape(-1, 2).amax(dim=1)
    effects = dict(zip(indexes, (changes / session.yardstick()).tolist(), strict=True))
    before, after = space.natural(space.start), space.natural(best)
    values = {}
    for i, label in enumerate(space.labels):
        gaps = {"lower": best[i] - space.lower[i], "upper": space.upper[i] - best[i]}
        near = [end for end, gap in gaps.items() if moved[i] and gap < NEAR_BOUND * space.stride[i]]
        unit, bound = space.owners[i].unit, next(iter(near), None)
        values[label] = Value(before[label], after[label], unit, bool(moved[i]), bound, effects.get(i))
    return values


def least_errors(problem: Problem) -> dict[str, float] | None:
    """The Cramer-Rao bound on each quantity's RMSE, if the scenario is drawn from a Gaussian model."""
    source = problem.source
    scenario = problem.system.scenarios.get(source.name)
    if not isinstance(scenario, GaussianScenario) or problem.scoring.metric != "rmse":
        return None
    runs = source.runs(source.part(TEST, max(BOUND_SAMPLES // problem.steps, BLOCK))).to("cpu")
    try:
        bound = scaled_bound(scenario.model, runs, **source.options)
    except InputError:  # its noise is not additive
        return None
    variances = bound[problem.window.start : problem.window.stop].diagonal(dim1=-2, dim2=-1).mean(dim=0)
    return {
        q.name: q.scale * float(variances[list(q.states)].mean().sqrt()) for q in problem.scoring.quantities
    }


def flaws_of_setup(session: Session) -> list[str]:
    """Mistakes in a user's model that would otherwise pass unseen."""
    problem, flaws = session.problem, []
    for stray in sorted(stray.name or type(stray).__name__ for stray in problem.space.strays):
        flaws.append(
            f"The tunable {stray} was not tuned or saved: the filter reads it, but does not hold it. Make it "
            "an attribute of the filter."
        )
    if isinstance(problem.source, Simulated):
        trained, tested = problem.source.runs(session.training._replace(size=1)), problem.source.example
        if trained.y.nan_to_num().equal(tested.y[:1].nan_to_num()):
            flaws.append(
                f"Scenario {problem.source.name} gives the same runs every time, so the test runs were not "
                "unseen. Draw its noise from the generator that it is given."
            )
    return flaws


def warnings_about(comparisons: dict[str, Comparison], values: dict[str, Value], loss: str) -> list[str]:
    """The first comparison is on the scenario that was tuned."""
    warnings = []
    for name, comparison in comparisons.items():
        before, after = comparison.baseline, comparison.tuned
        if after.diverged:
            warnings.append(
                f"On {name}, {after.diverged} of {after.runs} runs diverge with the tuned values "
                f"({before.diverged} with the baseline). The figures cover the others."
            )
        elif before.diverged:
            warnings.append(
                f"On {name}, {before.diverged} of {before.runs} runs diverge with the baseline values, and "
                "none with the tuned. The baseline's figures cover the others."
            )
        old, new = before.score or before.loss, after.score or after.loss
        if (comparison.score_change or comparison.loss_change).low > 0:
            what = "score" if before.score else loss
            rise = f"its {what} rose from {old.value:.4g} to {new.value:.4g}"
            warnings.append(f"Tuning made the filter worse on {name}: {rise}.")
    tuned = next(iter(comparisons.values())).tuned
    excesses = [
        f"{name} is {check.ratio.value:.3g} times"
        for name, check in (("NEES", tuned.nees), ("NIS", tuned.nis))
        if check and check.verdict == "overconfident"
    ]
    if excesses:
        remedy = (
            "Gaussian noise does not describe these runs fully"
            if loss == "nll"
            else "If you rely on it, try the loss nll"
        )
        warnings.append(
            f"The tuned filter is overconfident: {' and '.join(excesses)} what it should be, so its "
            f"covariance understates its errors. {remedy}."
        )
    warnings += [
        f"{label} ended on its {value.on_bound} bound, at {value.after:.4g}. A wider bound may do better."
        for label, value in values.items()
        if value.on_bound and not value.hardly_matters
    ]
    return warnings
