"""The `field` scenario of grid-frequency: voltages as a recorder in a substation sees them.

Every trait is drawn anew for each run. Arrays are (runs, phases, time), with 1 for an axis that is shared.
Time is in nominal cycles and frequency in per unit.

New memory costs more than arithmetic here, so most operations are in place.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial.chebyshev import cheb2poly
from numpy.polynomial.polynomial import polyder
from torch import Tensor

from difffilter.errors import InputError
from difffilter.modelling.drawing import check_noise, device_of, sample_count, standard_normal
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
_CLARKE = clarke(np.eye(3)).numpy().T
_EARLIEST = 0.2 * CYCLES  # of a fault or an event
_CACHED_SAMPLES = 80_000  # of the runs that a CPU draws at once, so that they stay in its cache


def _add_rows(total: Tensor, rows: Tensor, terms: Tensor) -> Tensor:
    return total.index_add_(0, rows.int(), terms)  # with 64-bit rows, torch takes a much slower way


@dataclass(frozen=True)
class _Draw:
    """Random numbers that hold for a whole run: one for all phases, or one for each of `phases`."""

    runs: int
    rng: np.random.Generator
    device: torch.device

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)  # as_tensor is slower

    def between(self, low: float, high: float, phases: int = 1) -> np.ndarray:
        return low + (high - low) * self.rng.random((self.runs, phases, 1))  # rng.uniform is slower

    def size(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.between(math.log(low), math.log(high)))

    def signed_size(self, low: float, high: float) -> np.ndarray:
        return np.sign(self.between(-1, 1)) * self.size(low, high)

    def chance(self, share: float, phases: int = 1) -> np.ndarray:
        return self.rng.random((self.runs, phases, 1)) < share

    def turn(self) -> np.ndarray:
        return np.exp(1j * self.between(0, math.tau))

    def moment(self) -> np.ndarray:
        return self.between(_EARLIEST, 0.75 * CYCLES)

    def some(self, share: float) -> tuple[np.ndarray, "_Draw"]:
        """The numbers of about this share of the runs, and a draw for them alone."""
        chosen = np.flatnonzero(self.chance(share))
        return chosen, _Draw(len(chosen), self.rng, self.device)

    def wave(self, size: np.ndarray, time: Tensor, low: float, high: float) -> Tensor:
        return self._sine(size, math.tau * self.size(low, high), self.between(0, math.tau), time)

    def add_wave(self, total: Tensor, size: np.ndarray, time: Tensor, low: float, high: float) -> Tensor:
        """Adds `wave` in place, with no work for the runs whose size is zero."""
        speed, phase = math.tau * self.size(low, high), self.between(0, math.tau)
        runs = np.flatnonzero(size)
        return _add_rows(total, self.tensor(runs), self._sine(size[runs], speed[runs], phase[runs], time))

    def _sine(self, size: np.ndarray, speed: np.ndarray, phase: np.ndarray, time: Tensor) -> Tensor:
        return (self.tensor(speed) * time).add_(self.tensor(phase)).sin_().mul_(self.tensor(size))

    def decay(self, since: Tensor, low: float, high: float) -> Tensor:
        return (since * self.tensor(-1 / self.size(low, high))).clamp_(min=-50).exp_()  # underflow is slow

    def ramp(self, after: Tensor, low: float, high: float) -> Tensor:
        return after.minimum(self.tensor(self.between(low, high)))


def _frequency(draw: _Draw, time: Tensor) -> Tensor:
    """Of a large grid: a slow wander, and in some runs a ramp of up to 4 Hz/s at 60 Hz, or a power swing."""
    frequency = draw.wave(draw.size(2e-5, 4e-4), time, 0.003, 0.02)
    slope = draw.tensor(draw.chance(0.5) * draw.signed_size(1.5e-4, 1.1e-3))
    frequency += draw.ramp((time - draw.tensor(draw.moment())).clamp_(min=0), 20, CYCLES).mul_(slope)
    draw.add_wave(frequency, draw.chance(0.15) * draw.size(3e-4, 3e-3), time, 0.005, 0.03)
    return frequency.add_(draw.tensor(draw.between(0.985, 1.015)))


def _event(draw: _Draw, since: Tensor) -> tuple[Tensor, Tensor]:
    """The factors on the frequency and on the voltage of an island or a lone machine. At 60 Hz:

    a step of 0.3 to 12 Hz, a ramp of 2 to 12 Hz/s, a swing of up to 12 Hz/s and 12 % of the voltage, or a
    run-down or run-up at constant volts per hertz.
    """
    kind, after = np.floor(draw.between(0, 6)), since.clamp(min=0)
    step = draw.tensor((kind < 2) * draw.signed_size(0.005, 0.2))
    frequency = (1 - draw.decay(after, 0.005, 1)).mul_(step).add_(1)
    slope = draw.tensor((kind == 2) * draw.signed_size(6e-4, 3.3e-3))
    frequency.addcmul_(draw.ramp(after, 5, 60), slope)

    speed = math.tau * draw.size(0.008, 0.08)
    swing = (draw.tensor(speed) * after).sin_()
    frequency.addcmul_(swing, draw.tensor((kind == 3) * draw.signed_size(3e-4, 3.3e-3) / speed))
    voltage_depth = ((kind == 4) | (kind == 3) & draw.chance(0.5)) * draw.signed_size(0.02, 0.12)
    voltage = swing.mul_(draw.tensor(voltage_depth)).add_(1)

    run_up = draw.tensor(1.0 - draw.chance(0.6))
    away = after.addcmul_(since, run_up, value=-1)  # from the rated speed
    machine = away.mul_(draw.tensor((kind == 5) / -draw.size(250, 2000))).exp_()
    return frequency.mul_(machine), voltage.mul_(machine)


def _common_phasor(draw: _Draw, time: Tensor, step: Tensor, level: Tensor) -> Tensor:
    """Its real and imaginary parts, (runs, 2, time). In some runs a switching moves it a little."""
    theta = step.cumsum(dim=-1).sub_(step).add_(draw.tensor(draw.between(0, math.tau)))
    switching = draw.tensor(1 + draw.chance(0.4) * draw.size(0.001, 0.03) * draw.turn())
    switched = torch.ge(time, draw.tensor(draw.moment()), out=torch.empty_like(theta))  # booleans are slow
    theta.addcmul_(switched, switching.angle())
    level = switched.mul_(switching.abs() - 1).add_(1).mul_(level)
    return torch.cat([theta.cos(), theta.sin_()], dim=1).mul_(level)


def _product(draw: _Draw, factors: np.ndarray, parts: Tensor) -> Tensor:
    """Complex `factors` (runs, phases, k) times k complex series, in real numbers, which are much faster.

    `parts` and the result each hold the real parts and then the imaginary parts.
    """
    return draw.tensor(np.block([[factors.real, -factors.imag], [factors.imag, factors.real]])) @ parts


def _fault(draw: _Draw, since: Tensor, healthy: np.ndarray, common: Tensor) -> tuple[Tensor, Tensor]:
    """What a dip adds to the phasors `healthy` times `common`, and its decaying offsets and ringing."""
    struck = draw.chance(0.5, 3) | draw.chance(0.15)
    depth = np.where(struck, draw.between(0.05, 0.9) * draw.between(0.9, 1.1, 3), draw.between(0.95, 1.1, 3))
    shift = draw.between(-0.5, 0.5) * draw.chance(0.5) + struck * draw.between(-0.4, 0.4, 3)
    during, after = depth * np.exp(1j * shift), np.exp(1j * draw.signed_size(0.005, 0.3))
    arrivals, transients = since.new_empty(2, draw.runs, 2, since.shape[-1])  # of its start and of its end
    weights = np.empty((draw.runs, 3, 2))
    for edge, begun in enumerate((since, since - draw.tensor(draw.size(3, 60)))):
        age = begun.clamp(min=0)
        arrived = torch.sub(1, draw.decay(age, 0.02, 1), out=arrivals[:, edge, None])
        transient = draw.decay(age, 0.5, 25).mul_(draw.tensor(draw.size(0.005, 0.4)))
        # An open phase rings near the mains frequency, and a switched line far above it.
        transient.addcmul_(draw.decay(age, 1, 15), draw.wave(draw.size(0.003, 0.15), age, 0.5, 1.3))
        transient.addcmul_(draw.decay(age, 0.1, 1.5), draw.wave(draw.size(0.01, 0.3), age, 2, 9))
        torch.mul(transient, arrived, out=transients[:, edge, None])
        weights[..., edge, None] = struck * draw.between(-1, 1, 3)
    changes = healthy * np.dstack([during - 1, after - during])
    dip = _product(draw, changes, (common[:, :, None] * arrivals[:, None]).flatten(1, 2))
    return dip, draw.tensor(weights) @ transients


def _polynomial(draw: _Draw, coefficients: np.ndarray, x: Tensor, out: Tensor) -> Tensor:
    """By Horner's rule. The coefficients are (runs, phases, powers), from the lowest power."""
    degree = np.flatnonzero(coefficients.any(axis=(0, 1))).max(initial=0)  # low rates have few harmonics
    *lower, highest = draw.tensor(coefficients[..., : degree + 1, None]).unbind(dim=2)
    out.copy_(highest)
    for coefficient in reversed(lower):
        torch.addcmul(coefficient, out, x, out=out)
    return out


def _size(real: Tensor, imaginary: Tensor) -> Tensor:
    return (real * real).addcmul_(imaginary, imaginary).sqrt_()  # hypot is slow


def _distorted(draw: _Draw, real: Tensor, imaginary: Tensor, highest: float) -> Tensor:
    """The voltages of these phasors, with harmonics below the order `highest` and perhaps notches."""
    each = (draw.runs, 1, len(_ORDERS))
    shares = draw.size(0.05, 1) * draw.rng.uniform(0, _LARGEST * (highest > _ORDERS), each)
    shares = shares * np.exp(1j * draw.rng.uniform(0, math.tau, each))
    shares = shares * draw.rng.uniform(0.8, 1.2, (draw.runs, 3, len(_ORDERS)))
    cosines, sines = shares.real @ _COSINES, shares.imag @ _SINES
    cosines[..., 1] += 1  # the fundamental
    size = _size(real, imaginary)
    cos = real / size
    voltages = _polynomial(draw, cosines, cos, out=torch.empty_like(cos)).mul_(size)
    voltages.addcmul_(_polynomial(draw, sines, cos, out=size), imaginary)

    # A rectifier cuts notches, which a recorder without an anti-aliasing filter samples as they come.
    notched, draw = draw.some(0.15)
    runs = draw.tensor(notched)
    real, imaginary = real.index_select(0, runs), imaginary.index_select(0, runs)
    firing = draw.tensor(draw.between(0, 1))
    away = (imaginary * firing.cos() - real * firing.sin()).div_(_size(real, imaginary))  # sin(a - firing)
    notches = draw.decay(away.square_(), 1 / 400, 1 / 40)
    return _add_rows(voltages, runs, notches.mul_(real).mul_(draw.tensor(-draw.size(0.02, 0.3))))


@torch.inference_mode()  # which makes each of the many small calls cheaper
def _fill(
    y: Tensor, truth: Tensor, draw: _Draw, time: Tensor, cycles: float, noise: float, events: float
) -> None:
    """Draws into y and the truth, each (runs, time, k)."""
    frequency = _frequency(draw, time)
    flicker = draw.chance(0.3) * draw.size(0.001, 0.03)
    level = draw.add_wave(torch.ones_like(frequency), flicker, time, 0.01, 0.3)
    fault_start = draw.moment()
    eventful, event = draw.some(events)
    with_fault = event.chance(0.3)  # as when a fault leaves an island
    event_start = np.where(with_fault, fault_start[eventful], event.moment())
    rows, factors = draw.tensor(eventful), _event(event, time - draw.tensor(event_start))
    for series, factor in zip((frequency, level), factors, strict=True):
        series.index_copy_(0, rows, factor.mul_(series.index_select(0, rows)))

    step = frequency.mul_(math.tau * cycles)
    common = _common_phasor(draw, time, step, level)
    healthy = np.exp(1j * _PHASES) + draw.size(0.002, 0.15) * draw.turn() * np.exp(-1j * _PHASES)
    phasors = _product(draw, healthy, common)
    faulty, fault = draw.some(0.5)
    rows, late = draw.tensor(faulty), slice(int(_EARLIEST / cycles), None)  # no fault comes sooner
    since_fault = time[late] - draw.tensor(fault_start[faulty])
    dip, transients = _fault(fault, since_fault, healthy[faulty], common[..., late].index_select(0, rows))
    _add_rows(phasors[..., late], rows, dip)
    del dip, common, factors, level  # the harmonics reuse their memory
    voltages = _distorted(draw, phasors[:, :3], phasors[:, 3:], 0.47 / cycles)
    _add_rows(voltages[..., late], rows, transients)
    voltages += draw.tensor(draw.size(1e-4, 0.03) * draw.between(-1, 1, 3))

    # Alpha and beta, or phase a alone. Equal noise on the phases is independent on alpha and beta.
    single = draw.chance(0.2)
    mixing = np.where(single, [[1, 0, 0], [0, 0, 0]], _CLARKE)
    spread = np.where(single, [[1.0], [math.nan]], math.sqrt(2 / 3)) * noise * draw.size(0.01, 1)
    errors = standard_normal(draw.rng, draw.runs, 2, len(time)).mul_(draw.tensor(spread))
    y.copy_(errors.baddbmm_(draw.tensor(mixing), voltages).mT)
    to_states = np.zeros((draw.runs, 6, 5))  # a product lays out the truth faster than a copy does
    to_states[:, :3, 0:4:2] = to_states[:, 3:, 1:4:2] = mixing.swapaxes(1, 2)
    torch.bmm(phasors.mT, draw.tensor(to_states), out=truth)
    truth[..., 4] = step[:, 0]

    short, record = event.some(0.15)  # a recorder that the event triggered
    first, last = record.tensor(-record.between(4, 12)), record.tensor(record.between(8, 30))
    since_event, rows = time - draw.tensor(event_start[short]), draw.tensor(eventful[short])
    unrecorded = ((since_event < first) | (since_event > last)).mT
    for series in (y, truth):
        series.index_copy_(0, rows, series.index_select(0, rows).masked_fill_(unrecorded, math.nan))


def field_runs(runs: int, rng: np.random.Generator, cycles: float, noise: float, events: float) -> Runs:
    """`cycles` is the nominal cycles in a sample, and `noise` the largest standard deviation on a phase.

    `events` is the share of runs with an event. Some of those are short records, with NaN before and after.
    """
    if not 0 <= events <= 1:
        raise InputError(f"events is {events}; expected a share of the runs, from 0 to 1.")
    check_noise(noise, "per unit")
    device = device_of(rng)
    time = cycles * torch.arange(sample_count(CYCLES / cycles), dtype=torch.float64, device=device)
    together = max(1, _CACHED_SAMPLES // len(time)) if device.type == "cpu" else runs
    y, truth = time.new_empty(runs, len(time), 2), time.new_empty(runs, len(time), 5)
    for first in range(0, runs, together):
        rows, draw = slice(first, first + together), _Draw(min(together, runs - first), rng, device)
        _fill(y[rows], truth[rows], draw, time, cycles, noise, events)
    return Runs(y=y, truth=truth)
