"""The built-in systems, one paper a package."""

import dataclasses
import inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

from difffilter.errors import unknown_name

if TYPE_CHECKING:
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


def default_options(name: str) -> dict[str, Any]:
    return {key: option.default for key, option in inspect.signature(_builder(name)).parameters.items()}


def _builder(name: str) -> Any:
    if name not in _PACKAGES:
        raise unknown_name("system", name, _PACKAGES)
    return import_module(f"{__name__}.{_PACKAGES[name]}.model").build
