"""From sampled voltages to measurements in per unit."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from difffilter.errors import InputError
from difffilter.recordings.recording import Recording
from difffilter.systems.mains.channels import in_volts, volts_in
from difffilter.systems.mains.waveform import moving_mean, whole_cycles
from difffilter.systems.three_phase import clarke

_WILD = 10.0  # times the usual voltage: more than any overvoltage


class PerUnit(NamedTuple):
    y: np.ndarray
    peak: float  # of one per unit, in the channels' unit


def alpha_beta(phases: np.ndarray, cycle: float, peak: float | None, notes: list[str]) -> PerUnit:
    """The Clarke components of three or two voltages, turning forwards. Of one, beta is missing."""
    phases = _centred(phases, cycle, notes)
    if phases.shape[1] == 1:
        y, peak = per_unit(phases, cycle, peak, notes)
        return PerUnit(np.column_stack([y, np.full(len(y), np.nan)]), peak)
    if phases.shape[1] == 2:
        first, second = phases.T
        notes.append(
            "The two voltages are taken as two of three that sum to zero, as line-to-line voltages do."
        )
        if np.nansum(np.sign(first) * np.sign(second)) > 0:
            notes.append(
                "They are nearer 60 than 120 degrees apart, as Uab and Ucb are: the second is negated."
            )
            second = -second
        phases = np.column_stack([first, second, -first - second])
    y = clarke(phases).numpy()
    y[np.isnan(y).any(axis=1)] = np.nan
    if np.nanmax(np.abs(y), initial=0) < 0.02 * np.nanmax(np.abs(phases), initial=0):
        raise InputError(
            "The three channels are in phase, so they are no three-phase set. Choose one of them."
        )
    y, peak = per_unit(y, cycle, peak, notes)
    if np.nansum(y[:-1, 0] * y[1:, 1] - y[:-1, 1] * y[1:, 0]) < 0:
        notes.append(
            "The phases turn in the order a, c, b. That rotation is counted as the positive sequence."
        )
        y[:, 1] *= -1
    return PerUnit(y, peak)


def carrier(voltage: np.ndarray, cycle: float, peak: float | None, notes: list[str]) -> PerUnit:
    """One voltage, in per unit of its mean peak, about which it flickers."""
    return per_unit(_centred(voltage, cycle, notes, least=0.005), cycle, peak, notes, mean=True)


def per_unit(
    y: np.ndarray, cycle: float, peak: float | None, notes: list[str], mean: bool = False
) -> PerUnit:
    """Without `peak`, one per unit is the upper quartile, or the mean, of the cycles in no deep dip."""
    if peak is None:
        blocks, largest = _blocks(y, cycle)
        peaks = largest * np.sqrt(2 * np.nanvar(blocks, axis=1).mean(axis=1))
        highest = _highest_lasting(peaks)
        usual = peaks[(peaks >= highest / 2) & (peaks <= 2 * highest)]
        peak = float(usual.mean() if mean else np.quantile(usual, 0.75)) if len(usual) else 0.0
        if not peak > 0:
            raise InputError("The channels hold no alternating voltage. Choose others.")
    elif np.mean(np.abs(y[:, 0]) > _WILD * peak) > 0.1:
        raise InputError(f"The voltage is over {_WILD:g} times the base. Give a higher base, or none.")
    return PerUnit(y / peak, peak)


def without_spikes(recording: Recording, notes: list[str]) -> Recording:
    """With NaN for samples far beyond the highest voltage that lasts: damage, or markers of missing ones."""
    sizes = np.abs(recording.values) * [volts_in(unit) for unit in recording.units]
    length = max(2, min(round(0.01 * recording.rate), len(sizes) // 6))
    peaks = np.fmax.reduceat(np.fmax.reduce(sizes, axis=1), np.arange(0, len(sizes), length))
    spikes = sizes > _WILD * (_highest_lasting(np.nan_to_num(peaks)) or math.inf)
    if not spikes.any():
        return recording
    notes.append(f"{spikes.sum()} sample(s) over {_WILD:g} times the highest voltage are treated as missing.")
    return replace(recording, values=np.where(spikes, np.nan, recording.values))


def _highest_lasting(peaks: np.ndarray) -> float:
    """The highest that three neighbours all reach."""
    return float(np.max(np.min([peaks[:-2], peaks[1:-1], peaks[2:]], axis=0) if len(peaks) > 2 else peaks))


def _blocks(values: np.ndarray, cycle: float) -> tuple[np.ndarray, float]:
    """Whole cycles, divided by a size that keeps their squares from overflowing; and that size."""
    blocks = whole_cycles(values, cycle)
    if not len(blocks):
        raise InputError("No cycle has most of its samples on all these channels. Choose other channels.")
    size = float(np.nanmax(np.abs(blocks))) or 1.0
    return blocks / size, size


def _centred(values: np.ndarray, cycle: float, notes: list[str], least: float = 0.05) -> np.ndarray:
    """Without its constant offset, if that is over `least` of the RMS value, as in a converter's counts."""
    blocks, size = _blocks(values, cycle)
    offsets = _offsets(values / size, cycle)
    if np.abs(offsets).max() < least * np.quantile(np.nanstd(blocks, axis=1), 0.9):
        return values
    notes.append(f"Constant offsets are removed: {', '.join(f'{size * offset:.4g}' for offset in offsets)}.")
    return values - size * offsets


def _offsets(values: np.ndarray, cycle: float) -> np.ndarray:
    """Of each channel, the median of a moving mean over a cycle, taken twice.

    Off nominal, such a mean leaves a little of the wave. Cycles laid end to end would all catch that near one
    phase, where it passes for an offset.
    """

    def smoothed(series: np.ndarray) -> np.ndarray:
        for _ in range(2):
            length = min(round(cycle), len(series))
            series = moving_mean(series, length)[length // 2 : len(series) - (length - 1) // 2]
        return series

    offsets = []
    for column in values.T:
        known = np.isfinite(column)
        sums, shares = smoothed(np.where(known, column, 0)), smoothed(known)
        full = shares > 0.7 * shares.max()
        offsets.append(np.median(sums[full] / shares[full]))
    return np.array(offsets)


def noted_base(peak: float, recording: Recording, notes: list[str]) -> float:
    """The RMS value of one per unit, in volts if the channels have a unit of voltage."""
    base = peak / math.sqrt(2)
    unit = " V" if in_volts(recording) else ""
    notes.append(f"One per unit: {base:.6g}{unit} RMS.")
    return base


def magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    return (real.square() + imaginary.square() + 1e-30).sqrt()  # with a derivative at zero
