"""The voltages on which the flicker estimators are tuned and tested. Everything is in per unit.

    envelope = level + IFL,    IFL = level depth shape(p),    u = envelope (sin(theta) + harmonics) + noise

The carrier's phase theta and the flicker's phase p accumulate, so neither jumps when its frequency changes.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.modelling.drawing import device_of, sample_count, self_contained, standard_normal
from difffilter.modelling.runs import Runs
from difffilter.modelling.system import Scenario

NOISE = 0.01  # standard deviation
DURATION = 2.0  # seconds
FLICKER = 5.0  # Hz
DEPTH = 0.2
ORDERS = (3, 5, 7)

SHAPES: dict[str, Callable[[Tensor], Tensor]] = {
    "sine": lambda p: (math.tau * p).sin(),
    "triangle": lambda p: 1 - 4 * ((p + 0.25) % 1 - 0.5).abs(),
    "square": lambda p: 2 * (p % 1 < 0.5).to(p.dtype) - 1,
    "sawtooth": lambda p: 2 * (p % 1) - 1,
}


class Case(NamedTuple):
    """A pair is (value at both ends, change at the middle) of a triangular sweep."""

    description: str
    shape: str = "sine"
    detuning: tuple[float, float] = (0, 0)  # of the carrier from nominal, in Hz
    flicker: tuple[float, float] = (1, 0)  # times the scenario's flicker frequency
    depth: tuple[float, float] = (1, 0)  # times the scenario's depth
    final_level: float = 1.0  # from halfway


CASES = {
    "A1": Case("Sinusoidal flicker."),
    "A2": Case("Triangular flicker.", shape="triangle"),
    "A3": Case("Square flicker.", shape="square"),
    "A4": Case("Sawtooth flicker.", shape="sawtooth"),
    "B1": Case("The carrier is 2 Hz below nominal.", detuning=(-2, 0)),
    "B2": Case("The carrier is 2 Hz above nominal.", detuning=(2, 0)),
    "B3": Case("The carrier sweeps from 5 Hz below nominal to 5 Hz above, and back.", detuning=(-5, 10)),
    "C1": Case("The flicker frequency sweeps from 2 to 6 Hz, and back.", flicker=(0.4, 0.8)),
    "C2": Case("The depth sweeps from 0 to 0.4, and back.", depth=(0, 2)),
    "C3": Case("The flicker frequency and the depth both sweep.", flicker=(0.4, 0.8), depth=(0, 2)),
    "level-drop": Case("Sinusoidal flicker, and the whole voltage drops by 10% at 1 s.", final_level=0.9),
}


@dataclass(frozen=True)
class Signals:
    """The scenarios as one estimator sees them."""

    rate: float
    nominal: float
    any_phase: bool = True  # or else the random carrier starts in phase with the loop, as the cases do
    carrier: bool = True  # without it, the measurement is the envelope
    split: bool = (
        True  # the truth is [IFL, its quadrature, flicker Hz, level], or else [envelope, carrier Hz]
    )

    def scenarios(self) -> dict[str, Scenario]:
        found: dict[str, Scenario] = {"random": self.random}
        for name, case in CASES.items():
            found[name] = functools.partial(self._case, case)
            found[name].__doc__ = case.description
        return found

    @self_contained
    def random(
        self,
        runs: int,
        rng: np.random.Generator,
        noise: float = NOISE,
        harmonics: float = 0.08,
        depth: float = 0.3,
    ) -> Runs:
        """Level, depth, shape, both frequencies and the harmonics all vary, and the level may step.

        `harmonics` and `depth` are the largest that a run starts with. The level steps by up to half `depth`.
        """

        def uniform(low: float, high: float) -> Tensor:
            return torch.as_tensor(rng.uniform(low, high, (runs, 1)), device=device_of(rng))

        def sometimes(share: float) -> Tensor:
            return uniform(0, 1) < share

        if not 0 <= depth < 1:
            raise InputError(f"depth is {depth}; expected 0 or more, and below 1 per unit.")
        time = self._time(rng)
        ramp = _ramp(time)
        flicker = uniform(math.log(2), math.log(12)).exp() * (1 + sometimes(0.3) * uniform(-0.3, 1) * ramp)
        p = self._cycles(flicker) + uniform(0, 1)
        kinds = rng.choice(len(SHAPES), runs, p=[0.7, 0.1, 0.1, 0.1])
        shapes = list(SHAPES.values())
        wave, quadrature = (
            torch.stack([shapes[kind](row + ahead) for kind, row in zip(kinds, p, strict=True)])
            for ahead in (0, 0.25)
        )
        depths = uniform(depth / 6, depth) * (1 + sometimes(0.3) * uniform(-0.5, 0.5) * ramp)
        level = uniform(0.9, 1.1) + sometimes(0.5) * uniform(-depth / 2, depth / 2) * (
            time >= uniform(0.5, 1.25)
        )
        frequency = self.nominal + uniform(-2, 2) + sometimes(0.4) * uniform(-6, 6) * (2 * ramp - 1)
        theta = math.tau * (self._cycles(frequency) + self.any_phase * uniform(0, 1))
        distortion = [(harmonics * uniform(0, 1), uniform(0, math.tau)) for _ in ORDERS]
        swing = level * depths
        states = (swing * wave, swing * quadrature, flicker, level)
        return self._runs(states, frequency, self._carrier(theta, distortion), runs, rng, noise)

    @self_contained
    def _case(
        self,
        case: Case,
        runs: int,
        rng: np.random.Generator,
        noise: float = NOISE,
        harmonics: float = 0.0,
        flicker: float = FLICKER,
        depth: float = DEPTH,
    ) -> Runs:
        time = self._time(rng)[None]

        def swept(pair: tuple[float, float]) -> Tensor:
            return pair[0] + pair[1] * _ramp(time)

        frequency, repetition = self.nominal + swept(case.detuning), flicker * swept(case.flicker)
        level = torch.ones_like(time).masked_fill(time >= DURATION / 2, case.final_level)
        p, swing, shape = self._cycles(repetition), level * depth * swept(case.depth), SHAPES[case.shape]
        carrier = self._carrier(math.tau * self._cycles(frequency), [(harmonics, 0.0)] * len(ORDERS))
        states = (swing * shape(p), swing * shape(p + 0.25), repetition, level)
        return self._runs(states, frequency, carrier, runs, rng, noise)

    def _time(self, rng: np.random.Generator) -> Tensor:
        time = np.arange(sample_count(DURATION * self.rate)) / self.rate
        return torch.as_tensor(time, device=device_of(rng))

    def _cycles(self, frequency: Tensor) -> Tensor:
        """Summed before it is divided, so that the edges of a wave fall on exact samples."""
        return torch.nn.functional.pad(frequency[:, :-1].cumsum(dim=1), (1, 0)) / self.rate

    def _carrier(self, theta: Tensor, distortion: list[tuple[Any, Any]]) -> Tensor:
        """`distortion` holds each order's size and phase. A recorder passes none from half its rate up."""
        carrier = theta.sin()
        for order, (size, phase) in zip(ORDERS, distortion, strict=True):
            if order * self.nominal < self.rate / 2:
                carrier += (order * theta).add_(phase).sin_().mul_(size)
        return carrier

    def _runs(
        self,
        states: tuple[Tensor, ...],
        frequency: Tensor,
        carrier: Tensor,
        runs: int,
        rng: np.random.Generator,
        noise: float,
    ) -> Runs:
        envelope = states[0] + states[3]
        clean = envelope * carrier if self.carrier else envelope
        if not 0 <= noise < math.inf or not clean.sum().isfinite():
            raise InputError("Expected finite scenario options, and a noise of 0 or more.")
        y = standard_normal(rng, runs, clean.shape[1]).mul_(noise).add_(clean)
        truth = torch.stack(states if self.split else (envelope, frequency), dim=-1)
        return Runs(y=y[..., None], truth=truth)


def _ramp(time: Tensor) -> Tensor:
    """From 0 at both ends of a run to 1 in its middle."""
    return 1 - (2 * time / DURATION - 1).abs()
