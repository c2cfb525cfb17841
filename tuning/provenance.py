"""What is needed to repeat a job: its command and the versions that ran it."""

import platform
from collections.abc import Mapping
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any

from difffilter import __version__

command_line: ContextVar[str | None] = ContextVar("command_line", default=None)  # set by the commands


def provenance(function: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """From Python, the command is the call, in which an object appears as its type."""
    shown = ", ".join(f"{name}={_shown(value)}" for name, value in arguments.items() if value is not None)
    packages = {name: version(name) for name in ("torch", "numpy", "llvmlite", "optuna")}
    return {
        "command": command_line.get() or f"tuning.{function}({shown})",
        "versions": {"difffilter": __version__, "python": platform.python_version(), **packages},
    }


def _shown(value: Any) -> str:
    text = repr(value)
    if len(text) < 200 and "\n" not in text and " at 0x" not in text:
        return text
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
