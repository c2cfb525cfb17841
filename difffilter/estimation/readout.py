"""What each system reports: quantities in users' units, as functions of its filter's state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from difffilter.engine import jacobian
from difffilter.estimation.preparation import Prepared, in_volts
from difffilter.filters.base import Filter
from difffilter.filters.plan import Outputs, State
from difffilter.modelling.system import System


class Reading(NamedTuple):
    name: str
    unit: str
    scale: float = 1.0  # applied outside the step, so that one compiled step serves every recording
    uncertain: bool = True  # whether the filter's covariance, if it has one, covers it


@dataclass(frozen=True)
class Readout:
    readings: list[Reading]
    function: Callable[[Tensor], Tensor]  # the state to one number for each reading
    start_up: float  # seconds


class Reporting(Filter):
    """Adds the series "readings" and "reading_variances", g(x) and the diagonal of G P G', with G = dg/dx."""

    def __init__(self, inner: Filter, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.inner, self.function = inner, function
        self.measurement_size, self.input_size = inner.measurement_size, inner.input_size

    def initial_state(self) -> State:
        return self.inner.initial_state()

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        state, outputs = self.inner.step(state, y, u)
        readings, G = jacobian(self.function, outputs["mean"])
        variances, misfit = torch.full_like(readings, math.nan), y.new_zeros(())
        if "covariance" in outputs:
            G = G[:, : len(outputs["covariance"])]
            variances = (G @ outputs["covariance"] * G).sum(dim=1)
        if "nis" in outputs:
            misfit = outputs["nis"]
        series = {"readings": readings, "reading_variances": variances, "misfit": misfit}
        return state, {"mean": outputs["mean"], **series}


def readout(prepared: Prepared, filter: str, states: int) -> Readout:
    system = prepared.system.for_filter(filter)
    if system.name == "grid-frequency":
        return _grid(prepared, rocof=filter == "tracker")
    if system.name == "flicker":
        return _flicker(filter)
    if system.name == "microgrid":
        names = {"voltage": "V", "inverter_current": "A", "load_current": "A"}
        readings = [Reading(f"{name}_{axis}", unit) for name, unit in names.items() for axis in "dq"]
        return Readout(readings, torch.clone, system.score_from / prepared.rate)
    if system.name == "ship-dc":
        parts = ("transient_voltage_d", "transient_voltage_q", "current", "exciter_integral")
        readings = [Reading(f"generator{i + 1}_{part}", "pu") for i in range(states // 4) for part in parts]
        return Readout([Reading("bus_voltage", "pu"), *readings], _last_first, 0.1)
    return Readout(_states(system, states), torch.clone, system.score_from / prepared.rate)


def _states(system: System, count: int) -> list[Reading]:
    """Every state, named after the quantity that it belongs to, if any."""
    readings = [Reading(f"x{state + 1}", "") for state in range(count)]
    for quantity in system.quantities:
        for place, state in enumerate(quantity.states, 1):
            name = quantity.name if len(quantity.states) == 1 else f"{quantity.name}_{place}"
            if name not in (reading.name for reading in readings[:state] + readings[state + 1 :]):
                readings[state] = Reading(name, quantity.unit, quantity.scale)
    return readings


def _last_first(x: Tensor) -> Tensor:
    return torch.cat([x[-1:], x[:-1]])


def _size(real: Tensor, imaginary: Tensor) -> Tensor:
    return (real.square() + imaginary.square() + 1e-30).sqrt()  # with a derivative at zero


def _grid(prepared: Prepared, rocof: bool) -> Readout:
    rate, single = prepared.rate, len(prepared.recording.channels) == 1
    unit, base = ("V", prepared.base or 1.0) if in_volts(prepared.recording) else ("pu", 1.0)
    voltages = ["voltage_rms"] if single else ["positive_sequence_rms", "negative_sequence_rms"]
    readings = [
        Reading("frequency", "Hz", rate / math.tau),
        *[Reading("rocof", "Hz/s", rate**2 / math.tau)] * rocof,
        *(Reading(name, unit, base) for name in voltages),
        Reading("phase", "deg", 180 / math.pi),
    ]
    function = partial(_grid_readings, rocof=rocof, single=single)
    return Readout(readings, function, 2 / prepared.system.options["nominal"])


def _grid_readings(x: Tensor, rocof: bool, single: bool) -> Tensor:
    """With the phasors A = x1 + j x2 and B = x3 + j x4, the sequences are (A + jB) / 2 and (A - jB) / 2."""
    x1, x2, x3, x4 = x[:4].unbind()
    phasors = [(x1, x2)] if single else [((x1 - x4) / 2, (x2 + x3) / 2), ((x1 + x4) / 2, (x2 - x3) / 2)]
    real, imaginary = phasors[0]
    phase = torch.atan2(imaginary, real + 1e-30)
    rates = [x[4] - x[5] / 2, x[5]] if rocof else [x[4]]  # x5 is the mean over the step that follows
    return torch.stack([*rates, *(_size(*phasor) for phasor in phasors), phase])


def _flicker(filter: str) -> Readout:
    carrier = Reading("frequency", "Hz", uncertain=False)
    if filter == "epll":
        return Readout([Reading("envelope", "pu"), carrier], _first_two, 0.1)
    readings = [Reading(name, "pu") for name in ("envelope", "ifl", "depth", "level")]
    readings += [Reading("flicker_frequency", "Hz"), *[carrier] * (filter != "ekf")]
    return Readout(readings, partial(_flicker_readings, filter=filter), 0.5)


def _first_two(x: Tensor) -> Tensor:
    return x[:2]


def _flicker_readings(x: Tensor, filter: str) -> Tensor:
    ifl, quadrature, frequency, level = x[:4].unbind()
    sinusoid = ifl - x[4] if filter == "harmonic" else ifl
    carrier = {"epll-ekf": x[5:6], "harmonic": x[6:7], "ekf": x[:0]}[filter]
    return torch.stack([level + ifl, ifl, _size(sinusoid, quadrature), level, frequency.abs(), *carrier])
