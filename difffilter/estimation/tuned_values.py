"""Which filter runs on a recording, and with which values."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

from difffilter import storage, systems
from difffilter.errors import InputError, unknown_name
from difffilter.estimation.preparation import adapter_class
from difffilter.filters.base import Filter
from difffilter.modelling.system import System
from difffilter.parameters import tunables
from difffilter.recordings.options import option


@dataclass(frozen=True, eq=False)
class TunedValues:
    system: System | None  # as it was when the values were tuned; None for the baseline
    name: str
    filter: Filter
    origin: str  # for the user


def tuned_values(system: System, name: str | None, params: str | os.PathLike[str] | None) -> TunedValues:
    """Those in `params`; without it, the system's field values if it has any, and else the baseline."""
    if not isinstance(name, str | None):
        raise InputError("Expected the filter's name. For tuned values, save them and give `params`.")
    if name is not None and name not in system.filters:
        raise unknown_name("filter", name, system.filters)
    if params is not None:
        return _from_file(system, name, Path(params), f"values in {os.fspath(params)}")
    field_values = adapter_class(system, name).field_values
    name = name or next(each for each in (*field_values, *system.filters) if each in system.filters)
    if name in field_values:
        return _from_file(system, name, Path(field_values[name]), "field values")
    return TunedValues(None, name, system.filter(name), "baseline values")


def _from_file(system: System, name: str | None, path: Path, origin: str) -> TunedValues:
    stated_system, _, stated_filter = storage.saved_origin(path)
    # A file that names no system is for a filter of the user's own, so not for one from the registry.
    if stated_system != system.name and (stated_system is not None or system.name in systems.names()):
        raise InputError(
            f"{path} holds values for {stated_system or 'your own filter'}, not {system.name}. Name the "
            "model as it was named for tuning."
        )
    if name is not None and stated_filter not in (name, None):
        raise InputError(
            f"{path} holds values for the filter {stated_filter}, not {name}. Leave out {option('filter')}."
        )
    name = str(stated_filter or name or next(iter(system.filters)))
    system = storage.saved_system(path) or system
    flt = storage.load(path, into=system.filter(name))
    if any(parameter.raw.ndim > 1 for parameter in tunables(flt).values()):
        raise InputError(f"{path} holds a batch of values; expected one value for each tunable.")
    return TunedValues(system, name, flt.to(torch.float64), origin)
