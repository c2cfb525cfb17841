"""Undoing what a recorder or a simulator did to a waveform. Each step says in `notes` what it changed."""

import itertools
import math
from dataclasses import replace

import numpy as np

from difffilter.errors import InputError
from difffilter.modelling.sampling import MAX_STEPS
from difffilter.recordings.recording import Recording
from difffilter.recordings.stretches import stretches
from difffilter.recordings.timing import gap_mask, has_variable_steps, repeats_instant

_SPLINE_DEGREE = 5
_LEAST_RATE = 2e4  # Hz, of the even steps that replace a solver's
_CLIPPED_FIT = 0.03  # the RMS error, over the amplitude, within which a sinusoid stands in for clipped peaks


def on_one_side(recording: Recording, notes: list[str]) -> Recording:
    """With all channels on one side of their instrument transformers: the primary, if they differ."""
    channels = recording.channels
    sides = {channel.side for channel in channels if channel.side}
    if len(sides) == 1:
        ratios = {channel.ratio for channel in channels}
        ratio = f", whose ratio is {channels[0].ratio:g}" if len(ratios) == 1 and channels[0].ratio else ""
        notes.append(f"The values are on the {sides.pop()} side of the transformers{ratio}.")
    if len(sides) < 2:
        return recording
    secondary = [channel for channel in channels if channel.side == "secondary"]
    names = ", ".join(channel.name for channel in secondary)
    if not all(channel.ratio for channel in secondary):
        raise InputError(
            f"{names} are on the secondary side and the other channels on the primary, and the header gives "
            "no ratio. Mend it, or choose channels of one side."
        )
    if any(channel.ratio == 1 for channel in secondary):
        notes.append(
            f"The header puts {names} on the secondary side and the other channels on the primary, with a "
            "ratio of 1. If that ratio is a placeholder, the voltages are wrong: mend the header."
        )
    else:
        notes.append(f"The values are on the primary side of the transformers: {names} were converted to it.")
    factors = [channel.ratio or 1.0 if channel in secondary else 1.0 for channel in channels]
    primary = tuple(
        replace(c, side="primary", clipped_at=c.clipped_at and (c.clipped_at[0] * k, c.clipped_at[1] * k))
        for c, k in zip(channels, factors, strict=True)
    )
    return replace(recording, values=recording.values * factors, channels=primary)


def without_skew(recording: Recording, notes: list[str]) -> Recording:
    """With every channel interpolated to the instants at which the earliest was sampled."""
    skews = np.array([channel.skew for channel in recording.channels])
    delays = skews - skews.min()
    if not delays.any():
        return recording
    if delays.max() * recording.rate > 2:
        notes.append(f"A skew of {delays.max() * 1e6:g} µs is over two samples, so no skew is corrected.")
        return recording
    from scipy.interpolate import make_interp_spline

    time, values = recording.time, recording.values.copy()
    joined = ~gap_mask(np.diff(time))
    for column, delay in zip(values.T, delays, strict=True):
        known = np.isfinite(column)
        for start, stop in stretches(joined & known[:-1] & known[1:]) if delay else ():
            rows, degree = slice(start, stop + 1), min(_SPLINE_DEGREE, stop - start)
            column[rows] = make_interp_spline(time[rows] + delay, column[rows], degree)(time[rows])
    notes.append(f"A skew of up to {delays.max() * 1e6:g} µs between the channels is corrected.")
    return replace(recording, values=values)


def without_variable_steps(recording: Recording, notes: list[str]) -> Recording:
    """A solver's variable steps as means over even ones, which keep a switched voltage's volt-seconds."""
    time, values = recording.time, recording.values
    steps = np.diff(time)
    if not (has_variable_steps(steps) or repeats_instant(steps).any()) or not np.isfinite(values).all():
        return recording
    from scipy.interpolate import PchipInterpolator  # it does not overshoot at an edge

    least = max(2 * len(time) / time[-1], min(_LEAST_RATE, 50 * len(time) / time[-1]))
    decade = 10.0 ** math.floor(math.log10(least))
    rate = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least)
    if time[-1] * rate > MAX_STEPS:
        raise InputError(f"Its variable steps would be {time[-1] * rate:,.0f} even ones. Split it.")
    even = np.arange(math.floor(time[-1] * rate) + 1) / rate
    edges = (np.append(even, even[-1] + 1 / rate) - 0.5 / rate).clip(0, time[-1])
    means = np.diff(PchipInterpolator(time, values).antiderivative()(edges), axis=0) / np.diff(edges)[:, None]
    for start, stop in recording.gaps:
        means[(start < even) & (even < stop)] = np.nan
    notes.append(f"The time steps vary, as a simulator's do. They are averaged to {rate:g} Hz.")
    return replace(recording, time=even, values=means, status=None, status_channels=())


def without_envelopes(recording: Recording, notes: list[str]) -> Recording:
    """Without the slow segments in which a recorder keeps peak or RMS values, and no waveform."""
    steps = np.diff(recording.time)
    changes = np.flatnonzero(np.abs(np.log(steps[1:] / steps[:-1])) > math.log(1.5)) + 2
    edges = [0, *changes.tolist(), len(recording.time)]
    segments = [slice(start, stop) for start, stop in itertools.pairwise(edges) if stop - start > 8]
    if len(segments) < 2:
        return recording
    known = np.nan_to_num(recording.values)
    fastest = min(segments, key=lambda rows: steps[rows.start])
    centre, swing = known[fastest].mean(axis=0), known[fastest].std(axis=0)
    kept = np.ones(len(known), dtype=bool)
    for rows in segments:
        level = known[rows] - centre
        one_sided = (level.min(axis=0) > -0.05 * swing) & (level.mean(axis=0) > 0.1 * swing)
        if (
            steps[rows.start] > 1.5 * steps[fastest.start]
            and one_sided.any()
            and (np.abs(centre) < swing).all()
        ):
            kept[rows] = False
            notes.append(
                f"From {recording.time[rows][0]:.6g} to {recording.time[rows][-1]:.6g} s the recording holds "
                "peak or RMS values, not a waveform. They are left out."
            )
    if kept.all():
        return recording
    status = None if recording.status is None else recording.status[kept]
    return replace(recording, time=recording.time[kept], values=recording.values[kept], status=status)


def with_peaks_restored(recording: Recording, nominal: float, notes: list[str]) -> Recording:
    """Peaks that are clipped, or missing as over range, from a sinusoid through the cycles around them.

    Where no sinusoid fits, they are missing.
    """
    time, values, lost = recording.time, recording.values.copy(), []
    for channel, column in zip(recording.channels, values.T, strict=True):
        if channel.clipped_at:
            low, high = channel.clipped_at
            margin = 1e-9 * (high - low)
            column[(column <= low + margin) | (column >= high - margin)] = np.nan
        peaks = _lost_peaks(column, round(recording.rate / nominal))
        if len(peaks):
            measured = column.copy()
            for start, stop in peaks:
                around = slice(*np.searchsorted(time, time[[start, stop - 1]] + np.array([-1, 1]) / nominal))
                column[start:stop] = _sinusoid(time[around], measured[around], nominal, time[start:stop])
            lost.append(channel.name)
    if lost:
        notes.append(
            f"Peaks of {', '.join(lost)} are clipped or over range. Where a sinusoid fits the rest of their "
            "cycles it stands in for them, and elsewhere they are missing."
        )
    return replace(recording, values=values)


def _lost_peaks(column: np.ndarray, cycle: int) -> np.ndarray:
    """The start and stop of each hole of under half a cycle between two high samples of one sign."""
    holes = stretches(np.isnan(column))
    holes = holes[holes[:, 1] - holes[:, 0] < cycle / 2]
    if not len(holes):
        return holes
    level = column / np.nanmax(np.abs(column))
    before = level[np.where(holes[:, 0] > 0, holes[:, 0] - 1, holes[:, 1])]
    after = level[np.where(holes[:, 1] < len(column), holes[:, 1], holes[:, 0] - 1)]
    at_peaks = before * after > 0.15
    return holes[at_peaks] if at_peaks.mean() > 0.9 and len(holes) > 2 else holes[:0]


def _sinusoid(time: np.ndarray, values: np.ndarray, nominal: float, at: np.ndarray) -> np.ndarray | float:
    """Its amplitude and phase may drift, which allows for a frequency off nominal. NaN if none fits."""

    def basis(moments: np.ndarray) -> np.ndarray:
        cycles = nominal * (moments - at.mean())
        cos, sin = np.cos(math.tau * cycles), np.sin(math.tau * cycles)
        return np.column_stack([cos, sin, cycles * cos, cycles * sin, np.ones_like(cos)])

    known = np.isfinite(values)
    if known.sum() < 8:
        return math.nan
    design = basis(time[known])
    weights = np.linalg.lstsq(design, values[known])[0]
    error = np.sqrt(np.mean((design @ weights - values[known]) ** 2))
    return basis(at) @ weights if error < _CLIPPED_FIT * math.hypot(*weights[:2]) else math.nan
