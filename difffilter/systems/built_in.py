"""What the built-in systems' adapters share: each system can be built again for a recording's rate."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from difffilter import systems
from difffilter.errors import InputError
from difffilter.filters.base import Filter
from difffilter.modelling.adapter import Adapter, Channels
from difffilter.modelling.channels import check_channels
from difffilter.modelling.sampling import resampled
from difffilter.modelling.system import System
from difffilter.parameters import tunables
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording, list_channels

ANONYMOUS_NAME = re.compile(r"(ch|chan|channel|col|column|c)?[ _]?[0-9]+")


class BuiltInAdapter(Adapter):
    """Most values are per step. They are converted to the recording's rate where a rule is known, and
    otherwise the recording is resampled to theirs. Where that would invent measurements, it is refused.
    """

    def __init__(self, system: System, filter: str, **settings: Any) -> None:
        super().__init__(system, filter, **settings)
        self.asked_rate = system.options.get("rate")
        self.values_from = self.tuned or system
        self.system = systems.get(system.name, **{**self.values_from.options, **system.options})

    @property
    def rate(self) -> float:
        return _rate_of(self.system)

    def rebuilt(self, **options: Any) -> System:
        return systems.get(self.system.name, **{**self.system.options, **options})

    def layouts(self) -> list[list[str]]:
        """The lists of channels that the system can take."""
        raise NotImplementedError

    def find_channels(self, recording: Recording) -> Recording:
        """Those to take if the user names none."""
        return _named(recording, self.layouts())

    def select(self, recording: Recording, channels: Channels) -> Recording:
        chosen = self.find_channels(recording) if channels is None else recording.select(channels)
        check_channels(self.system, recording, chosen, self.layouts())
        return chosen

    def natural_rate(self, recording: Recording) -> float:
        """The rate to run at, where the values leave a choice."""
        return divided_down(recording.rate, self.rate)

    def rate_for_values(self, recording: Recording) -> float:
        """The rate to run at with the values at hand. By default they hold at their own rate alone."""
        rate = _rate_of(self.values_from)
        if recording.rate < 0.99 * rate:
            command = f"difffilter tune {self.system.name} --plant rate={recording.rate:.6g}"
            raise InputError(
                f"The values are for {rate:g} samples a second, and the recording has only "
                f"{recording.rate:.6g}. Tune for that rate with `{command}`, and give the result with "
                "--params."
            )
        return rate

    def at_rate(self, recording: Recording, tuning: bool) -> System:
        rate = self.natural_rate(recording) if tuning else self.rate_for_values(recording)
        if not tuning and self.asked_rate not in (None, rate):
            self.notes.append(
                f"The filter runs at {rate:g} Hz, not at the plant's rate of {self.asked_rate:g}."
            )
        self.longest_gap = max(0.5, 10 / rate)
        return self.rebuilt(rate=rate)

    def on_steps(self, recording: Recording, longest_step: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """The time and the channels at the filter's steps, interpolated across up to `longest_step` s."""
        assert self.longest_gap is not None
        return resampled(recording, self.rate, longest_step, self.longest_gap, self.notes)

    def convert(self, flt: Filter) -> Filter:
        tuned_rate = _rate_of(self.values_from)
        if abs(tuned_rate / self.rate - 1) > 1e-9:
            self.notes.append(f"The values are converted from {tuned_rate:g} samples a second.")
        return self.with_values_of(flt, tuned_rate / self.rate)

    def with_values_of(self, tuned: Filter, steps: float) -> Filter:
        """A new filter, one step of which is `steps` steps of `tuned`."""
        flt = self.system.filter(self.filter)
        own = tunables(flt)
        for name, parameter in tunables(tuned).items():
            own[name].set(_converted(name, parameter().detach(), steps))
        return flt


def divided_down(rate: float, wanted: float) -> float:
    """`rate`, or its whole fraction nearest above `wanted`."""
    return rate / max(1, math.floor(rate / wanted + 1e-2))


def _rate_of(system: System) -> float:
    assert system.rate is not None
    return system.rate


def _converted(name: str, value: Tensor, steps: float) -> Tensor:
    """A value for a step `steps` times as long. The other values of convertible filters are not per step."""
    if name == "Q":
        return value * steps
    if name == "transition":
        stay = value.diagonal()
        leave = (value - stay.diag()) / (1 - stay[:, None])
        stay = (stay**steps).clamp(min=1e-6)
        return leave * (1 - stay[:, None]) + stay.diag()
    return value


def _named(recording: Recording, layouts: Sequence[Sequence[str]]) -> Recording:
    """The channels with the names of one layout; or all, in order, if they have no names and are as many."""
    plain = [re.sub(r"[_ ](v|kv|pu)$|[_ ]", "", name.casefold()) for name in recording.names]
    for layout in layouts:
        if all(plain.count(name.casefold()) == 1 for name in layout):
            return recording.select([plain.index(name.casefold()) + 1 for name in layout])
    if len(plain) == len(layouts[0]) and all(map(ANONYMOUS_NAME.fullmatch, plain)):
        return recording
    raise InputError(
        f"Expected channels named {' or '.join(', '.join(layout) for layout in layouts)}. "
        f"Give them in that order with {option('channels')}, from: {list_channels(recording)}."
    )
