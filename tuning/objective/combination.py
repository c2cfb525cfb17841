"""One cost from those of several scenarios, each relative to its own scale."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from tuning.objective.measures import Measure

COMBINATIONS = ("mean", "worst")
SOFTNESS = 0.01  # descent stalls on the corners of a true maximum; this one counts all within about 1 % of it


class Combination:
    """The mean or the worst of (cost - reference) / scale, put back on the first scenario's scale.

    The cost of an error is its logarithm, so that is the geometric mean, or the largest, of the ratios to the
    reference errors. `losses` are the references; one that is not finite counts as 1.
    """

    def __init__(self, how: str, measure: Measure, losses: Sequence[float]) -> None:
        known = np.nan_to_num(losses, nan=1, posinf=1, neginf=1)
        self._how, self._references = how, np.log(known) if measure.relative else known
        self._scales = np.array([float(measure.cost_scale(cost)) for cost in self._references])

    def cost(self, costs: np.ndarray) -> np.ndarray:
        """From (scenarios, points)."""
        changes = self._changes(costs)
        joint = (
            changes.mean(axis=0) if self._how == "mean" else SOFTNESS * logsumexp(changes / SOFTNESS, axis=0)
        )
        return np.where(np.isfinite(costs).all(axis=0), self._references[0] + self._scales[0] * joint, np.inf)

    def gradient(self, costs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Of `cost`, from those of each scenario, (scenarios, points, coordinates)."""
        shares = 1 / len(costs) if self._how == "mean" else softmax(self._changes(costs) / SOFTNESS, axis=0)
        weights = shares * self._scales[0] / self._scales[:, None]
        return (weights[..., None] * gradients).sum(axis=0)

    def _changes(self, costs: np.ndarray) -> np.ndarray:
        return (np.where(np.isfinite(costs), costs, 0) - self._references[:, None]) / self._scales[:, None]
