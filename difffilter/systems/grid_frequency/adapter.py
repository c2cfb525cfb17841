"""Recordings for grid-frequency: its channels, rates, readings, and staying locked."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from difffilter import systems
from difffilter.filters.base import Filter
from difffilter.filters.plan import State
from difffilter.modelling.system import Quantity
from difffilter.recordings.recording import Recording
from difffilter.recordings.stretches import stretches
from difffilter.systems.built_in import divided_down
from difffilter.systems.grid_frequency import lock
from difffilter.systems.grid_frequency.event_tracker import EventTracker
from difffilter.systems.grid_frequency.tracker import Tracker
from difffilter.systems.mains.adapter import NO_VOLTAGE, WaveformAdapter
from difffilter.systems.mains.channels import in_volts
from difffilter.systems.mains.signals import PerUnit, alpha_beta, magnitude

FIELD_VALUES = Path(__file__).parent / "field_values"

_SAMPLES_A_CYCLE = 20  # a faster recording is divided down towards this
_LOST_CYCLES = 15  # for which the filter may be lost before it is started again
_SHORTEST_LOCK = 2  # cycles


class GridAdapter(WaveformAdapter):
    """For the five-state filters, `imm` and `ekf`."""

    field_values: ClassVar[Mapping[str, Path]] = {
        name: FIELD_VALUES / f"{name}.json" for name in ("event-tracker", "tracker", "imm", "ekf")
    }
    has_rocof = False
    orders = Tracker.orders  # of the harmonics in the fit that starts the filter

    _patience = _LOST_CYCLES
    _started: slice | None = None  # the steps that the filter last set out on

    def layouts(self) -> list[list[str]]:
        return [["va", "vb", "vc"], ["vab", "vbc"], ["v"]]

    def natural_rate(self, recording: Recording) -> float:
        return divided_down(recording.rate, _SAMPLES_A_CYCLE * self.mains)

    def _tuned_at(self) -> tuple[float, float]:
        """The rate and the nominal frequency that the values are for."""
        options = {**systems.default_options(self.system.name), **self.values_from.options}
        return options["rate"], options["nominal"]

    def rate_for_values(self, recording: Recording) -> float:
        """The values hold at any frequency, if a cycle has as many samples."""
        rate, nominal = self._tuned_at()
        return rate * self.mains / nominal

    def per_unit(self, volts: np.ndarray, peak: float | None) -> PerUnit:
        return alpha_beta(volts, self.cycle, peak, self.notes)

    def convert(self, flt: Filter) -> Filter:
        rate, nominal = self._tuned_at()
        if abs(rate / self.rate - 1) > 1e-9 or nominal != self.mains:
            self.notes.append(f"The values are converted from {rate:g} samples a second of {nominal:g} Hz.")
        return self.with_values_of(flt, (rate / self.rate) * (self.mains / nominal))

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], list[Quantity]]:
        self.start_up = 2 / self.mains
        single = len(self.recording.channels) == 1
        unit, base = ("V", self.base or 1.0) if in_volts(self.recording) else ("pu", 1.0)
        self._per_unit = base
        columns = [("frequency", "Hz", self.rate / math.tau)]
        if self.has_rocof:
            columns.append(("rocof", "Hz/s", self.rate**2 / math.tau))
        if single:
            columns.append(("voltage_rms", unit, base))
        else:
            columns += [("positive_sequence_rms", unit, base), ("negative_sequence_rms", unit, base)]
        columns.append(("phase", "deg", 180 / math.pi))
        quantities = [Quantity(name, (i,), unit, scale) for i, (name, unit, scale) in enumerate(columns)]
        return partial(_readings, rocof=self.has_rocof, single=single), quantities

    def usable(self, y: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A start needs a sample to lock on."""
        usable, missing = super().usable(y, steps), np.isnan(y).all(axis=1)
        for start, stop in stretches(usable):
            usable[start : start + missing[start:stop].argmin()] = False
        return usable

    def start(self, flt: Filter, y: np.ndarray, steps: slice) -> State | int:
        if self._started is not None and self._started.stop == steps.stop:
            # The filter was lost. If starting again does not help, try it less and less often.
            soon = steps.start - self._started.start < 2 * self._patience * self.cycle
            self._patience = 2 * self._patience if soon else _LOST_CYCLES
        fit = lock.acquire(y[steps], self.cycle, self.orders)
        if fit is None:
            self._started = None
            return round(lock.SEARCHED_CYCLES * self.cycle / 2)
        self._started = steps
        return lock.locked_state(flt, fit, self.cycle)

    def largest_variance(self, variances: np.ndarray) -> float:
        """Of the frequency in a locked step. Values tuned for jumps are never as precise as the tolerance."""
        return max(lock.tolerated_variance(self.cycle), 9 * float(np.median(variances)))

    def slipping(self, y: np.ndarray, states: np.ndarray, variances: np.ndarray) -> lock.Agreement:
        return lock.agreement(lock.Demodulated(y, states, self.cycle))

    def check(
        self, y: np.ndarray, states: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        unlocked, lost = self.slipping(y, states, variances[:, 0])
        unlocked = unlocked | (variances[:, 0] > self.largest_variance(variances[:, 0]))
        for first, last in stretches(lost):
            if last - first > self._patience * self.cycle:
                # A slip shows a few cycles before its cause, and the new start must lie after that.
                return unlocked, first + round((self._patience - _LOST_CYCLES + 4) * self.cycle)
        return unlocked, None

    def finish(
        self, time: np.ndarray, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray
    ) -> str | None:
        doubt = super().finish(time, values, std, flags)
        values["phase"] = (values["phase"] - 360 * self.mains * time + 180) % 360 - 180
        self._hold(values, std, flags)
        return doubt

    def _hold(self, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray) -> None:
        """Where there is no waveform to follow, repeat the last trusted row, with deviations that say so."""
        trusted, dead = flags == "ok", flags == "no-voltage"
        idle = dead | ~np.isfinite(values["frequency"])
        anchors = trusted if trusted.any() else ~idle
        if not idle.any() or not anchors.any():
            return
        last = np.maximum.accumulate(np.where(anchors, np.arange(len(flags)), anchors.argmax()))[idle]
        unknown = {"frequency": 0.1 * self.mains, "rocof": 0.1 * self.mains, "phase": 180.0}
        for name in values:
            values[name][idle] = 0 if name == "rocof" else values[name][last]
            if name in unknown:
                std[name][idle] = unknown[name]
            else:  # a voltage
                std[name][idle] = self._per_unit
                values[name][dead], std[name][dead] = 0, NO_VOLTAGE * self._per_unit


class TrackerAdapter(GridAdapter):
    """The tracker's values hold at any rate, and its standard deviation is held to the tolerance."""

    has_rocof = True

    def rate_for_values(self, recording: Recording) -> float:
        return self.natural_rate(recording)

    def largest_variance(self, variances: np.ndarray) -> float:
        return lock.tolerated_variance(self.cycle)


class EventAdapter(TrackerAdapter):
    """For `event-tracker`, whose records may hold only a few cycles before their event."""

    orders = EventTracker.orders

    def slipping(self, y: np.ndarray, states: np.ndarray, variances: np.ndarray) -> lock.Agreement:
        wave = lock.Demodulated(y, states, self.cycle)
        return lock.Agreement(lock.slipping(wave, states, variances), lock.agreement(wave).lost)

    def check(
        self, y: np.ndarray, states: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """A hunting filter passes through the right frequency, so a moment of agreement is no lock."""
        unlocked, restart = super().check(y, states, variances)
        for first, last in stretches(~unlocked):
            cycles = states[first:last, 4].sum() / math.tau
            if first > 0 and last < len(y) and cycles < _SHORTEST_LOCK:
                unlocked[first:last] = True
        return unlocked, restart

    def finish(
        self, time: np.ndarray, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray
    ) -> str | None:
        """The filter learns of a swing only after it has lagged it, and meanwhile its variance is too small.

        So half of the largest revision that the next trusted cycles bring is added to the deviation.
        """
        doubt = super().finish(time, values, std, flags)
        frequency, rocof, trusted = values["frequency"], values["rocof"], flags == "ok"
        for start, stop in stretches(self._collapsing[np.searchsorted(self._time, time)]):
            # What is left of a collapsing voltage is no guide to the frequency.
            frequency[start:stop], std["frequency"][start:stop] = frequency[start], 0.1 * self.mains
        revision = np.zeros(len(time))
        for ahead in (round(cycles * self.cycle) for cycles in (1, 2, 3, 5)):
            now, later = slice(None, -ahead), slice(ahead, None)
            in_hindsight = frequency[later] - rocof[later] * (time[later] - time[now])
            change = np.where(trusted[now] & trusted[later], np.abs(in_hindsight - frequency[now]), 0)
            revision[now] = np.maximum(revision[now], change)
        std["frequency"] = np.hypot(std["frequency"], revision / 2)
        return doubt


def _readings(x: Tensor, rocof: bool, single: bool) -> Tensor:
    """With the phasors A = x1 + j x2 and B = x3 + j x4, the sequences are (A + jB) / 2 and (A - jB) / 2."""
    x1, x2, x3, x4 = x[:4].unbind()
    phasors = [(x1, x2)] if single else [((x1 - x4) / 2, (x2 + x3) / 2), ((x1 + x4) / 2, (x2 - x3) / 2)]
    real, imaginary = phasors[0]
    phase = torch.atan2(imaginary, real + 1e-30)
    rates = [x[4] - x[5] / 2, x[5]] if rocof else [x[4]]  # x5 is the mean over the step that follows
    return torch.stack([*rates, *(magnitude(*phasor) for phasor in phasors), phase])
