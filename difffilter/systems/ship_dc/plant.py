"""Generators that feed one DC bus through diode bridges, as a differential-algebraic model.

Per unit, with time in seconds. The state is [Ed, Eq, I, xi] for each generator and then the bus voltage E.
The algebraic variables are [id, iq] for each generator, and the input is the load power P. I is on the bus's
base, and j = I / rating is the same current on the machine's own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter._checks import as_tensor, check_finite
from difffilter.errors import InputError
from difffilter.filters.values import HoldsValues

ROOT3 = math.sqrt(3)
BRIDGE_GAIN = 3 * ROOT3 / math.pi  # DC voltage over peak phase voltage, without load
DROOP = 0.0425  # on a machine's own base


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The paper's ship. Those from `droops` to `ki` are one number, or a list with one for each generator."""

    ratings: Any = (1.0, 0.25)  # of the generators, on the bus's power base
    droops: Any = None  # bus voltage lost for each unit of I; by default, the load is shared by rating
    Td0: Any = 0.491  # transient open-circuit time constants
    Tq0: Any = 0.850
    xd: Any = 2.4  # synchronous, transient and subtransient reactances, on the machine's own base
    xd1: Any = 0.108
    xd2: Any = 0.072
    xq: Any = 1.92
    xq1: Any = 0.228
    xq2: Any = 0.072
    xt: Any = 0.072  # commutating reactance
    r: Any = 0.051  # stator resistance
    xdc: Any = 0.3  # the DC link's reactance and resistance
    rdc: Any = 0.03
    kp: Any = 5.0  # the exciter's gains
    ki: Any = 4.0
    E0: float = 1.02 * 6000 / 5656.9  # the bus voltage set for no load
    R: float = 3.0  # the bus's resistive load
    Trc: float = 0.034  # R times the bus's capacitance
    frequency: float = 50.0  # Hz; the base of the reactances

    def __post_init__(self) -> None:
        """Checks each, and keeps it as a number or a tuple, so that equal ships share one simulation."""
        ratings = _constant("ratings", self.ratings).reshape(-1)
        for name, given in list(vars(self).items()):
            value = DROOP / ratings if name == "droops" and given is None else _constant(name, given)
            if name in _OF_THE_BUS and value.ndim:
                raise InputError(f"{name} is {given}; expected one number.")
            if value.shape not in ((), ratings.shape):
                raise InputError(f"{name} is {given}; expected one number, or one for each of the ratings.")
            kept = value.item() if name in _OF_THE_BUS else tuple(value.expand_as(ratings).tolist())
            object.__setattr__(self, name, kept)


_OF_THE_BUS = ("E0", "R", "Trc", "frequency")
_MAY_BE_ZERO = ("r", "xdc", "rdc", "kp")


class Bridge(NamedTuple):
    overlap: Tensor  # mu, the commutation angle
    active: Tensor  # the AC current in phase with the voltage
    reactive: Tensor


class Plant(HoldsValues):
    def __init__(self, constants: Constants) -> None:
        super().__init__()
        self.generators = len(constants.ratings)
        for name, value in vars(constants).items():
            self.declare(name, value, () if name in _OF_THE_BUS else (self.generators,))

    def f(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """dx/dt"""
        (Ed, Eq, current, xi), E, (id_, iq) = _by_generator(x[:-1], 4), x[-1], _by_generator(y, 2)
        j, V = current / self.ratings, torch.hypot(*self._voltages(Ed, Eq, id_, iq))
        resistance, reactance = self._link(self._bridge(V, j).overlap)
        error, Ef = self._exciter(current, xi, E)
        machines = [
            ((self.xq - self.xq1) * iq - Ed) / self.Tq0,
            (Ef - (self.xd - self.xd1) * id_ - Eq) / self.Td0,
            math.tau * self.frequency * self.ratings * (BRIDGE_GAIN * V - resistance * j - E) / reactance,
            error,
        ]
        bus = (self.R * (current.sum() - 1.5 * u / E) - E) / self.Trc
        return torch.cat([_interleaved(machines), bus])

    def g(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Zero when the stator currents are those that the bridge draws."""
        (Ed, Eq, current, _), (id_, iq) = _by_generator(x[:-1], 4), _by_generator(y, 2)
        a, b = self._voltages(Ed, Eq, id_, iq)
        V = torch.hypot(a, b)
        _, ip, ir = self._bridge(V, current / self.ratings)
        return y - _interleaved(_on_rotor_axes(ip, ir, a / V, b / V))

    def h(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Each field voltage Ef, each current I, and E."""
        _, _, current, xi = _by_generator(x[:-1], 4)
        return torch.cat([self._exciter(current, xi, x[-1])[1], current, x[-1:]])

    def steady_state(self, P: float) -> tuple[Tensor, Tensor]:
        """x and y under a constant load."""
        # The droops give I = (E0 - E) / k, which makes the bus's balance a quadratic in E.
        stiffness = (1 / self.droops).sum()
        source, conductance = stiffness * self.E0, stiffness + 1 / self.R
        E = (source + (source**2 - 6 * P * conductance).sqrt()) / (2 * conductance)
        if not E.isfinite():
            raise InputError(f"The generators cannot carry a load of {P:g}. Lower it, or lower the droops.")
        current = (self.E0 - E) / self.droops
        j, V = current / self.ratings, E / BRIDGE_GAIN
        for _ in range(12):  # V acts on itself only through the overlap, and weakly
            overlap, ip, ir = self._bridge(V, j)
            V = (E + self._link(overlap)[0] * j) / BRIDGE_GAIN
        delta = torch.atan2((self.xq - self.xq2) * ip, V + (self.xq - self.xq2) * ir)
        id_, iq = _on_rotor_axes(ip, ir, delta.sin(), delta.cos())
        Ed, Eq = (self.xq - self.xq1) * iq, V * delta.cos() + (self.xd1 - self.xd2) * id_
        xi = (Eq + (self.xd - self.xd1) * id_) / self.ki
        return torch.cat([_interleaved([Ed, Eq, current, xi]), E[None]]), _interleaved([id_, iq])

    def _voltages(self, Ed: Tensor, Eq: Tensor, id_: Tensor, iq: Tensor) -> tuple[Tensor, Tensor]:
        """The d and q parts of the voltage behind the commutating reactance."""
        return Ed + (self.xq1 - self.xq2) * iq, Eq - (self.xd1 - self.xd2) * id_

    def _bridge(self, V: Tensor, j: Tensor) -> Bridge:
        m = (2 / ROOT3 * self.xt * j / V).clamp(1e-9, 1)
        cos, sin = 1 - m, (m * (2 - m)).sqrt()
        mu = torch.atan2(sin, cos)  # acos(1 - m) has no finite slope at small m in float32
        return Bridge(mu, ROOT3 / math.pi * j * (1 + cos), 3 / math.tau * V / self.xt * (mu - sin * cos))

    def _link(self, overlap: Tensor) -> tuple[Tensor, Tensor]:
        """The resistance and reactance that the DC current meets, with `phases` of the stator in its way."""
        phases = 2 - 3 / math.tau * overlap
        return 3 / math.pi * self.xt + phases * self.r + self.rdc, self.xdc + phases * self.xt

    def _exciter(self, current: Tensor, xi: Tensor, E: Tensor) -> tuple[Tensor, Tensor]:
        """The voltage error and the field voltage."""
        error = self.E0 - E - self.droops * current
        return error, self.kp * error + self.ki * xi


def _constant(name: str, given: Any) -> Tensor:
    value = as_tensor(given, name).detach().to("cpu", torch.float64)
    check_finite(name, value)
    zero_allowed = name in _MAY_BE_ZERO
    if not value.numel() or (value < 0 if zero_allowed else value <= 0).any():
        raise InputError(f"{name} is {given}; expected {'0 or more' if zero_allowed else 'numbers above 0'}.")
    return value


def _on_rotor_axes(ip: Tensor, ir: Tensor, sin_delta: Tensor, cos_delta: Tensor) -> list[Tensor]:
    return [ip * sin_delta + ir * cos_delta, ip * cos_delta - ir * sin_delta]


def _by_generator(vector: Tensor, count: int) -> tuple[Tensor, ...]:
    """`count` quantities, each (generators,), from a vector that lists them generator by generator."""
    return vector.reshape(-1, count).unbind(1)


def _interleaved(quantities: list[Tensor]) -> Tensor:
    return torch.stack(quantities, dim=1).flatten()
