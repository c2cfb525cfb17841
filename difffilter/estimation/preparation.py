"""`prepare`: a recording as the measurements of a system, and that system at the recording's rate."""

import dataclasses
import itertools
import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch

from difffilter import systems
from difffilter.errors import DifffilterWarning, InputError
from difffilter.filters.clock import clocked
from difffilter.modelling import stepping
from difffilter.modelling.adapter import Adapter, Channels, gap_limit
from difffilter.modelling.runs import Runs
from difffilter.modelling.sampling import held
from difffilter.modelling.system import System
from difffilter.recordings import read_recording, survey
from difffilter.recordings.frames import is_frame
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording
from difffilter.recordings.stretches import stretches

_SAME_STEP = 1e-6  # relative; steps this near the filter's own dt are that dt, but for rounding


@dataclasses.dataclass(frozen=True, eq=False)
class Prepared:
    system: System  # at the rate of `runs`
    runs: Runs  # one run, with NaN in gaps
    notes: list[str]  # what was chosen, found and changed, as sentences for the user
    rate: float  # steps a second
    time: np.ndarray  # (steps,) in the recording's seconds
    starts: list[int]  # the first step, and the first after each gap too long to predict across
    missing: np.ndarray  # (steps,): the measurements have dropped out, or an input has
    longest_gap: float  # seconds that the filter predicts across
    recording: Recording  # the chosen channels
    real_steps: bool  # whether the filter needs `time`: it has a dt, and the steps differ from that
    fixed_step: bool  # whether the filter has no dt, so that its values hold at `rate` alone
    as_logged: bool  # whether y and u are in the file's units: the adapter has no `measurements` of its own

    def stretches(self, timed: bool) -> list[Runs]:
        """A run for each stretch between long gaps, with its time if `timed`."""
        series = {
            name: values[0]
            for name in ("y", "u", "truth")
            if (values := getattr(self.runs, name)) is not None
        }
        series |= {"time": torch.from_numpy(self.time)} if timed else {}
        bounds = itertools.pairwise([*self.starts, len(self.time) + 1])
        return [Runs(**{name: s[start : stop - 1] for name, s in series.items()}) for start, stop in bounds]


def prepare(
    system: str | System,
    recording: Recording,
    channels: Channels = None,
    *,
    inputs: Channels = None,
    truth: Channels = None,
    filter: str | None = None,
    nominal: float | None = None,
    base: float | None = None,
    named: str | None = None,
) -> Prepared:
    """Choose the channels, put them on the filter's steps, and scale them as the system's filters expect.

    The arguments are those of `estimate`, and `named` is the name by which the system was asked for. Values
    tuned on the result can be run on the same recording.
    """
    system = systems.get(system) if isinstance(system, str) else system
    adapter = new_adapter(system, filter or next(iter(system.filters)), None, nominal, base, named)
    return prepare_with(adapter, recording, channels, inputs, truth, tuning=True)


def adapter_class(system: System, filter: str | None, named: str | None = None) -> type[Adapter]:
    return systems.adapter_of(system, filter, named) or Adapter


def takes_nominal(system: System, filter: str | None, named: str | None = None) -> bool:
    return "nominal" in adapter_class(system, filter, named).options


def new_adapter(
    system: System,
    filter: str,
    tuned: System | None,
    nominal: float | None,
    base: float | None,
    named: str | None = None,
) -> Adapter:
    kind = adapter_class(system, filter, named)
    for name, value in {"nominal": nominal, "base": base}.items():
        if value is None:
            continue
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{option(name)} is {value!r}; expected a number above zero.")
        if name not in kind.options:
            raise InputError(f"The filter {filter} of {system.name} takes no {option(name)}. Leave it out.")
    return kind(system, filter, tuned=tuned, nominal=nominal, base=base)


def prepare_with(
    adapter: Adapter,
    recording: Any,
    channels: Channels,
    inputs: Channels = None,
    truth: Channels = None,
    *,
    tuning: bool,
) -> Prepared:
    if is_frame(recording):
        recording = read_recording(recording)
    if not isinstance(recording, Recording):
        raise InputError(
            "Expected a Recording, as from read_recording, or a data frame, not a "
            f"{type(recording).__name__}."
        )
    chosen = _chosen(adapter, recording, channels, inputs, truth)
    adapter.notes.insert(0, f"Channels: {_listed(recording, chosen)}.")
    adapter.system = adapter.at_rate(chosen, tuning)
    time, y, u = _measurements(adapter, chosen)
    rate = adapter._step_rate or adapter.system.rate or chosen.rate

    missing, longest_gap = stepping.gaps(time, y, u), gap_limit(adapter, rate)
    ends_long_gap = np.isnan(y[:-1]).all(axis=1) & (
        np.diff(time) > max(longest_gap - 1.02 / rate, 1.5 / rate)
    )
    missing[:-1] |= ends_long_gap
    starts = [0, *(np.flatnonzero(ends_long_gap) + 1).tolist()]
    if gaps := len(stretches(missing)):
        across = (
            f"up to {longest_gap:g} s, then starts again" if adapter.longest_gap or starts[1:] else "them"
        )
        adapter.notes.append(f"Gaps: {gaps}. The filter predicts across {across}.")
    own_steps = [part.dt for part in clocked(adapter.system.filter(adapter.filter))]
    real_steps = _differ_from(own_steps, np.diff(time)[~ends_long_gap], adapter.notes)

    series = {"y": y, "u": None if u is None else held(u)}
    if truth is not None:
        known = recording.select(truth)
        series["truth"], _ = stepping.at_steps(time, known.time, known.values)
        adapter.notes.append(f"Truth: {_listed(recording, known)}.")
    runs = Runs(**series)  # type: ignore[arg-type]
    return Prepared(
        adapter.system,
        runs,
        adapter.notes,
        rate,
        time,
        starts,
        missing,
        longest_gap,
        chosen,
        real_steps,
        not own_steps,
        type(adapter).measurements is Adapter.measurements,
    )


def _chosen(
    adapter: Adapter, recording: Recording, channels: Channels, inputs: Channels, truth: Channels
) -> Recording:
    """The measurements and then the inputs. By default the first are all channels with no other role."""
    if inputs is None and truth is None:
        return adapter.select(recording, channels)
    y, u, known = (
        [] if role is None else survey.channel_numbers(recording, recording.select(role))
        for role in (channels, inputs, truth)
    )
    if set(y) & set(known):
        message = "A measurement is also the truth, so tuning will favour a filter that copies its noise."
        warnings.warn(message, DifffilterWarning, stacklevel=2)
    rest = [number for number in range(1, len(recording.channels) + 1) if number not in u + known]
    if not y and not rest:
        raise InputError(
            f"The inputs and the truth take every channel. Name the measurements with {option('channels')}."
        )
    if inputs is None:  # the adapter may have a choice of its own
        return adapter.select(recording, y) if y else adapter.select(recording.select(rest), None)
    adapter.inputs = len(u)
    numbers = (y or rest) + u
    if len(set(numbers)) == len(numbers):
        return adapter.select(recording, numbers)
    columns = [number - 1 for number in numbers]  # a channel is both, which `select` would refuse
    twice = tuple(recording.channels[column] for column in columns)
    return adapter.select(
        dataclasses.replace(recording, values=recording.values[:, columns], channels=twice), None
    )


def _differ_from(own_steps: list[Any], steps: np.ndarray, notes: list[str]) -> bool:
    """Whether the filter has a dt that is not that of the `steps`. If so, it is noted."""
    plain = [dt.item() if torch.is_tensor(dt) and dt.numel() == 1 else math.nan for dt in own_steps]
    if not len(steps) or all(np.abs(steps - dt).max() <= _SAME_STEP * dt for dt in plain):
        return False
    low, high = f"{steps.min().round(9):.4g}", f"{steps.max():.4g}"
    own = f" of {plain[0]:.6g}" if math.isfinite(plain[0]) else ""
    notes.append(
        f"The real steps, {low if low == high else f'{low} to {high}'} s, replace the filter's dt{own}."
    )
    return True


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
