"""Where the modules of earlier releases are now, so that their pickles load.

A pickle names each class and function by the module that held it. Loading imports that module, and so its
package first, whose `__init__` calls `install`. From then on an old name is answered from `MOVED`.

When you move something that a filter, a system or a result holds, add its old module here.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Each module of release 0.1.0, and the modules that now hold its contents. They are imported only on demand.
MOVED = {
    "difffilter.systems.system": ["difffilter.modelling.runs", "difffilter.modelling.system"],
    "difffilter.systems.gaussian_scenario": ["difffilter.modelling.gaussian_scenario"],
    "difffilter.systems.flicker": ["difffilter.systems.flicker.model"],
    "difffilter.systems.flicker_signals": ["difffilter.systems.flicker.scenarios"],
    "difffilter.systems.grid_field": ["difffilter.systems.grid_frequency.field_scenario"],
    "difffilter.systems.grid_frequency": ["difffilter.systems.grid_frequency.model"],
    "difffilter.systems.grid_tracker": ["difffilter.systems.grid_frequency.tracker"],
    "difffilter.systems.microgrid": ["difffilter.systems.microgrid.model"],
    "difffilter.systems.ship_dc": ["difffilter.systems.ship_dc.model"],
    "difffilter.systems.ship_plant": ["difffilter.systems.ship_dc.plant"],
    "tuning.bound": ["tuning.evidence.bound"],
    "tuning.evaluation": ["tuning.evidence.evaluation"],
    "tuning.intervals": ["tuning.objective.intervals"],
    "tuning.losses": ["tuning.objective.losses"],
    "tuning.outcome": ["tuning.reports.tuned", "tuning.evidence.tuned"],
    "tuning.session": ["tuning.jobs.tuning_job"],
    "tuning.swept": ["tuning.evidence.sweep_table", "tuning.reports.swept"],
    "tuning.trust": ["tuning.evidence.trust"],
}


def moved_names(old_module: str) -> Callable[[str], Any]:
    """A `__getattr__` that looks in the new homes. A module that became a package sets it itself."""

    def __getattr__(name: str) -> Any:
        if not name.startswith("__") and not _is_submodule(old_module, name):
            for home in MOVED[old_module]:
                module = import_module(home)
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {old_module!r} has no attribute {name!r}")

    return __getattr__


def _is_submodule(parent: str, name: str) -> bool:
    """`from package import submodule` asks `__getattr__` first. Importing a home then may be circular."""
    return hasattr(sys.modules[parent], "__path__") and find_spec(f"{parent}.{name}") is not None


class _OldModules:
    """An import hook that makes an empty module for an old name, with `moved_names` as its `__getattr__`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None  # the default, an empty module

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)


_HOOK = _OldModules()


def install() -> None:
    """The hook comes last, so it is asked only for a module that no file provides."""
    if _HOOK not in sys.meta_path:
        sys.meta_path.append(_HOOK)
