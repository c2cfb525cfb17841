"""The IEC 61000-4-15 flickermeter: Pinst, Pst and Plt of a sampled mains voltage."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from difffilter.errors import DifffilterWarning, InputError, unknown_name
from difffilter.flickermeter.sensation import LAMPS, LOW_PASS_HZ, pinst_of
from difffilter.flickermeter.severity import long_term, short_term
from difffilter.recordings import Recording, read_recording
from difffilter.recordings.mains import mains_frequency
from difffilter.recordings.recording import list_channels
from difffilter.recordings.stretches import Stretch, even_stretches

_LOWEST_RATE = 250.0  # passes 60 Hz with sidebands 42 Hz away
_SETTLING_SECONDS = 2.0  # nearly seven time constants of the last filter


@dataclass(frozen=True, eq=False)
class Flicker:
    """What the flickermeter measured.

    Attributes:
        time: (points,) in seconds, 200 a second wherever there is data.
        pinst: (points,) the instantaneous flicker sensation; 1 is the threshold of perception.
        settled: (points,) False for 2 s after the start and after each gap, when Pinst may read low.
        pst: (intervals,) the short-term severity of each ten-minute interval; empty for a shorter record.
        pst_start: (intervals,) when each began, in seconds.
        plt: the long-term severity of each run of twelve consecutive intervals.
        plt_start: when each began, in seconds.
        lamp: 230 or 120.
        frequency: 50 or 60, in Hz.
    """

    time: np.ndarray
    pinst: np.ndarray
    settled: np.ndarray
    pst: np.ndarray
    pst_start: np.ndarray
    plt: np.ndarray
    plt_start: np.ndarray
    lamp: int
    frequency: int


def measure_flicker(
    voltage: Recording | ArrayLike,
    rate: float | None = None,
    *,
    lamp: int | None = None,
    frequency: int | None = None,
    settle: float | None = None,
) -> Flicker:
    """Measure the flicker of one voltage waveform, in any unit.

    Pinst = k * lowpass_0.3s((W * (u / U)^2)^2), where U is the half-cycle RMS smoothed over 27.3 s and W is
    the band-pass and the lamp-eye response. What limits the result is issued as a `DifffilterWarning`.

    Args:
        voltage: a recording of one channel, or (samples,) with NaN for missing ones.
        rate: for an array, its samples a second: 250 or more.
        lamp: 230 or 120. By default 230 on 50 Hz mains and 120 on 60 Hz mains.
        frequency: 50 or 60. By default it is found from the waveform.
        settle: the seconds before the first Pst interval. By default, the time that whole intervals leave
            over, up to 120 s.
    """
    recording = _one_voltage(voltage, rate)
    time, values = recording.time, recording.values[:, 0]
    frequency = _mains(time, values, frequency)
    lamp = {50: 230, 60: 120}[frequency] if lamp is None else lamp
    if lamp not in LAMPS:
        raise unknown_name("lamp", lamp, LAMPS)
    if settle is not None and not (isinstance(settle, Real) and 0 <= float(settle) < math.inf):
        raise InputError(f"The settling time must be zero or more seconds, not {settle!r}.")

    stretches = _usable_stretches(time, values, frequency)
    parts = [pinst_of(stretch, LAMPS[lamp], frequency) for stretch in stretches]
    pinst_time, pinst = map(np.concatenate, zip(*parts, strict=True))
    settled = np.concatenate([times >= times[0] + _SETTLING_SECONDS for times, _ in parts])
    if not settled.any():
        _warn(f"The meter needs {_SETTLING_SECONDS:g} s of unbroken data to settle, so Pinst may read low.")
    # A step and a half, so that a record of exactly ten minutes is not lost to rounding.
    duration = time[-1] + 1.5 / recording.rate
    pst_start, pst = short_term(pinst_time[settled], pinst[settled], duration, settle)
    plt_start, plt = long_term(pst_start, pst)
    return Flicker(pinst_time, pinst, settled, pst, pst_start, plt, plt_start, int(lamp), frequency)


def _warn(message: str) -> None:
    warnings.warn(message, DifffilterWarning, stacklevel=3)


def _one_voltage(voltage: Recording | ArrayLike, rate: float | None) -> Recording:
    if isinstance(voltage, Recording) and rate is not None:
        raise InputError("A recording has its own rate. Leave `rate` out, or give it to read_recording.")
    recording = voltage if isinstance(voltage, Recording) else read_recording(voltage, rate=rate)
    if len(recording.channels) != 1:
        raise InputError(f"The flickermeter takes one channel. Select one of: {list_channels(recording)}.")
    if recording.rate < 0.999 * _LOWEST_RATE:
        raise InputError(
            f"The flickermeter needs the waveform at {_LOWEST_RATE:g} samples a second or more, "
            f"and this has {recording.rate:.6g}. RMS values will not do."
        )
    return recording


def _mains(time: np.ndarray, values: np.ndarray, given: int | None) -> int:
    if given is not None and given not in LOW_PASS_HZ:
        raise unknown_name("mains frequency", given, LOW_PASS_HZ)
    found = mains_frequency(time, values)
    frequency = given or found
    if frequency is None:
        raise InputError(
            "The channel shows no 50 or 60 Hz waveform. Choose a mains voltage, or insist with "
            "--frequency (frequency= in Python)."
        )
    if found != frequency:
        _warn(f"The waveform does not look like {frequency:g} Hz mains, so the result may mean little.")
    return int(frequency)


def _usable_stretches(time: np.ndarray, values: np.ndarray, frequency: int) -> list[Stretch]:
    """The unbroken stretches worth measuring. Bridging more than a moment would itself read as flicker."""
    stretches = even_stretches(
        time,
        values,
        longest_step=1.05 / _LOWEST_RATE,
        longest_bridge=0.0501 / frequency,
        shortest=2 / frequency,
    )
    stretches = [stretch for stretch in stretches if stretch.values.any()]
    if not stretches:
        raise InputError(
            "The flickermeter needs two unbroken cycles of voltage or more. Give a longer record."
        )
    settling = [stretch for stretch in stretches if stretch.duration > _SETTLING_SECONDS]
    stretches = settling or [max(stretches, key=lambda stretch: stretch.duration)]
    measured = sum(stretch.duration for stretch in stretches)
    if len(stretches) > 1 or measured < time[-1] - time[0] - 1 / frequency:
        _warn(
            f"Gaps or missing samples leave {measured:.6g} s of {time[-1]:.6g} s to measure, in "
            f"{len(stretches)} stretch(es). The meter starts afresh in each."
        )
    return stretches
