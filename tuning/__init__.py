"""Tuning, sweeping and validating the filters of difffilter."""

from typing import TYPE_CHECKING

from difffilter._lab import lazy_attributes

if TYPE_CHECKING:
    from tuning.data.ranges import Range as Range
    from tuning.evidence.bound import cramer_rao_bound as cramer_rao_bound
    from tuning.evidence.evaluation import Comparison as Comparison
    from tuning.evidence.evaluation import Evaluation as Evaluation
    from tuning.evidence.evaluation import evaluate as evaluate
    from tuning.evidence.innovations import Innovations as Innovations
    from tuning.evidence.innovations import check_innovations as check_innovations
    from tuning.objective.intervals import Interval as Interval
    from tuning.objective.losses import Loss as Loss
    from tuning.objective.losses import loss_of as loss_of
    from tuning.reports.swept import Swept as Swept
    from tuning.reports.tuned import Tuned as Tuned
    from tuning.sweeping import sweep as sweep
    from tuning.tuner import tune as tune

_HOMES = {
    "Range": "data.ranges",
    "cramer_rao_bound": "evidence.bound",
    "Comparison": "evidence.evaluation",
    "Evaluation": "evidence.evaluation",
    "evaluate": "evidence.evaluation",
    "check_innovations": "evidence.innovations",
    "Innovations": "evidence.innovations",
    "Interval": "objective.intervals",
    "Loss": "objective.losses",
    "loss_of": "objective.losses",
    "Tuned": "reports.tuned",
    "Swept": "reports.swept",
    "sweep": "sweeping",
    "tune": "tuner",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES)
