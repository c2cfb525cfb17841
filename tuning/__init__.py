"""Tuning, sweeping and validating the filters of difffilter."""

from typing import TYPE_CHECKING

from difffilter._lazy import lazy_attributes

if TYPE_CHECKING:
    from tuning.bound import cramer_rao_bound as cramer_rao_bound
    from tuning.evaluation import Comparison as Comparison
    from tuning.evaluation import Evaluation as Evaluation
    from tuning.evaluation import evaluate as evaluate
    from tuning.intervals import Interval as Interval
    from tuning.losses import Loss as Loss
    from tuning.losses import loss_of as loss_of
    from tuning.outcome import Tuned as Tuned
    from tuning.sweeping import sweep as sweep
    from tuning.swept import Swept as Swept
    from tuning.tuner import tune as tune

_HOMES = {
    "cramer_rao_bound": "bound",
    "Comparison": "evaluation",
    "Evaluation": "evaluation",
    "evaluate": "evaluation",
    "Interval": "intervals",
    "Loss": "losses",
    "loss_of": "losses",
    "Tuned": "outcome",
    "Swept": "swept",
    "sweep": "sweeping",
    "tune": "tuner",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES)
