"""`estimate`: a system's filter, run on a recording."""

import math
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from difffilter import systems
from difffilter.errors import DifffilterWarning, InputError
from difffilter.estimation.filtering import FIRST_CHUNK, FilterPass, Flag
from difffilter.estimation.preparation import Prepared, new_adapter, prepare_with
from difffilter.estimation.readout import WithReadings
from difffilter.estimation.tuned_values import tuned_values
from difffilter.filters.base import Filter
from difffilter.modelling.adapter import Adapter, Channels, entries
from difffilter.modelling.system import Quantity, System
from difffilter.recordings.recording import Recording

_FLAG_NAMES = np.array([flag.name.lower().replace("_", "-") for flag in Flag], dtype=object)
_LARGEST_MISFIT = 9  # the normalised innovation squared, for each measurement


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates through time. Every array is (rows,).

    Attributes:
        time: in the recording's seconds.
        values: each quantity by name, such as "frequency".
        std: their standard deviations, as far as the filter has a covariance.
        units: their units.
        flags: "ok", or why a row is not to be trusted: "start-up", "unlocked", "no-voltage", "gap",
            "diverged", or a word from the system's `Adapter`.
        notes: what was chosen, found and changed, as sentences.
        recording: the channels that were used.
    """

    time: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)
    std: dict[str, np.ndarray] = field(repr=False)
    units: dict[str, str]
    flags: np.ndarray = field(repr=False)
    notes: tuple[str, ...]
    recording: Recording

    @property
    def trusted(self) -> np.ndarray:
        return self.flags == "ok"

    def columns(self) -> dict[str, np.ndarray]:
        """A table whose names carry the units: time_s, frequency_hz, frequency_std_hz, ..., trusted, flag."""
        table = {"time_s": self.time}
        for name, values in self.values.items():
            unit = re.sub(r"\W+", "_", " " + self.units[name].lower().replace("/", " per ")).rstrip("_")
            table[name + unit] = values
            if name in self.std:
                table[f"{name}_std{unit}"] = self.std[name]
        return table | {"trusted": self.trusted, "flag": self.flags}


def estimate(
    system: str | System,
    recording: Recording | Any,
    channels: Channels = None,
    *,
    inputs: Channels = None,
    truth: Channels = None,
    filter: str | None = None,
    params: str | os.PathLike[str] | None = None,
    nominal: float | None = None,
    base: float | None = None,
) -> Estimates:
    """Run one of a system's filters on a recording.

    Args:
        system: a built-in system's name, or a `System`.
        recording: a `Recording`, or a pandas or Polars data frame or series that holds its time.
        channels: as for `Recording.select`. Needed only where the recording leaves a choice.
        inputs: the channels that are u. Without it, they are the last of `channels`.
        truth: the channels that hold the true values of the first states. The notes then give the errors.
        filter: by default the first that has field values ("event-tracker" for grid-frequency), or else
            the system's first.
        params: a params.json from tuning. By default grid-frequency has values tuned on its `field`
            scenario, and the other systems have their baseline values.
        nominal: the nominal frequency in Hz. By default it is found in the waveform.
        base: the RMS voltage of one per unit. By default it is found in the waveform.

    Raises:
        InputError: the channels are ambiguous or unfit, or the values do not hold at the recording's rate.
    """
    system = _checked_system(system)
    tuned = tuned_values(system, filter, params)
    adapter = new_adapter(system, tuned.name, tuned.system, nominal, base)
    prepared = prepare_with(adapter, recording, channels, inputs, truth, tuning=False)
    notes = adapter.notes
    notes.append(f"Filter: {tuned.name}, with the {tuned.origin}.")
    flt = adapter.convert(tuned.filter)

    states = _state_size(flt, prepared)
    function, quantities = adapter.readings(states)
    readings = [entry for quantity in quantities for entry in entries(quantity)]
    count = len(function(torch.zeros(states, dtype=torch.float64)))
    if beyond := [reading.name for reading in readings if reading.states[0] >= count]:
        raise InputError(f"The adapter's readings have {count} entries, too few for {', '.join(beyond)}.")
    filtered = FilterPass(prepared, adapter, WithReadings(flt, function), count)

    rows = _output_rows(prepared) if adapter._step_rate is None else slice(None)
    time, flags = prepared.time[rows], _FLAG_NAMES[filtered.flags[rows]]
    values, std = _in_units(readings, filtered.readings[rows], filtered.variances[rows])
    doubt = adapter.finish(time, values, std, flags)
    if truth is not None:  # it is of the states, whatever the adapter reports
        notes += _against_truth(filtered.errors[rows][flags == "ok"], Adapter.readings(adapter, states)[1])
    notes += _doubts(filtered, bool(std))
    if doubt:
        notes.append(doubt)
    elif not (flags == "ok").any():
        notes.append(
            "No row is to be trusted: the recording is too short, or the filter never settled on it."
        )
    units = dict.fromkeys(values, "") | {reading.name: reading.unit for reading in readings}
    return Estimates(time, values, std, units, flags, tuple(notes), prepared.recording)


def _checked_system(system: str | System) -> System:
    if isinstance(system, str):
        return systems.get(system)
    if not isinstance(system, System):
        raise InputError(
            f"The system is a {type(system).__name__}; expected a built-in name or a System, as in "
            'System(filters={"kf": make_filter}).'
        )
    systems.check_name(system)
    return system


def _state_size(flt: Filter, prepared: Prepared) -> int:
    if hasattr(flt, "state_size"):
        return flt.state_size
    y, u = prepared.runs.y, prepared.runs.u
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=DifffilterWarning):
        return flt(y[0, :FIRST_CHUNK], None if u is None else u[0, :FIRST_CHUNK]).mean.shape[-1]


def _output_rows(prepared: Prepared) -> slice | np.ndarray:
    """Every step, unless the recording was resampled to a multiple of its rate."""
    stride = math.floor(prepared.rate / prepared.recording.rate + 1e-6)
    if stride < 2:
        return slice(None)
    bounds = zip(prepared.starts, [*prepared.starts[1:], len(prepared.time)], strict=True)
    kept = np.concatenate([np.arange(start, stop, stride) for start, stop in bounds])
    return np.union1d(kept, np.array(prepared.starts[1:], dtype=int) - 1)


def _in_units(
    quantities: list[Quantity], readings: np.ndarray, variances: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Scales are applied outside the step, so that one compiled step serves every recording."""
    values, std = {}, {}
    for quantity in quantities:
        value, variance = readings[:, quantity.states[0]], variances[:, quantity.states[0]]
        values[quantity.name] = value * quantity.scale
        if np.isfinite(variance).any() or np.isnan(value).all():
            std[quantity.name] = np.sqrt(np.maximum(variance, 0)) * abs(quantity.scale)
    return values, std


def _against_truth(errors: np.ndarray, states: Sequence[Quantity]) -> list[str]:
    figures = []
    for state, error in zip(states, errors.T, strict=False):
        if (known := np.isfinite(error)).any():
            rms = np.sqrt(np.mean(error[known] ** 2)) * abs(state.scale)
            figures.append(f"{rms:.4g} {state.unit}".rstrip() + f" in {state.name}")
    return [f"RMS error of the trusted rows: {', '.join(figures)}."] if figures else []


def _doubts(filtered: FilterPass, has_std: bool) -> list[str]:
    notes = []
    if not has_std:
        notes.append("This filter has no covariance, so there are no standard deviations.")
    misfit = np.median(np.nan_to_num(filtered.misfits or [0]))
    if misfit > _LARGEST_MISFIT:
        notes.append(
            f"The measurements are typically {math.sqrt(misfit):.3g} standard deviations from the filter's "
            "predictions, so its model or noise does not fit this recording. Check the channels, their units "
            "and the system's constants, or tune on the recording."
        )
    return notes
