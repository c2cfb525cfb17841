"""An inverter behind an LC filter: every current, from the capacitor voltage alone.

Vafamand, Arefi, Javadi, Anvari-Moghaddam and Catalao, EEEIC / I&CPS Europe 2020,
doi:10.1109/EEEIC/ICPSEurope49358.2020.9160612.

Everything is in the rotating dq frame, in volts and amperes. The measurements are the bus voltage (vd, vq),
the inputs are the inverter's voltage (ud, uq), and the state is [vd, vq, id, iq, od, oq]: the bus voltage,
the inverter current and the load current.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.scan import scan
from difffilter.errors import InputError, unknown_name
from difffilter.filters.kalman import KalmanFilter
from difffilter.filters.linear_models import METHODS, add_disturbances, discretize
from difffilter.filters.luenberger import LuenbergerObserver, PoleShift
from difffilter.modelling.drawing import check_noise, device_of, sample_count, standard_normal
from difffilter.modelling.runs import Runs
from difffilter.modelling.system import Quantity, System
from difffilter.parameters import Diagonal, Positive
from difffilter.systems.microgrid.adapter import MicrogridAdapter

NOISE = 10.0  # volts, the standard deviation on each axis
DURATION = 0.2  # seconds
START_UP = 0.04  # seconds left out of the score
LOAD_LEVELS = 1024  # a random load takes this many values, as each needs a matrix exponential


def _circuit_step(_: Any, x: Tensor, affine: Tensor) -> tuple[Tensor, Tensor]:
    """The circuit's exact step, x <- F x + drive, where `affine` is [F, drive]."""
    return affine[:, :4] @ x + affine[:, 4], x


def _step_from_table(table: Tensor, x: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    return _circuit_step(None, x, table[level.long()])


@dataclass(frozen=True)
class Inverter:
    rate: float
    nominal: float
    resistance: float
    inductance: float
    capacitance: float
    voltage: tuple[float, ...]
    loads: tuple[float, ...]
    discretization: str

    def _circuit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """d[v, i]/dt = A [v, i] + B u + E o,  y = H [v, i], where o is the load current."""
        r, L, C, w = self.resistance, self.inductance, self.capacitance, math.tau * self.nominal
        axes = np.eye(2)
        A = np.kron([[0, 1 / C], [-1 / L, -r / L]], axes) + np.kron(axes, [[0, w], [-w, 0]])
        return A, np.kron([[0], [1 / L]], axes), np.kron([[-1 / C], [0]], axes), np.kron([[1, 0]], axes)

    def _model(self) -> dict[str, Any]:
        """What both estimators know: the circuit, with the load current as two constant states."""
        A, B, E, H = self._circuit()
        augmented = add_disturbances(A, B, H, to_states=E)
        F, G, _ = discretize(augmented.A, augmented.B, dt=1 / self.rate, method=self.discretization)
        return {"F": F, "B": G, "H": augmented.H, "x0": [100, 100, 0, 0, 0, 0]}

    def kf(self) -> KalmanFilter:
        Q = Diagonal([5e-3] * 6, tied=[(0, 1), (2, 3), (4, 5)], bounds=(1e-8, 1e2), name="Q", unit="V^2, A^2")
        Q.entry_names = ("qv", "qi", "qo")
        # The settled gain depends on Q / R alone, so tuning both would leave a direction undetermined.
        R = Diagonal([NOISE**2] * 2, tied=True, frozen=True, name="R", unit="V^2")
        return KalmanFilter(**self._model(), Q=Q, R=R, P0=10 * np.eye(6))

    def luenberger(self) -> LuenbergerObserver:
        model = self._model()
        decay = Positive(150.0, bounds=(10, 5000), name="decay", unit="1/s")
        return LuenbergerObserver(
            **model, L=PoleShift(F=model["F"], H=model["H"], decay=decay, dt=1 / self.rate)
        )

    def _time(self) -> np.ndarray:
        return np.arange(sample_count(DURATION * self.rate)) / self.rate

    def _truth(self, position: np.ndarray, device: torch.device) -> Tensor:
        """The state under a resistive load at `position` in its range, 0 to 1, (runs or 1, time).

        It starts in the steady state of the first load. Euler's method would be unstable at these steps.
        """
        load = self.loads[0] + (self.loads[1] - self.loads[0]) * position
        levels, index = np.unique(load, return_inverse=True)
        A, B, E, H = self._circuit()
        loaded = A + E @ H / levels[:, None, None]
        steady = np.linalg.solve(loaded, -B @ np.array(self.voltage)[:, None])
        F = discretize(loaded, dt=1 / self.rate).F.numpy()
        maps = np.concatenate([F, steady - F @ steady], axis=-1)
        tensor = functools.partial(torch.as_tensor, device=device)
        start = tensor(steady[index[:, 0], :, 0])
        if len(position) == 1:
            circuit = scan(_circuit_step, (), start, tensor(maps[index]), batch_axes=1).outputs
        else:  # a map for each step of each run would fill the memory
            table = tensor(np.resize(maps, (1, LOAD_LEVELS + 1, 4, 5)))  # of one size, so it compiles once
            circuit = scan(_step_from_table, table, start, tensor(index.astype(float)), batch_axes=1).outputs
        return torch.cat([circuit, circuit[..., :2] / tensor(load)[..., None]], dim=-1)

    def _runs(self, position: np.ndarray, runs: int, rng: np.random.Generator, noise: float) -> Runs:
        check_noise(noise, "volts")
        truth = self._truth(position, device_of(rng))
        steps = truth.shape[1]
        return Runs(
            y=standard_normal(rng, runs, steps, 2).mul_(noise).add_(truth[..., :2]),
            u=truth.new_tensor(self.voltage).repeat(1, steps, 1),
            truth=truth,
        )

    def _staircase(self, positions: Sequence[float]) -> np.ndarray:
        steps = len(self._time())
        return np.array(positions)[None, np.arange(steps) * len(positions) // steps]

    def random(self, runs: int, rng: np.random.Generator, noise: float = NOISE) -> Runs:
        """The load steps at 2 to 12 random times or, in one run out of four, swings at 1 to 10 Hz."""
        time = self._time()
        times = rng.uniform(0, DURATION, (runs, 12, 1))
        used = np.arange(12)[:, None] < rng.integers(2, 13, (runs, 1, 1))
        levels = rng.beta(0.5, 0.5, (runs, 13))  # mostly near the ends of the range, so many steps are large
        stepping = np.take_along_axis(levels, ((time >= times) & used).sum(axis=1), axis=1)
        cycles = rng.uniform(1, 10, (runs, 1)) * time + rng.random((runs, 1))
        position = np.where(rng.random((runs, 1)) < 0.25, (1 + np.sin(math.tau * cycles)) / 2, stepping)
        return self._runs(np.round(position * LOAD_LEVELS) / LOAD_LEVELS, runs, rng, noise)

    def steps(self, runs: int, rng: np.random.Generator, noise: float = NOISE) -> Runs:
        """Four loads, 50 ms each: 120, 60, 40 and 80 ohm in the default range."""
        return self._runs(self._staircase([1, 0.25, 0, 0.5]), runs, rng, noise)

    def sine(self, runs: int, rng: np.random.Generator, noise: float = NOISE) -> Runs:
        """The load swings over its whole range at 5 Hz."""
        return self._runs((1 + np.sin(math.tau * 5 * self._time()))[None] / 2, runs, rng, noise)

    def fast_steps(self, runs: int, rng: np.random.Generator, noise: float = NOISE) -> Runs:
        """Eight loads, 25 ms each: 50, 110, 45, 100, 40, 120, 70 and 90 ohm in the default range."""
        return self._runs(
            self._staircase([1 / 8, 7 / 8, 1 / 16, 3 / 4, 0, 1, 3 / 8, 5 / 8]), runs, rng, noise
        )


def build(
    rate: float = 50_000.0,
    nominal: float = 50.0,
    resistance: float = 0.2,
    inductance: float = 2.4e-3,
    capacitance: float = 15e-6,
    voltage: tuple[float, ...] = (250.0, 250.0),
    loads: tuple[float, ...] = (40.0, 120.0),
    discretization: str = "exact",
) -> System:
    """In SI units. `voltage` is the inverter's (ud, uq), and `loads` the lowest and highest load resistance.

    `discretization`, "exact" or "euler", is that of the estimators' model. The plant's is always exact.
    """
    positive = {"nominal": nominal, "inductance": inductance, "capacitance": capacitance}
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}; expected a number above zero.")
    if not 2 * nominal < rate < math.inf or rate * START_UP < 1:
        raise InputError(
            f"rate is {rate}; expected more than twice nominal, and {1 / START_UP:g} or more, in Hz."
        )
    if not 0 <= resistance < math.inf:
        raise InputError(f"resistance is {resistance}; expected 0 or more, in ohms.")
    if np.shape(voltage) != (2,) or not np.isfinite(voltage).all():
        raise InputError(f"voltage is {voltage}; expected (ud, uq), in volts.")
    if np.shape(loads) != (2,) or not 0 < loads[0] <= loads[1] < math.inf:
        raise InputError(f"loads is {loads}; expected (lowest, highest), above zero, in ohms.")
    if discretization not in METHODS:
        raise unknown_name("discretization", discretization, METHODS)
    plant = Inverter(
        rate, nominal, resistance, inductance, capacitance, tuple(voltage), tuple(loads), discretization
    )
    return System(
        name="microgrid",
        description="Inverter and load currents of an AC microgrid, from its voltage alone",
        filters={"kf": plant.kf, "luenberger": plant.luenberger},
        scenarios={
            "random": plant.random,
            "steps": plant.steps,
            "sine": plant.sine,
            "fast-steps": plant.fast_steps,
        },
        quantities=(
            Quantity("voltage", (0, 1), "V", weight=0),
            Quantity("inverter_current", (2, 3), "A", weight=0.5),
            Quantity("load_current", (4, 5), "A", weight=0.5),
        ),
        score_from=round(START_UP * rate),
        rate=rate,
        tuning_runs=64,
        adapter=MicrogridAdapter,
    )
