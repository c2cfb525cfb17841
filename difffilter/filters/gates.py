"""Rejecting outliers. A rejected channel counts as missing, and costs what a sample on the gate costs."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter._checks import as_tensor
from difffilter.errors import InputError
from difffilter.filters.angles import angle_indexes
from difffilter.filters.measurement import Measurement
from difffilter.filters.plan import Outputs
from difffilter.filters.values import HoldsValues, PerStep, is_function, size_of
from difffilter.parameters import Parameter


class SensorGates(HoldsValues):
    """A `gate` that judges each sensor by itself, so that one outlier does not cost the whole sample.

    `sensors` lists the channels of each sensor, such as [[0, 1], [2]]; by default each channel is one. A
    channel that is in no sensor is never rejected. `thresholds` is one number for all, or (..., sensors). A
    sensor is rejected if sqrt(e' inv(S) e), over its channels, is above its threshold.
    """

    def __init__(self, thresholds: Any, sensors: Sequence[Sequence[int]] | None = None) -> None:
        super().__init__()
        if thresholds is None or is_function(thresholds):
            raise InputError("thresholds must be a number of standard deviations, or one for each sensor.")
        self.sensors = None if sensors is None else _checked_sensors(sensors)
        if isinstance(thresholds, Parameter):
            axes = len(thresholds.shape)
        elif isinstance(thresholds, PerStep):
            axes = thresholds.values.ndim - 1
        else:
            axes = as_tensor(thresholds, "thresholds").ndim
        count = len(self.sensors or ()) or (size_of("thresholds", thresholds, -1, "") if axes else 0)
        self.declare("thresholds", thresholds, (count,) if axes else (), kind="positive")

    def channels(self, m: int) -> list[tuple[int, ...]]:
        """Of each sensor, if y has m."""
        if self.sensors is not None:
            return [angle_indexes("sensors", channels, m) for channels in self.sensors]
        shape = self._declared["thresholds"].shape
        if shape not in ((), (m,)):
            raise InputError(
                f"thresholds has {shape[0]} entries; expected one for each of the {m} channels. "
                "To judge channels together, list them in `sensors`."
            )
        return [(channel,) for channel in range(m)]


def _checked_sensors(sensors: Any) -> list[tuple[int, ...]]:
    nested = isinstance(sensors, Iterable) and all(isinstance(own, Iterable) for own in sensors)
    checked = [angle_indexes("sensors", own, None) for own in sensors] if nested else []
    listed = [channel for own in checked for channel in own]
    if not checked or not all(checked) or len(set(listed)) < len(listed):
        raise InputError(f"sensors={sensors}; expected lists of channels, as in [[0, 1], [2]], none twice.")
    return checked


class Screened(NamedTuple):
    accepted: Measurement
    log_likelihood: Tensor
    series: Outputs


class NoGate:
    def tamed(self, y: Tensor) -> Tensor:
        """y, fit for arithmetic."""
        return y

    def restored(self, e: Tensor, y: Tensor) -> Tensor:
        """The innovation of y, given that of `tamed(y)`."""
        return e

    def screen(self, measured: Measurement) -> Screened:
        return Screened(measured, measured.log_likelihood(), {})


class _WholeGate(NoGate):
    """An infinity would turn the zero gradient of a rejected sample into NaN, so it is kept finite."""

    def __init__(self, threshold: Tensor) -> None:
        self._threshold = threshold
        self._largest = torch.finfo(threshold.dtype).max ** 0.5 / 16

    def tamed(self, y: Tensor) -> Tensor:
        return torch.where(y.abs() > self._largest, 0, y)

    def restored(self, e: Tensor, y: Tensor) -> Tensor:
        return torch.where(y.abs() > self._largest, y.detach().clamp(-self._largest, self._largest), e)

    def screen(self, measured: Measurement) -> Screened:
        rejected, cost = self._judged(measured, self._threshold)
        return _screened(measured.without(rejected), rejected, cost)

    def _judged(self, measured: Measurement, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Whether it is an outlier, and what it then takes from the log-likelihood."""
        infinite = (measured.e.abs() >= self._largest).any()  # at a diffuse start, its NIS is zero
        rejected = (measured.conditioned().nis > threshold**2) | infinite
        return rejected, torch.where(rejected, -measured.log_likelihood(nis=threshold**2), 0)


class _GateForEachSensor(_WholeGate):
    def __init__(self, gates: SensorGates) -> None:
        super().__init__(gates.thresholds)
        self._gates = gates

    def screen(self, measured: Measurement) -> Screened:
        sensors = self._gates.channels(len(measured.e))
        verdicts = map(self._judged, map(measured.part, sensors), self._threshold.expand(len(sensors)))
        rejected, costs = (torch.stack(column) for column in zip(*verdicts, strict=True))
        verdict_on = {channel: rejected[i] for i, own in enumerate(sensors) for channel in own}
        never = rejected.new_zeros(())
        channels = torch.stack([verdict_on.get(channel, never) for channel in range(len(measured.e))])
        return _screened(measured.without(channels), rejected, costs)

    def tamed(self, y: Tensor) -> Tensor:
        return torch.where(self._gated(y), super().tamed(y), y)

    def restored(self, e: Tensor, y: Tensor) -> Tensor:
        return torch.where(self._gated(y), super().restored(e, y), e)

    def _gated(self, y: Tensor) -> Tensor:
        listed = {channel for own in self._gates.channels(len(y)) for channel in own}
        return torch.tensor([channel in listed for channel in range(len(y))], device=y.device)


def gate_for(option: Tensor | SensorGates | None) -> NoGate:
    """From a filter's `gate`, inside a step."""
    if option is None:
        return NoGate()
    return _GateForEachSensor(option) if isinstance(option, SensorGates) else _WholeGate(option)


def _screened(accepted: Measurement, rejected: Tensor, cost: Tensor) -> Screened:
    series = {"rejected": rejected, "outlier_cost": cost}
    return Screened(accepted, accepted.log_likelihood() - cost.sum(), series)
