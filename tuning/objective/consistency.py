"""The objective of `consistent=True`: the loss, raised as the filter's covariance departs from its errors."""

import math

import torch
from torch import Tensor

from difffilter import InputError
from difffilter._lab import Outputs, Sample
from tuning.objective.custom_loss import Custom
from tuning.objective.measure_set import MeasureSet
from tuning.objective.measures import NIS, ChiSquare

# A covariance is honest if each mean for a degree of freedom is within this factor of 1. NEES gets more room,
# as a few samples after a jump can make up most of it.
TOLERANCE = {"nis": 1.1, "nees": 2.0}
AIM = {"nis": 1.06, "nees": 1.6}  # what tuning may use; the rest is for the luck of unseen runs
PULL, WALL = 0.02, 1.0  # weights of the penalty everywhere, and beyond the aim


class HonestNIS(NIS):
    """NIS, which refuses a filter that has none."""

    def terms(self, outputs: Outputs, sample: Sample) -> Tensor:
        if self.needs not in outputs:
            raise InputError(
                "This filter has no noise model, so it has no covariance to make consistent. Tune it "
                "without --consistent."
            )
        return super().terms(outputs, sample)


class ConsistentMeasures(MeasureSet):
    """Holds "loss", "nis" and, with truth, "nees". With d = |log(mean for a degree of freedom)| for each:

        penalty = sum of PULL huber(d) + WALL huber(max(d - log(AIM), 0))

    The pull settles a common scale of Q and R, which the error leaves open. An error is multiplied by
    exp(penalty), and any other loss grows by the penalty times its scale.
    """

    def penalised(self, totals: Tensor, name: str = "loss") -> Tensor:
        value = super().penalised(totals, name)
        usable = value.isfinite()
        value = value.where(usable, 1)
        each = [self._penalty(totals, check) for check in TOLERANCE if check in self.by_name]
        penalty = sum(each, start=torch.zeros_like(value))
        measure = self.by_name[name]
        if measure.relative:
            return (value * torch.exp(penalty)).where(usable, torch.inf)
        scale = value.abs() if isinstance(measure, Custom) else measure.cost_scale(0.0)
        return (value + penalty * scale).where(usable, torch.inf)

    def _penalty(self, totals: Tensor, check: str) -> Tensor:
        sums = self.columns(totals, check)
        counted = (sums[..., :2] > 0).all(dim=-1, keepdim=True)
        distance = ChiSquare.ratio(sums.where(counted, 1)).log().abs()
        beyond = (distance - math.log(AIM[check])).clamp(min=0)
        return PULL * _huber(distance) + WALL * _huber(beyond)


def _huber(x: Tensor, bend: float = 0.2) -> Tensor:
    """x^2 near zero and linear far from it, so that a wild start does not hide the loss."""
    return 2 * bend * ((x.square() + bend**2).sqrt() - bend)
