"""Recordings for microgrid: voltages in the dq frame or as phases, and the readings."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from difffilter import systems
from difffilter.errors import InputError
from difffilter.modelling.adapter import Channels
from difffilter.modelling.system import Quantity
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording
from difffilter.systems.built_in import BuiltInAdapter
from difffilter.systems.mains.channels import to_volts
from difffilter.systems.mains.conditioning import on_one_side, without_skew, without_variable_steps
from difffilter.systems.mains.waveform import usual_frequency
from difffilter.systems.three_phase import park


class MicrogridAdapter(BuiltInAdapter):
    options = ("nominal",)

    def layouts(self) -> list[list[str]]:
        return [["vd", "vq", "ud", "uq"], ["va", "vb", "vc", "ua", "ub", "uc"]]

    def select(self, recording: Recording, channels: Channels) -> Recording:
        if self.nominal is not None:
            self.system = self.rebuilt(nominal=self.nominal)
        chosen = on_one_side(super().select(recording, channels), self.notes)
        return without_skew(without_variable_steps(chosen, self.notes), self.notes)

    def rate_for_values(self, recording: Recording) -> float:
        """The values of both filters convert to any rate."""
        return self.natural_rate(recording)

    def measurements(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        time, values = self.on_steps(recording)
        values = to_volts(values, recording)
        if len(recording.channels) == 6:
            values = self._rotating_frame(recording, time, values)
        return time, values[:, :2], values[:, 2:]

    def _rotating_frame(self, recording: Recording, time: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Sets of three phases side by side, as d and q."""
        nominal = self.system.options.get("nominal", systems.default_options(self.system.name)["nominal"])
        if usual_frequency(recording) not in (nominal, None):
            raise InputError(f"The phases are not at {nominal:g} Hz. Give theirs with {option('nominal')}.")
        self.notes.append(
            f"d and q are in a frame that turns at {nominal:g} Hz, with d on phase a at time zero."
        )
        dq = park(phases.reshape(len(time), -1, 3), math.tau * nominal * time[:, None])
        return dq.numpy().reshape(len(time), -1)

    def readings(self, states: int) -> tuple[Callable[[Tensor], Tensor], list[Quantity]]:
        return torch.clone, [
            Quantity(f"{quantity.name}_{axis}", (state,), quantity.unit)
            for quantity in self.system.quantities
            for axis, state in zip("dq", quantity.states, strict=True)
        ]
