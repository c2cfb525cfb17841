"""The built-in systems, one paper a package."""

import dataclasses
import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from difffilter.errors import InputError, unknown_name

if TYPE_CHECKING:
    from difffilter.modelling.adapter import Adapter
    from difffilter.modelling.system import System

__all__ = ["get", "names"]

_PACKAGES = {
    "grid-frequency": "grid_frequency",
    "microgrid": "microgrid",
    "flicker": "flicker",
    "ship-dc": "ship_dc",
}
_LARGEST = 1e30


def names() -> list[str]:
    return list(_PACKAGES)


def get(name: str, **options: Any) -> "System":
    """A built-in system. `options` replace its plant's constants, and are numbers or lists of numbers."""
    from difffilter.modelling.system import check_options

    check_options(name, options, default_options(name))
    for key, value in options.items():
        _check_size(name, key, value)
    return dataclasses.replace(_builder(name)(**options), options=options)


def _check_size(system: str, option: str, value: Any) -> None:
    """No plant has such a constant, and the products of a few would overflow."""
    for number in np.ravel(value).tolist():
        if isinstance(number, int | float) and number and not 1 / _LARGEST <= abs(number) <= _LARGEST:
            raise InputError(
                f"The option {option} of {system} is {number:g}, which is too large or too small; expected "
                f"a size from {1 / _LARGEST:g} to {_LARGEST:g}."
            )


def find(name: str | None, options: Mapping[str, Any] | None = None) -> "System | None":
    """As `get`, but None for a name that is not in the registry."""
    if name is None or name not in _PACKAGES:
        return None
    return get(name, **(options or {}))


def adapter_of(system: "System", filter: str | None, name: str | None = None) -> "type[Adapter] | None":
    """The adapter of a system that was asked for as `name`, by default its own name.

    A built-in adapter builds its system again by name, so it serves that name alone: a user's changed copy
    of a built-in system does not inherit it.
    """
    adapter = system.for_filter(filter).adapter
    if adapter is not None and not adapter.__module__.startswith(__name__):
        return adapter
    registered = find(name or system.name)
    if registered is None:
        return None
    check_name(system)
    return registered.for_filter(filter).adapter


def check_name(system: "System") -> None:
    """Building a system again by its name would drop any filters of the user's own."""
    if system.name not in _PACKAGES:
        return
    for build in system.filters.values():
        function = getattr(build, "func", build)  # of a partial
        if not getattr(function, "__module__", "").startswith("difffilter."):
            raise InputError(
                f"Your system has filters of its own, but the name of the built-in {system.name}. Rename it."
            )


def default_options(name: str) -> dict[str, Any]:
    return {key: option.default for key, option in inspect.signature(_builder(name)).parameters.items()}


def _builder(name: str) -> Any:
    if name not in _PACKAGES:
        raise unknown_name("system", name, _PACKAGES)
    return import_module(f"{__name__}.{_PACKAGES[name]}.model").build
