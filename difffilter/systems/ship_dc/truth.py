"""The ship's true response to a pulse load, integrated far more finely than it is sampled."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from difffilter.engine import scan
from difffilter.errors import InputError
from difffilter.filters.algebraic import Constraint
from difffilter.filters.integrators import Start, method_named
from difffilter.modelling.drawing import sample_count
from difffilter.systems.ship_dc.plant import Plant

PERIOD = 10.0  # seconds; a run is two periods
FIRST_STEP = 5e-4  # seconds; it is halved until the answer stops changing
HALVINGS = 5
AGREEMENT = 1e-4  # between two step sizes; RK4 with the finer one is then some 15 times closer than this


class Load(NamedTuple):
    """Each is (samples,). A sample on an edge carries the new value."""

    power: Tensor
    slope: Tensor  # a second, until the next sample
    edge: Tensor  # whether the power jumps at this sample


def pulse_load(shape: str, base: float, pulse: float, rate: float) -> Load:
    """A "rectangular" pulse is high for the second half of each period; a "triangular" one is a ramp."""
    half = round(PERIOD / 2 * rate)
    k = torch.arange(sample_count(4 * half + 1), dtype=torch.float64, device="cpu")
    phase = k % (2 * half) / (2 * half)
    if shape == "rectangular":
        return Load(base + pulse * (phase >= 0.5).double(), 0 * k, (k % half == 0) & (k > 0))
    return Load(base + pulse * phase, 0 * k + pulse * rate / (2 * half), (phase == 0) & (k > 0))


def true_states(plant: Plant, load: Load, rate: float) -> Tensor:
    """The state at each sample, (samples, n), from the steady state under the first sample's load."""
    substeps = max(1, round(1 / (rate * FIRST_STEP)))
    coarse = _integrate(plant, load, rate, substeps)
    for halving in range(1, HALVINGS + 1):
        fine = _integrate(plant, load, rate, substeps * 2**halving)
        agree = ((fine - coarse).abs() <= AGREEMENT).all(dim=1) & (fine[:, -1] > 0)
        if agree.all():
            return fine
        last = max(int((~agree).nonzero()[0]) - 1, 0)
        if fine[last, -1] < fine[0, -1] / 2:  # a constant-power load then drags it to zero, at any step size
            raise InputError(f"The bus voltage collapses at {last / rate:g} s. Try a smaller pulse or load.")
        coarse = fine
    raise InputError(
        f"The ship cannot be simulated past {last / rate:g} s: it is unstable or too stiff there. Check its "
        "constants, or try a smaller pulse."
    )


def _integrate(plant: Plant, load: Load, rate: float, substeps: int) -> Tensor:
    """NaN from the first solve that fails. One step of the scan is one substep, to keep its kernel small."""
    h = load.power.new_tensor(1 / (rate * substeps))
    elapsed = h * torch.arange(substeps, device="cpu")
    power = load.power[:, None] + load.slope[:, None] * elapsed
    inputs = (power.reshape(-1, 1), load.slope.repeat_interleave(substeps)[:, None])
    start = plant.steady_state(float(load.power[0]))
    scanned = scan(partial(_substep, plant), h, start, inputs, batch_axes=0, backend="fused")
    return scanned.outputs[::substeps].clone()


def _substep(
    plant: Plant, h: Tensor, state: tuple[Tensor, Tensor], inputs: tuple[Tensor, Tensor]
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    (x, y), (power, slope) = state, inputs
    constraint = Constraint(plant.g, power, y, iterations=1)  # y hardly moves in so short a step

    def rate(point: Tensor) -> Tensor:
        """Of [x, P], so that each stage sees the load of its own instant."""
        return torch.cat([plant.f(point[:-1], constraint.solve(point[:-1]), point[-1:]), slope])

    point = torch.cat([x, power])
    moved = method_named("rk4")(rate, Start(point, rate(point)), h)[:-1]
    return (moved.where(constraint.failures == 0, torch.nan), constraint.y), x
