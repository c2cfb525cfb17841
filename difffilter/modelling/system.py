"""A system: filters, the scenarios that exercise them, and how they are scored."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from difffilter._checks import as_tensor, has_values
from difffilter.errors import InputError, unknown_name
from difffilter.filters.base import Filter
from difffilter.modelling.drawing import Stream
from difffilter.modelling.runs import Runs
from difffilter.parameters import tunables

if TYPE_CHECKING:
    from difffilter.modelling.adapter import Adapter


@dataclass(frozen=True)
class Quantity:
    """Something to report: the error in `states`, pooled over them, and times `scale` to be in `unit`.

    The system's score is the sum over its quantities of `weight` times that error.
    """

    name: str
    states: tuple[int, ...]
    unit: str = ""
    scale: float = 1.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        states = self.states
        if not isinstance(states, Sequence) or not states or any(state % 1 or state < 0 for state in states):
            raise InputError(f"The states of {self.name} are {states!r}; expected indexes, like (0, 1).")


class Origin(NamedTuple):
    """Where a filter came from, so that a saved file can build it again."""

    system: str
    options: dict[str, Any]
    filter: str


Scenario = Callable[..., Runs]  # (runs, rng: numpy.random.Generator, **its options)


@dataclass(frozen=True, kw_only=True)
class System:
    """The first of `filters` is the default, and so is the first of `scenarios`.

    A filter is given as a function that builds it. A scenario is a function `(runs, rng, **options)` that
    returns that many `Runs`, drawn with the NumPy generator `rng`, or else the `Runs` of a log.
    """

    name: str = "model"
    description: str = ""
    filters: Mapping[str, Callable[[], Filter]]
    scenarios: Mapping[str, Scenario | Runs] = field(default_factory=dict)
    quantities: Sequence[Quantity] = ()  # by default, each state that has truth
    metric: str = "rmse"  # or "mae"; pooled over runs and samples
    score_from: int = 0  # the first sample that is scored
    rate: float | None = None  # samples a second
    tuning_runs: int = 256  # realizations enough to tune on
    sweep_scenario: str | None = None  # the default for sweeps, where it is not the first
    options: Mapping[str, Any] = field(default_factory=dict)  # the plant's constants, where not the defaults
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # fields that differ for a filter
    adapter: "type[Adapter] | None" = None  # what the system knows about its recordings

    def __post_init__(self) -> None:
        if not _named(self.filters, lambda build: callable(build) and not isinstance(build, Filter)):
            raise InputError('filters must name functions that build a filter, as in {"ekf": make_filter}.')
        if self.scenarios != {} and not _named(self.scenarios, lambda s: callable(s) or isinstance(s, Runs)):
            raise InputError('scenarios must name simulators or logged Runs, as in {"flight": simulate}.')
        if self.adapter is not None and not isinstance(self.adapter, type):
            raise InputError("adapter must be a subclass of difffilter.Adapter: the class, not an instance.")
        if self.metric not in ("rmse", "mae"):
            raise unknown_name("metric", self.metric, ("rmse", "mae"))
        names = [quantity.name for quantity in self.quantities]
        if len(set(names) - {"loss", "score"}) < len(names):
            raise InputError(f"The quantities are named {names}; expected each once, and no loss or score.")

    def quantities_of(self, runs: Runs) -> list[Quantity]:
        """`quantities`, or if there are none, x1, x2, ... for the states whose truth `runs` holds."""
        if self.quantities or runs.truth is None:
            return list(self.quantities)
        known = [True] * runs.truth.shape[-1]
        if has_values(runs.truth):
            known = (~runs.truth.isnan()).flatten(0, 1).any(dim=0).tolist()
        return [Quantity(f"x{state + 1}", (state,)) for state, has_truth in enumerate(known) if has_truth]

    def for_filter(self, name: str | None) -> "System":
        """The system as this filter sees it: other states or inputs need other scenarios or another score."""
        return dataclasses.replace(self, **self.variants.get(_chosen("filter", name, self.filters), {}))

    def filter(self, name: str | None = None, **values: Any) -> Filter:
        """A new filter with the baseline values, but for the tunables or entries named in `values`."""
        name = _chosen("filter", name, self.filters)
        flt = self.filters[name]()
        if not isinstance(flt, Filter):
            raise InputError(f"The function for {name} returns a {type(flt).__name__}; expected a filter.")
        flt.origin = Origin(self.name, dict(self.options), name)
        assign(flt, values)
        return flt

    def scenario_options(self, scenario: str | None = None) -> dict[str, Any]:
        """The options that a scenario takes, with their defaults."""
        draw = self.scenarios[_chosen("scenario", scenario, self.scenarios)]
        options = [] if isinstance(draw, Runs) else list(inspect.signature(draw).parameters.values())[2:]
        return {option.name: option.default for option in options if option.default is not option.empty}

    def simulate(
        self,
        scenario: str | None = None,
        runs: int = 1,
        *,
        seed: int = 0,
        stream: str = "",
        first: int = 0,
        device: str | torch.device = "cpu",
        draw_on_device: bool = False,
        **options: Any,
    ) -> Runs:
        """Realizations number `first` to `first + runs - 1`. Streams of different names are independent.

        Noise is drawn on the CPU, so that a seed gives the same runs on every device. With
        `draw_on_device` it is drawn on `device`, and a seed gives other runs, which depend on the device.
        """
        name = _chosen("scenario", scenario, self.scenarios)
        check_options(f"scenario {name}", options, self.scenario_options(name))
        for argument, value in {"runs": runs, "seed": seed, "first": first}.items():
            if not hasattr(value, "__index__"):
                raise InputError(f"{argument} is {value!r}; expected an integer.")
        if runs < 1 or first < 0 or seed < 0:
            raise InputError("Expected at least one run, and a seed and a first run of 0 or more.")
        draw = self.scenarios[name]
        if isinstance(draw, Runs):
            if first + runs > len(draw):
                raise InputError(
                    f"Scenario {name} is a log of {len(draw)} runs; {first + runs} were asked for."
                )
            return draw[first : first + runs].to(device)
        check_call(f"Scenario {name}", draw, "runs", "rng", **options)
        place = torch.device(device) if draw_on_device else None
        return Stream(name, draw, options, seed, stream, place).runs(first, runs).to(device)


def check_call(what: str, function: Callable[..., Any], *arguments: str, **options: Any) -> None:
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError as error:
        call = ", ".join([*arguments, *(f"{name}=..." for name in options)])
        raise InputError(f"{what} is called with ({call}), and cannot be: {error}.") from None


def check_options(owner: str, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Each must be known. Where the default is a number, or a list of them, it must be so too."""
    for name, value in options.items():
        if name not in defaults:
            raise unknown_name(f"option of {owner}", name, defaults or ["(it has none)"])
        if isinstance(defaults[name], str) or (axes := _numeric_axes(defaults[name])) is None:
            continue
        found = _numeric_axes(value)
        if found is None or found < axes:
            expected = "a list of finite numbers" if axes else "a finite number"
            raise InputError(f"The option {name} of {owner} is {value!r}; expected {expected}.")


def _numeric_axes(value: Any) -> int | None:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return None
    return array.ndim if np.isfinite(array).all() else None


def _named(items: Any, fits: Callable[[Any], bool]) -> bool:
    return isinstance(items, Mapping) and bool(items) and all(map(fits, items.values()))


def _chosen(kind: str, name: str | None, known: Mapping[str, Any]) -> str:
    if name is None and known:
        return next(iter(known))
    if name is None or name not in known:
        raise unknown_name(kind, name, known)
    return name


def assign(flt: Filter, values: Mapping[str, Any]) -> None:
    """Set tunables by name, or single entries by label, in natural units. Leading axes make a batch."""
    parameters = tunables(flt)
    entries = {label: (p, i) for name, p in parameters.items() for i, label in enumerate(p.labels(name))}
    for name, value in values.items():
        tensor = as_tensor(value, name)
        whole = parameters.get(name)
        if whole is not None and (name not in entries or tensor.shape == whole.shape):
            whole.set(tensor)
        elif name in entries:
            parameter, index = entries[name]
            current = parameter.entries().detach()
            chosen = torch.arange(current.shape[-1], device=current.device) == index
            parameter.set_entries(torch.where(chosen, tensor.to(current)[..., None], current))
        else:
            raise unknown_name("tunable", name, {**parameters, **entries})
