"""Recordings for ship-dc: its channels in per unit, and the readings."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.modelling.system import Quantity, System
from difffilter.recordings.recording import Recording
from difffilter.systems.built_in import BuiltInAdapter

_GENERATOR_STATES = ("transient_voltage_d", "transient_voltage_q", "current", "exciter_integral")
_LONGEST_GAP = 4  # steps; only the measurements keep the Euler predictor stable
_LARGEST_PER_UNIT = 50


class ShipAdapter(BuiltInAdapter):
    start_up = 0.1

    def layouts(self) -> list[list[str]]:
        generators = (self.system.filter(self.filter).measurement_size or 0) // 2
        numbers = range(1, generators + 1)
        return [[*(f"Ef{i}" for i in numbers), *(f"I{i}" for i in numbers), "E", "P"]]

    def at_rate(self, recording: Recording, tuning: bool) -> System:
        self.system = super().at_rate(recording, tuning)
        self.longest_gap = _LONGEST_GAP / self.rate
        return self.system

    def measurements(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        time, values = self.on_steps(recording)
        if np.nanmedian(np.abs(values), axis=0).max() > _LARGEST_PER_UNIT:
            raise InputError(
                "ship-dc takes its channels in per unit, and these are far too large. Scale them."
            )
        return time, values[:, :-1], values[:, -1:]

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], list[Quantity]]:
        quantities = [Quantity("bus_voltage", (states - 1,), "pu")]
        for state in range(states - 1):
            generator, part = divmod(state, len(_GENERATOR_STATES))
            quantities.append(Quantity(f"generator{generator + 1}_{_GENERATOR_STATES[part]}", (state,), "pu"))
        return torch.clone, quantities
