"""What is needed to repeat a job: its command and the versions that ran it."""

import inspect
import platform
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any

from difffilter import __version__

command_line: ContextVar[str | None] = ContextVar("command_line", default=None)  # set by the commands


def provenance(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """From Python, the command is the call, in which an object appears as its type."""
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    texts = {name: _shown(arguments[name]) for name in defaults}
    shown = ", ".join(f"{name}={text}" for name, text in texts.items() if text != repr(defaults[name]))
    packages = {name: version(name) for name in ("torch", "numpy", "llvmlite", "optuna")}
    return {
        "command": command_line.get() or f"tuning.{function.__name__}({shown})",
        "versions": {"difffilter": __version__, "python": platform.python_version(), **packages},
    }


def _shown(value: Any) -> str:
    text = repr(value)
    if len(text) < 200 and "\n" not in text and " at 0x" not in text:
        return text
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
