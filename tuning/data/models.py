"""Finding the system and the filter that the user means."""

import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from difffilter import Filter, InputError, System, systems
from difffilter._lab import check_call, unknown_name

MODULE_PREFIX = "difffilter_model_"  # of the modules made from users' files

SystemLike = System | str | Filter | Callable[..., System | Filter]


def find_system(system: SystemLike, **options: Any) -> System:
    """From a built-in name, "my_model.py:name", a filter, or a function that returns a system or a filter."""
    name = "model"
    if isinstance(system, str):
        if ":" not in system and not system.endswith(".py"):
            return systems.get(system, **options)
        system, name = find_object(system), system.rpartition(":")[2]
    found: Any = system
    if callable(system) and not isinstance(system, Filter):
        check_call(name, system, **options)
        found = system(**options)
    elif options:
        raise InputError(f"{name} takes no options. Make it a function of them that returns the system.")
    if isinstance(found, Filter):
        maker: Any = system
        name = f"own-{name}" if name in systems.names() else name  # those names mean the built-in models
        return System(name=name, filters={"filter": lambda: found if maker is found else maker(**options)})
    if not isinstance(found, System):
        raise InputError(
            f"{name} gives a {type(found).__name__}; expected a difffilter.System, a filter, or a function "
            "that returns one."
        )
    return found


def system_and_filter(system: SystemLike, choice: str | Filter | None) -> tuple[System, Filter, str]:
    """The system as this filter sees it, the filter, and the filter's name."""
    system = find_system(system)
    if not isinstance(choice, str | Filter | None):
        remedy = "Call it, and pass the filter." if callable(choice) else "Logged runs go in `data=`."
        if isinstance(getattr(choice, "filter", None), Filter):
            remedy = "Pass its `.filter`."
        raise InputError(f"The filter is a {type(choice).__name__}; expected a filter or its name. {remedy}")
    flt = choice if isinstance(choice, Filter) else system.filter(choice)
    origin = getattr(flt, "origin", None)
    if origin is not None and origin.filter in system.filters:
        return system.for_filter(origin.filter), flt, origin.filter
    return system, flt, type(flt).__name__


def find_object(reference: str) -> Any:
    """What "file.py:name" names. This runs the file."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"Cannot use {reference!r}; expected FILE.py:NAME, as in my_model.py:system.")
    module = _run_file(Path(file))
    if not hasattr(module, name):
        offered = [
            key
            for key, value in vars(module).items()
            if isinstance(value, System | Filter) or getattr(value, "__module__", "") == module.__name__
        ]
        raise unknown_name(f"name in {file}", name, offered)
    return getattr(module, name)


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    source, place = path.read_bytes(), path.resolve()
    name = MODULE_PREFIX + hashlib.sha256(bytes(place) + source).hexdigest()[:12]
    if name in sys.modules:
        return sys.modules[name]
    if str(place.parent) not in sys.path:
        sys.path.append(str(place.parent))  # so that it can import its neighbours
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(place)
    try:
        exec(compile(importlib.util.decode_source(source), place, "exec"), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise InputError(fault_in_model(error, str(place)) or f"{path} cannot be run: {error}") from error
    return module


def fault_in_model(error: BaseException, *files: str) -> str | None:
    """One line on an error that passed through a user's model file, or None if it did not."""
    loaded = {module.__file__ for name, module in sys.modules.items() if name.startswith(MODULE_PREFIX)}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in {*loaded, *files}]
    if not frames:
        return None
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: {kind}{error}"
