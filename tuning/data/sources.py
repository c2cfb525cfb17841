"""Where runs come from: a scenario that simulates any number, or a log that is divided once."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from difffilter import InputError, Runs, System
from difffilter._lab import BLOCK, check_options, unknown_name

TRAIN, VALIDATION, TEST = "train", "validation", "test"
SHARES = {TRAIN: (0.0, 0.6), VALIDATION: (0.6, 0.8), TEST: (0.8, 1.0)}  # of a log
FEWEST_RUNS_TO_DIVIDE = 20  # a log with fewer is divided in time
STRETCHES = 10  # of a log's test samples; their spread gives the intervals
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


class Simulated:
    def __init__(
        self, system: System, name: str, options: Mapping[str, Any], seed: int, device: torch.device
    ) -> None:
        self.system, self.name, self.options, self.seed, self.device = system, name, options, seed, device
        self._kept: dict[Part, Runs] = {}
        self.example = self._simulate(Part(TEST, BLOCK))

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as a worker's, draws its own runs."""
        return {**vars(self), "_kept": {}, "example": None}

    def describe(self, test: Part) -> str:
        return f"{test.size} unseen runs of {in_words(self.name)}"

    def part(self, stream: str, count: int, draw: int = 0) -> Part:
        """Each `draw` holds other runs."""
        return Part(stream, count, draw * count)

    def spans(self, stream: str, window: range) -> list[range]:
        return [window]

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
    """If `divided`, 60 % trains, 20 % validates and 20 % tests: whole runs, or else the samples in order.

    When time is divided, the filter always starts at the first sample, and only the scored samples differ.
    """

    def __init__(self, name: str, runs: Runs, device: torch.device, divided: bool) -> None:
        self.name, self.example, self.options = name, runs.to(device), dict[str, Any]()
        self._shares = SHARES if divided else dict.fromkeys(SHARES, (0.0, 1.0))
        self.in_time = len(runs) < FEWEST_RUNS_TO_DIVIDE

    def describe(self, test: Part) -> str:
        held_out = "last fifth" if self.in_time else f"{test.size} runs"
        return f"the held-out {held_out} of {in_words(self.name)}"

    def part(self, stream: str, count: int, draw: int = 0) -> Part:
        """All that the log has for this stream, whatever is asked for."""
        share = (0, 1) if self.in_time else self._shares[stream]
        first, stop = (round(end * len(self.example)) for end in share)
        return Part(stream, stop - first, first)

    def spans(self, stream: str, window: range) -> list[range]:
        if not self.in_time:
            return [window]
        first, stop = (window.start + round(end * len(window)) for end in self._shares[stream])
        count = STRETCHES if stream == TEST else 1
        if stop - first < count:
            raise InputError(
                f"The log has {len(window)} samples to score; expected at least {5 * STRETCHES}, so that a "
                "part can be held out."
            )
        ends = [first + (stop - first) * number // count for number in range(count + 1)]
        return [range(start, end) for start, end in itertools.pairwise(ends)]

    def runs(self, part: Part, keep: bool = False) -> Runs:
        return self.example[part.first : part.first + part.size]

    def defining_runs(self) -> Runs:
        return self.example


Source = Simulated | Logged


def source_of(
    system: System,
    scenario: str | Runs | None,
    options: Mapping[str, Any] | None,
    seed: int,
    device: torch.device,
    divided: bool = False,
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
    if not isinstance(scenario, Runs):
        raise InputError(f"The data is a {type(scenario).__name__}; expected difffilter.Runs(y=...).")
    if options:
        raise InputError(f"Logged runs have no options, so {', '.join(options)} cannot be set.")
    return Logged(name, scenario, device, divided)


def scenario_or_data(scenario: str | None, data: Runs | None) -> str | Runs | None:
    if data is not None and scenario is not None:
        raise InputError("Give a scenario or data, not both.")
    if isinstance(data, str):
        raise InputError("The data is a str; expected difffilter.Runs(y=...).")
    return scenario if data is None else data
