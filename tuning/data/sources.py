"""Where runs come from: a scenario that simulates any number, or a log that is divided."""

import copy
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter import InputError, Runs, System
from difffilter._lab import (
    BLOCK,
    check_options,
    concatenate,
    first_samples,
    lengths_of,
    only_runs,
    unknown_name,
)
from tuning.data.division import UNDIVIDED, Division, Shares
from tuning.data.spans import Spans

TRAIN, VALIDATION, TEST = "train", "validation", "test"
KEPT_BYTES = 400 * 2**20  # of simulated runs that are used again and again
DATA = "the data"  # stands where the name of a scenario would


def in_words(name: str) -> str:
    """The name of a source, as a sentence has it."""
    return name if name == DATA else f"the scenario `{name}`"


class Part(NamedTuple):
    """Runs number `first` to `first + size - 1` of a stream."""

    stream: str
    size: int
    first: int = 0


def _up_to_the_last_span(runs: Runs, spans: Spans) -> tuple[Runs, Spans]:
    stops = spans.ends[:, -1, 1].clamp(min=1)
    runs = first_samples(runs, int(stops) if len(stops) == 1 else stops)
    return runs, spans.within(torch.tensor([runs.y.shape[1]]))


class Simulated:
    def __init__(
        self, system: System, name: str, options: Mapping[str, Any], seed: int, device: torch.device
    ) -> None:
        self.system, self.name, self.options, self.seed, self.device = system, name, options, seed, device
        self._kept: dict[Part, Runs] = {}
        self.example = self._simulate(Part(TEST, BLOCK))
        self._steps, self._unequal = self.example.y.shape[1], self.example.lengths is not None
        self._mean_length = float(lengths_of(self.example).double().mean())
        self.window = range(self._steps)

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as a worker's, draws its own runs."""
        return {**vars(self), "_kept": {}, "example": None}

    def describe(self, test: Part) -> str:
        return f"{test.size} unseen runs of {in_words(self.name)}"

    def part(self, stream: str, count: int, draw: int = 0) -> Part:
        """Each `draw` holds other runs."""
        return Part(stream, count, draw * count)

    def scored(self, window: range, by_truth: bool) -> "Simulated":
        """The source for a loss that scores these samples."""
        source = copy.copy(self)
        source.window, source.example = window, self.example
        return source

    def samples(self, part: Part) -> int:
        return round(part.size * self._mean_length)

    def spans(self, part: Part) -> Spans:
        to_each_end = self._unequal and self.window.stop == self._steps
        return Spans.of([range(self.window.start, sys.maxsize) if to_each_end else self.window])

    def to_score(self, part: Part, keep: bool) -> tuple[Runs, Spans]:
        """The runs up to the last sample that counts, and the spans that count."""
        runs = self.runs(part, keep)
        if not self._unequal and runs.y.shape[1] != self._steps:
            raise InputError(f"The scenario `{self.name}` must give runs of one length on every call.")
        return _up_to_the_last_span(runs, self.spans(part))

    def values_for(self, part: Part) -> AbstractContextManager[None]:
        return nullcontext()

    def runs(self, part: Part, keep: bool = False) -> Runs:
        if part.stream == TEST and part.first + part.size <= BLOCK and self.example is not None:
            return self.example[part.first : part.first + part.size]
        if part in self._kept:
            return self._kept[part]
        runs = self._simulate(part)
        if keep and sum(map(_bytes, (runs, *self._kept.values()))) < KEPT_BYTES:
            self._kept[part] = runs
        return runs

    def defining_runs(self) -> Runs:
        """The first runs, without the last digits, in which machines differ."""
        return self.runs(Part(TEST, BLOCK)).to(torch.float32)

    def _simulate(self, part: Part) -> Runs:
        where: dict[str, Any] = {
            "seed": self.seed,
            "stream": part.stream,
            "first": part.first,
            "device": self.device,
        }
        return self.system.simulate(self.name, part.size, **where, **self.options)


def _bytes(runs: Runs) -> int:
    return sum(series.nbytes for series in vars(runs).values() if series is not None)


class Logged:
    """Runs that are given. A part counts within its stream's own runs."""

    def __init__(self, name: str, runs: Runs, device: torch.device) -> None:
        self.name, self.example, self.options = name, runs.to(device), dict[str, Any]()
        self.window = range(runs.y.shape[1])
        self._scored = torch.ones(runs.y.shape[:2], dtype=torch.bool)
        self.shares = Shares(UNDIVIDED, self._scored, self.window)
        self._kept: dict[Part, tuple[Runs, Spans]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": {}}

    def scored(self, window: range, by_truth: bool) -> "Logged":
        """The source for a loss that scores those samples of `window` that have truth, or a measurement."""
        source, runs = copy.copy(self), self.example
        needed = runs.truth if by_truth and runs.truth is not None else runs.y
        known = (~needed.isnan()).any(dim=-1).cpu().expand(len(runs), -1)
        source.window, source._scored = window, torch.zeros_like(known)
        source._scored[:, window.start : window.stop] = known[:, window.start : window.stop]
        return source.divided(self.shares.division)

    def divided(self, division: Division) -> "Logged":
        source = copy.copy(self)
        source.shares = Shares(division, self._scored, self.window)
        return source

    def describe(self, test: Part) -> str:
        held_out = "last fifth" if self.shares.in_time else f"{test.size} runs"
        return f"the held-out {held_out} of {in_words(self.name)}"

    def part(self, stream: str, count: int, draw: int = 0) -> Part:
        """All that the log has for this stream, whatever is asked for."""
        return Part(stream, len(self.shares.runs(stream)))

    def numbers(self, part: Part) -> Tensor:
        """Of the part's runs, in the whole log."""
        return self.shares.runs(part.stream)[part.first : part.first + part.size]

    def samples(self, part: Part) -> int:
        return int(lengths_of(self.example)[self.numbers(part)].sum())

    def spans(self, part: Part) -> Spans:
        return self.shares.spans(part.stream, self.numbers(part))

    def runs(self, part: Part, keep: bool = False) -> Runs:
        numbers = self.numbers(part)
        first, last = int(numbers[0]), int(numbers[-1])
        return self.example[slice(first, last + 1) if last - first + 1 == len(numbers) else numbers]

    def to_score(self, part: Part, keep: bool) -> tuple[Runs, Spans]:
        """The runs up to the last sample that counts, and the spans that count."""
        found = self._kept.get(part) or _up_to_the_last_span(self.runs(part), self.spans(part))
        if keep and sum(_bytes(runs) for runs, _ in (found, *self._kept.values())) < KEPT_BYTES:
            self._kept[part] = found
        return found

    def values_for(self, part: Part) -> AbstractContextManager[None]:
        """In this context, a filter's values for each logged run, such as x0, are those of the part."""
        return only_runs(self.numbers(part), len(self.example))

    def defining_runs(self) -> Runs:
        return self.example


Source = Simulated | Logged


def source_of(
    system: System,
    scenario: str | Runs | None,
    options: Mapping[str, Any] | None,
    seed: int,
    device: torch.device,
) -> Source:
    """From a scenario's name, or from runs that are given."""
    name = DATA
    if not isinstance(options, Mapping | None):
        raise InputError(f'The options are {options!r}; expected a dict, as in {{"noise": 0.02}}.')
    if scenario is None or isinstance(scenario, str):
        if not system.scenarios:
            raise InputError(f"{system.name} has no scenario. Give it one, or pass logged runs as the data.")
        name = scenario or next(iter(system.scenarios))
        if name not in system.scenarios:
            raise unknown_name("scenario", name, system.scenarios)
        chosen = system.scenarios[name]
        if not isinstance(chosen, Runs):
            check_options(f"scenario {name}", options or {}, system.scenario_options(name))
            return Simulated(system, name, dict(options or {}), seed, device)
        scenario = chosen
    if options:
        raise InputError(f"Logged runs have no options, so {', '.join(options)} cannot be set.")
    return Logged(name, scenario, device)


def scenario_or_data(scenario: str | None, data: Runs | Sequence[Runs] | None) -> str | Runs | None:
    if data is None:
        return scenario
    if scenario is not None:
        raise InputError("Give a scenario or data, not both.")
    return joined(data)


def joined(data: Runs | Sequence[Runs]) -> Runs:
    """A list of `Runs` as one."""
    listed = isinstance(data, list | tuple) and len(data) > 0
    blocks: Any = data if listed else [data]
    for block in blocks:
        if not isinstance(block, Runs):
            raise InputError(
                f"The data {'holds' if listed else 'is'} a {type(block).__name__}; expected "
                "difffilter.Runs(y=...), or a list of them."
            )
    return concatenate(blocks)
