"""`estimate`: a system's filter, run on a recording."""

import math
import os
import re
from dataclasses import dataclass, field

import numpy as np
import torch

from difffilter import systems
from difffilter.errors import InputError
from difffilter.estimation.following import NO_VOLTAGE, Flag, Following
from difffilter.estimation.preparation import Channels, Prepared, at_rate, select
from difffilter.estimation.readout import Readout, readout
from difffilter.estimation.tuned_values import tuned_values
from difffilter.filters.base import Filter
from difffilter.modelling.system import System
from difffilter.recordings.options import option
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
        flags: "ok", or why a row is not to be trusted: "start-up", "unlocked", "no-voltage", "gap" or
            "diverged".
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
    recording: Recording,
    channels: Channels = None,
    *,
    filter: str | None = None,
    params: str | os.PathLike[str] | None = None,
    nominal: float | None = None,
    base: float | None = None,
) -> Estimates:
    """Run one of a system's filters on a recording.

    Args:
        system: a built-in system's name, or a `System`.
        channels: as for `Recording.select`. Needed only where the recording leaves a choice.
        filter: by default the system's first, but "tracker" for grid-frequency.
        params: a params.json from tuning. By default grid-frequency has values tuned on its `field`
            scenario, and the other systems have their baseline values.
        nominal: the nominal frequency in Hz. By default it is found in the waveform.
        base: the RMS voltage of one per unit. By default it is found in the waveform.

    Raises:
        InputError: the channels are ambiguous or unfit, or the values do not hold at the recording's rate.
    """
    system = _checked_system(system)
    tuned, asked_rate = tuned_values(system, filter, params), system.options.get("rate")
    if system.name in systems.names():
        system = systems.get(system.name, **{**tuned.system.options, **system.options})
    source = select(system, recording, channels, tuned.name, nominal)
    prepared = at_rate(source, tuned.rate_for(source), tuned.name, base)
    notes = list(prepared.notes)
    if system.name in systems.names() and asked_rate not in (None, prepared.rate):
        notes.append(f"The filter runs at {prepared.rate:g} Hz, not at the plant's rate of {asked_rate:g}.")
    flt = tuned.filter_for(prepared.system, notes)
    report = readout(prepared, tuned.name, _state_size(flt, prepared))
    followed = Following(prepared, flt, report, source.nominal and prepared.rate / source.nominal)

    rows = _output_rows(prepared)
    time, flags = prepared.time[rows], followed.flags[rows]
    values, std = _in_units(report, followed.readings[rows], followed.variances[rows])
    if system.name == "grid-frequency" and source.nominal:
        values["phase"] = (values["phase"] - 360 * source.nominal * time + 180) % 360 - 180
        _hold(values, std, flags, report, source.nominal)
    notes += _doubts(followed, prepared, bool(std))
    units = {reading.name: reading.unit for reading in report.readings}
    return Estimates(time, values, std, units, _FLAG_NAMES[flags], tuple(notes), prepared.recording)


def _checked_system(system: str | System) -> System:
    """A built-in system is built again by name for the recording's rate, which would drop other filters."""
    if isinstance(system, str):
        return systems.get(system)
    if not isinstance(system, System):
        raise InputError(
            f"The system is a {type(system).__name__}; expected a built-in name or a System, as in "
            'System(filters={"kf": make_filter}).'
        )
    modules = (getattr(getattr(build, "func", build), "__module__", "") for build in system.filters.values())
    if system.name in systems.names() and not all(module.startswith("difffilter.") for module in modules):
        raise InputError(
            f"Your system has filters of its own, but the name of the built-in {system.name}. Rename it."
        )
    return system


def _state_size(flt: Filter, prepared: Prepared) -> int:
    if hasattr(flt, "state_size"):
        return flt.state_size
    y, u = prepared.runs.y, prepared.runs.u
    with torch.no_grad():
        return flt(y[0, :1], None if u is None else u[0, :1]).mean.shape[-1]


def _output_rows(prepared: Prepared) -> slice | np.ndarray:
    """Every step, unless the filter ran at a multiple of the recording's rate."""
    stride = math.floor(prepared.rate / prepared.recording.rate + 1e-6)
    if stride < 2:
        return slice(None)
    bounds = zip(prepared.starts, [*prepared.starts[1:], len(prepared.time)], strict=True)
    kept = np.concatenate([np.arange(start, stop, stride) for start, stop in bounds])
    return np.union1d(kept, np.array(prepared.starts[1:], dtype=int) - 1)


def _in_units(
    report: Readout, readings: np.ndarray, variances: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    values, std = {}, {}
    for reading, value, variance in zip(report.readings, readings.T, variances.T, strict=True):
        values[reading.name] = value * reading.scale
        if reading.uncertain and (np.isfinite(variance).any() or np.isnan(value).all()):
            std[reading.name] = np.sqrt(np.maximum(variance, 0)) * abs(reading.scale)
    return values, std


def _hold(
    values: dict[str, np.ndarray],
    std: dict[str, np.ndarray],
    flags: np.ndarray,
    report: Readout,
    nominal: float,
) -> None:
    """Where there is no waveform to follow, repeat the last trusted row, with deviations that say so."""
    trusted, dead = flags == Flag.OK, flags == Flag.NO_VOLTAGE
    idle = dead | ~np.isfinite(values["frequency"])
    anchors = trusted if trusted.any() else ~idle
    if not idle.any() or not anchors.any():
        return
    last = np.maximum.accumulate(np.where(anchors, np.arange(len(flags)), anchors.argmax()))[idle]
    unknown = {"frequency": 0.1 * nominal, "rocof": 0.1 * nominal, "phase": 180.0}
    for name, _, scale, _ in report.readings:
        values[name][idle] = 0 if name == "rocof" else values[name][last]
        std[name][idle] = unknown.get(name, scale)
        if name not in unknown:
            values[name][dead], std[name][dead] = 0, NO_VOLTAGE * scale


def _doubts(followed: Following, prepared: Prepared, has_std: bool) -> list[str]:
    notes = []
    if not has_std:
        notes.append("This filter has no covariance, so there are no standard deviations.")
    misfit = np.median(np.nan_to_num(followed.misfits or [0])) / prepared.runs.y.shape[-1]
    if misfit > _LARGEST_MISFIT:
        notes.append(
            f"The measurements are typically {math.sqrt(misfit):.3g} standard deviations from the filter's "
            "predictions, so its model or noise does not fit this recording. Check the channels, their units "
            "and the system's constants, or tune on the recording."
        )
    if prepared.system.name == "flicker" and np.mean(followed.flags == Flag.UNLOCKED) > 0.5:
        notes.append(
            "The filter found no steady flicker to follow, so it cannot tell flicker from level. "
            "`difffilter pst` measures flicker of any shape."
        )
    elif (followed.flags == Flag.NO_VOLTAGE).all():
        notes.append(f"The voltage is always below {NO_VOLTAGE:g} per unit. Check {option('base')}.")
    elif not (followed.flags == Flag.OK).any():
        notes.append(
            "No row is to be trusted: the recording is too short, or the filter never settled on it."
        )
    return notes
