"""`prepare`: a recording as the measurements of a system, and that system at the recording's rate."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch

from difffilter import systems
from difffilter.errors import InputError
from difffilter.modelling.adapter import Adapter, Channels, gap_limit
from difffilter.modelling.runs import Runs
from difffilter.modelling.sampling import held, stretches
from difffilter.modelling.system import System
from difffilter.recordings import survey
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording


@dataclass(frozen=True, eq=False)
class Prepared:
    system: System  # at the rate of `runs`
    runs: Runs  # one run, with NaN in gaps
    notes: list[str]  # what was chosen, found and changed, as sentences for the user
    rate: float  # steps a second
    time: np.ndarray  # (steps,) in the recording's seconds
    starts: list[int]  # the first step, and the first after each gap too long to predict across
    missing: np.ndarray  # (steps,): no measurement, or no input
    longest_gap: float  # seconds that the filter predicts across
    recording: Recording  # the chosen channels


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
    system = systems.get(system) if isinstance(system, str) else system
    adapter = new_adapter(system, filter or next(iter(system.filters)), None, nominal, base)
    return prepare_with(adapter, recording, channels, tuning=True)


def adapter_class(system: System, filter: str | None) -> type[Adapter]:
    return systems.adapter_of(system, filter) or Adapter


def takes_nominal(system: System, filter: str | None) -> bool:
    return "nominal" in adapter_class(system, filter).options


def new_adapter(
    system: System, filter: str, tuned: System | None, nominal: float | None, base: float | None
) -> Adapter:
    kind = adapter_class(system, filter)
    for name, value in {"nominal": nominal, "base": base}.items():
        if value is None:
            continue
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{option(name)} is {value!r}; expected a number above zero.")
        if name not in kind.options:
            raise InputError(f"The filter {filter} of {system.name} takes no {option(name)}. Leave it out.")
    return kind(system, filter, tuned=tuned, nominal=nominal, base=base)


def prepare_with(adapter: Adapter, recording: Recording, channels: Channels, *, tuning: bool) -> Prepared:
    if not isinstance(recording, Recording):
        raise InputError(f"Expected a Recording, as from read_recording, not a {type(recording).__name__}.")
    chosen = adapter.select(recording, channels)
    adapter.notes.insert(0, f"Channels: {_listed(recording, chosen)}.")
    adapter.system = adapter.at_rate(chosen, tuning)
    rate = adapter.system.rate or chosen.rate
    time, y, u = _measurements(adapter, chosen)

    missing = np.isnan(y).all(axis=1)
    if u is not None:
        missing |= np.isnan(u).any(axis=1)
    longest_gap = gap_limit(adapter, rate)
    if gaps := len(stretches(missing)):
        adapter.notes.append(
            f"Gaps: {gaps}. The filter predicts across up to {longest_gap:g} s, then starts again."
        )
    ends_long_gap = missing[:-1] & (np.diff(time) > max(longest_gap - 1.02 / rate, 1.5 / rate))
    starts = [0, *(np.flatnonzero(ends_long_gap) + 1).tolist()]
    runs = Runs(y=torch.from_numpy(y)[None], u=None if u is None else torch.from_numpy(held(u))[None])
    return Prepared(adapter.system, runs, adapter.notes, rate, time, starts, missing, longest_gap, chosen)


def _listed(recording: Recording, chosen: Recording) -> str:
    """With their numbers in the file, unless the adapter made channels of its own."""
    if not set(map(id, chosen.channels)) <= set(map(id, recording.channels)):
        return ", ".join(chosen.names)
    numbers = survey.channel_numbers(recording, chosen)
    return ", ".join(f"{number} {name}" for number, name in zip(numbers, chosen.names, strict=True))


def _measurements(adapter: Adapter, recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    time, y, u = adapter.measurements(recording)
    for name, series in {"y": y, "u": u}.items():
        if series is not None and (np.ndim(series) != 2 or len(series) != len(time)):
            raise InputError(
                f"{type(adapter).__name__}.measurements returns a {name} of shape {tuple(np.shape(series))}; "
                f"expected ({len(time)}, channels), with a row for each time."
            )
    return np.asarray(time, float), np.asarray(y, float), None if u is None else np.asarray(u, float)
