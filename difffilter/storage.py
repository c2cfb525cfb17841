"""`params.json`: a filter's tuned values, in natural units. Loading one never runs code."""

import copy
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from difffilter import systems
from difffilter._checks import as_tensor, check_finite
from difffilter._files import write_text
from difffilter._version import __version__
from difffilter.errors import InputError
from difffilter.filters.base import Filter
from difffilter.modelling.system import Origin, System
from difffilter.parameters import tunables

FORMAT, VERSION = "difffilter-params", 1
_FIELDS: dict[str, Any] = {
    "version": int,
    "system": str | None,
    "options": dict,
    "filter": str | None,
    "values": dict,
    "weights": dict,
}


def save(flt: Filter, path: str | Path) -> None:
    """Write the filter's tunables, and the weights of any network in it."""
    _check_filter(flt)
    origin = getattr(flt, "origin", None)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "system": origin and origin.system,
        "options": origin.options if origin else {},
        "filter": origin and origin.filter,
        "values": {name: {"value": p().tolist(), "unit": p.unit} for name, p in tunables(flt).items()},
        "weights": {name: weight.tolist() for name, weight in _weights(flt).items()},
    }
    try:
        text = json.dumps(document, indent=2, allow_nan=False, default=lambda value: value.tolist())
    except ValueError:
        raise InputError(f"{path} was not written: the filter holds NaN or infinity.") from None
    write_text(path, text + "\n")


def load(path: str | Path, into: Filter | None = None) -> Filter:
    """The built-in filter that the file describes, or `into` with the file's values set in it."""
    if into is not None:
        _check_filter(into)
    document = _read(Path(path))
    with _faults_named(path):
        if into is None:
            system = systems.find(document["system"], document["options"])
            if system is None:
                raise InputError(
                    "it holds the values of your own filter. Build that filter and pass it in: "
                    "difffilter.load(path, into=my_filter)."
                )
            into = system.filter(document["filter"])
        _check_origin(into, document)
        _set_values(into, document)
    return into


def saved_system(path: str | Path) -> System | None:
    """The system that the file names, with its options, if the registry has it."""
    document = _read(Path(path))
    with _faults_named(path):
        return systems.find(document["system"], document["options"])


def saved_origin(path: str | Path) -> Origin:
    """The system, options and filter that the file names. The names are None for a filter of no system."""
    document = _read(Path(path))
    return Origin(*(document[key] for key in Origin._fields))


@contextmanager
def _faults_named(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except (KeyError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}). Tune or save it again."
        ) from None


def _check_filter(flt: object) -> None:
    if not isinstance(flt, nn.Module):
        raise InputError(
            f"Expected a filter, not a {type(flt).__name__}. Call the function that builds the filter, or "
            "pass the `.filter` of a tuning result."
        )


def _weights(flt: nn.Module) -> dict[str, nn.Parameter]:
    coordinates = {id(parameter.raw) for parameter in tunables(flt).values()}
    return {name: weight for name, weight in flt.named_parameters() if id(weight) not in coordinates}


def _read(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())  # detects UTF-8, -16 and -32, with or without a mark
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); expected a params.json from tuning.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{path} is not a params.json from tuning: it lacks "format": "{FORMAT}".')
    if isinstance(document.get("version"), int) and document["version"] != VERSION:
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and this release reads version "
            f"{VERSION}. Upgrade difffilter."
        )
    for key, kind in _FIELDS.items():
        if not isinstance(document.get(key, ...), kind):
            raise InputError(f'{path} is damaged: "{key}" is missing or of the wrong type. Save it again.')
    return document


def _check_origin(flt: Filter, document: dict[str, Any]) -> None:
    """Values are per step, so they mean something else at another sampling rate or in another system."""
    origin = getattr(flt, "origin", None)
    if origin is None or not {origin.system, document["system"]} <= set(systems.names()):
        return
    tuned = systems.get(document["system"], **document["options"])
    asked = systems.get(origin.system, **origin.options)
    if (tuned.name, tuned.rate) != (asked.name, asked.rate):
        raise InputError(
            f"its values are for {tuned.name} at {tuned.rate:g} samples a second, not {asked.name} at "
            f"{asked.rate:g}. Use them at their own rate, or tune for this system and rate."
        )


def _set_values(flt: Filter, document: dict[str, Any]) -> None:
    parameters, weights = tunables(flt), _weights(flt)
    for kind, own in (("values", parameters), ("weights", weights)):
        if document[kind].keys() != own.keys():
            raise InputError(f"it has the {kind} {sorted(document[kind])}; the filter has {sorted(own)}.")
    values = {name: as_tensor(entry["value"], name) for name, entry in document["values"].items()}
    arrays = {name: as_tensor(entry, name) for name, entry in document["weights"].items()}
    # Everything is tried first, so that a bad file leaves the filter as it was.
    for name, value in values.items():
        if not value.numel():
            raise InputError(f"{name} holds no number. Tune or save it again.")
        trial = copy.deepcopy(parameters[name])
        trial.name = name
        trial.set(value)
    for name, array in arrays.items():
        check_finite(name, array)
        if array.shape != weights[name].shape:
            raise InputError(f"{name} has shape {tuple(array.shape)}; expected {tuple(weights[name].shape)}.")
    for name, value in values.items():
        parameters[name].set(value)
    with torch.no_grad():
        for name, array in arrays.items():
            weights[name].copy_(array)
