"""How well the tuned values are known: their intervals, and the combinations that the data leave open."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, special

from difffilter import Bounded, Covariance, Diagonal, Stochastic
from tuning.evidence.curvature import NEAR, REACH, Curvature, curvature_near, slopes_of
from tuning.evidence.trust import NEGLIGIBLE, PROBE_RUNS, Value
from tuning.evidence.words import listed
from tuning.jobs.tuning_job import TuningJob
from tuning.objective.intervals import TAIL, Interval
from tuning.objective.measure_set import failed_and_all
from tuning.objective.space import Space

Z = float(special.ndtri(1 - TAIL))
NO_CURVATURE = 1e-4  # stands for that of a flat direction: a standard error of 100 strides
PROBE_SAMPLES = 16_000  # enough to see what an error does not depend on
SLIGHT = 0.1  # of the largest part of a combination


@dataclass(frozen=True)
class Combination:
    """Values that can change together without a change in the loss."""

    labels: tuple[str, ...]
    sentence: str


def uncertainty_of(
    job: TuningJob, values: dict[str, Value]
) -> tuple[dict[str, Value], tuple[Combination, ...]]:
    """The values with their intervals, where they have any, and the combinations."""
    scoring = job.problem.scoring
    if scoring.kind == "nll" and not scoring.consistent and len(job.problems) == 1:
        return _from_likelihood(job, values)
    return values, _flat_combinations(job, values)


def _box(job: TuningJob, indexes: np.ndarray) -> np.ndarray:
    space = job.problem.space
    return ((np.stack([space.lower, space.upper]) - job.best) / space.stride)[:, indexes]


def _from_likelihood(
    job: TuningJob, values: dict[str, Value]
) -> tuple[dict[str, Value], tuple[Combination, ...]]:
    """The inverse of the observed information is the covariance of the coordinates off their bounds."""
    problem, space = job.problem, job.problem.space
    indexes = np.flatnonzero(space.smooth & [v.tuned and not v.on_bound for v in values.values()])
    if not len(indexes):
        return values, ()
    measures = problem.training_measures
    totals = problem.group_sums(measures, job.best[None], job.training).sum(dim=(0, 1))
    if failed_and_all(totals)[0]:
        return _without_intervals(values, indexes, "some runs diverge"), ()
    samples = float(measures.columns(totals, "loss")[1])
    step = 1e-3 if problem.source.example.y.dtype == torch.float64 else 0.03
    slopes = slopes_of(job, problem, job.training, indexes, step)
    level = (Z / REACH) ** 2  # the interval would reach beyond tenfold
    found = curvature_near(
        lambda x: samples * slopes(x), 0.0 * indexes, _box(job, indexes), step, level, looks=4
    )
    if found is None or np.abs(found.newton_step()).max() > NEAR:
        return _without_intervals(values, indexes, "not at the likelihood's maximum"), ()

    sizes, rows, curved = found.directions()
    # Between `level` and no curvature lie the directions that a short log determines, but only roughly.
    sizes = np.where(curved, sizes, (sizes - 2 * rows**2 @ np.abs(found.gradient)).clip(NO_CURVATURE))
    root = rows.T / np.sqrt(sizes)  # of the covariance
    peak = job.best.copy()
    peak[indexes] += (found.point + found.newton_step()) * space.stride[indexes]
    intervals = _intervals(space, peak.clip(space.lower, space.upper), indexes, root)

    unknown = np.linalg.norm(root, axis=1) * Z > REACH
    combinations = _combinations(space, indexes, _separated(rows[~curved]) * unknown, least=1e-3)
    values = dict(values)
    for index, (low, high) in zip(indexes, intervals.tolist(), strict=True):
        value = values[label := space.labels[index]]
        # Validation may have stopped the descent short of the peak.
        interval = Interval(value.after, min(low, value.after), max(high, value.after))
        values[label] = dataclasses.replace(value, interval=interval)
    unknown |= ~np.isfinite(intervals).all(axis=1)
    return _without_intervals(values, indexes[unknown], "not determined by the data"), combinations


def _without_intervals(values: dict[str, Value], indexes: np.ndarray, reason: str) -> dict[str, Value]:
    return {
        label: dataclasses.replace(value, interval=None, no_interval=reason) if index in indexes else value
        for index, (label, value) in enumerate(values.items())
    }


def _intervals(space: Space, peak: np.ndarray, indexes: np.ndarray, root: np.ndarray) -> np.ndarray:
    """(indexes, 2) in natural units, by the delta method on the scale on which each entry is unbounded."""
    positive = _is_logarithm(space)[indexes]
    probability = np.array([isinstance(space.owners[index], Stochastic) for index in indexes])

    def unbounded(point: np.ndarray) -> np.ndarray:
        entries = np.array(list(space.natural(point).values()))[indexes]
        entries[positive], entries[probability] = (
            np.log(entries[positive]),
            special.logit(entries[probability]),
        )
        return entries

    step = 0.01
    moves = step * np.diag(space.stride)[indexes]
    jacobian = np.stack([unbounded(peak + move) - unbounded(peak - move) for move in moves], axis=1) / (
        2 * step
    )
    ends = unbounded(peak)[:, None] + Z * np.linalg.norm(jacobian @ root, axis=1)[:, None] * [-1, 1]
    with np.errstate(over="ignore"):
        ends[positive], ends[probability] = np.exp(ends[positive]), special.expit(ends[probability])
    least, most = (list(space.natural(end).values()) for end in (space.lower, space.upper))
    for row, index in enumerate(indexes):
        if isinstance(space.owners[index], Bounded):
            ends[row] = ends[row].clip(least[index], most[index])
    return ends


def _is_logarithm(space: Space) -> np.ndarray:
    """Of each coordinate: whether it is the logarithm of a positive value."""
    flags = []
    for index, owner in enumerate(space.owners):
        slope = isinstance(owner, Covariance) and index - space.owners.index(owner) >= owner.shape[0]
        flags.append(not (slope or owner.integer or isinstance(owner, Bounded | Stochastic)))
    return np.array(flags)


def _flat_combinations(job: TuningJob, values: dict[str, Value]) -> tuple[Combination, ...]:
    """Among values that each matter alone, the moves that change the cost as little as one that does not."""
    problem, space, step = job.problem, job.problem.space, 0.05
    inside = _is_logarithm(space) | [not value.on_bound for value in values.values()]
    indexes = np.flatnonzero(
        space.smooth & inside & [v.tuned and not v.hardly_matters for v in values.values()]
    )
    if len(indexes) < 2:
        return ()
    part = job.training._replace(size=min(job.training.size, PROBE_RUNS, PROBE_SAMPLES // problem.steps + 1))
    of_each = [slopes_of(job, each, part, indexes, step) for each in job.problems]

    def slopes(moves: np.ndarray) -> np.ndarray:
        return np.mean([of_one(moves) for of_one in of_each], axis=0) / job.cost_scale()

    found = curvature_near(
        slopes, 0.0 * indexes, _box(job, indexes), step, 2 * NEGLIGIBLE / REACH**2, looks=2
    )
    if found is None:
        return ()
    _, rows, curved = found.directions()
    flat = rows[~curved]
    # Scaling all the covariances is tried by itself, as it would be lost among other flat directions.
    variances = [isinstance(space.owners[index], Diagonal | Covariance) for index in indexes]
    scaling = 1.0 * (_is_logarithm(space)[indexes] & variances)
    moves = [scaling] if scaling.sum() > 1 and _is_level(found, scaling) else []
    if moves and len(flat):
        flat = linalg.null_space((flat @ scaling)[None]).T @ flat
    moves += [move for move in _separated(flat) if _is_level(found, move)]
    return _combinations(space, indexes, moves, least=SLIGHT)


def _is_level(found: Curvature, move: np.ndarray) -> bool:
    move = REACH * move / np.abs(move).max()
    return abs(found.gradient @ move) + abs(move @ found.hessian @ move) / 2 < NEGLIGIBLE


def _separated(rows: np.ndarray) -> np.ndarray:
    """Rows that span the same moves, each with a coordinate that the others leave alone."""
    if not len(rows):
        return rows
    pivots = linalg.qr(rows, pivoting=True)[2][: len(rows)]
    return np.linalg.solve(rows[:, pivots], rows)


def _combinations(
    space: Space, indexes: np.ndarray, moves: Sequence[np.ndarray] | np.ndarray, least: float
) -> tuple[Combination, ...]:
    """One for each move of two or more coordinates. Parts below `least` of the largest are left out."""

    def names(chosen: np.ndarray) -> list[str]:
        """A tunable's own name stands for all of its entries."""
        of_owner = {owner: name for name, owner in space.parameters.items()}
        partly = {space.owners[index] for index in indexes if index not in chosen}
        found = (space.labels[i] if space.owners[i] in partly else of_owner[space.owners[i]] for i in chosen)
        return list(dict.fromkeys(found))

    combinations = []
    for move in moves:
        counts = np.abs(move) > least * np.abs(move).max()
        members, parts = indexes[counts], move[counts]
        if len(members) < 2:
            continue
        parts, labels = parts / parts[0], [space.labels[index] for index in members]
        together = names(members) if len(names(members)) > 1 else labels
        if _is_logarithm(space)[members].all() and np.abs(parts - 1).max() < 2 * SLIGHT:
            what = "ratio of {} to {} matters".format(*together)
            what = what if len(together) == 2 else f"ratios among {listed(together)} matter"
            sentence = f"Only the {what}: scaled together, they give almost the same loss."
        else:
            up, down = names(members[parts > 0]), names(members[parts < 0])
            how = (
                f"raising {listed(up)} makes up for lowering {listed(down)}"
                if down
                else "they can rise together"
            )
            sentence = f"The data cannot tell {listed(together)} apart: {how}."
        combinations.append(Combination(tuple(labels), sentence))
    return tuple(combinations)
