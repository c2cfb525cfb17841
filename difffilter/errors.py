"""The errors and warnings that difffilter raises on purpose."""

from collections.abc import Iterable


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class CompileError(RuntimeError):
    """The fused back end cannot compile a step. The message names the operation."""


class DifffilterWarning(UserWarning):
    """A result is usable, but something about it should be known."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`."""
    names = ", ".join(map(str, known))
    return InputError(f"Unknown {kind} {name!r}. Expected one of: {names}.")
