"""`prepare`: a recording as the measurements of a system, and that system at the recording's rate."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch

from difffilter import systems
from difffilter.errors import InputError
from difffilter.estimation import channels as choose
from difffilter.estimation import signals
from difffilter.estimation.sampling import Sampled, on_even_steps
from difffilter.estimation.waveform import usual_frequency
from difffilter.modelling.runs import Runs
from difffilter.modelling.system import System
from difffilter.recordings import survey
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording, list_channels

Channels = str | int | Iterable[str | int] | None

LEAST_SAMPLES_A_CYCLE = 3


@dataclass(frozen=True, eq=False)
class Prepared:
    system: System  # at the rate of `runs`, and at the recording's nominal frequency
    runs: Runs  # one run, with NaN in gaps
    notes: list[str]  # what was chosen, found and changed, as sentences for the user
    rate: float  # steps a second
    time: np.ndarray  # (steps,) in the recording's seconds
    starts: list[int]  # the first step, and the first after each gap too long to predict across
    missing: np.ndarray  # (steps,): no measurement, or no input
    longest_gap: float  # seconds that the filter predicts across
    recording: Recording  # the chosen channels
    base: float | None  # the RMS value of one per unit, in volts if the channels have a unit of voltage


@dataclass(frozen=True, eq=False)
class Source:
    """The channels of a recording that a system is to run on."""

    system: System
    recording: Recording
    nominal: float | None  # of a waveform; None for other signals
    notes: list[str]

    def natural_rate(self) -> float:
        """The recording's rate, or its whole fraction or multiple nearest above the system's."""
        own, wanted = self.recording.rate, self.system.rate or self.recording.rate
        if self.system.name == "grid-frequency" and self.nominal:
            wanted = 20 * self.nominal
        elif self.system.name == "flicker" and own < wanted:  # its loop is integrated by Euler's method
            return own * math.ceil(wanted / own - 1e-3)
        elif self.system.name not in systems.names():
            return wanted
        return own / max(1, math.floor(own / wanted + 1e-2))


def prepare(
    system: str | System,
    recording: Recording,
    channels: Channels = None,
    *,
    filter: str | None = None,
    nominal: float | None = None,
    base: float | None = None,
) -> Prepared:
    """Choose the channels, resample them if need be, and scale them as the system's filters expect.

    The arguments are those of `estimate`. Values tuned on the result can be run on the same recording.
    """
    source = select(system, recording, channels, filter, nominal)
    return at_rate(source, source.natural_rate(), filter, base)


def select(
    system: str | System, recording: Recording, channels: Channels, filter: str | None, nominal: float | None
) -> Source:
    system = systems.get(system) if isinstance(system, str) else system
    if not isinstance(recording, Recording):
        raise InputError(f"Expected a Recording, as from read_recording, not a {type(recording).__name__}.")
    _check_positive("nominal", nominal)
    chosen = recording if channels is None else recording.select(channels)
    layouts = _layouts(system, filter, len(chosen.channels))
    if channels is None and takes_waveform(system, filter):
        chosen = choose.voltages(recording, most=len(layouts[0]))
    elif channels is None and system.name in systems.names() and len(layouts[0]) > 1:
        chosen = choose.named(recording, *layouts)
    if len(chosen.channels) not in map(len, layouts):
        expected = " or ".join(f"({', '.join(layout)})" for layout in layouts)
        raise InputError(
            f"{system.name} takes {expected}, not "
            f"{len(chosen.channels)} channel(s). Choose with {option('channels')} from: "
            f"{list_channels(recording)}."
        )
    numbers = survey.channel_numbers(recording, chosen)
    listed = ", ".join(f"{number} {name}" for number, name in zip(numbers, chosen.names, strict=True))
    notes = [f"Channels: {listed}."]
    if system.name not in systems.names() and (inputs := sum(role[0] == "u" for role in layouts[0])):
        notes.append(f"Of these, the inputs u are: {', '.join(chosen.names[-inputs:])}.")
    for name, column in zip(chosen.names, chosen.values.T, strict=True):
        if not np.isfinite(column).any():
            raise InputError(f"Channel {name} has no samples. Choose others with {option('channels')}.")
    if takes_waveform(system, filter):
        notes += survey.doubts_as_voltages(chosen)
        chosen = signals.without_spikes(chosen, notes)
        return Source(system, chosen, _nominal(chosen, nominal, notes), notes)
    if nominal is not None:
        if system.name != "microgrid":
            raise InputError(f"This filter of {system.name} has no nominal frequency. Leave it out.")
        system = systems.get(system.name, **{**system.options, "nominal": nominal})
    return Source(system, chosen, None, notes)


def takes_waveform(system: System, filter: str | None) -> bool:
    return system.name == "grid-frequency" or (system.name == "flicker" and filter != "ekf")


def _layouts(system: System, filter: str | None, count: int) -> list[list[str]]:
    """The lists of channels that a system can take. `count` channels are on offer."""
    flt = system.filter(filter)
    if system.name == "grid-frequency":
        return [["va", "vb", "vc"], ["vab", "vbc"], ["v"]]
    if system.name == "flicker":
        return [["v" if takes_waveform(system, filter) else "envelope"]]
    if system.name == "microgrid":
        return [["vd", "vq", "ud", "uq"], ["va", "vb", "vc", "ua", "ub", "uc"]]
    if system.name == "ship-dc":
        generators = range(1, (flt.measurement_size or 0) // 2 + 1)
        return [[*(f"Ef{i}" for i in generators), *(f"I{i}" for i in generators), "E", "P"]]
    measured, inputs = flt.measurement_size, flt.input_size
    if (measured is None or inputs is None) and (scenarios := system.for_filter(filter).scenarios):
        first = next(iter(scenarios.values()))
        example = first if isinstance(first, Runs) else system.for_filter(filter).simulate()
        measured, inputs = example.y.shape[-1], 0 if example.u is None else example.u.shape[-1]
    measured = measured or count - (inputs or 0)
    sizes = {"y": measured, "u": max(count - measured, 0) if inputs is None else inputs}
    return [[f"{kind}{i + 1}" for kind, size in sizes.items() for i in range(size)]]


def _nominal(recording: Recording, given: float | None, notes: list[str]) -> float:
    found, stated = usual_frequency(recording), recording.nominal_frequency
    nominal = given or found
    if nominal is None:
        raise InputError(
            f"No alternating voltage was found in {', '.join(recording.names)}. Check {option('channels')} "
            f"and the sampling rate, {recording.rate:.6g} Hz, or give the frequency with {option('nominal')}."
        )
    if given and found and not 0.6 < found / given < 1.7:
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


def at_rate(source: Source, rate: float, filter: str | None, base: float | None) -> Prepared:
    system, recording, notes = source.system, source.recording, list(source.notes)
    _check_positive("base", base)
    if base is not None and system.name not in ("grid-frequency", "flicker"):
        raise InputError(f"{system.name} takes its channels as they are. Leave out {option('base')}.")
    if system.name in systems.names():
        found = {"nominal": source.nominal} if source.nominal else {}
        system = systems.get(system.name, **{**system.options, "rate": rate, **found})
    longest_step = 1.01 / (LEAST_SAMPLES_A_CYCLE * source.nominal) if source.nominal else math.inf
    longest_gap = _longest_gap(system, rate)
    sampled = on_even_steps(recording, rate, longest_step, longest_gap)
    if sampled.resampled:
        own = "uneven steps near " * bool(np.ptp(np.diff(recording.time)) * recording.rate > 1e-3)
        notes.append(f"Resampled from {own}{recording.rate:.6g} Hz to {rate:.6g} Hz.")
    if not np.isfinite(sampled.values).all(axis=1).any():
        raise InputError("These channels never have samples at the same time, or too few in a row.")
    y, u, peak = _signals(source, system, filter, sampled, base and base * math.sqrt(2), notes)
    missing = np.isnan(y).all(axis=1) | (False if u is None else np.isnan(u).any(axis=1))
    if gaps := np.count_nonzero(np.diff(missing, prepend=False) & missing):
        notes.append(f"Gaps: {gaps}. The filter predicts across up to {longest_gap:g} s, then starts again.")
    if peak is not None:
        base, unit = peak / math.sqrt(2), " V" * in_volts(recording)
        notes.append(f"One per unit: {base:.6g}{unit} RMS.")
    runs = Runs(y=torch.from_numpy(y)[None], u=None if u is None else torch.from_numpy(signals.held(u))[None])
    return Prepared(
        system, runs, notes, rate, sampled.time, sampled.starts, missing, longest_gap, recording, base
    )


def _longest_gap(system: System, rate: float) -> float:
    if system.name == "ship-dc":  # only the measurements keep its Euler predictor stable
        return 4 / rate
    return max(0.5, (10 if system.name in systems.names() else 1000) / rate)


def in_volts(recording: Recording) -> bool:
    volts = survey.voltage_columns(recording)
    return all(column in volts or unit == "mV" for column, unit in enumerate(recording.units))


def _signals(
    source: Source, system: System, filter: str | None, sampled: Sampled, peak: float | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None, float | None]:
    """y, u, and the peak of one per unit where y was scaled."""
    values, units = sampled.values, source.recording.units
    if system.name in ("grid-frequency", "flicker", "microgrid"):
        if len(set(units) - {""}) > 1 and not in_volts(source.recording):
            raise InputError(f"The channels are in {', '.join(units)}. Choose voltages alone.")
        if in_volts(source.recording):
            values = values * [choose.volts_in(unit) for unit in units]
    if source.nominal and system.rate:
        if peak is None and system.name == "flicker" and units == ["pu"]:
            peak = 1.0
        convert = signals.carrier if system.name == "flicker" else signals.alpha_beta
        y, peak = convert(values, system.rate / source.nominal, peak, notes)
        return y, None, peak
    if system.name == "flicker":
        peak = peak or abs(float(np.nanmean(values))) or 1.0
        return values / peak, None, peak
    if system.name == "ship-dc" and np.nanmedian(np.abs(values), axis=0).max() > 50:
        raise InputError("ship-dc takes its channels in per unit, and these are far too large. Scale them.")
    if system.name == "microgrid" and len(units) == 6:
        nominal = system.options.get("nominal", 50.0)
        if usual_frequency(source.recording) not in (nominal, None):
            raise InputError(f"The phases are not at {nominal:g} Hz. Give theirs with {option('nominal')}.")
        notes.append(f"d and q are in a frame that turns at {nominal:g} Hz, with d on phase a at time zero.")
        values = signals.rotating_frame(values, sampled.time, nominal)
    measured = system.filter(filter).measurement_size or sum(
        name.startswith("y") for name in _layouts(system, filter, len(units))[0]
    )
    return values[:, :measured], values[:, measured:] if values.shape[1] > measured else None, None


def _check_positive(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{option(name)} is {value!r}; expected a number above zero.")
