"""`Adapter`: what a system knows about its recordings."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from difffilter.filters.base import Filter
from difffilter.filters.clock import clocked
from difffilter.filters.plan import State
from difffilter.modelling import stepping
from difffilter.modelling.channels import check_channels, measurements_and_inputs
from difffilter.modelling.system import Quantity, System
from difffilter.recordings.recording import Recording

Channels = str | int | Iterable[str | int] | None

_MOST_MISSING = 2**20  # steps of a fixed-step model in one gap


class Adapter:
    """Connects a system's filters to a recording. Subclass it, and give the class as `System(adapter=...)`.

    As it stands, it is what a system without one gets: the channels are y and then u, no sample is
    interpolated, and every state is reported. Each recording gets a new instance, whose methods are called in
    the order in which they stand here, so one can keep what it finds for the next. Tuning stops after
    `measurements`.

    Attributes:
        system: the system; after `at_rate`, the one that it returned.
        filter: the filter's name.
        tuned: the system that the filter's values were tuned for, or None if they are the baseline.
        nominal, base: those of `estimate`, or None. Each is refused unless `options` names it.
        inputs: how many of the channels, the last ones, are u; None if the user has not said.
        notes: sentences for the user on what was chosen, found and changed. Append to it.
        start_up: the seconds after each start that are flagged. By default, `system.score_from` steps.
        longest_gap: the seconds that the filter predicts across. By default any, or 2^20 fixed steps.
        field_values: for each filter, the params.json to run with if none is given. The first one's filter
            is then the default.
    """

    options: ClassVar[Sequence[str]] = ()
    field_values: ClassVar[Mapping[str, str | Path]] = {}
    start_up: float | None = None
    longest_gap: float | None = None

    _step_rate: float | None = None  # steps a second, once the default `measurements` has placed the samples
    _real_steps = False

    def __init__(
        self,
        system: System,
        filter: str,
        *,
        tuned: System | None = None,
        nominal: float | None = None,
        base: float | None = None,
        inputs: int | None = None,
    ) -> None:
        self.system, self.filter, self.tuned = system, filter, tuned
        self.nominal, self.base, self.inputs = nominal, base, inputs
        self.notes: list[str] = []

    def select(self, recording: Recording, channels: Channels) -> Recording:
        """The channels to run on. `channels` is the user's choice, as for `Recording.select`, or None."""
        chosen = recording if channels is None else recording.select(channels)
        measured, inputs = measurements_and_inputs(
            self.system, self.filter, len(chosen.channels), self.inputs
        )
        self.inputs = inputs
        layout = [f"y{i + 1}" for i in range(measured)] + [f"u{i + 1}" for i in range(inputs)]
        check_channels(self.system, recording, chosen, [layout], inputs)
        if inputs:
            self.notes.append(f"Of these, the inputs u are: {', '.join(chosen.names[-inputs:])}.")
        return chosen

    def at_rate(self, recording: Recording, tuning: bool) -> System:
        """The system at the rate that its filter is to run at. If `tuning`, no values bind it to one."""
        return self.system

    def measurements(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The time (steps,), y (steps, m) and u (steps, k) or None of the filter's steps. NaN is missing.

        A filter that has dt gets the real steps of this time. One missing step, with a jump in time after it,
        can stand for a gap longer than `longest_gap`.
        """
        measured, _ = measurements_and_inputs(self.system, self.filter, len(recording.channels), self.inputs)
        if clocked(self.system.filter(self.filter)):
            self._step_rate, self._real_steps = recording.rate, True
            time = stepping.real_steps(recording, gap_limit(self, recording.rate))
        else:
            self._step_rate = rate = self.system.rate or stepping.own_rate(recording)
            time = stepping.even_steps(recording, rate, gap_limit(self, rate))
        y, spare_y = stepping.at_steps(time, recording.time, recording.values[:, :measured])
        u, spare_u = stepping.at_steps(time, recording.time, recording.values[:, measured:], inputs=True)
        if not self._real_steps:
            self.notes += _on_fixed_steps(recording, self._step_rate, spare_y + spare_u)
        return time, y, u if u.shape[1] else None

    def convert(self, flt: Filter) -> Filter:
        """The filter to run. `flt` holds the values, and was built for the rate from before `at_rate`."""
        return flt

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], Sequence[Quantity]]:
        """What to report: a function g of one state x, (states,), and quantities that index g(x).

        The standard deviations are those of the linearised g, so write it in torch, as a model is.
        """
        readings = [Quantity(f"x{state + 1}", (state,)) for state in range(states)]
        for quantity in self.system.for_filter(self.filter).quantities:
            for entry in entries(quantity):
                state = entry.states[0]
                others = readings[:state] + readings[state + 1 :]
                if entry.name not in (other.name for other in others):
                    readings[state] = entry
        return torch.clone, readings

    def usable(self, y: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Where to run the filter, (steps,) of bool. `steps` is True everywhere but in long gaps."""
        return steps

    def start(self, flt: Filter, y: np.ndarray, steps: slice) -> State | int | None:
        """The state from which to filter `y[steps]`, or None for the filter's own.

        A number instead skips that many steps, after which it is asked again.
        """
        return None

    def check(
        self, y: np.ndarray, states: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """Which steps of one chunk are "unlocked", and at which of them to start again, if at any.

        `states` holds the estimates of x, and `variances` those of g(x). Each has a row for each row of y.
        """
        return np.zeros(len(y), dtype=bool), None

    def finish(
        self, time: np.ndarray, values: dict[str, np.ndarray], std: dict[str, np.ndarray], flags: np.ndarray
    ) -> str | None:
        """Change these parts of the `Estimates` in place. Any flag but "ok" marks a row as not trusted.

        It may return a sentence on why few rows are trusted.
        """
        return None


def gap_limit(adapter: Adapter, rate: float) -> float:
    """The seconds that the filter predicts across."""
    if adapter.longest_gap is not None:
        return adapter.longest_gap
    return math.inf if adapter._real_steps else _MOST_MISSING / rate


def _on_fixed_steps(recording: Recording, rate: float, left_out: int) -> list[str]:
    notes, steps = [], np.diff(recording.time) * rate
    rows = f"; the file has about {recording.rate:.6g} rows" if abs(recording.rate / rate - 1) > 1e-3 else ""
    if rows or np.abs(steps - steps.round()).max() > 0.01:
        notes.append(
            f"The filter has no dt, so it takes {rate:.6g} equal steps a second{rows}. "
            "Each sample goes to the nearest step, and none is "
            "interpolated."
        )
    if left_out:
        notes.append(
            f"{left_out:,} samples are left out: where a step has several of one channel, it takes the "
            "nearest in time. A filter that has dt takes every row."
        )
    return notes


def entries(quantity: Quantity) -> list[Quantity]:
    """One quantity for each of its states. Several are numbered: position_1, position_2."""
    if len(quantity.states) == 1:
        return [quantity]
    return [
        Quantity(f"{quantity.name}_{place}", (state,), quantity.unit, quantity.scale)
        for place, state in enumerate(quantity.states, 1)
    ]
