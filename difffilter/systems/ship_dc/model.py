"""A ship's DC power system under a pulse load, tracked by an EKF with fictitious process noise.

Xiao, Wang, Hao, Huang and Xiong, 2020, doi:10.35833/MPCE.2019.000145.

The measurements are each generator's field voltage, each generator's DC current and the bus voltage, in per
unit. The input is the measured load power. The state is [Ed, Eq, I, xi] for each generator, and then E.
"""

import functools
import inspect
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.differential_algebraic import DAEKalmanFilter
from difffilter.filters.fictitious_noise import FictitiousProcessNoise
from difffilter.modelling.drawing import device_of, self_contained, standard_normal
from difffilter.modelling.runs import Runs
from difffilter.modelling.system import Quantity, System
from difffilter.parameters import Diagonal, Integer, Positive
from difffilter.systems.ship_dc.adapter import ShipAdapter
from difffilter.systems.ship_dc.plant import Constants, Plant
from difffilter.systems.ship_dc.truth import PERIOD, pulse_load, true_states

NOISE = 0.01  # standard deviation of each measurement, as a share of its true value
LOAD_NOISE = 0.01  # standard deviation of the measured load, in per unit
PULSE = 0.375
SETTLING = 0.1  # seconds after a jump of the load that get fictitious noise, and count as transient


class Ship:
    def __init__(self, constants: Constants, rate: float, base_load: float) -> None:
        self.constants, self.rate, self.base_load = constants, rate, base_load
        self.generators = len(constants.ratings)
        self.x0, self.y0 = Plant(constants).steady_state(base_load)

    def ekf(self, integrator: str = "euler") -> DAEKalmanFilter:
        plant = Plant(self.constants)
        n, m = len(self.x0), 2 * self.generators + 1
        flt = DAEKalmanFilter(
            f=plant.f,
            g=plant.g,
            h=plant.h,
            Q=Diagonal([1e-6] * n, bounds=(1e-14, 1e-2), name="Q", unit="pu^2"),
            # Tuning raises R to make P0 count for less, since simulated runs start exactly at x0. The upper
            # bound stops that while the filter can still recover from a wrong start.
            R=Diagonal([1e-4] * m, bounds=(1e-8, 1e-1), name="R", unit="pu^2"),
            input_noise=Diagonal([LOAD_NOISE**2], bounds=(1e-8, 1), name="input_noise", unit="pu^2"),
            x0=self.x0.clone(),
            P0=0.01 * np.eye(n),
            guess=self.y0.clone(),
            dt=1 / self.rate,
            integrator=integrator,
            iterations=3,
            algebraic_in_h=False,
        )
        flt.plant = plant  # so that its constants follow the filter to another device or dtype
        return flt

    def ekf_fpn(self) -> FictitiousProcessNoise:
        """The noise goes to the states that the measurements depend on."""
        variances = 1e-3 * np.array([0, 0, 1, 1] * self.generators + [1])
        hold = _settling(self.rate)
        return FictitiousProcessNoise(
            self.ekf(),
            Q=Diagonal(variances, bounds=(1e-12, 10), name="FPN", unit="pu^2"),
            threshold=Positive(0.075, bounds=(0.01, 0.5), differentiable=False, name="threshold", unit="pu"),
            hold=Integer(hold, bounds=(0, 5 * hold), name="hold", unit="samples"),
        )

    @self_contained
    def mixed(
        self,
        runs: int,
        rng: np.random.Generator,
        noise: float = NOISE,
        pulse: float = PULSE,
        load_noise: float = LOAD_NOISE,
    ) -> Runs:
        """The two shapes in turn. Half the runs of each keep their first sample, as a recording would."""
        drawn = self._runs(["rectangular", "triangular"], runs, rng, noise, pulse, load_noise)
        drawn.y[torch.arange(runs) % 4 < 2, 0] = math.nan
        return drawn

    @self_contained
    def paper(
        self,
        shape: str,
        runs: int,
        rng: np.random.Generator,
        noise: float = NOISE,
        pulse: float = PULSE,
        load_noise: float = LOAD_NOISE,
    ) -> Runs:
        """One shape. The first sample is missing, since the paper's filter starts with a prediction."""
        drawn = self._runs([shape], runs, rng, noise, pulse, load_noise)
        drawn.y[:, 0] = math.nan
        return drawn

    def _runs(
        self,
        shapes: list[str],
        runs: int,
        rng: np.random.Generator,
        noise: float,
        pulse: float,
        load_noise: float,
    ) -> Runs:
        for name, value in {"noise": noise, "pulse": pulse, "load_noise": load_noise}.items():
            _check_number(name, value, 0)
        device = device_of(rng)
        turn = torch.arange(runs if len(shapes) > 1 else 1, device=device) % len(shapes)
        cases = [_noise_free(self.constants, self.rate, self.base_load, shape, pulse) for shape in shapes]
        truth, clean, power, transient = (torch.stack(p).to(device)[turn] for p in zip(*cases, strict=True))
        draws = standard_normal(rng, runs, *clean.shape[1:]).mul_(clean)
        # The score is relative to the sensors' own error; with perfect sensors, to that of the usual ones.
        scale, (states, channels) = truth.new_ones(runs, 1, truth.shape[-1]), _reported(self.generators)
        scale[..., states] = (noise or NOISE) * draws[:, 1:, channels].abs().mean(dim=1, keepdim=True)
        return Runs(
            y=draws.mul_(noise).add_(clean),
            u=standard_normal(rng, runs, *power.shape[1:]).mul_(load_noise).add_(power),
            truth=truth,
            error_scale=scale,
            transient=transient,
        )


@functools.lru_cache(maxsize=64)
def _noise_free(
    constants: Constants, rate: float, base: float, shape: str, pulse: float
) -> tuple[Tensor, ...]:
    """The states, measurements, load and transient flag, each (samples, k)."""
    plant, load = Plant(constants), pulse_load(shape, base, pulse, rate)
    truth = true_states(plant, load, rate)
    transient = torch.zeros_like(load.power)
    for edge in load.edge.nonzero():
        transient[edge : edge + _settling(rate) + 1] = 1
    return truth, torch.vmap(plant.h)(truth), load.power[:, None], transient[:, None]


def _settling(rate: float) -> int:
    return max(1, round(SETTLING * rate))


def _reported(generators: int) -> tuple[list[int], list[int]]:
    """Where E, I1, I2, ... stand among the states, and among the measurements."""
    states = [4 * generators] + [4 * i + 2 for i in range(generators)]
    measurements = [2 * generators] + [generators + i for i in range(generators)]
    return states, measurements


def ship_error_indexes(runs: Runs, without_fpn: Tensor, with_fpn: Tensor) -> Tensor:
    """The paper's a1 to a5 for E, I1, I2, ..., in per unit: (runs, 1 + generators, 5).

    `runs` are from a `ship-dc` scenario, and the other two are filters' means for them, (runs, time, n).
    a1, a2 and a3 are the mean absolute errors, after the first sample, of the measurement and of the
    estimates without and with fictitious process noise. a4 is the largest error without it in the 0.1 s
    after the load drops at 10 s, and a5 is the error with it at the first sample after that drop.
    """
    generators, steps = runs.y.shape[-1] // 2, runs.y.shape[1]
    expected = (len(runs), steps, 4 * generators + 1)
    if runs.truth is None or runs.truth.shape[-1] != expected[-1] or steps % 4 != 1:
        raise InputError("runs must be whole runs from a scenario of the ship-dc system.")
    for name, mean in {"without_fpn": without_fpn, "with_fpn": with_fpn}.items():
        if getattr(mean, "shape", None) != expected:
            raise InputError(f"{name} must be a filter's `mean` for these runs, of shape {expected}.")
    states, channels = _reported(generators)
    sensor, plain, inflated = (
        (series - runs.truth[..., states]).abs()
        for series in (runs.y[..., channels], without_fpn[..., states], with_fpn[..., states])
    )
    drop = steps // 2
    settled = drop + _settling(drop / PERIOD)
    means = [errors[:, 1:].mean(dim=1) for errors in (sensor, plain, inflated)]
    return torch.stack([*means, plain[:, drop : settled + 1].amax(dim=1), inflated[:, drop + 1]], dim=-1)


def _check_number(name: str, value: Any, least: float) -> None:
    if not isinstance(value, int | float | np.number) or not least <= value < math.inf:
        raise InputError(f"{name} is {value!r}; expected a number, {least:g} or more.")


def build(rate: float = 200.0, base_load: float = 0.125, **constants: Any) -> System:
    """`rate` is in samples a second, `base_load` in per unit, and the rest are the fields of `Constants`."""
    _check_number("rate", rate, 1)
    _check_number("base_load", base_load, 0)
    ship = Ship(Constants(**constants), rate, base_load)
    states, _ = _reported(ship.generators)
    return System(
        name="ship-dc",
        description="Generators and bus of a ship's DC grid under a pulse load",
        filters={"ekf-fpn": ship.ekf_fpn, "ekf": ship.ekf, "ekf-rk4": functools.partial(ship.ekf, "rk4")},
        scenarios={
            "mixed": ship.mixed,
            **{shape: functools.partial(ship.paper, shape) for shape in ("rectangular", "triangular")},
        },
        quantities=[
            Quantity(f"I{place}" if place else "E", (state,), "pu", weight=1 / len(states))
            for place, state in enumerate(states)
        ],
        metric="mae",
        score_from=1,
        rate=rate,
        tuning_runs=16,
        adapter=ShipAdapter,
    )


# `systems.get` reads the options from the signature.
build.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        *list(inspect.signature(build).parameters.values())[:-1],
        *inspect.signature(Constants).parameters.values(),
    ]
)
