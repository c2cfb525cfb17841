"""The frequency of a voltage whose size varies, from the slope of its phase."""

import math

import numpy as np

from difffilter.systems.mains.waveform import moving_mean

_LONG, _SHORT = 8, 2  # cycles in each of two moving means
_WEAKEST = 0.02  # per unit; a smaller phasor has no phase to speak of


def carrier_frequency(voltage: np.ndarray, cycle: float) -> tuple[np.ndarray, np.ndarray]:
    """The frequency and its standard deviation, over the nominal one, which has `cycle` samples a cycle.

    The phase is that of the voltage demodulated at the nominal frequency, which a change of size leaves
    alone. Its slope is averaged over the 16 cycles around each sample. How far an average over 4 cycles
    strays from that is the standard deviation: it grows with noise, and with whatever the long one blurs.
    """

    def smoothed(values: np.ndarray, cycles: float) -> np.ndarray:
        length = round(cycles * cycle)
        return moving_mean(moving_mean(values, length), length)

    turned = np.nan_to_num(voltage) * np.exp(-1j * math.tau / cycle * np.arange(len(voltage)))
    phasor = 2 * smoothed(turned, 1)
    slope = np.angle(phasor * np.roll(phasor, 1).conj()) * cycle / math.tau
    unfit = np.isnan(voltage) | (np.abs(phasor) < _WEAKEST)
    unfit[[0, -1]] = True
    weight = (moving_mean(unfit, round(2 * cycle) + 4) == 0).astype(float)

    def mean(values: np.ndarray, cycles: float) -> np.ndarray:
        total = smoothed(weight, cycles)
        return smoothed(weight * values, cycles) / np.where(total > 1e-3, total, np.nan)

    long = mean(slope, _LONG)
    strays = np.nan_to_num(mean(slope, _SHORT) - long) ** 2
    return 1 + long, np.sqrt(np.maximum(mean(strays, _LONG / 2), strays))
