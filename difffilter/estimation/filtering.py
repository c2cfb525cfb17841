"""A filter taken through a long recording in chunks, and started again wherever it must be."""

import math
import warnings
from enum import IntEnum

import numpy as np
import torch

from difffilter.errors import DifffilterWarning, InputError
from difffilter.estimation.preparation import Prepared
from difffilter.estimation.readout import WithReadings
from difffilter.filters.angles import wrap
from difffilter.filters.base import Filter
from difffilter.filters.data import Data
from difffilter.filters.plan import State
from difffilter.filters.result import Status, warn_of_failures
from difffilter.filters.start import first_sample, start_functions, starts_from
from difffilter.filters.values import held_values
from difffilter.modelling.adapter import Adapter
from difffilter.recordings.options import option
from difffilter.recordings.stretches import stretches

# Chunks grow, since the rest of one is thrown away when the filter has to start again.
FIRST_CHUNK, LARGEST_CHUNK = 2**12, 2**15
_PAUSE = 256  # steps left out after a divergence, so that a hopeless filter is not started at every step


class Flag(IntEnum):
    OK = 0
    START_UP = 1
    UNLOCKED = 2
    GAP = 3
    DIVERGED = 4


class FilterPass:
    """The readings, variances and flag of every step. Where the filter did not run, the first two are NaN."""

    def __init__(self, prepared: Prepared, adapter: Adapter, flt: WithReadings, readings: int) -> None:
        self._prepared, self._adapter, self._filter = prepared, adapter, flt
        self._y, truth = prepared.runs.y[0].numpy(), prepared.runs.truth
        start_up = adapter.start_up
        if start_up is None:
            start_up = prepared.system.for_filter(adapter.filter).score_from / prepared.rate
        self._start_up = math.ceil(start_up * prepared.rate)
        shape = (len(self._y), readings)
        self.readings, self.variances = np.full(shape, np.nan), np.full(shape, np.nan)
        self.flags = np.full(len(self._y), Flag.UNLOCKED, dtype=np.uint8)
        self.misfits: list[float] = []  # the median normalised innovation squared, a channel, of each chunk
        self.errors = np.full((len(self._y), 0 if truth is None else truth.shape[-1]), np.nan)
        self._statuses: set[int] = set()

        for start, stop in stretches(adapter.usable(self._y, self._outside_long_gaps())).tolist():
            while start < stop:
                start = self._filter_from(start, stop)
        self.flags[prepared.missing] = Flag.GAP
        for status in sorted(self._statuses - {Status.DIVERGED}):  # once each; the flags tell of divergence
            warn_of_failures(torch.tensor(status))

    def _outside_long_gaps(self) -> np.ndarray:
        prepared = self._prepared
        outside = np.ones(len(self._y), dtype=bool)
        outside[np.array(prepared.starts[1:], dtype=int) - 1] = False
        for start, stop in stretches(prepared.missing):
            if stop - start > prepared.longest_gap * prepared.rate:
                outside[start:stop] = False
        return outside

    def _filter_from(self, start: int, stop: int) -> int:
        """Filter from `start` until `stop` or until the filter is lost. Returns where to start again."""
        state = self._adapter.start(self._filter.inner, self._y, slice(start, stop))
        if isinstance(state, int | np.integer):
            return start + max(int(state), 1)
        if start and state is None and any(value.per_step for value in held_values(self._filter)):
            return stop  # a fresh start would read the tables from their first entry
        position, size, lost = start, FIRST_CHUNK, False
        if state is None and start_functions(self._filter):  # x0 reads each channel's first sample
            known = np.isfinite(self._y[start:stop])
            size = max(size, int(known.argmax(axis=0).max()) + 1)
            if start and not known.any(axis=0).all() and not self._can_start(start, stop):
                return stop
        while position < stop and not lost:
            end = stop if stop - position < 1.5 * size else position + size
            state, position = self._chunk(position, end, state)
            size, lost = min(2 * size, LARGEST_CHUNK), state is None
        early = self.flags[start : min(start + self._start_up, position)]
        early[early != Flag.DIVERGED] = Flag.START_UP
        return position

    def _can_start(self, start: int, stop: int) -> bool:
        """Whether x0 is finite there. A last piece without a slow sensor must not cost the rows before it."""
        u = self._prepared.runs.u
        first = first_sample(Data({"y": self._prepared.runs.y[0, start:stop]}))["y"]
        starts = starts_from(self._filter, first, None if u is None else u[0, start])
        return all(x0.isfinite().all() for x0 in starts.values())

    def _chunk(self, start: int, stop: int, state: State | None) -> tuple[State | None, int]:
        """The state, or None if the filter is lost, and the step that it has reached."""
        runs, rows = self._prepared.runs, slice(start, stop)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "1 of 1 runs", DifffilterWarning)
            warnings.filterwarnings(
                "ignore", "state has no timestamp", DifffilterWarning
            )  # an adapter's start
            u = None if runs.u is None else runs.u[0, rows]
            time = self._prepared.time[rows] if self._prepared.real_steps else None
            keep = ["readings", "reading_variances", "misfit"]
            result = self._filter(runs.y[0, rows], u, state, keep=keep, time=time)
        if result.status.ndim:
            raise InputError(
                f"The filter has values for a batch of {result.status.numel()} run(s), and a recording is "
                "one. Give it one run's values; x0 may be a function of the first measurement."
            )
        self._statuses.add(int(result.status))
        states = result.mean.numpy()
        if runs.truth is not None:
            self.errors[rows] = _errors(self._filter.inner, result.mean, runs.truth[0, rows])
        self.readings[rows], self.variances[rows] = result.readings.numpy(), result.reading_variances.numpy()
        self.misfits.append(float(result.misfit.nanmedian()))

        finite = np.isfinite(states).all(axis=1)
        count = len(finite) if finite.all() else int(finite.argmin())
        healthy = slice(start, start + count)
        self.flags[rows] = Flag.DIVERGED
        reached = min(stop, healthy.stop + _PAUSE)
        if count:
            unlocked, restart = self._adapter.check(self._y[healthy], states[:count], self.variances[healthy])
            self.flags[healthy] = np.where(unlocked, Flag.UNLOCKED, Flag.OK)
            if restart is not None:
                reached = min(reached, start + max(int(restart), 1))  # so that it always moves on
        self.readings[reached:stop], self.variances[reached:stop] = np.nan, np.nan
        self.flags[reached:stop] = Flag.UNLOCKED
        if reached < stop or not finite.all():
            return None, reached
        return result.state, reached


def _errors(flt: Filter, mean: torch.Tensor, truth: torch.Tensor) -> np.ndarray:
    """Of the first states, with angles wrapped and each quaternion taken with the truth's sign."""
    count = truth.shape[-1]
    if count > mean.shape[-1]:
        raise InputError(
            f"{option('truth')} names {count} channels, but the filter has {mean.shape[-1]} state(s)."
        )
    mean = mean[:, :count].clone()
    for part in (slice(start, start + 4) for start in flt.state_quaternions):
        mean[:, part] *= torch.where((mean[:, part] * truth[:, part]).sum(dim=1, keepdim=True) < 0, -1, 1)
    return wrap(mean - truth, [angle for angle in flt.state_angles if angle < count]).numpy()
