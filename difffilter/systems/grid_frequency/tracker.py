"""A frequency tracker for real voltages, which have harmonics, offsets, dips, phase jumps and ramps.

The state is the five of the paper's EKF, then the frequency's change in radians a sample squared, then the
offsets of alpha and beta. Time is counted in nominal cycles and frequency in per unit, so that every tunable
but `transition` means the same at any sampling rate and nominal frequency.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from difffilter.filters.base import Filter
from difffilter.filters.extended import ExtendedKalmanFilter
from difffilter.filters.imm import IMM
from difffilter.filters.plan import Outputs, State
from difffilter.parameters import Positive, Stochastic
from difffilter.systems.grid_frequency.phasors import turn, unit_phasor

ORDERS = (2, 3, 5, 7, 9, 11, 13)
HIGHEST_ANGLE = 0.97 * math.pi  # radians a sample; a harmonic at half the sampling rate has no phase

# The variance that each mode adds in one cycle. These only start the tuning.
_MODES = {
    "steady": {"phasor": 1e-8, "level": 1e-7, "offset": 1e-8, "frequency": 1e-11, "rocof": 1e-11},
    "fault": {"phasor": 1e-1, "level": 1e-2, "offset": 1e-2, "frequency": 1e-10, "rocof": 1e-10},
    "swing": {"phasor": 1e-7, "level": 1e-5, "offset": 1e-8, "frequency": 1e-8, "rocof": 1e-7},
}
_UNITS = {"frequency": "pu^2/cycle", "rocof": "pu^2/cycle^3"}
_SWITCHES = [[0, 3e-3, 3e-3], [2, 0, 1e-3], [1, 1e-2, 0]]  # from mode to mode, in one cycle


def advance(x: Tensor, noise: Tensor, cycles: Tensor) -> Tensor:
    phasors = turn(x[:4].reshape(2, 2), unit_phasor(x[4]))
    return torch.cat([phasors.flatten(), x[4:5] + x[5:6], x[5:]])


def fundamental_and_offset(x: Tensor, noise: Tensor) -> Tensor:
    return x[0:3:2] + x[6:]


def measurement_noise(x: Tensor, noise: Tensor) -> Tensor:
    return noise[0].expand(2).diag()


class ModeNoise(nn.Module):
    """Q for a step of `cycles`. `level` scales both phasors alike, and so leaves their phase alone."""

    def __init__(self, mode: str) -> None:
        super().__init__()
        self.variances = nn.ModuleList(
            Positive(value, bounds=(1e-14, 10), name=f"{mode}_{part}", unit=_UNITS.get(part, "pu^2/cycle"))
            for part, value in _MODES[mode].items()
        )

    def forward(self, x: Tensor, noise: Tensor, cycles: Tensor) -> Tensor:
        phasor, level, offset, frequency, rocof = (variance() * cycles for variance in self.variances)
        angle = math.tau * cycles
        spread = [phasor] * 4 + [frequency * angle**2, rocof * (angle * cycles) ** 2, offset, offset]
        phasors = torch.cat([x[:4], x.new_zeros(4)])
        return torch.stack(spread).diag() + level * phasors.outer(phasors)


class Design(NamedTuple):
    """What differs between trackers."""

    f: Callable[..., Tensor]
    h: Callable[..., Tensor]
    noises: dict[str, nn.Module]  # Q of each mode
    switches: list[list[float]]
    least_switch: float  # the lower bound on a switching probability
    further_variances: list[float]  # P0 of the states after the eighth
    noise_floor: float


class Tracker(Filter):
    """An IMM of three EKFs, behind a bank of resonators that takes the harmonics out of y.

    The modes are a steady grid, a fault in which phasors and offsets jump while the frequency holds, and a
    swing of the frequency. With e the IMM's innovation and d the cycles in a sample:

        harmonic h:  c <- (c + 2 d e / harmonic_memory) exp(j h x5)
        noise:       r <- r + d (min(mean(e^2), noise_limit R) - r) / noise_memory,   R = r + noise_floor / d

    As EKF states, the harmonics would multiply the work of a step about a hundredfold.
    """

    measurement_size = 2
    input_size = 0
    state_size = 8
    orders: tuple[int, ...] = ORDERS

    _fixed_step = True  # its dt is in cycles

    def __init__(self, rate: float, nominal: float) -> None:
        super().__init__()
        cycles = nominal / rate
        angle = math.tau * cycles
        design = self._design(cycles)
        variances = [1, 1, 1, 1, (0.02 * angle) ** 2, (2e-4 * angle * cycles) ** 2, 1e-3, 1e-3]
        modes = [
            ExtendedKalmanFilter(
                f=design.f,
                h=design.h,
                Q=Q,
                R=measurement_noise,
                x0=angle * np.eye(self.state_size)[4],
                P0=np.diag(variances + design.further_variances),
                dt=cycles,
            )
            for Q in design.noises.values()
        ]
        switches = min(cycles, 0.1) * np.array(design.switches)
        transition = Stochastic(
            switches + np.diag(1 - switches.sum(axis=1)),
            bounds=(design.least_switch, 0.5),
            name="transition",
            entry_names=[f"{a}_to_{b}" for a in design.noises for b in design.noises if a != b],
        )
        self.imm = IMM(modes, transition)
        self.declare("cycles", cycles, (), kind="positive")
        for name, value, bounds, unit in (
            ("harmonic_memory", 4.0, (2, 50), "cycles"),
            ("noise_memory", 3.0, (1, 50), "cycles"),
            ("noise_limit", 10.0, (3, 100), ""),
            ("noise_floor", design.noise_floor, (1e-10, 1e-4), "pu^2 cycles"),
        ):
            self.declare(name, Positive(value, bounds=bounds, name=name, unit=unit), ())

    def _design(self, cycles: float) -> Design:
        noises: dict[str, nn.Module] = {mode: ModeNoise(mode) for mode in _MODES}
        return Design(advance, fundamental_and_offset, noises, _SWITCHES, 1e-9, [], 1e-7)

    def initial_state(self) -> State:
        return {
            "imm": self.imm.initial_state(),
            "harmonics": self.cycles.new_zeros(len(self.orders), 2, 2),
            "noise": self.cycles.new_full((1,), 1e-3),
        }

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        state, outputs = self._corrected(state, y)
        turns = harmonic_turns(self.orders, outputs["mean"][4], outputs["mean"][4])
        return state | {"harmonics": turn(state["harmonics"], turns[:, None])}, outputs

    def _corrected(self, state: State, y: Tensor, *further: Tensor) -> tuple[State, Outputs]:
        """The step, but for turning the harmonics on. The modes' input is R, and then `further`."""
        harmonics, noise = state["harmonics"], state["noise"]
        R = noise + self.noise_floor / self.cycles
        imm, outputs = self.imm.step(state["imm"], y - harmonics[..., 0].sum(dim=0), torch.cat([R, *further]))

        e = torch.where(y.isnan(), 0, outputs["innovation"])
        power = e.square().sum() / outputs["observed"].clamp(min=1)
        usual = torch.where(outputs["observed"] > 0, power.minimum(self.noise_limit * R), noise)
        noise = noise + (usual - noise) * self.cycles / self.noise_memory

        # A fault is no harmonic: errors far above the noise count for little.
        gain = 2 * self.cycles / self.harmonic_memory / (1 + power / (self.noise_limit * R))
        harmonics = harmonics + torch.stack([gain * e, torch.zeros_like(e)], dim=-1)
        return {"imm": imm, "harmonics": harmonics, "noise": noise}, outputs


def harmonic_turns(orders: tuple[int, ...], angle: Tensor, turned: Tensor) -> Tensor:
    """exp(j h turned) for each order h, (orders, 2); zero for one too high to show at `angle` a sample."""
    powers = [unit_phasor(turned)]
    while len(powers) < orders[-1]:
        powers.append(turn(powers[-1], powers[0]))
    return torch.stack([torch.where(h * angle < HIGHEST_ANGLE, powers[h - 1], 0) for h in orders])
