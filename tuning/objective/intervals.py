"""95 % confidence intervals for any function of pooled sums, by the jackknife over groups of runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.special import chdtri, stdtrit
from torch import Tensor

TAIL = 0.025


class Interval(NamedTuple):
    """A measured value and its 95 % confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "none"
        width = self.high - self.low
        resolved = math.log10(abs(self.value) / width) if self.value and 0 < width < math.inf else 0
        digits = min(max(math.ceil(resolved) + 2, 3), 6)
        return f"{self.value:.{digits}g} ({self.low:.{digits}g} to {self.high:.{digits}g})"


def jackknife(statistic: Callable[[Tensor], Tensor], sums: Tensor) -> Interval:
    """`sums` is (groups, ...), and `statistic` maps totals with any leading axes to numbers."""
    total, groups = sums.sum(dim=0), len(sums)
    value, without_one = float(statistic(total)), statistic(total - sums)
    spread = math.sqrt((groups - 1) * float((without_one - without_one.mean()).square().mean()))
    half = math.inf if math.isnan(spread) or groups < 2 else float(stdtrit(groups - 1, 1 - TAIL)) * spread
    return Interval(value, value - half, value + half)


def chi_square_band(freedom: float) -> tuple[float, float]:
    """Where a chi-square variable, divided by its degrees of freedom, lies 95 times in 100."""
    return float(chdtri(freedom, 1 - TAIL)) / freedom, float(chdtri(freedom, TAIL)) / freedom
