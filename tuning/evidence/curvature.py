"""The curvature of the cost about its minimum, from differences of gradients.

Everything here is in strides, so a step of 1 multiplies a positive value by e.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from difffilter import InputError
from tuning.data.sources import Part
from tuning.jobs.tuning_job import TuningJob
from tuning.objective.problem import Problem

Slopes = Callable[[np.ndarray], np.ndarray]  # the gradient at each of (points, n)

REACH = math.log(10)  # a direction is flat if the cost stays level for this far
NEAR = 0.2  # a Newton step this short leaves the curvature much as it is


@dataclass(frozen=True)
class Curvature:
    """The cost about `point`, as a quadratic. A direction is flat if its curvature is below `level`."""

    point: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    level: float

    def directions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues, the eigenvectors as rows, and which of them are clearly not flat.

        Beside a level valley that bends, the slope alone makes a curvature of about its own size.
        """
        sizes, columns = np.linalg.eigh(self.hessian)
        return sizes, columns.T, sizes > self.level + 2 * columns.T**2 @ np.abs(self.gradient)

    def newton_step(self) -> np.ndarray:
        """To the minimum, along the directions that are not flat."""
        sizes, rows, curved = self.directions()
        return -(rows[curved] @ self.gradient / sizes[curved]) @ rows[curved]

    def settled(self) -> bool:
        """Whether a second look, from the minimum, would show the same."""
        sizes, _, curved = self.directions()
        return np.abs(self.newton_step()).max() < NEAR and not (~curved & (abs(sizes) > self.level)).any()


def curvature_near(
    slopes: Slopes, point: np.ndarray, box: np.ndarray, step: float, level: float, looks: int
) -> Curvature | None:
    """Takes Newton steps within `box`, (2, n), until it has settled. None if a gradient is not finite."""
    n = len(point)
    offsets = step * np.concatenate([np.zeros((1, n)), np.eye(n), -np.eye(n)])
    for _ in range(looks):
        gradients = slopes(point + offsets)
        if not np.isfinite(gradients).all():
            return None
        hessian = (gradients[1 : n + 1] - gradients[n + 1 :]) / (2 * step)
        asymmetry = np.abs(hessian - hessian.T).max()  # shows how exact the differences are
        found = Curvature(point, gradients[0], (hessian + hessian.T) / 2, max(level, asymmetry))
        move = found.newton_step()
        if found.settled() or np.abs(move).max() < step / 100:
            break
        point = (point + move / max(np.abs(move).max(), 1)).clip(*box)
    return found


def slopes_of(job: TuningJob, problem: Problem, part: Part, indexes: np.ndarray, step: float) -> Slopes:
    """Of the cost on `part`, in the coordinates `indexes`, as a function of the move from the best point."""
    stride = problem.space.stride[indexes]

    def points_at(moves: np.ndarray) -> np.ndarray:
        points = np.tile(job.best, (len(moves), 1))
        points[:, indexes] += moves * stride
        return points

    def computed(moves: np.ndarray) -> np.ndarray:
        try:
            costs, gradients, left_out = problem.checked_gradients(points_at(moves), part)
            if not left_out.any():
                return np.where(np.isfinite(costs)[:, None], gradients[:, indexes] * stride, np.nan)
        except (InputError, RuntimeError):  # a search also takes a loss or a model that has no gradient
            pass
        n = len(indexes)
        beside = moves[:, None, None] + step * np.stack([np.eye(n), -np.eye(n)])
        costs = problem.costs(points_at(beside.reshape(-1, n)), part).reshape(-1, 2, n)
        with np.errstate(invalid="ignore"):
            return (costs[:, 0] - costs[:, 1]) / (2 * step)

    def slopes(moves: np.ndarray) -> np.ndarray:
        question = ("slopes", problem.source.name, points_at(moves), indexes, part)
        return np.array(job.journal.recall(question, lambda: computed(moves)))

    return slopes
