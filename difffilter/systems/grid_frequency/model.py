"""Grid frequency under voltage unbalance: one EKF against an IMM of two.

Poveda, Merchan and Sanchez-Galan, LACCEI 2017, doi:10.18687/LACCEI2017.1.1.356.

The measurements are the Clarke components (alpha, beta) in per unit. The state is
[alpha, its quadrature, beta, its quadrature, frequency in radians a sample].
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from difffilter.errors import InputError
from difffilter.filters.extended import ExtendedKalmanFilter
from difffilter.filters.imm import IMM
from difffilter.modelling.drawing import (
    check_noise,
    device_of,
    empty_series,
    fill_with_noise,
    sample_count,
    self_contained,
)
from difffilter.modelling.runs import Runs
from difffilter.modelling.system import Quantity, System
from difffilter.parameters import Diagonal, Positive, Stochastic
from difffilter.systems.grid_frequency.adapter import EventAdapter, GridAdapter, TrackerAdapter
from difffilter.systems.grid_frequency.event_tracker import EventTracker
from difffilter.systems.grid_frequency.field_scenario import SETTLING_CYCLES, field_runs
from difffilter.systems.grid_frequency.phasors import turn, unit_phasor
from difffilter.systems.grid_frequency.tracker import Tracker
from difffilter.systems.three_phase import clarke

NOMINAL = 60.0  # Hz
NOISE = 0.01 / math.sqrt(2)  # standard deviation on each phase
LEAK = 1e-16  # the paper's eps
SETTLING = 0.1  # seconds left out of the score at the start, and counted as transient after a jump


def rotate(x: Tensor) -> Tensor:
    """Both phasors turn by the frequency state."""
    return torch.cat([turn(x[:4].reshape(2, 2), unit_phasor(x[4])).flatten(), (1 - LEAK) * x[4:]])


def in_phase_parts(x: Tensor) -> Tensor:
    return x[0:3:2]


@functools.lru_cache(maxsize=8)
def _state_weights(amplitudes: tuple[float, ...], phases: tuple[float, ...]) -> np.ndarray:
    """The state is [cos(theta), sin(theta), frequency] times this matrix.

    The phasor of alpha is (a + jb) exp(j theta), and that of beta is (c + jd) exp(j theta).
    """
    phasors = np.multiply(amplitudes, np.exp(1j * np.array(phases)))
    (a, c), (b, d) = clarke(phasors.real).tolist(), clarke(phasors.imag).tolist()
    return np.array([[a, b, c, d, 0], [-b, a, -d, c, 0], [0, 0, 0, 0, 1]])


class ProcessNoise(nn.Module):
    """Q = q diag(phi, phi, phi, phi, 1)"""

    def __init__(self, q: Positive, phi: Positive) -> None:
        super().__init__()
        self.q, self.phi = q, phi

    def forward(self, x: Tensor) -> Tensor:
        q = self.q()
        return torch.stack([q * self.phi()] * 4 + [q]).diag()


@dataclass(frozen=True)
class Grid:
    rate: float
    nominal: float
    amplitudes: tuple[float, ...]
    phases: tuple[float, ...]

    def _modes(self, **levels: float) -> list[ExtendedKalmanFilter]:
        """EKFs that differ only in q."""
        phi = Positive(1e-3, bounds=(1e-6, 1e7), name="phi")
        R = Diagonal([2 / 3 * NOISE**2] * 2, tied=True, bounds=(1e-8, 1e-1), name="R", unit="pu^2")
        return [
            ExtendedKalmanFilter(
                f=rotate,
                h=in_phase_parts,
                Q=ProcessNoise(Positive(q, bounds=(1e-18, 1), name=name, unit="(rad/sample)^2"), phi),
                R=R,
                x0=[0, 0, 0, 0, math.tau * self.nominal / self.rate],
                P0=np.diag([1, 1, 1, 1, 1e-4 * (1200 / self.rate) ** 2]),
            )
            for name, q in levels.items()
        ]

    def ekf(self) -> ExtendedKalmanFilter:
        return self._modes(q2=1e-3)[0]

    def imm(self) -> IMM:
        transition = Stochastic(
            [[0.99, 0.01], [0.01, 0.99]], bounds=(1e-7, 0.9), name="transition", entry_names=("p12", "p21")
        )
        return IMM(self._modes(q1=1e-15, q2=1e-3), transition)

    def tracker(self) -> Tracker:
        return Tracker(self.rate, self.nominal)

    def event_tracker(self) -> EventTracker:
        return EventTracker(self.rate, self.nominal)

    def _time(self) -> np.ndarray:
        return np.arange(sample_count(self.rate)) / self.rate

    def _truth(self, step: Tensor, rng: np.random.Generator) -> Tensor:
        """From the frequency in radians a sample, (runs or 1, time). The phase theta never jumps."""
        basis = step.new_empty(3, *step.shape)
        cos, sin, theta = basis
        theta[:, 0] = 0
        torch.cumsum(step[:, :-1], dim=1, out=theta[:, 1:])
        torch.cos(theta, out=cos)
        torch.sin(theta, out=sin)
        basis[2] = step
        rows, weights = basis.movedim(0, -1), _state_weights(self.amplitudes, self.phases)
        if not rows.is_cpu:
            return rows @ rows.new_tensor(weights)
        truth = empty_series(rng, "truth", *step.shape, 5)
        np.matmul(rows.numpy(), weights, out=truth.numpy())  # torch's BLAS is slow on so thin a product
        return truth

    def _runs(
        self, step: Tensor, runs: int, rng: np.random.Generator, noise: float, transient: Tensor | None = None
    ) -> Runs:
        check_noise(noise, "per unit")
        truth = self._truth(step, rng)
        # Equal, independent noise on three phases is independent on alpha and beta, with 2/3 of the variance.
        y = empty_series(rng, "y", runs, truth.shape[1], 2)
        fill_with_noise(rng, y).mul_(noise * math.sqrt(2 / 3))
        y[..., 0].add_(truth[..., 0])
        y[..., 1].add_(truth[..., 2])
        return Runs(y=y, truth=truth, transient=transient)

    def _jumping(
        self,
        start: np.ndarray,
        size: np.ndarray,
        at: np.ndarray,
        runs: int,
        rng: np.random.Generator,
        noise: float,
    ) -> Runs:
        """From `start` by `size`, in Hz, at the time `at`. Each is (runs or 1, 1)."""
        tensor = functools.partial(torch.as_tensor, device=device_of(rng))
        before, after = tensor(math.tau / self.rate * start), tensor(math.tau / self.rate * (start + size))
        time = self._time()
        transient = empty_series(rng, "transient", len(at), len(time), 1)
        since = torch.sub(tensor(time), tensor(at), out=transient[..., 0])
        jumped = since >= 0
        since.copy_(jumped & (since < SETTLING))  # which makes it `transient`
        return self._runs(torch.where(jumped, after, before), runs, rng, noise, transient)

    @self_contained
    def paper(self, runs: int, rng: np.random.Generator, noise: float = NOISE, jump: float = -4.0) -> Runs:
        """One hertz above nominal, and a jump at 0.5 s."""
        start, size, at = np.array([self.nominal + 1, jump, 0.5])[:, None, None]
        return self._jumping(start, size, at, runs, rng, noise)

    @self_contained
    def random(self, runs: int, rng: np.random.Generator, noise: float = NOISE) -> Runs:
        """Within 1 Hz of nominal, and one jump of 0.2 to 4 Hz, up or down, between 0.25 and 0.75 s."""
        sample_count(self.rate)  # before a sample is drawn from among too many
        start = self.nominal + rng.uniform(-1, 1, (runs, 1))
        size = rng.choice([-1, 1], (runs, 1)) * rng.uniform(0.2, 4, (runs, 1))
        at = rng.integers(round(0.25 * self.rate), round(0.75 * self.rate), (runs, 1)) / self.rate
        return self._jumping(start, size, at, runs, rng, noise)

    @self_contained
    def wobble(self, runs: int, rng: np.random.Generator, noise: float = NOISE, depth: float = 0.5) -> Runs:
        """The frequency swings about nominal twice a second."""
        frequency = self.nominal + depth * np.sin(math.tau * 2 * self._time())[None]
        step = torch.as_tensor(math.tau / self.rate * frequency, device=device_of(rng))
        return self._runs(step, runs, rng, noise)

    @self_contained
    def field(self, runs: int, rng: np.random.Generator, noise: float = 0.02, events: float = 0.4) -> Runs:
        """Dips, harmonics, ramps and noise; in the share `events`, a step, fast swing, run-up or run-down."""
        return field_runs(runs, rng, self.nominal / self.rate, noise, events)


def build(
    rate: float = 1200.0,
    nominal: float = NOMINAL,
    amplitudes: tuple[float, ...] = (1.0, 1.2, 0.8),
    phases: tuple[float, ...] = (0.0, math.pi / 3, 2 * math.pi / 3),
) -> System:
    """`rate` and `nominal` are in Hz, `amplitudes` in per unit and `phases` in radians."""
    if not 0 < 2 * nominal < rate:
        raise InputError(f"rate is {rate} and nominal is {nominal}; expected 0 < nominal < rate / 2, in Hz.")
    if len(amplitudes) != 3 or len(phases) != 3:
        raise InputError("Expected three amplitudes and three phases.")
    grid = Grid(rate, nominal, tuple(amplitudes), tuple(phases))
    scenarios = {"random": grid.random, "paper": grid.paper, "wobble": grid.wobble, "field": grid.field}
    # `tracker` assumes a large grid, so it is tuned without events.
    mild = scenarios | {"field": functools.partial(grid.field, events=0.0)}
    tracking = {
        "metric": "mae",  # the mean square would count the largest faults and nothing else
        "score_from": round(SETTLING_CYCLES * rate / nominal),
    }
    return System(
        name="grid-frequency",
        description="Frequency of an unbalanced three-phase voltage",
        filters={
            "imm": grid.imm,
            "ekf": grid.ekf,
            "tracker": grid.tracker,
            "event-tracker": grid.event_tracker,
        },
        scenarios=scenarios,
        quantities=(
            Quantity("x1", (0,), "pu", weight=0),
            Quantity("x2", (1,), "pu", weight=0),
            Quantity("frequency", (4,), "Hz", scale=rate / math.tau),
        ),
        score_from=round(SETTLING * rate),
        sweep_scenario="paper",
        rate=rate,
        adapter=GridAdapter,
        variants={
            "tracker": {**tracking, "adapter": TrackerAdapter, "scenarios": {"field": mild["field"], **mild}},
            "event-tracker": {
                **tracking,
                "adapter": EventAdapter,
                "scenarios": {"field": grid.field, **scenarios},
            },
        },
    )
