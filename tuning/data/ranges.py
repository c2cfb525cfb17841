"""An option of a scenario that is drawn from a range, so that the runs cover all of it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from difffilter import InputError, Runs
from difffilter._lab import concatenate

LOG_RANGE = 100  # a positive range at least this wide is spaced by ratios
DRAWS = 16  # of each option in a block of runs; every draw is one more call of the simulator


def is_wide(low: float, high: float) -> bool:
    return min(low, high) > 0 and max(low / high, high / low) >= LOG_RANGE * (1 - 1e-9)


@dataclass(frozen=True)
class Range:
    """The values from which an option of a scenario is drawn, as in `options={"noise": Range(0.005, 0.05)}`.

    Draws are uniform, or with `log` uniform in the logarithm. By default a positive range that is at least a
    hundredfold is logarithmic.
    """

    low: float
    high: float
    log: bool | None = None

    def __post_init__(self) -> None:
        low, high = self.low, self.high
        if not (isinstance(low, Real) and isinstance(high, Real) and -math.inf < low < high < math.inf):
            raise InputError(
                f"Cannot draw from {low!r} to {high!r}; expected finite numbers, the lower first."
            )
        if self.log and low <= 0:
            raise InputError(f"Cannot draw from {low} to {high}; a logarithmic range lies above zero.")
        object.__setattr__(self, "log", is_wide(low, high) if self.log is None else bool(self.log))

    def __str__(self) -> str:
        return f"{self.low}:{self.high}:{'log' if self.log else 'lin'}"


def with_ranges(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with "LOW:HIGH" read as a `Range` where the scenario's default is a number."""
    return {
        name: _parsed(name, value)
        if isinstance(value, str) and ":" in value and isinstance(defaults.get(name), Real)
        else value
        for name, value in options.items()
    }


def _parsed(name: str, text: str) -> Range:
    parts = [part.strip() for part in text.split(":")]
    log = parts.pop() == "log" if parts[-1] in ("log", "lin") else None
    try:
        low, high = (int(part) if part.lstrip("+-").isdecimal() else float(part) for part in parts)
    except ValueError:
        raise InputError(
            f"Cannot draw {name} from {text!r}; expected LOW:HIGH, perhaps with :log or :lin."
        ) from None
    return Range(low, high, log)


@dataclass(frozen=True)
class Ranged:
    """A simulator with some options drawn. Any 16 consecutive runs of a block cover each range evenly."""

    simulator: Callable[..., Runs]
    options: Mapping[str, Any]
    defaults: Mapping[str, Any]

    def __call__(self, runs: int, rng: np.random.Generator) -> Runs:
        drawn = {name: self._values(name, rng) for name in self.options}
        blocks = [
            self.simulator(runs // DRAWS, rng, **{name: values[draw] for name, values in drawn.items()})
            for draw in range(DRAWS)
        ]
        if not all(isinstance(block, Runs) and len(block) == runs // DRAWS for block in blocks):
            raise InputError("A scenario must return difffilter.Runs with as many runs as asked for.")
        return concatenate(blocks)[np.arange(runs).reshape(DRAWS, -1).T.ravel().tolist()]

    def _values(self, name: str, rng: np.random.Generator) -> list[Any]:
        """One from each equal part of the range, in random order: a Latin hypercube over the options."""
        given = self.options[name]
        if not isinstance(given, Range):
            return [given] * DRAWS
        whole = all(isinstance(number, Integral) for number in (self.defaults[name], given.low, given.high))
        low, high = given.low, given.high + whole
        places = (rng.permutation(DRAWS) + rng.random(DRAWS)) / DRAWS
        values = low * (high / low) ** places if given.log else low + (high - low) * places
        return [math.floor(value) if whole else value for value in values.tolist()]
