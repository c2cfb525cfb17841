"""A filter taken through a long recording in chunks, and started again wherever it must be."""

import math
import warnings
from collections.abc import Iterator
from enum import IntEnum

import numpy as np
import torch

from difffilter.errors import DifffilterWarning
from difffilter.estimation import lock
from difffilter.estimation.preparation import Prepared
from difffilter.estimation.readout import Readout, Reporting
from difffilter.estimation.waveform import moving_mean
from difffilter.filters.base import Filter
from difffilter.filters.cascade import Cascade
from difffilter.filters.plan import State
from difffilter.systems.flicker.model import LOCK_TIME
from difffilter.systems.grid_frequency.tracker import Tracker

NO_VOLTAGE = 0.05  # per unit

# Chunks grow, since the rest of one is thrown away when the filter has to start again.
FIRST_CHUNK, LARGEST_CHUNK = 2**12, 2**15
_LOST_CYCLES = 15
_SLOWEST_FLICKER = 0.2  # Hz
_VAGUEST_IFL = 0.1  # its standard deviation, in per unit
_PAUSE = 256  # steps left out after a divergence, so that a hopeless filter is not started at every step


class Flag(IntEnum):
    OK = 0
    START_UP = 1
    UNLOCKED = 2
    NO_VOLTAGE = 3
    GAP = 4
    DIVERGED = 5


def stretches(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each stretch of True, (stretches, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


class Following:
    """The readings, variances and flag of every step. Where the filter did not run, the first two are NaN."""

    def __init__(self, prepared: Prepared, flt: Filter, readout: Readout, cycle: float | None) -> None:
        """`cycle` is the steps in a nominal cycle, if y is a waveform."""
        self._prepared, self._cycle = prepared, cycle
        self._filter, self._y = Reporting(flt, readout.function), prepared.runs.y[0].numpy()
        self._locks = prepared.system.name == "grid-frequency"
        self._splits = prepared.system.name == "flicker" and len(readout.readings) > 2  # level from flicker
        self._start_up = math.ceil(readout.start_up * prepared.rate)
        shape = (len(self._y), len(readout.readings))
        self.readings, self.variances = np.full(shape, np.nan), np.full(shape, np.nan)
        self.flags = np.full(len(self._y), Flag.UNLOCKED, dtype=np.uint8)
        self.misfits: list[float] = []  # the median normalised innovation squared of each chunk

        self._patience = _LOST_CYCLES
        dead = self._dead()
        for start, stop in self._spans(dead):
            while start < stop:
                start = self._follow(start, stop)
        for start, _ in stretches(dead):  # a collapse shows only once it fills a cycle
            falling = self.flags[max(start - round(cycle or 0), 0) : start]
            falling[falling == Flag.OK] = Flag.UNLOCKED
        self.flags[dead] = Flag.NO_VOLTAGE
        self.flags[prepared.missing] = Flag.GAP

    def _dead(self) -> np.ndarray:
        """Where the alternating part of y, over the cycle around each step, is next to nothing."""
        dead = np.zeros(len(self._y), dtype=bool)
        if self._cycle is None:
            return dead
        length = round(self._cycle)
        for start in range(0, len(dead), LARGEST_CHUNK):
            first = max(start - length, 0)
            y = self._y[first : start + LARGEST_CHUNK + length]
            known, y = moving_mean(np.isfinite(y), length), np.nan_to_num(y)
            mean, square = (moving_mean(part, length) / np.maximum(known, 1e-9) for part in (y, y**2))
            low = (2 * (square - mean**2).max(axis=1) < NO_VOLTAGE**2) & (known[:, 0] > 0.7)
            dead[start : start + LARGEST_CHUNK] = low[start - first :][:LARGEST_CHUNK]
        return dead

    def _spans(self, dead: np.ndarray) -> Iterator[tuple[int, int]]:
        """The stretches that the filter can cross without starting again."""
        prepared, cycle = self._prepared, round(self._cycle or 0)
        usable = np.ones(len(dead), dtype=bool)
        usable[np.array(prepared.starts[1:], dtype=int) - 1] = False
        for mask, longest in ((prepared.missing, prepared.longest_gap * prepared.rate), (dead, 2 * cycle)):
            for start, stop in stretches(mask):
                if stop - start > longest or (mask is dead and start == 0):
                    usable[start:stop] = False
                    if mask is dead:  # the first cycle of a returning voltage is no guide to the rest
                        usable[stop : stop + cycle] = False
                        self.flags[stop : stop + cycle] = Flag.START_UP
        for start, stop in stretches(usable):
            skipped = int(prepared.missing[start:stop].argmin()) if self._locks else 0
            yield start + skipped, stop

    def _follow(self, start: int, stop: int) -> int:
        """Filter from `start` until `stop` or until the filter is lost. Returns where to start again."""
        state: State | None = None
        if self._locks and self._cycle:
            fit = lock.acquire(self._y[start:stop], self._cycle)
            if fit is None:
                return start + round(lock.SEARCHED_CYCLES * self._cycle / 2)
            state = lock.locked_state(self._filter, fit, self._cycle)
        elif self._splits and isinstance(self._filter.inner, Cascade):
            # A recording begins at any phase, and the loop's search for it would throw the EKF off for good.
            waiting = torch.tensor(LOCK_TIME * self._prepared.rate, dtype=torch.float64)
            state = {**self._filter.initial_state(), "waiting": waiting}
        position, size, lost = start, FIRST_CHUNK, False
        while position < stop and not lost:
            end = stop if stop - position < 1.5 * size else position + size
            state, reached = self._chunk(position, end, state)
            position, size, lost = reached, min(2 * size, LARGEST_CHUNK), state is None
        if position < stop:  # if starting again does not help, try it less and less often
            soon = position - start < 2 * self._patience * (self._cycle or 0)
            self._patience = 2 * self._patience if soon else _LOST_CYCLES
        early = self.flags[start : min(start + self._start_up, position)]
        early[early != Flag.DIVERGED] = Flag.START_UP
        return position

    def _chunk(self, start: int, stop: int, state: State | None) -> tuple[State | None, int]:
        """The state, or None if the filter is lost, and the step that it has reached."""
        runs, rows = self._prepared.runs, slice(start, stop)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* runs diverged", DifffilterWarning)
            u = None if runs.u is None else runs.u[0, rows]
            result = self._filter(runs.y[0, rows], u, state, keep=["readings", "reading_variances", "misfit"])
        states = result.mean.numpy()
        self.readings[rows], self.variances[rows] = result.readings.numpy(), result.reading_variances.numpy()
        self.misfits.append(float(result.misfit.nanmedian()))
        finite = np.isfinite(states).all(axis=1)
        healthy = len(finite) if finite.all() else int(finite.argmin())
        self.flags[rows] = np.where(np.arange(len(finite)) < healthy, Flag.OK, Flag.DIVERGED)
        reached = min(stop, start + healthy + _PAUSE)
        if self._locks and self._cycle and healthy:
            reached = min(reached, self._check_lock(start, states[:healthy], self._cycle) or stop)
        elif self._splits and healthy:
            reached = min(reached, self._check_flicker(start, states[:healthy]) or stop)
        self.readings[reached:stop], self.variances[reached:stop] = np.nan, np.nan
        self.flags[reached:stop] = Flag.UNLOCKED
        return result.state if reached == stop and finite.all() else None, reached

    def _check_lock(self, start: int, states: np.ndarray, cycle: float) -> int | None:
        """Flag the steps that are not locked. If the filter is lost, returns where to start it again."""
        rows = slice(start, start + len(states))
        unlocked, lost = lock.agreement(self._y[rows], states, cycle)
        variances, largest = self.variances[rows, 0], (lock.TOLERANCE * math.tau / cycle) ** 2
        if not isinstance(self._filter.inner, Tracker):  # values tuned for jumps are never that precise
            largest = max(largest, 9 * float(np.median(variances)))
        self.flags[rows][unlocked | (variances > largest)] = Flag.UNLOCKED
        # A slip shows a few cycles before its cause, and the new start must lie after that.
        kept = round((self._patience - _LOST_CYCLES + 4) * cycle)
        long = (first for first, last in stretches(lost) if last - first > self._patience * cycle)
        return next((start + first + kept for first in long), None)

    def _check_flicker(self, start: int, states: np.ndarray) -> int | None:
        """Once the flicker's frequency has fallen to zero, the filter cannot tell flicker from level."""
        stalled = np.abs(states[:, 2]) < _SLOWEST_FLICKER
        rows = slice(start, start + len(states))
        self.flags[rows][stalled | (self.variances[rows, 1] > _VAGUEST_IFL**2)] = Flag.UNLOCKED
        long = (first for first, last in stretches(stalled) if last - first > self._start_up)
        return next((start + first + self._start_up for first in long), None)
