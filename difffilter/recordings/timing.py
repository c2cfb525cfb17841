"""A time axis from a stated rate, from timestamps, or from one checked against the other."""

from collections.abc import Callable

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.options import option

# One lost sample doubles a step, so a gap begins half-way there.
_GAP_FACTOR = 1.5
_RATE_TOLERANCE = 2e-5  # 1 mHz at 50 Hz
_TRACKING = 0.1  # a recorder that samples in step with the mains stays this near its stated rate
_NO_STEP = 1e-6  # of the mean step: the hair between two rows of one instant


def gap_mask(steps: np.ndarray) -> np.ndarray:
    """Which steps are gaps. Each is held against its neighbours, so a change of rate is none."""
    gaps = np.zeros(len(steps), dtype=bool)
    if len(steps) == 0 or steps.max() <= _GAP_FACTOR * steps.min():
        return gaps
    real = ~repeats_instant(steps)
    steps = steps[real]
    if has_variable_steps(steps):
        gaps[real] = steps > 10 * np.quantile(steps, 0.95)
        return gaps
    from scipy.ndimage import median_filter

    usual = median_filter(steps, size=9, mode="mirror") if len(steps) > 9 else np.quantile(steps, 0.4)
    gaps[real] = steps > _GAP_FACTOR * usual
    return gaps


def repeats_instant(steps: np.ndarray) -> np.ndarray:
    return steps < _NO_STEP * np.quantile(steps, 0.9)


def has_variable_steps(steps: np.ndarray) -> bool:
    """Whether steps keep changing, as a solver's do, beyond what jitter and lost rows explain."""
    if len(steps) < 20 or steps.max() <= 3 * steps.min():
        return False
    low, median, high = np.quantile(steps, [0.05, 0.5, 0.95], method="lower")
    multiples = steps / median
    explained = np.abs(multiples - multiples.round().clip(1, 6)) < 0.25
    changes = np.count_nonzero(
        (steps[1:] > _GAP_FACTOR * steps[:-1]) | (steps[:-1] > _GAP_FACTOR * steps[1:])
    )
    return bool(high > 3 * low and explained.mean() < 0.85 and changes > max(10, 0.02 * len(steps)))


def usual_rate(time: np.ndarray) -> float:
    """One over the mean of the steps near the median step, in Hz."""
    steps = np.diff(time)
    if steps.min() < _NO_STEP * steps.max():
        steps = steps[~repeats_instant(steps)]
    median = np.quantile(steps, 0.5, method="lower")
    near = steps[(steps < _GAP_FACTOR * median) & (steps > median / _GAP_FACTOR)]
    return float(f"{1 / near.mean():.12g}")


def rate_of_step(step: float, unit: float = 1.0) -> float:
    """The rate in Hz of a step of `step` times `unit` seconds, without the division's rounding error."""
    return float(f"{1 / step / unit:.14g}")


def time_from_rates(
    rates: np.ndarray, stamps: np.ndarray | None, tick: float, notes: list[str], given: bool
) -> np.ndarray:
    """Time by stated rates, with the gaps that only the timestamps show.

    Args:
        rates: (samples - 1,) the rate in Hz of each step.
        stamps: (samples,) timestamps in seconds, NaN where there is none.
        tick: the timestamps' resolution in seconds.
        given: whether the user gave the rate. A file's own yields to timestamps that differ slightly.
    """
    time = _accumulate(rates)
    if stamps is None or not informative(stamps):
        return time
    rows = np.flatnonzero(np.isfinite(stamps))
    stamped, stated = np.diff(stamps[rows]), np.diff(time[rows])
    if (backwards := np.flatnonzero(stamped < 0)).size:
        notes.append(
            f"The timestamps run backwards {len(backwards)} time(s), first at sample "
            f"{rows[backwards[0] + 1] + 1}. The samples are timed by the rate alone, which may hide gaps."
        )
        return time
    excess = stamped - stated
    # A coarse clock explains an excess of less than one tick, but never a whole one.
    jumps = excess > np.maximum((_GAP_FACTOR - 1) / rates[rows[1:] - 1], 0.999 * tick)
    steady = ~jumps if jumps.mean() < 0.5 else np.ones_like(jumps)
    by_stamps, by_rate = stamped[steady].sum(), stated[steady].sum()
    disagreement = abs(by_stamps - by_rate)
    rounding = tick * (1 + np.count_nonzero(jumps)) + _RATE_TOLERANCE * by_rate
    if disagreement > rounding and not _adds_up_a_rounded_step(
        stamped[steady], stated[steady], min(tick, 1e-6)
    ):
        found = f"The timestamps span {by_stamps:.6g} s where the rate gives {by_rate:.6g} s."
        if not given and disagreement < _TRACKING * by_rate and len(rows) == len(stamps) and stamped.all():
            notes.append(
                f"{found} The samples are timed by the timestamps, as a recorder may sample in step with the "
                "mains; to go by the rate, give it with --rate."
            )
            return _without_rounding(stamps - stamps[0], tick)
        notes.append(
            f"{found} The samples are timed by the rate; if that is wrong, give the right one with --rate."
        )
        return time
    delays = np.zeros_like(time)
    delays[rows[1:][jumps]] = excess[jumps]
    return time + np.cumsum(delays)


def _adds_up_a_rounded_step(stamped: np.ndarray, stated: np.ndarray, tick: float) -> bool:
    """Some recorders add up a step that is cut or rounded to whole microseconds."""
    ticks = stated / tick
    forms = (np.floor(ticks + 1e-6), np.floor(ticks + 0.5), np.round(ticks), np.ceil(ticks - 1e-6))
    return any(np.mean(np.abs(stamped / tick - whole) < 0.01) > 0.95 for whole in forms)


def informative(stamps: np.ndarray) -> bool:
    """Whether timestamps say anything: recorders that keep none leave them empty or constant."""
    known = stamps[np.isfinite(stamps)]
    return len(known) > 1 and bool(known.min() < known.max())


def _accumulate(rates: np.ndarray) -> np.ndarray:
    if (rates == rates[0]).all():
        return np.arange(len(rates) + 1) / rates[0]  # a running sum would gather rounding errors
    return np.concatenate([[0.0], np.cumsum(1 / rates)])


def time_from_stamps(
    stamps: np.ndarray, tick: float, place: Callable[[int], str], notes: list[str]
) -> np.ndarray:
    """Time from timestamps alone, with their rounding undone where an even rate explains them.

    Args:
        stamps: (samples,) in seconds, NaN where there is none.
        tick: their resolution in seconds.
        place: how a message names the sample with a given index.
    """
    remedy = f"Mend it, or give {option('rate')} to space the samples evenly."
    if not informative(stamps):
        raise InputError(
            f"The timestamps are empty or all equal. Give the sampling rate with {option('rate')}."
        )
    if (empty := np.flatnonzero(~np.isfinite(stamps))).size:
        rows = np.flatnonzero(np.isfinite(stamps))
        per_sample = np.diff(stamps[rows]) / np.diff(rows)
        if empty[0] == 0 or empty[-1] == len(stamps) - 1 or gap_mask(per_sample)[np.diff(rows) > 1].any():
            raise InputError(f"There is no time at {place(empty[0])}. {remedy}")
        notes.append(f"{len(empty)} time(s) are empty, first at {place(empty[0])}. They were interpolated.")
        stamps = np.interp(np.arange(len(stamps)), rows, stamps[rows])
    time = stamps - stamps[0]
    steps = np.diff(time)
    if (backwards := np.flatnonzero(steps < 0)).size:
        raise InputError(f"Time runs backwards at {place(backwards[0] + 1)}. {remedy}")
    if (repeats := np.flatnonzero(steps == 0)).size:
        step = _step_under_coarse_clock(time)
        if step is None:
            if _is_a_damaged_stamp(steps, repeats) or len(repeats) > 0.7 * len(steps):
                raise InputError(f"The time repeats at {place(repeats[0] + 1)}. {remedy}")
            notes.append(f"The time repeats {len(repeats)} time(s), first at {place(repeats[0] + 1)}.")
            place_in_group = np.arange(len(time)) - np.searchsorted(time, time)
            return time + place_in_group * 2 * np.spacing(max(time[-1], 1.0))  # so that it still increases
        notes.append(
            f"Several samples share each timestamp. They were spaced evenly at {1 / step:.6g} Hz; "
            "give --rate if the rate is known."
        )
        return np.arange(len(time)) * step
    return _without_rounding(time, tick)


def _is_a_damaged_stamp(steps: np.ndarray, repeats: np.ndarray) -> bool:
    """Whether, among even steps, each repeat has a doubled step beside it, as a wrong stamp leaves."""
    multiples = np.pad(steps / np.quantile(steps[steps > 0], 0.5, method="lower"), 1, constant_values=1)
    even = np.mean(np.abs(multiples - multiples.round()) < 0.01) > 0.99
    return bool(even and (np.abs(multiples[repeats] + multiples[repeats + 2] - 3) < 0.02).all())


def _step_under_coarse_clock(time: np.ndarray) -> float | None:
    """The sampling step, if a clock that ticks more slowly than the sampling advances regularly."""
    changes = np.flatnonzero(np.diff(time)) + 1
    if len(changes) < 3 or len(time) - 1 - len(changes) < 3:
        return None
    step, offset = np.polyfit(changes, time[changes], 1)
    regular = np.ptp(time[changes] - step * changes - offset) <= 1.2 * step
    ends_fit = max(changes[0], len(time) - changes[-1]) <= np.diff(changes).max() + 1
    return float(step) if regular and ends_fit else None


def _without_rounding(time: np.ndarray, tick: float) -> np.ndarray:
    """An even grid in place of `time`, if the two differ only by rounding to `tick`."""
    steps = np.diff(time)
    gaps = gap_mask(steps) & (steps > np.quantile(steps, 0.5, method="lower") + 1.01 * tick)
    regular = steps[~gaps]
    # With a step of one to two ticks, rounding doubles some steps, as lost rows do, but many and regularly.
    doubled = np.count_nonzero(regular > _GAP_FACTOR * 1.01 * regular.min())
    if np.ptp(regular) < 1e-9 * regular.min() or 0 < doubled < 5:
        return time
    run = np.concatenate([[0], np.cumsum(gaps)])
    sizes = np.bincount(run)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(run, values) / sizes)[run]

    index, offsets = centred(np.arange(len(time), dtype=float)), centred(time)
    fitted = float(index @ index / (index @ offsets))
    if not np.ptp(offsets - index / fitted) <= 1.2 * tick:
        return time
    # Instruments run at round rates: take the roundest that the timestamps cannot tell from the fit.
    candidates = (float(f"{fitted:.{digits}g}") for digits in range(1, 18))
    rate = next(r for r in candidates if abs(1 / r - 1 / fitted) * sizes.max() <= tick / 8)
    even = time - offsets + index / rate
    return even - even[0]


def decimal_tick(stamps: np.ndarray) -> float:
    """The resolution to which numbers were printed: the largest power of ten that divides the largest."""
    sizes = np.abs(stamps[np.isfinite(stamps)])
    if not sizes.any():
        return 0.0
    largest = np.sort(sizes)[-200:]
    precision = float(np.spacing(largest[-1]))
    for exponent in range(3, -16, -1):
        tick = 10.0**exponent
        if tick < 20 * precision:
            break
        if tick <= largest[-1] and np.abs(largest - np.round(largest / tick) * tick).max() <= 4 * precision:
            return tick
    return 2 * precision
