"""The adapter of a filter that takes a mains waveform: nominal frequency, per unit, and outages."""

import math

import numpy as np

from difffilter.errors import InputError
from difffilter.modelling.adapter import Channels
from difffilter.modelling.system import System
from difffilter.recordings import survey
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording
from difffilter.recordings.stretches import stretches
from difffilter.systems.built_in import BuiltInAdapter
from difffilter.systems.mains.channels import to_volts, voltages
from difffilter.systems.mains.conditioning import (
    on_one_side,
    with_peaks_restored,
    without_envelopes,
    without_skew,
    without_variable_steps,
)
from difffilter.systems.mains.signals import PerUnit, noted_base, without_spikes
from difffilter.systems.mains.waveform import STANDARD, moving_mean, usual_frequency

NO_VOLTAGE = 0.05  # per unit
LEAST_SAMPLES_A_CYCLE = 3
LOCK_RANGE = (0.15, 1.9)  # of the nominal frequency; it ends below the second harmonic

_BLOCK = 2**15  # steps that are searched for an outage at once, to bound the memory


class WaveformAdapter(BuiltInAdapter):
    options = ("nominal", "base")

    mains: float  # the nominal frequency in Hz, as given or found

    @property
    def cycle(self) -> float:
        """The steps in a nominal cycle."""
        return self.rate / self.mains

    def find_channels(self, recording: Recording) -> Recording:
        return voltages(recording, most=len(self.layouts()[0]))

    def select(self, recording: Recording, channels: Channels) -> Recording:
        chosen = super().select(recording, channels)
        self.notes += survey.doubts_as_voltages(chosen)
        mended = without_variable_steps(on_one_side(chosen, self.notes), self.notes)
        mended = without_spikes(without_envelopes(mended, self.notes), self.notes)
        self.mains = _nominal(mended, self.nominal, self.notes)
        self.recording = without_skew(with_peaks_restored(mended, self.mains, self.notes), self.notes)
        return self.recording

    def rebuilt(self, **options: float) -> System:
        return super().rebuilt(**options, nominal=self.mains)

    def per_unit(self, volts: np.ndarray, peak: float | None) -> PerUnit:
        """y from the voltages at the filter's steps. `peak` is that of one per unit, if the user gave it."""
        raise NotImplementedError

    def measurements(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, None]:
        longest_step = 1.01 / (LEAST_SAMPLES_A_CYCLE * self.mains)
        self._time, values = self.on_steps(recording, longest_step)
        given_peak = None if self.base is None else self.base * math.sqrt(2)
        y, peak = self.per_unit(to_volts(values, recording), given_peak)
        self.base = noted_base(peak, recording, self.notes)
        return self._time, y, None

    def usable(self, y: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The filter crosses an outage of up to two cycles, and starts again after a longer one."""
        cycle, usable = round(self.cycle), steps.copy()
        self._dead = _without_voltage(y, cycle)
        self._collapsing, self._returning = np.zeros_like(usable), np.zeros_like(usable)
        for start, stop in stretches(self._dead):
            self._collapsing[max(start - cycle, 0) : start] = True  # it shows only once it fills a cycle
            if stop - start > 2 * cycle or start == 0:
                self._returning[stop : stop + cycle] = True  # its first cycle is no guide to the rest
                usable[start : stop + cycle] = False
        return usable

    def finish(
        self, time: np.ndarray, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray
    ) -> str | None:
        steps, sampled = np.searchsorted(self._time, time), flags != "gap"
        flags[self._returning[steps] & sampled] = "start-up"
        flags[self._collapsing[steps] & (flags == "ok")] = "unlocked"
        flags[self._dead[steps] & sampled] = "no-voltage"
        if (flags == "no-voltage").all():
            return f"The voltage is always below {NO_VOLTAGE:g} per unit. Check {option('base')}."
        return None


def _without_voltage(y: np.ndarray, cycle: int) -> np.ndarray:
    """Where the alternating part of y, over the cycle around each step, is next to nothing."""
    dead = np.zeros(len(y), dtype=bool)
    for start in range(0, len(y), _BLOCK):
        first = max(start - cycle, 0)
        block = y[first : start + _BLOCK + cycle]
        known = moving_mean(np.isfinite(block), cycle)
        block = np.nan_to_num(block)
        mean = moving_mean(block, cycle) / np.maximum(known, 1e-9)
        square = moving_mean(block**2, cycle) / np.maximum(known, 1e-9)
        low = (2 * (square - mean**2).max(axis=1) < NO_VOLTAGE**2) & (known[:, 0] > 0.7)
        dead[start : start + _BLOCK] = low[start - first :][:_BLOCK]
    return dead


def _nominal(recording: Recording, given: float | None, notes: list[str]) -> float:
    found, stated = usual_frequency(recording), recording.nominal_frequency
    nominal = given or found
    if nominal is None:
        raise InputError(
            f"No alternating voltage was found in {', '.join(recording.names)}. Check {option('channels')} "
            f"and the sampling rate, {recording.rate:.6g} Hz, or give the frequency with {option('nominal')}."
        )
    # A machine may be far from its rated frequency, but any other such value is more likely a slip.
    lowest, highest = LOCK_RANGE if given in STANDARD else (0.6, 1.7)
    is_named = given and (not found or 0.6 < found / given < 1.7)
    if found and not is_named and _is_phasor_log(recording, found):
        raise InputError(
            f"At {recording.rate:.6g} samples a second, {', '.join(recording.names)} seem to be phasors or "
            f"RMS values. If they are a waveform of {found:g} Hz, give that with {option('nominal')}."
        )
    if given and found and not lowest < found / given < highest:
        raise InputError(
            f"The waveform is near {found:g} Hz, far from {given:g}. Leave out {option('nominal')}."
        )
    if recording.rate < LEAST_SAMPLES_A_CYCLE * nominal or recording.time[-1] * nominal < 1.5:
        raise InputError(
            f"The recording has {recording.time[-1] * nominal:.3g} cycles of {nominal:g} Hz, with "
            f"{recording.rate / nominal:.3g} samples in each. Expected at least 1.5 cycles of "
            f"{LEAST_SAMPLES_A_CYCLE} samples; check the sampling rate."
        )
    origin = "as given" if given else "from the waveform"
    doubt = f" The header says {stated:g} Hz." if stated and stated != nominal else ""
    notes.append(f"Nominal frequency: {nominal:g} Hz, {origin}.{doubt}")
    return float(nominal)


def _is_phasor_log(recording: Recording, found: float) -> bool:
    """Too slow for the mains, and yet something turns or swings in it: an angle's slip, or a power swing.

    At any rate, a magnitude swings by a fraction of its level, and seldom at a standard frequency.
    """
    level, swing = np.nanmean(recording.values, axis=0), np.nanstd(recording.values, axis=0)
    if found not in STANDARD and (level > 4 * swing).any():
        return True
    mains = recording.nominal_frequency or 50.0
    return recording.rate < LEAST_SAMPLES_A_CYCLE * mains and found < min(mains / 2, 15)
