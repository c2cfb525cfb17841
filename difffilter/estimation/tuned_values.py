"""Which values a filter runs with, and at what rate they hold.

Most values are per step. They are converted to the recording's rate where a rule is known, and otherwise the
recording is resampled to theirs. Where that would invent measurements, it is refused.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from difffilter import storage, systems
from difffilter.errors import InputError, unknown_name
from difffilter.estimation.preparation import Source
from difffilter.filters.base import Filter
from difffilter.modelling.system import System
from difffilter.parameters import tunables
from difffilter.systems.grid_frequency.model import NOMINAL

SHIPPED = Path(systems.__file__).parent / "grid_frequency" / "field_values"
_CONVERTIBLE = {("grid-frequency", "tracker"), ("microgrid", "kf"), ("microgrid", "luenberger")}


@dataclass(frozen=True, eq=False)
class TunedValues:
    system: System  # as it was when the values were tuned
    name: str
    filter: Filter
    origin: str  # for the user
    baseline: bool = False

    def rate_for(self, source: Source) -> float:
        tuned, own = self.system.rate, source.recording.rate
        built_for_any_rate = self.baseline and self.system.name == "flicker"
        if tuned is None or built_for_any_rate or (self.system.name, self.name) in _CONVERTIBLE:
            return source.natural_rate()
        if self.system.name == "grid-frequency" and source.nominal:
            # These values hold at any frequency, if a cycle has as many samples.
            return tuned * source.nominal / self._nominal()
        if own < 0.99 * tuned and not source.nominal:
            remedy = "Build the model for that rate."
            if self.system.name in systems.names():
                command = f"difffilter tune {self.system.name} --plant rate={own:.6g}"
                remedy = f"Tune for that rate with `{command}`, and give the result with --params."
            raise InputError(
                f"The {self.origin} are for {tuned:g} samples a second, and the recording has only "
                f"{own:.6g}. {remedy}"
            )
        return tuned

    def filter_for(self, system: System, notes: list[str]) -> Filter:
        """The filter of `system`, which is at the rate that `rate_for` asked for, with these values."""
        note = f"Filter: {self.name}, with the {self.origin}"
        if system.name not in systems.names():
            notes.append(f"{note}.")
            return self.filter
        flt = system.filter(self.name)
        steps = (self.system.rate or 1) / (system.rate or 1)  # tuned steps in one new step
        tuned_at = f"{self.system.rate:g} samples a second"
        converted = abs(steps - 1) > 1e-9
        if system.name == "grid-frequency":
            steps *= system.options["nominal"] / self._nominal()
            tuned_at += f" of {self._nominal():g} Hz"
            converted |= system.options["nominal"] != self._nominal()
        if not (self.baseline and system.name == "flicker"):
            for name, parameter in tunables(self.filter).items():
                tunables(flt)[name].set(_converted(name, parameter().detach(), steps))
        notes.append(f"{note}, converted from {tuned_at}." if converted else f"{note}.")
        return flt

    def _nominal(self) -> float:
        return self.system.options.get("nominal", NOMINAL)


def _converted(name: str, value: Tensor, steps: float) -> Tensor:
    """A value for a step `steps` times as long. The other values of convertible filters are not per step."""
    if name == "Q":
        return value * steps
    if name == "transition":
        stay = value.diagonal()
        leave = (value - stay.diag()) / (1 - stay[:, None])
        stay = (stay**steps).clamp(min=1e-6)
        return leave * (1 - stay[:, None]) + stay.diag()
    return value


def tuned_values(system: System, name: str | None, params: str | os.PathLike[str] | None) -> TunedValues:
    """Those in `params`; without it, the field values for grid-frequency and the baseline for the rest."""
    if not isinstance(name, str | None):
        raise InputError("Expected the filter's name. For tuned values, save them and give `params`.")
    if name is not None and name not in system.filters:
        raise unknown_name("filter", name, system.filters)
    if params is not None:
        return _from_file(system, name, Path(params), f"values in {os.fspath(params)}")
    if system.name == "grid-frequency":
        return _from_file(system, name, SHIPPED / f"{name or 'tracker'}.json", "field values")
    name = name or next(iter(system.filters))
    return TunedValues(system, name, system.filter(name), "baseline values", baseline=True)


def _from_file(system: System, name: str | None, path: Path, origin: str) -> TunedValues:
    stated_system, options, stated_filter = storage.saved_origin(path)
    if stated_system != system.name and (stated_system is not None or system.name in systems.names()):
        raise InputError(
            f"{path} holds values for {stated_system or 'your own filter'}, not {system.name}. Name the "
            "model as it was named for tuning."
        )
    if name is not None and stated_filter not in (name, None):
        raise InputError(
            f"{path} holds values for the filter {stated_filter}, not {name}. Leave out --filter."
        )
    name = str(stated_filter or name or next(iter(system.filters)))
    if system.name in systems.names():
        flt = storage.load(path)
        system = systems.get(system.name, **options)
    else:
        flt = storage.load(path, into=system.filter(name))
    if any(parameter.raw.ndim > 1 for parameter in tunables(flt).values()):
        raise InputError(f"{path} holds a batch of values; expected one value for each tunable.")
    return TunedValues(system, name, flt.to(torch.float64), origin)
