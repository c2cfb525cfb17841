"""The built-in systems, one paper a package."""

import dataclasses
import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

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


def names() -> list[str]:
    return list(_PACKAGES)


def get(name: str, **options: Any) -> "System":
    """A built-in system. `options` replace its plant's constants, and are numbers or lists of numbers."""
    from difffilter.modelling.system import check_options

    check_options(name, options, default_options(name))
    return dataclasses.replace(_builder(name)(**options), options=options)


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
