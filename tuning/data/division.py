"""How a log is divided: by whole runs or in time, and always by the samples that can be scored."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from difffilter import InputError
from difffilter._lab import option
from tuning.data.spans import Spans

MANY_RUNS = 20  # a log with fewer is held out in time, and is tested in stretches
STRETCHES = 10  # of the test samples of few runs; their spread gives the intervals


class Division(NamedTuple):
    """`edges` cut a log into pieces, as shares of its samples. Each stream takes the pieces that it lists."""

    edges: tuple[float, ...]
    train: tuple[int, ...]
    validation: tuple[int, ...]
    test: tuple[int, ...]
    runs_needed: int  # to cut between runs; with fewer, each run is cut in time
    least_runs: int = 1  # in a piece
    stretches: int = STRETCHES

    @property
    def pieces(self) -> int:
        return len(self.edges) - 1


UNDIVIDED = Division((0, 1), (0,), (0,), (0,), runs_needed=0, least_runs=0)
HELD_OUT = Division((0, 0.6, 0.8, 1), (0,), (1,), (2,), runs_needed=MANY_RUNS, least_runs=4)


def into_folds(count: int) -> list[Division]:
    """Each tests on one piece, and is fitted to all the others as the refit is to the whole."""
    edges, stretches = tuple(k / count for k in range(count + 1)), math.ceil(STRETCHES / count)
    others = [tuple(k for k in range(count) if k != fold) for fold in range(count)]
    return [Division(edges, rest, rest, (fold,), count, 1, stretches) for fold, rest in enumerate(others)]


class Shares:
    """A division of one log. `scored`, (runs, time), marks the samples of `window` that the loss can use."""

    def __init__(self, division: Division, scored: Tensor, window: range) -> None:
        self.division, self._scored, self._window = division, scored, window
        self.counts = scored.sum(dim=1)
        useful = int(self.counts.count_nonzero())
        self.in_time = useful < division.runs_needed
        self._stretches = division.stretches if useful < MANY_RUNS else 1
        self._cuts = [] if self.in_time else _cuts_between_runs(self.counts, division)

    def runs(self, stream: str) -> Tensor:
        """The numbers of the runs that the stream has."""
        if self.in_time:
            return torch.arange(len(self.counts))
        return torch.cat([torch.arange(*self._cuts[k : k + 2]) for k in getattr(self.division, stream)])

    def samples(self, stream: str) -> int:
        ranks = self._ranks(stream, self.runs(stream))
        return int((ranks[..., 1] - ranks[..., 0]).sum())

    def spans(self, stream: str, runs: Tensor) -> Spans:
        """Of these runs. The filter always starts at the first sample, so only the scored samples differ."""
        ranks, counts = self._ranks(stream, runs), self.counts[runs, None, None]
        places = torch.searchsorted(self._scored[runs].cumsum(dim=1), ranks.flatten(1), right=True)
        ends = places.view_as(ranks).where(ranks < counts, self._window.stop)
        ends = ends.where(ranks > 0, self._window.start)
        return Spans(ends[:1] if (ends == ends[:1]).all() else ends)

    def _ranks(self, stream: str, runs: Tensor) -> Tensor:
        """(runs, spans, 2): how many of a run's scored samples come before each end of each span."""
        shares = _joined(self.division.edges, getattr(self.division, stream)) if self.in_time else [(0, 1)]
        ranks = (self.counts[runs, None, None] * torch.tensor(shares, dtype=torch.float64)).round().long()
        if stream != "test":
            return ranks
        first, stop = ranks[:, 0, :1], ranks[:, 0, 1:]
        cuts = first + (stop - first) * torch.arange(self._stretches + 1) // self._stretches
        return torch.stack([cuts[:, :-1], cuts[:, 1:]], dim=-1)

    def check(self) -> None:
        """Refuses a log that is too short to hold a part out."""
        division, total = self.division, int(self.counts.sum())
        if division.pieces == 1 or not self.in_time:
            return
        if self.samples("train") and self.samples("validation") and self.samples("test") >= self._stretches:
            return
        if division.train != division.validation:
            raise InputError(
                f"The log has {total} samples to score; expected at least {5 * STRETCHES}, and several in a "
                "run, so that a part can be held out. Cross-validation needs fewer: try "
                f"{option('folds', 5)}."
            )
        raise InputError(
            f"The log has {total} samples to score, which is too few for {division.pieces} folds; expected "
            f"at least {division.pieces * self._stretches}. Lower {option('folds')}, or give more data."
        )


def _cuts_between_runs(counts: Tensor, division: Division) -> list[int]:
    """The first run of each piece, and the end. A cut is the nearest that leaves every piece its runs."""
    useful = counts.nonzero()[:, 0]
    before = torch.cat([counts.new_zeros(1), counts[useful].cumsum(dim=0)]).double()
    places = [0]
    for later, edge in zip(range(division.pieces - 1, 0, -1), division.edges[1:-1], strict=True):
        nearest = int((before - edge * before[-1]).abs().argmin())
        places.append(
            min(max(nearest, places[-1] + division.least_runs), len(useful) - later * division.least_runs)
        )
    return [0, *(int(useful[place]) for place in places[1:]), len(counts)]


def _joined(edges: Sequence[float], pieces: Sequence[int]) -> list[tuple[float, float]]:
    """The shares that the pieces cover, with neighbours as one."""
    groups = [[k for _, k in g] for _, g in itertools.groupby(enumerate(pieces), lambda p: p[1] - p[0])]
    return [(edges[group[0]], edges[group[-1] + 1]) for group in groups]
