"""Voltage flicker: an enhanced phase-locked loop finds the envelope, and an EKF takes it apart.

Rahman, Ferdous and Rafsan, B.Sc. thesis, Military Institute of Science and Technology, 2017.

The measurement is one voltage, in per unit of its peak. IFL is the instantaneous flicker level.

    ekf        [IFL, its quadrature, flicker frequency in Hz, mean level], from the envelope itself
    epll       [envelope, carrier frequency in Hz, carrier phase]
    epll-ekf   the four states of ekf, then the three of epll
    harmonic   the four of ekf, the part of the IFL that is not sinusoidal, the three of epll, the harmonics

The depth of the sinusoid is hypot(x[0], x[1]), and in `harmonic` hypot(x[0] - x[4], x[1]).

As in the thesis, `epll-ekf` expects the voltage to start at a rising zero crossing: from other phases the
loop's start-up can throw the EKF off for good. On a recording, set `flt.warm_up = LOCK_TIME * rate`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from difffilter.filters.cascade import Cascade
from difffilter.filters.epll import EPLL, LEARNING_RATE, check_sampling, default_gains
from difffilter.filters.extended import ExtendedKalmanFilter
from difffilter.modelling.system import Quantity, System
from difffilter.parameters import Diagonal, Positive
from difffilter.systems.flicker.adapter import (
    LOCK_TIME,
    START_UP,
    EnvelopeAdapter,
    LoopAdapter,
    VoltageAdapter,
)
from difffilter.systems.flicker.scenarios import FLICKER, ORDERS, Signals

RATE = 4000.0  # the thesis's, in Hz; the values of Q and R below are per sample at this rate


def rotate(x: Tensor, dt: Tensor) -> Tensor:
    """The flicker's phasor turns at the flicker frequency."""
    x1, x2, frequency, level = x.unbind()
    angle = math.tau * dt * frequency
    c, s = angle.cos(), angle.sin()
    return torch.stack([c * x1 + s * x2, c * x2 - s * x1, frequency, level])


def envelope(x: Tensor) -> Tensor:
    return (x[0] + x[3])[None]


class RotateAndFade(nn.Module):
    """IFL = sinusoid + rest. The sinusoid turns, and the rest fades with the time constant `tau`.

    The rest takes up edges and overtones, which would otherwise pull on the frequency and the level.
    """

    def __init__(self, tau: Positive) -> None:
        super().__init__()
        self.tau = tau

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        ifl, quadrature, frequency, level, rest = x.unbind()
        sinusoid, *others = rotate(torch.stack([ifl - rest, quadrature, frequency, level]), dt).unbind()
        rest = rest * (-dt / self.tau()).exp()
        return torch.stack([sinusoid + rest, *others, rest])


class SharedNoise(nn.Module):
    """Q of [IFL, ..., rest], from that of [sinusoid, ..., rest]: noise on the rest is also on the IFL."""

    def __init__(self, parts: Diagonal) -> None:
        super().__init__()
        self.parts = parts

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        total = torch.eye(5, dtype=x.dtype, device=x.device) + x.new_ones(1).diag(4)
        return total @ self.parts() @ total.mT


@dataclass(frozen=True)
class Estimators:
    rate: float
    nominal: float

    def _loop(self, gains: dict[str, float], **options: Any) -> EPLL:
        """Beyond these bounds Euler's method is unstable, or the loop is slow to lock."""
        limit = default_gains(self.rate, self.nominal)["mu3"]
        bounds = {
            "mu1": (limit / 10, min(0.75 * self.rate, 10 * limit)),
            "mu2": (limit**2 / 800, limit**2 / 4),
            "mu3": (limit / 4, 2 * limit),
            "muh": (1, 100),
        }
        tunable: dict[str, Any] = {
            name: Positive(gain, bounds=bounds[name], name=name, unit="1/s^2" if name == "mu2" else "1/s")
            for name, gain in gains.items()
        }
        return EPLL(rate=self.rate, nominal=self.nominal, **tunable, **options)

    def _process_noise(self, qp: float, **others: float) -> Diagonal:
        """It grows with the time step, and R shrinks, so the filter behaves alike at every rate."""
        variances = np.array([qp, qp, *others.values()]) * RATE / self.rate
        bounds = (variances / 1e4, variances * 1e3)
        Q = Diagonal(variances, tied=[(0, 1)], bounds=bounds, name="Q", unit="pu^2, Hz^2")
        Q.entry_names = ("qp", *others)
        return Q

    def _measurement_noise(self, R: float) -> Diagonal:
        """Frozen, because the settled gain depends on Q / R alone."""
        return Diagonal([R * self.rate / RATE], frozen=True, name="R", unit="pu^2")

    def epll(self) -> EPLL:
        return self._loop(default_gains(self.rate, self.nominal))

    def ekf(self) -> ExtendedKalmanFilter:
        return ExtendedKalmanFilter(
            f=rotate,
            h=envelope,
            dt=1 / self.rate,
            Q=self._process_noise(qp=1e-5, qf=1e-3, qa=1e-7),
            R=self._measurement_noise(1e-3),
            x0=[0, 0, FLICKER, 1],
            P0=np.diag([0.04, 0.04, 1, 0.01]),
        )

    def epll_ekf(self) -> Cascade:
        return Cascade(self.epll(), self.ekf())

    def harmonic(self) -> Cascade:
        speed = default_gains(self.rate, self.nominal)["mu3"] / default_gains(RATE, 50)["mu3"]
        gains = {"mu1": min(2000 * speed, self.rate / 2), "mu2": 15000 * speed**2, "mu3": 200 * speed}
        ekf = ExtendedKalmanFilter(
            f=RotateAndFade(Positive(0.005, bounds=(1e-3, 0.1), name="tau", unit="s")),
            h=envelope,
            dt=1 / self.rate,
            Q=SharedNoise(self._process_noise(qp=3e-5, qf=1e-3, qa=1e-6, qr=3e-4)),
            R=self._measurement_noise(1e-4),
            x0=[0, 0, FLICKER, 1, 0],
            P0=np.diag([0.04, 0.04, 9, 0.01, 0]),
        )
        loop = self._loop({**gains, "muh": LEARNING_RATE}, harmonics=ORDERS, max_deviation=self.nominal / 5)
        return Cascade(loop, ekf, warm_up=round(LOCK_TIME * self.rate))


def build(rate: float = RATE, nominal: float = 50.0) -> System:
    """`rate` and `nominal` are in Hz."""
    check_sampling(rate, nominal)
    estimators, signals = Estimators(rate, nominal), Signals(rate, nominal)
    return System(
        name="flicker",
        description="Envelope and flicker of a single-phase voltage",
        filters={
            "epll-ekf": estimators.epll_ekf,
            "epll": estimators.epll,
            "ekf": estimators.ekf,
            "harmonic": estimators.harmonic,
        },
        scenarios=signals.scenarios(),
        # On the IFL alone, tuning would freeze the frequency and the level and pass the envelope through.
        quantities=(
            Quantity("ifl", (0,), "pu"),
            Quantity("flicker_frequency", (2,), "Hz", weight=0.005),
            Quantity("level", (3,), "pu", weight=0.3),
        ),
        score_from=round(START_UP * rate),
        rate=rate,
        tuning_runs=128,
        adapter=VoltageAdapter,
        variants={
            # With no warm-up, tuning from any phase would spend the loop's speed on surviving its start.
            "epll-ekf": {"scenarios": replace(signals, any_phase=False).scenarios()},
            "epll": {
                "adapter": LoopAdapter,
                "scenarios": replace(signals, split=False).scenarios(),
                "quantities": (
                    Quantity("envelope", (0,), "pu"),
                    Quantity("frequency", (1,), "Hz", weight=0.003),
                ),
            },
            "ekf": {"adapter": EnvelopeAdapter, "scenarios": replace(signals, carrier=False).scenarios()},
        },
    )
