"""The libraries of the extra `formats`, which are imported only when a file needs one."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from difffilter.errors import InputError


def library(module: str, package: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {kind} needs {package}. Install it with: pip install {package} "
            '(or "difffilter[formats]" for every format).'
        ) from None


@contextmanager
def damage_explained(kind: str) -> Iterator[None]:
    """A library may meet damage with any error, and one written in Rust with a panic."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        reason = str(error).partition("\n")[0][:100] or type(error).__name__
        raise InputError(f"It is damaged, or is not {kind} ({reason}). Save or copy it again.") from None
