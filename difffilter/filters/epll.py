"""The enhanced phase-locked loop."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.angles import wrap
from difffilter.filters.base import Filter
from difffilter.filters.plan import Outputs, State

LEARNING_RATE = 30.0  # the default muh, in 1/s


def default_gains(rate: float, nominal: float) -> dict[str, float]:
    """mu1 = mu3 = sqrt(2) w0 and mu2 = mu1^2 / 8, lowered where the rate is too low for Euler's method."""
    mu = min(math.sqrt(2) * math.tau * nominal, rate / 2)
    return {"mu1": mu, "mu2": mu**2 / 8, "mu3": mu}


def check_sampling(rate: float, nominal: float) -> None:
    if not 0 < 2 * nominal < rate < math.inf:
        raise InputError(f"rate is {rate} and nominal is {nominal}; expected 0 < nominal < rate / 2, in Hz.")


class EPLL(Filter):
    """Tracks y = A sin(phi), in per unit, by forward Euler on

        e = y - A c,    dA/dt = mu1 e c,    dw/dt = mu2 e cos(phi),    dphi/dt = w + mu3 e cos(phi).

    The carrier c is sin(phi). For each order h in `harmonics` it gains a_h sin(h phi) + b_h cos(h phi), with
    da_h/dt = muh e sin(h phi) and db_h/dt = muh e cos(h phi). Orders from half the rate up are left out.

    `rate` and `nominal` are in Hz. `mean` is [A, frequency in Hz, phi, every a_h, every b_h], and `x0` holds
    its first three at the start: [1, nominal, 0] by default. Across a missing sample the loop coasts.

    A loop with a high mu1 can lock to 0 Hz from an unlucky phase. `max_deviation`, in Hz, prevents that by
    holding the frequency that close to nominal.
    """

    measurement_size = 1
    input_size = 0
    state_angles = (2,)

    def __init__(
        self,
        *,
        rate: float,
        nominal: float,
        mu1: Any = None,
        mu2: Any = None,
        mu3: Any = None,
        harmonics: Sequence[int] = (),
        muh: Any = None,
        x0: Any = None,
        max_deviation: Any = None,
    ) -> None:
        super().__init__()
        check_sampling(rate, nominal)
        self.harmonics = tuple(order for order in _orders(harmonics) if order * nominal < rate / 2)
        self.state_size = 3 + 2 * len(self.harmonics)
        defaults = {**default_gains(rate, nominal), "muh": LEARNING_RATE}
        for name, gain in {"mu1": mu1, "mu2": mu2, "mu3": mu3, "muh": muh}.items():
            self.declare(name, defaults[name] if gain is None else gain, (), kind="positive")
        self.declare("x0", [1, nominal, 0] if x0 is None else x0, (3,))
        self.declare("max_deviation", max_deviation, (), kind="positive")
        self.declare("nominal", nominal, ())
        self.declare("dt", 1 / rate, ())

    def initial_state(self) -> State:
        if not isinstance(self.x0, Tensor):
            raise InputError("x0 describes the first sample alone, so it cannot be PerStep.")
        A, frequency, phi = self.x0.unbind()
        # As an offset from nominal, the frequency keeps its small updates in float32.
        state = {"amplitude": A, "offset": math.tau * (frequency - self.nominal), "phase": phi}
        return state | ({"shape": A.new_zeros(2 * len(self.harmonics))} if self.harmonics else {})

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        A, dw, phi, dt = state["amplitude"], state["offset"], state["phase"], self.dt
        carrier = phi.sin()
        if self.harmonics:
            angles = torch.stack([order * phi for order in self.harmonics])
            waves = torch.cat([angles.sin(), angles.cos()])
            carrier = carrier + state["shape"] @ waves
        observed = ~y[0].isnan()
        e = torch.where(observed, y[0] - A * carrier, 0)

        corrected = phi + dt * self.mu3 * e * phi.cos()
        phases = wrap(torch.stack([corrected, corrected + dt * (math.tau * self.nominal + dw)]), (0, 1))
        A, dw = A + dt * self.mu1 * e * carrier, dw + dt * self.mu2 * e * phi.cos()
        if self.max_deviation is not None:
            dw = dw.clamp(-math.tau * self.max_deviation, math.tau * self.max_deviation)
        following = {"amplitude": A, "offset": dw, "phase": phases[1]}
        mean = torch.stack([A, self.nominal + dw / math.tau, phases[0]])
        if self.harmonics:
            following["shape"] = state["shape"] + dt * self.muh * e * waves
            mean = torch.cat([mean, following["shape"]])
        return following, {"mean": mean, "innovation": torch.where(observed, e, math.nan)[None]}


def _orders(harmonics: Sequence[int]) -> list[int]:
    try:
        orders = [operator.index(order) for order in harmonics]
    except TypeError:
        orders = [0]
    if min(orders, default=2) < 2 or len(set(orders)) < len(orders):
        raise InputError(f"harmonics={harmonics}; expected distinct whole orders from 2 up, like (3, 5, 7).")
    return orders
