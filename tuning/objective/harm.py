"""Whether held-out data is evidence that tuned values are worse than the start."""

import math

from torch import Tensor

from tuning.objective.intervals import jackknife
from tuning.objective.measure_set import MeasureSet, failed_and_all
from tuning.objective.measures import Likelihood

STRONG_EVIDENCE = math.log(20)  # of a likelihood ratio, on the scale of Kass and Raftery (1995)
TRIFLE = 0.005  # of the loss; a smaller rise is no reason to leave data unused, however steady it is


def did_harm(measures: MeasureSet, sums: Tensor) -> bool:
    """More runs diverge, or the whole 95 % interval of the paired change is above zero and no trifle.

    `sums` is (start and tuned, groups, columns). That interval is too narrow for a few skewed samples, so a
    likelihood must also favour the start twentyfold.
    """
    totals = sums.sum(dim=1)
    before, after = (failed_and_all(row)[0] for row in totals)
    if before != after:
        return after > before
    change = jackknife(lambda pair: measures.penalised(pair).diff(dim=-1)[..., 0], sums.transpose(0, 1))
    if change.value <= TRIFLE * abs(float(measures.penalised(totals[0]))):
        return False
    if isinstance(measures.by_name["loss"], Likelihood):
        samples = float(measures.columns(totals[1], "loss")[1])
        return change.low > 0 and change.value * samples > STRONG_EVIDENCE
    return change.low > 0
