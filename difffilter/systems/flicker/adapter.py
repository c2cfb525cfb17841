"""Recordings for flicker: a voltage or its envelope, the readings, and when the flicker is lost."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from difffilter.filters.base import Filter
from difffilter.filters.plan import State
from difffilter.modelling.system import Quantity
from difffilter.recordings.recording import Recording
from difffilter.recordings.stretches import stretches
from difffilter.systems.built_in import BuiltInAdapter
from difffilter.systems.mains.adapter import WaveformAdapter
from difffilter.systems.mains.carrier import carrier_frequency
from difffilter.systems.mains.channels import to_volts
from difffilter.systems.mains.signals import PerUnit, carrier, magnitude, noted_base

LOCK_TIME = 0.2  # seconds that the loop may need, from the worst starting phase
START_UP = 0.5  # seconds that are not trusted, and are left out of the score

_SLOWEST_FLICKER = 0.2  # Hz
_VAGUEST_IFL = 0.1  # its standard deviation, in per unit
_UNITS = {"envelope": "pu", "ifl": "pu", "depth": "pu", "level": "pu", "flicker_frequency": "Hz"}


class _FlickerAdapter(BuiltInAdapter):
    """What every filter shares. The baseline values are built for any rate, and tuned ones for theirs."""

    start_up = START_UP

    def natural_rate(self, recording: Recording) -> float:
        if recording.rate < self.rate:  # the loop is integrated by Euler's method
            return recording.rate * math.ceil(self.rate / recording.rate - 1e-3)
        return super().natural_rate(recording)

    def rate_for_values(self, recording: Recording) -> float:
        return self.natural_rate(recording) if self.tuned is None else super().rate_for_values(recording)

    def convert(self, flt: Filter) -> Filter:
        return self.system.filter(self.filter) if self.tuned is None else super().convert(flt)

    def check(
        self, y: np.ndarray, states: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """Once the flicker's frequency has fallen to zero, the filter cannot tell flicker from level."""
        stalled = np.abs(states[:, 2]) < _SLOWEST_FLICKER
        unlocked = stalled | (variances[:, 1] > _VAGUEST_IFL**2)
        patience = math.ceil(START_UP * self.rate)
        for first, last in stretches(stalled):
            if last - first > patience:
                return unlocked, first + patience
        return unlocked, None

    def finish(
        self, time: np.ndarray, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray
    ) -> str | None:
        doubt = super().finish(time, values, std, flags)
        if np.mean(flags == "unlocked") > 0.5:
            return (
                "The filter found no steady flicker to follow, so it cannot tell flicker from level. "
                "`difffilter pst` measures flicker of any shape."
            )
        return doubt


class EnvelopeAdapter(_FlickerAdapter):
    """For `ekf`, which takes the envelope itself."""

    options = ("base",)

    def layouts(self) -> list[list[str]]:
        return [["envelope"]]

    def find_channels(self, recording: Recording) -> Recording:
        return recording

    def measurements(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, None]:
        time, values = self.on_steps(recording)
        values = to_volts(values, recording)
        mean = abs(float(np.nanmean(values))) or 1.0
        peak = mean if self.base is None else self.base * math.sqrt(2)
        self.base = noted_base(peak, recording, self.notes)
        return time, values / peak, None

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], list[Quantity]]:
        return partial(_readings, filter=self.filter), _quantities(_UNITS)


class VoltageAdapter(_FlickerAdapter, WaveformAdapter):
    """For the filters that are a phase-locked loop and then an EKF."""

    def layouts(self) -> list[list[str]]:
        return [["v"]]

    def rate_for_values(self, recording: Recording) -> float:
        """A waveform is smooth, so it can be resampled to a higher rate too."""
        if self.tuned is not None and self.tuned.rate:
            return self.tuned.rate
        return self.natural_rate(recording)

    def per_unit(self, volts: np.ndarray, peak: float | None) -> PerUnit:
        if peak is None and self.recording.units == ["pu"]:
            peak = 1.0
        scaled = carrier(volts, self.cycle, peak, self.notes)
        self._voltage = scaled.y[:, 0]
        return scaled

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], list[Quantity]]:
        return partial(_readings, filter=self.filter), _quantities({**_UNITS, "frequency": "Hz"})

    def start(self, flt: Filter, y: np.ndarray, steps: slice) -> State | None:
        """A recording begins at any phase, and the loop's search for it would throw the EKF off for good."""
        waiting = torch.tensor(LOCK_TIME * self.rate, dtype=torch.float64)
        return {**flt.initial_state(), "waiting": waiting}

    def finish(
        self, time: np.ndarray, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray
    ) -> str | None:
        """The loop's own frequency swings with every change of the voltage's size, and has no variance."""
        doubt = super().finish(time, values, std, flags)
        steps, running = np.searchsorted(self._time, time), np.isfinite(values["frequency"])
        for column, series in zip((values, std), carrier_frequency(self._voltage, self.cycle), strict=True):
            column["frequency"] = np.where(running, self.mains * series[steps], np.nan)
        flags[np.isnan(std["frequency"]) & (flags == "ok")] = "unlocked"
        return doubt


class LoopAdapter(VoltageAdapter):
    """For `epll`, the loop alone, which has no flicker to lose."""

    start_up = 0.1

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], list[Quantity]]:
        return torch.clone, _quantities({"envelope": "pu", "frequency": "Hz"})

    def start(self, flt: Filter, y: np.ndarray, steps: slice) -> State | None:
        return None

    def check(self, y: np.ndarray, states: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, None]:
        return np.zeros(len(y), dtype=bool), None


def _quantities(units: dict[str, str]) -> list[Quantity]:
    return [Quantity(name, (i,), unit) for i, (name, unit) in enumerate(units.items())]


def _readings(x: Tensor, filter: str) -> Tensor:
    ifl, quadrature, frequency, level = x[:4].unbind()
    sinusoid = ifl - x[4] if filter == "harmonic" else ifl
    readings = [level + ifl, ifl, magnitude(sinusoid, quadrature), level, frequency.abs()]
    if filter == "epll-ekf":
        readings.append(x[5])
    elif filter == "harmonic":
        readings.append(x[6])
    return torch.stack(readings)
