"""The choice of loss, and its value as the tuner computes it."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from torch import Tensor

from difffilter import Filter, InputError, Quantity, Runs, System
from difffilter._lab import StateSpace, state_space, unknown_name
from tuning.data.models import system_and_filter
from tuning.objective.consistency import ConsistentMeasures, HonestNIS
from tuning.objective.custom_loss import Custom
from tuning.objective.measure_set import MeasureSet
from tuning.objective.measures import NEES, NIS, Errors, Likelihood, Measure, Truth

KINDS = ("rmse", "mae", "nll", "nees", "nis")


@dataclass(frozen=True)
class Loss:
    """What to minimise.

    Attributes:
        kind: "rmse", "mae", "nll", "nees", "nis", or a function `(out, run)` that returns a number for one
            run from `out.mean`, `run.truth`, `run.y` and `run.u`, each (time, k) and cut to the window, and
            `run.time` if the runs have it.
            None is the system's score, or "nll" if there is no truth.
        weights: for "rmse" and "mae", a weight for each quantity by name, or for each state in order.
        window: the samples (first, stop) that count; stop may be None. By default, from `score_from` on.
        keep: further series of `out` that the function reads, such as "variance".
    """

    kind: str | Callable[[Any, Any], Any] | None = None
    _: KW_ONLY
    weights: Mapping[str, float] | Sequence[float] | None = None
    window: tuple[int, int | None] | None = None
    keep: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not (self.kind is None or callable(self.kind) or self.kind in KINDS):
            raise unknown_name("loss", self.kind, [*KINDS, "a function"])
        match self.window:
            case None | [Integral(), Integral() | None]:
                pass
            case _:
                raise InputError(
                    f"The window is {self.window!r}; expected whole sample numbers (first, stop), as in "
                    "(50, 200) or (50, None)."
                )
        if self.weights is not None:
            if self.kind not in (None, "rmse", "mae"):
                raise InputError("Weights apply only to the losses rmse and mae.")
            numbers = list(self.weights.values() if isinstance(self.weights, Mapping) else self.weights)
            if not all(0 <= weight < math.inf for weight in numbers) or not any(numbers):
                raise InputError(f"The weights are {numbers}; expected none negative and one above zero.")


LossLike = Loss | str | Callable[[Any, Any], Any] | None


class ConsistentLoss(Loss):
    """A loss that is to be least among the filters whose covariance is honest."""


def made_consistent(loss: LossLike) -> Loss:
    return ConsistentLoss(**vars(loss)) if isinstance(loss, Loss) else ConsistentLoss(loss)


class Scoring:
    """A loss, made definite for one system, filter and shape of runs."""

    def __init__(self, loss: LossLike, system: System, flt: Filter, example: Runs) -> None:
        self.loss = loss if isinstance(loss, Loss) else Loss(loss)
        self.consistent = isinstance(loss, ConsistentLoss)
        self.quantities = [] if example.truth is None else system.quantities_of(example)
        self._unscored, self._scaled = system.quantities, example.error_scale is not None
        self.metric, self.space = system.metric, state_space(flt)
        if not system.quantities:
            self.quantities = with_attitudes(self.quantities, self.space)
        self.kind = self.loss.kind or (system.metric if self.quantities or self.loss.weights else "nll")
        if self.kind in ("rmse", "mae", "nees") and not self.quantities:
            raise InputError(
                f"The loss {self.kind} needs truth, and these runs have none. Use the loss nll or nis, or "
                "give the truth with --truth (Runs(truth=...) in Python)."
            )
        self._window = self.loss.window or (system.score_from, None)
        self.name = self.kind if isinstance(self.kind, str) else getattr(self.kind, "__name__", "custom")

    def window(self, steps: int) -> range:
        first, stop = self._window
        if not 0 <= first < (steps if stop is None else stop) <= steps:
            raise InputError(
                f"The scored samples run from {first} to {'the end' if stop is None else stop}, and a run "
                f"has {steps}. Give longer runs, or a window within them."
            )
        return range(first, steps if stop is None else stop)

    def measure(self) -> Measure:
        if callable(self.kind):
            return Custom(self.kind, [self.loss.keep] if isinstance(self.loss.keep, str) else self.loss.keep)
        if self.kind == "nll":
            return Likelihood()
        if self.kind == "nis":
            return NIS(required=True)
        if self.kind == "nees":
            return NEES(Truth(self.quantities, self.space), required=True)
        return Errors(self._weighted(), self.kind, self.space)

    def training_measures(self) -> MeasureSet:
        """What the optimisers see."""
        if not self.consistent:
            return MeasureSet(loss=self.measure())
        checks: dict[str, Measure] = {"nis": HonestNIS(required=False)}
        if self.quantities:
            checks["nees"] = NEES(Truth(self.quantities, self.space), required=False)
        return ConsistentMeasures(loss=self.measure(), **checks)

    def checks(self) -> dict[str, Measure]:
        """What is reported beside the loss."""
        if not self.quantities:
            return {"nis": NIS(required=False)}
        errors = Errors(self.quantities, self.metric, self.space)
        return {"score": errors, "nees": NEES(errors.truth, required=False), "nis": NIS(required=False)}

    @property
    def units(self) -> dict[str, str]:
        """Of the loss, the score and each quantity."""
        quantities = self.quantities or self._unscored
        units = {quantity.name: quantity.unit for quantity in quantities} | {"score": _unit_of(quantities)}
        if self.kind in ("rmse", "mae"):
            units["loss"] = _unit_of(self._weighted())
        if self._scaled:
            units = dict.fromkeys(units, "relative")
        return {"loss": "nats/sample" if self.kind == "nll" else ""} | units

    def settings(self) -> dict[str, Any]:
        chosen = {"loss": self.name, "weights": self.loss.weights, "window": self._window}
        return chosen | ({"consistent": True} if self.consistent else {})

    def _weighted(self) -> list[Quantity]:
        weights, quantities = self.loss.weights, self.quantities
        if isinstance(weights, Mapping):
            names = [quantity.name for quantity in quantities]
            for name in weights.keys() - set(names):
                raise unknown_name("quantity", name, names)
            quantities = [dataclasses.replace(q, weight=weights.get(q.name, 0)) for q in quantities]
        elif weights is not None:
            quantities = [Quantity(f"x{i + 1}", (i,), weight=float(w)) for i, w in enumerate(weights)]
            quantities = with_attitudes(quantities, self.space)
        if not any(quantity.weight for quantity in quantities):
            raise InputError("Every quantity has weight zero; expected at least one to count.")
        return [quantity for quantity in quantities if quantity.weight]


def with_attitudes(entries: list[Quantity], space: StateSpace) -> list[Quantity]:
    """From a quantity for each entry of x. Those of a quaternion become one, with their mean weight."""
    for number, start in enumerate(space.quaternions, 1):
        own = [quantity for quantity in entries if start <= quantity.states[0] < start + 4]
        if own:
            name = "attitude" if len(space.quaternions) == 1 else f"attitude{number}"
            weight = sum(quantity.weight for quantity in own) / len(own)
            attitude = Quantity(name, tuple(range(start, start + 4)), "rad", weight=weight)
            entries = [attitude if q is own[0] else q for q in entries if q not in own[1:]]
    return entries


def _unit_of(quantities: Sequence[Quantity]) -> str:
    """Of a weighted sum: the unit that its parts share, if they do."""
    units = {quantity.unit for quantity in quantities if quantity.weight}
    return units.pop() if len(units) == 1 else ""


def loss_of(
    system: System | str, filter: Filter, runs: Runs, *, loss: LossLike = None, backend: str = "auto"
) -> Tensor:
    """The differentiable loss of a filter on these runs, exactly as `tune` computes it.

    The loss is summed inside the engine's loop, so no series is stored. Runs that fail add nothing to the
    gradient and raise the loss. Values of shape (candidates, 1, ...) in the filter give (candidates,) losses.
    """
    if not isinstance(runs, Runs):
        raise InputError(f"The runs are a {type(runs).__name__}; expected difffilter.Runs(y=...).")
    system, filter, _ = system_and_filter(system, filter)
    scoring = Scoring(loss, system, filter, runs)
    measures = MeasureSet(loss=scoring.measure())
    sums = measures.sums(filter, runs, [scoring.window(runs.y.shape[1])], backend)
    return measures.penalised(sums.sum(dim=(-3, -2)))
