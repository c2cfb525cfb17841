"""The `field` scenario of grid-frequency: voltages as a recorder in a substation sees them.

Every trait is drawn anew for each run. Arrays are (runs, time, phases), with 1 for an axis that is shared.
Time is in nominal cycles and frequency in per unit.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from difffilter.modelling.drawing import sample_count
from difffilter.modelling.runs import Runs
from difffilter.systems.three_phase import clarke

CYCLES = 120
SETTLING_CYCLES = 18

_LARGEST_HARMONICS = {2: 0.01, 3: 0.05, 4: 0.005, 5: 0.06, 7: 0.05, 9: 0.015, 11: 0.035, 13: 0.03}
_PHASES = np.array([0, -1, 1]) * math.tau / 3


@dataclass(frozen=True)
class _Draw:
    """Random numbers that hold for a whole run: one for all phases, or one for each of `phases`."""

    runs: int
    rng: np.random.Generator

    def between(self, low: float, high: float, phases: int = 1) -> np.ndarray:
        return self.rng.uniform(low, high, (self.runs, 1, phases))

    def size(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.between(math.log(low), math.log(high)))

    def signed_size(self, low: float, high: float) -> np.ndarray:
        return np.sign(self.between(-1, 1)) * self.size(low, high)

    def chance(self, share: float, phases: int = 1) -> np.ndarray:
        return self.between(0, 1, phases) < share

    def wave(self, time: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.sin(math.tau * (self.size(low, high) * time + self.between(0, 1)))

    def moment(self) -> np.ndarray:
        return self.between(0.2 * CYCLES, 0.75 * CYCLES)


def _frequency(draw: _Draw, time: np.ndarray) -> np.ndarray:
    """A slow wander; in some runs a ramp, of up to 4 Hz/s at 60 Hz, or a power swing.

    There are no steps: the inertia of the machines rules them out.
    """
    wander = draw.size(2e-5, 4e-4) * draw.wave(time, 0.003, 0.02)
    ramp = draw.signed_size(1.5e-4, 1.1e-3) * np.clip(time - draw.moment(), 0, draw.between(20, CYCLES))
    swing = draw.size(3e-4, 3e-3) * draw.wave(time, 0.005, 0.03)
    events = draw.chance(0.5) * ramp + draw.chance(0.15) * swing
    return draw.between(0.985, 1.015) + wander + events


def _fault(draw: _Draw, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex gain that a dip puts on each phase, and the decaying offsets and ringing that it adds."""
    happens = draw.chance(0.5)
    struck = draw.chance(0.5, 3) | draw.chance(0.15)
    depth = np.where(struck, draw.between(0.05, 0.9) * draw.between(0.9, 1.1, 3), draw.between(0.95, 1.1, 3))
    shift = draw.between(-0.5, 0.5) * draw.chance(0.5) + struck * draw.between(-0.4, 0.4, 3)
    during, after = depth * np.exp(1j * shift), np.exp(1j * draw.signed_size(0.005, 0.3))
    start = draw.moment()
    gain, added = np.ones((1, 1, 1), complex), np.zeros((1, 1, 1))
    for at, change in ((start, during - 1), (start + draw.size(3, 60), after - during)):
        since = np.maximum(time - at, 0)
        arrived = -np.expm1(-since / draw.size(0.02, 1))
        offset = draw.size(0.005, 0.4) * np.exp(-since / draw.size(0.5, 25))
        # An open phase rings near the mains frequency, and a switched line far above it.
        ringing = draw.size(0.003, 0.15) * np.exp(-since / draw.size(1, 15)) * draw.wave(time, 0.5, 1.3)
        burst = draw.size(0.01, 0.3) * np.exp(-since / draw.size(0.1, 1.5)) * draw.wave(time, 2, 9)
        gain = gain + happens * arrived * change
        added = added + happens * struck * draw.between(-1, 1, 3) * arrived * (offset + ringing + burst)
    return gain, added


def _harmonics(draw: _Draw, angle: np.ndarray, highest: float) -> np.ndarray:
    level, total = draw.size(0.05, 1), np.zeros_like(angle)
    for order, largest in _LARGEST_HARMONICS.items():
        size = level * draw.between(0, largest) * draw.between(0.8, 1.2, 3) * (order < highest)
        total += size * np.cos(order * angle + draw.between(0, math.tau))
    # A rectifier cuts notches, which a recorder without an anti-aliasing filter samples as they come.
    notches = np.exp((np.cos(2 * (angle - draw.between(0, 1))) - 1) * draw.size(20, 200))
    return total - draw.chance(0.15) * draw.size(0.02, 0.3) * notches * np.cos(angle)


def field_runs(runs: int, rng: np.random.Generator, cycles: float, noise: float) -> Runs:
    """`cycles` is the nominal cycles in a sample, and `noise` the largest standard deviation on a phase."""
    draw = _Draw(runs, rng)
    time = (cycles * np.arange(sample_count(CYCLES / cycles)))[None, :, None]
    step = math.tau * cycles * _frequency(draw, time)
    theta = step.cumsum(axis=1) - step + draw.between(0, math.tau)

    unbalance = draw.size(0.002, 0.15) * np.exp(1j * (draw.between(0, math.tau) - _PHASES))
    flicker = draw.chance(0.3) * draw.size(0.001, 0.03) * draw.wave(time, 0.01, 0.3)
    gain, added = _fault(draw, time)
    switching = draw.chance(0.4) * draw.size(0.001, 0.03) * np.exp(1j * draw.between(0, math.tau))
    gain = gain * (1 + switching * (time >= draw.moment()))
    phasors = (np.exp(1j * _PHASES) + unbalance) * (1 + flicker) * gain * np.exp(1j * theta)
    voltages = phasors.real + np.abs(phasors) * _harmonics(draw, np.angle(phasors), 0.47 / cycles) + added
    voltages += draw.size(1e-4, 0.03) * draw.between(-1, 1, 3)
    voltages += noise * draw.size(0.01, 1) * rng.standard_normal(voltages.shape)

    single = torch.from_numpy(draw.chance(0.2))

    def measured(phases: np.ndarray, beta: float) -> torch.Tensor:
        """Alpha and beta, or phase a alone."""
        alone = np.stack([phases[..., 0], np.full(phases.shape[:2], beta)], axis=-1)
        return torch.where(single, torch.from_numpy(alone), clarke(phases))

    parts = torch.stack([measured(phasors.real, 0), measured(phasors.imag, 0)], dim=-1)
    truth = torch.cat([parts.flatten(-2), torch.from_numpy(step)], dim=-1)
    return Runs(y=measured(voltages, math.nan), truth=truth)
