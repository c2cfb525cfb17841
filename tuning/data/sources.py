"""Where runs come from: a scenario that simulates any number, or a log that is divided."""

import copy
import dataclasses
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Real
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
    option,
    unknown_name,
)
from tuning.data.division import UNDIVIDED, Division, Shares
from tuning.data.hardware import Hardware
from tuning.data.ranges import Range, Ranged, with_ranges
from tuning.data.spans import Spans

TRAIN, VALIDATION, TEST = "train", "validation", "test"
KEPT_BYTES = 400 * 2**20  # of runs that are used again and again; a device keeps a quarter of its memory
DRAWN_SAMPLES = 8_000_000  # on the host at once, on their way to a device
DATA = "the data"  # stands where the name of a scenario would


def in_words(name: str) -> str:
    """The name of a source, as a sentence has it."""
    return name if name == DATA else f"the scenario `{name}`"


class Part(NamedTuple):
    """Runs number `first` to `first + size - 1` of a stream."""

    stream: str
    size: int
    first: int = 0

    def chunks(self, runs: int) -> list["Part"]:
        """Of about this many runs, in whole blocks."""
        size, stop = max(runs // BLOCK, 1) * BLOCK, self.first + self.size
        return [Part(self.stream, min(size, stop - first), first) for first in range(self.first, stop, size)]


def _up_to_the_last_span(runs: Runs, spans: Spans) -> tuple[Runs, Spans]:
    stops = spans.ends[:, -1, 1].clamp(min=1)
    runs = first_samples(runs, int(stops) if len(stops) == 1 else stops)
    return runs, spans.within(torch.tensor([runs.y.shape[1]]))


def _fits(kept: Iterable[Runs], hardware: Hardware) -> bool:
    size = sum(series.nbytes for runs in kept for series in vars(runs).values() if series is not None)
    return size < (hardware.memory // 4 if hardware.memory else KEPT_BYTES)


class Simulated:
    def __init__(
        self, system: System, name: str, options: Mapping[str, Any], seed: int, hardware: Hardware
    ) -> None:
        self.system, self.name, self.options, self.seed, self.hardware = system, name, options, seed, hardware
        self.has_ranges = any(isinstance(value, Range) for value in options.values())
        self._kept: dict[Part, Runs] = {}
        self.example = self._drawn(Part(TEST, BLOCK))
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
        if keep and _fits([runs, *self._kept.values()], self.hardware):
            self._kept[part] = runs
        return runs

    def defining_runs(self) -> Runs:
        """The first runs, without the last digits, in which machines differ."""
        return self.hardware.beside_the_filter(self.runs(Part(TEST, BLOCK)).to(torch.float32))

    def _simulate(self, part: Part) -> Runs:
        """In pieces if the host draws for a device, whose chunk may be more than the host can hold."""
        if self.hardware.draws or not self.hardware.memory:
            return self._drawn(part)
        return concatenate([self._drawn(piece) for piece in part.chunks(DRAWN_SAMPLES // self._steps)])

    def _drawn(self, part: Part) -> Runs:
        system, options, hardware = self.system, self.options, self.hardware
        if self.has_ranges:
            simulator: Any = system.scenarios[self.name]
            ranged = Ranged(simulator, options, system.scenario_options(self.name))
            system, options = dataclasses.replace(system, scenarios={self.name: ranged}), {}
        where: dict[str, Any] = {"seed": self.seed, "stream": part.stream, "first": part.first}
        if hardware.draws:
            where |= {"device": hardware.device, "draw_on_device": True}
        return hardware.placed(system.simulate(self.name, part.size, **where, **options))


class Logged:
    """Runs that are given. A part counts within its stream's own runs."""

    has_ranges = False

    def __init__(self, name: str, runs: Runs, hardware: Hardware) -> None:
        self.name, self.example, self.options = name, hardware.placed(runs), dict[str, Any]()
        self.hardware = hardware
        self.window = range(runs.y.shape[1])
        self._scored = torch.ones(runs.y.shape[:2], dtype=torch.bool)
        self.shares = Shares(UNDIVIDED, self._scored, self.window)
        self._kept: dict[tuple[Division, Part], tuple[Runs, Spans]] = {}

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
        source.shares, source._kept = Shares(division, self._scored, self.window), self._kept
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
        key = self.shares.division, part
        for other in [other for other in self._kept if other[0] != key[0]]:  # folds take turns in one store
            del self._kept[other]
        found = self._kept.get(key) or _up_to_the_last_span(self.runs(part), self.spans(part))
        if keep and _fits((runs for runs, _ in (found, *self._kept.values())), self.hardware):
            self._kept[key] = found
        return found

    def values_for(self, part: Part) -> AbstractContextManager[None]:
        """In this context, a filter's values for each logged run, such as x0, are those of the part."""
        return only_runs(self.numbers(part), len(self.example))

    def defining_runs(self) -> Runs:
        return self.hardware.beside_the_filter(self.example)


Source = Simulated | Logged


def source_of(
    system: System,
    scenario: str | Runs | None,
    options: Mapping[str, Any] | None,
    seed: int,
    hardware: Hardware,
) -> Source:
    """From a scenario's name, or from runs that are given."""
    name, options = DATA, _checked(options)
    if scenario is None or isinstance(scenario, str):
        name = one_scenario(system, scenario)
        chosen = system.scenarios[name]
        if not isinstance(chosen, Runs):
            return _simulated(system, name, options, seed, hardware)
        scenario = chosen
    if options:
        raise InputError(f"Logged runs have no options, so {', '.join(options)} cannot be set.")
    return Logged(name, scenario, hardware)


def sources_of(
    system: System,
    scenarios: str | Runs | None,
    options: Mapping[str, Any] | None,
    seed: int,
    hardware: Hardware,
) -> list[Source]:
    """As `source_of`, for one or several. An option applies to each of the scenarios that has it."""
    if not isinstance(scenarios, str) or len(names := _names(system, scenarios)) == 1:
        return [source_of(system, scenarios, options, seed, hardware)]
    if logs := [name for name in names if isinstance(system.scenarios[name], Runs)]:
        raise InputError(
            f"The scenario `{logs[0]}` is a log, and only simulated ones are combined. To tune on several "
            "logs, give them all as the data."
        )
    options, offered = _checked(options), {name: system.scenario_options(name) for name in names}
    known = dict.fromkeys(key for own in offered.values() for key in own)
    for key in options.keys() - known:
        raise unknown_name("option of these scenarios", key, known or ["(they have none)"])
    hardware = hardware.shared_by(len(names))
    return [
        _simulated(system, name, {key: options[key] for key in options if key in own}, seed, hardware)
        for name, own in offered.items()
    ]


def one_scenario(system: System, text: str | None) -> str:
    name, *others = _names(system, text)
    if others:
        raise InputError("Only tuning combines several scenarios. Measure each of them on its own.")
    return name


def _checked(options: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(options, Mapping | None):
        raise InputError(f'The options are {options!r}; expected a dict, as in {{"noise": 0.02}}.')
    return options or {}


def _names(system: System, text: str | None) -> list[str]:
    if not system.scenarios:
        raise InputError(f"{system.name} has no scenario. Give it one, or pass logged runs as the data.")
    text = text or next(iter(system.scenarios))
    names = [text] if text in system.scenarios else [name.strip() for name in text.split(",")]
    for name in names:
        if name not in system.scenarios:
            raise unknown_name("scenario", name, system.scenarios)
    return list(dict.fromkeys(names))


def _simulated(
    system: System, name: str, options: Mapping[str, Any], seed: int, hardware: Hardware
) -> Simulated:
    defaults = system.scenario_options(name)
    options = with_ranges(options, defaults)
    check_options(
        f"scenario {name}", {k: v.low if isinstance(v, Range) else v for k, v in options.items()}, defaults
    )
    try:
        return Simulated(system, name, options, seed, hardware)
    except (TypeError, ValueError, RuntimeError) as error:
        for key, value in options.items():
            if isinstance(defaults[key], Real) and isinstance(value, list | tuple) and len(value) == 2:
                low, high = value
                spelling = option("option", f"{key}={low}:{high}", python=f"tuning.Range({low}, {high})")
                raise InputError(
                    f"The scenario `{name}` fails with two values of {key}. To draw it from a range, write "
                    f"{spelling}."
                ) from error
        raise


def scenario_or_data(
    scenario: str | Sequence[str] | None, data: Runs | Sequence[Runs] | None
) -> str | Runs | None:
    """Several names become one text, with commas."""
    if data is not None and scenario is not None:
        raise InputError("Give a scenario or data, not both.")
    if data is not None or isinstance(scenario, Runs):
        return joined(scenario if data is None else data)
    if isinstance(scenario, list | tuple) and scenario and all(isinstance(name, str) for name in scenario):
        return ",".join(scenario)
    if not isinstance(scenario, str | None):
        raise InputError(f"The scenario is {scenario!r}; expected a name, or a list of names.")
    return scenario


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
