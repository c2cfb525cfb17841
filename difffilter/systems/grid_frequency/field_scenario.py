"""The `field` scenario of grid-frequency: voltages as a recorder in a substation sees them.

Every trait is drawn anew for each run. Arrays are (runs, phases, time), with 1 for an axis that is shared.
Time is in nominal cycles and frequency in per unit.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial.chebyshev import cheb2poly
from numpy.polynomial.polynomial import polyder
from torch import Tensor

from difffilter.errors import InputError
from difffilter.modelling.drawing import device_of, sample_count, standard_normal
from difffilter.modelling.runs import Runs
from difffilter.systems.three_phase import clarke

CYCLES = 120
SETTLING_CYCLES = 18

_ORDERS = np.array([2, 3, 4, 5, 7, 9, 11, 13])
_LARGEST = np.array([0.01, 0.05, 0.005, 0.06, 0.05, 0.015, 0.035, 0.03])  # of each harmonic
# cos(h a) and sin(h a) / sin(a) are Chebyshev's polynomials in cos(a), so no harmonic needs a cosine.
_COSINES = np.array([np.pad(cheb2poly([0] * h + [1]), (0, _ORDERS[-1] - h)) for h in _ORDERS])
_SINES = polyder(_COSINES, axis=1) / _ORDERS[:, None]
_PHASES = np.array([[0], [-1], [1]]) * math.tau / 3
_CACHED_SAMPLES = 80_000  # of the runs that a CPU draws at once, so that they stay in its cache


@dataclass(frozen=True)
class _Draw:
    """Random numbers that hold for a whole run: one for all phases, or one for each of `phases`."""

    runs: int
    rng: np.random.Generator

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=device_of(self.rng))

    def between(self, low: float, high: float, phases: int = 1) -> np.ndarray:
        return self.rng.uniform(low, high, (self.runs, phases, 1))

    def size(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.between(math.log(low), math.log(high)))

    def signed_size(self, low: float, high: float) -> np.ndarray:
        return np.sign(self.between(-1, 1)) * self.size(low, high)

    def chance(self, share: float, phases: int = 1) -> np.ndarray:
        return self.between(0, 1, phases) < share

    def turn(self) -> np.ndarray:
        return np.exp(1j * self.between(0, math.tau))

    def moment(self) -> np.ndarray:
        return self.between(0.2 * CYCLES, 0.75 * CYCLES)

    def some(self, share: float) -> tuple[Tensor, "_Draw"]:
        """The numbers of about this share of the runs, and a draw for them alone."""
        chosen = np.flatnonzero(self.chance(share))
        return self.tensor(chosen), _Draw(len(chosen), self.rng)

    def wave(self, size: np.ndarray, time: Tensor, low: float, high: float) -> Tensor:
        speed, phase = self.tensor(math.tau * self.size(low, high)), self.tensor(self.between(0, math.tau))
        return (speed * time).add_(phase).sin_().mul_(self.tensor(size))

    def decay(self, since: Tensor, low: float, high: float) -> Tensor:
        return (since * self.tensor(-1 / self.size(low, high))).clamp_(min=-50).exp_()  # underflow is slow

    def ramp(self, slope: np.ndarray, since: Tensor, low: float, high: float) -> Tensor:
        return since.clamp(min=0).minimum(self.tensor(self.between(low, high))).mul_(self.tensor(slope))


def _frequency(draw: _Draw, time: Tensor) -> Tensor:
    """Of a large grid: a slow wander, and in some runs a ramp of up to 4 Hz/s at 60 Hz, or a power swing."""
    frequency = draw.wave(draw.size(2e-5, 4e-4), time, 0.003, 0.02)
    slope = draw.chance(0.5) * draw.signed_size(1.5e-4, 1.1e-3)
    frequency += draw.ramp(slope, time - draw.tensor(draw.moment()), 20, CYCLES)
    frequency += draw.wave(draw.chance(0.15) * draw.size(3e-4, 3e-3), time, 0.005, 0.03)
    return frequency.add_(draw.tensor(draw.between(0.985, 1.015)))


def _event(draw: _Draw, since: Tensor) -> tuple[Tensor, Tensor]:
    """The factors on the frequency and on the voltage of an island or a lone machine. At 60 Hz:

    a step of 0.3 to 12 Hz, a ramp of 2 to 12 Hz/s, a swing of up to 12 Hz/s and 12 % of the voltage, or a
    run-down or run-up at constant volts per hertz.
    """
    kind, after = np.floor(draw.between(0, 6)), since.clamp(min=0)
    step = draw.tensor((kind < 2) * draw.signed_size(0.005, 0.2)) * (1 - draw.decay(after, 0.005, 1))
    ramp = draw.ramp((kind == 2) * draw.signed_size(6e-4, 3.3e-3), since, 5, 60)

    speed = math.tau * draw.size(0.008, 0.08)
    swing = (draw.tensor(speed) * after).sin_()
    depth = (kind == 3) * draw.signed_size(3e-4, 3.3e-3) / speed
    voltage_depth = ((kind == 4) | (kind == 3) & draw.chance(0.5)) * draw.signed_size(0.02, 0.12)

    away = torch.where(draw.tensor(draw.chance(0.6)), after, after - since)  # from the rated speed
    machine = torch.where(draw.tensor(kind == 5), draw.decay(away, 250, 2000), 1)
    frequency = 1 + step + ramp + draw.tensor(depth) * swing
    return machine * frequency, machine * (1 + draw.tensor(voltage_depth) * swing)


def _fault(draw: _Draw, since: Tensor) -> tuple[Tensor, Tensor]:
    """The complex gain that a dip puts on each phase, and the decaying offsets and ringing that it adds."""
    struck = draw.chance(0.5, 3) | draw.chance(0.15)
    depth = np.where(struck, draw.between(0.05, 0.9) * draw.between(0.9, 1.1, 3), draw.between(0.95, 1.1, 3))
    shift = draw.between(-0.5, 0.5) * draw.chance(0.5) + struck * draw.between(-0.4, 0.4, 3)
    during, after = depth * np.exp(1j * shift), np.exp(1j * draw.signed_size(0.005, 0.3))
    gain, added = draw.tensor(np.ones(1, complex)), since.new_zeros(1)
    for begun, change in ((since, during - 1), (since - draw.tensor(draw.size(3, 60)), after - during)):
        age = begun.clamp(min=0)
        arrived = 1 - draw.decay(age, 0.02, 1)
        transient = draw.decay(age, 0.5, 25).mul_(draw.tensor(draw.size(0.005, 0.4)))
        # An open phase rings near the mains frequency, and a switched line far above it.
        transient.addcmul_(draw.decay(age, 1, 15), draw.wave(draw.size(0.003, 0.15), age, 0.5, 1.3))
        transient.addcmul_(draw.decay(age, 0.1, 1.5), draw.wave(draw.size(0.01, 0.3), age, 2, 9))
        gain = gain.addcmul(arrived.to(gain.dtype), draw.tensor(change))
        added = added.addcmul(transient.mul_(arrived), draw.tensor(struck * draw.between(-1, 1, 3)))
    return gain, added


def _polynomial(coefficients: Tensor, x: Tensor) -> Tensor:
    """By Horner's rule. The coefficients are (runs, phases, powers), from the lowest power."""
    *lower, total = coefficients.split(1, dim=-1)
    total = total.expand_as(x).clone()
    for coefficient in reversed(lower):
        torch.addcmul(coefficient, total, x, out=total)
    return total


def _distorted(draw: _Draw, real: Tensor, imaginary: Tensor, highest: float) -> Tensor:
    """The voltages of these phasors, with harmonics below the order `highest` and perhaps notches."""
    size = real.square().addcmul_(imaginary, imaginary).sqrt_()
    each = (draw.runs, 1, len(_ORDERS))
    shares = draw.size(0.05, 1) * draw.rng.uniform(0, _LARGEST * (highest > _ORDERS), each)
    shares = shares * np.exp(1j * draw.rng.uniform(0, math.tau, each))
    shares = shares * draw.rng.uniform(0.8, 1.2, (draw.runs, 3, len(_ORDERS)))
    cos = real / size
    voltages = _polynomial(draw.tensor(shares.real @ _COSINES), cos).mul_(size).add_(real)
    voltages.addcmul_(_polynomial(draw.tensor(shares.imag @ _SINES), cos), imaginary)

    # A rectifier cuts notches, which a recorder without an anti-aliasing filter samples as they come.
    runs, draw = draw.some(0.15)
    firing = draw.tensor(draw.between(0, 1))
    away = (imaginary[runs] * firing.cos() - real[runs] * firing.sin()) / size[runs]  # sin(a - firing)
    notches = draw.decay(2 * away.square(), 1 / 200, 1 / 20)
    return voltages.index_add_(0, runs, notches * real[runs] * draw.tensor(-draw.size(0.02, 0.3)))


def _runs(draw: _Draw, time: Tensor, cycles: float, noise: float, events: float) -> tuple[Tensor, Tensor]:
    """y and the truth, each (runs, time, k)."""
    frequency = _frequency(draw, time)
    level = draw.wave(draw.chance(0.3) * draw.size(0.001, 0.03), time, 0.01, 0.3).add_(1)
    fault_start = draw.tensor(draw.moment())
    eventful, event = draw.some(events)
    with_fault = event.tensor(event.chance(0.3))  # as when a fault leaves an island
    since_event = time - torch.where(with_fault, fault_start[eventful], event.tensor(event.moment()))
    for series, factor in zip((frequency, level), _event(event, since_event), strict=True):
        series[eventful] *= factor

    step = frequency.mul_(math.tau * cycles)
    theta = step.cumsum(dim=-1).sub_(step).add_(draw.tensor(draw.between(0, math.tau)))
    switching = draw.tensor(1 + draw.chance(0.4) * draw.size(0.001, 0.03) * draw.turn())
    switched = time >= draw.tensor(draw.moment())
    theta += torch.where(switched, switching.angle(), 0)
    level *= torch.where(switched, switching.abs(), 1)
    common = torch.complex(theta.cos().mul_(level), theta.sin().mul_(level))
    unbalance = draw.size(0.002, 0.15) * draw.turn() * np.exp(-1j * _PHASES)
    phasors = draw.tensor(np.exp(1j * _PHASES) + unbalance) * common
    faulty, fault = draw.some(0.5)
    gain, added = _fault(fault, time - fault_start[faulty])
    phasors.index_copy_(0, faulty, gain.mul_(phasors.index_select(0, faulty)))
    real, imaginary = phasors.real.contiguous(), phasors.imag.contiguous()
    voltages = _distorted(draw, real, imaginary, 0.47 / cycles).index_add_(0, faulty, added)
    voltages += draw.tensor(draw.size(1e-4, 0.03) * draw.between(-1, 1, 3))

    # Alpha and beta, or phase a alone. Equal noise on the phases is independent on alpha and beta.
    single = draw.chance(0.2)
    mixing = draw.tensor(np.where(single, [[1, 0, 0], [0, 0, 0]], clarke(np.eye(3)).numpy().T))
    spread = np.where(single, [[1.0], [math.nan]], math.sqrt(2 / 3)) * noise * draw.size(0.01, 1)
    y = (mixing @ voltages).addcmul_(standard_normal(draw.rng, draw.runs, 2, len(time)), draw.tensor(spread))
    real, imaginary = mixing @ real, mixing @ imaginary
    truth = torch.stack([real[:, 0], imaginary[:, 0], real[:, 1], imaginary[:, 1], step[:, 0]], dim=-1)

    short, record = event.some(0.15)  # a recorder that the event triggered
    first, last = record.tensor(-record.between(4, 12)), record.tensor(record.between(8, 30))
    unrecorded = ((since_event[short] < first) | (since_event[short] > last)).mT
    for series in (y.mT, truth):
        series[eventful[short]] = series[eventful[short]].masked_fill_(unrecorded, math.nan)
    return y.mT, truth


def field_runs(runs: int, rng: np.random.Generator, cycles: float, noise: float, events: float) -> Runs:
    """`cycles` is the nominal cycles in a sample, and `noise` the largest standard deviation on a phase.

    `events` is the share of runs with an event. Some of those are short records, with NaN before and after.
    """
    if not 0 <= events <= 1:
        raise InputError(f"events is {events}; expected a share of the runs, from 0 to 1.")
    device = device_of(rng)
    time = cycles * torch.arange(sample_count(CYCLES / cycles), dtype=torch.float64, device=device)
    together = max(1, _CACHED_SAMPLES // len(time)) if device.type == "cpu" else runs
    y, truth = time.new_empty(runs, len(time), 2), time.new_empty(runs, len(time), 5)
    for first in range(0, runs, together):
        rows, draw = slice(first, first + together), _Draw(min(together, runs - first), rng)
        y[rows], truth[rows] = _runs(draw, time, cycles, noise, events)
    return Runs(y=y, truth=truth)
