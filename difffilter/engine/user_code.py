"""Finding the user's own code on the call stack, and the Python values that it holds."""

import collections
import functools
import itertools
import sys
from collections.abc import Iterable, Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any

from torch import Tensor, nn

_LONGEST_SEARCHED = 32  # entries of a container
_DEEPEST_SEARCHED = 3
_LIBRARIES = {"torch", *sys.stdlib_module_names} - {"__main__"}  # whose variables mean nothing to the user


@functools.cache
def _author(module: str) -> str:
    package = module.partition(".")[0]
    if package in ("difffilter", "tuning"):
        return "us"
    return "torch" if package == "torch" and not module.startswith("torch.nn.modules") else "user"


def author_of(frame: FrameType) -> str:
    """One of "us", "torch" and "user". A layer from torch.nn counts as the user's, who chose it."""
    return _author(frame.f_globals.get("__name__") or "")


def caller(frame: FrameType) -> FrameType:
    """The first frame from this one outwards that is not inside a torch function."""
    while frame.f_back is not None and author_of(frame) == "torch":
        frame = frame.f_back
    return frame


def functions_in(frame: FrameType) -> list[Any]:
    """The code, or else the class, of each function that a frame holds."""
    functions = (value for value in frame.f_locals.values() if callable(value))
    return [f.__code__ if isinstance(f, FunctionType) else type(f) for f in functions]


def variables(frames: Iterable[FrameType], outermost: FrameType) -> Iterator[tuple[str, Any]]:
    """What the user's functions among `frames` and their callers can see, under names such as "self.k"."""
    seen = {outermost}
    for frame in frames:
        while frame not in seen:
            seen.add(frame)
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            if author_of(frame) == "user" and package not in _LIBRARIES:
                shared = {n: frame.f_globals[n] for n in frame.f_code.co_names if n in frame.f_globals}
                for name, value in (shared | dict(frame.f_locals)).items():
                    yield from _within(name, value, _DEEPEST_SEARCHED)
            frame = frame.f_back or outermost


def _within(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    yield name, value
    if depth == 0 or isinstance(value, Tensor | type | ModuleType):
        return
    entries: Iterable[tuple[str, Any]] = ()
    if isinstance(value, dict):
        entries = ((f"{name}[{key!r}]", item) for key, item in value.items() if isinstance(key, str | int))
    elif isinstance(value, list | tuple):
        entries = ((f"{name}[{i}]", item) for i, item in enumerate(value))
    elif isinstance(value, FunctionType) or not type(value).__module__.startswith(("logging", "_io")):
        own = dict(getattr(value, "__dict__", {}))
        if isinstance(value, nn.Module):
            own = {
                key: item for key, item in own.items() if not isinstance(item, dict | set) or key[0] != "_"
            }
            own |= dict([*value.named_buffers(recurse=False), *value.named_children()])
        entries = ((f"{name}.{key}", item) for key, item in own.items())
    for entry in list(itertools.islice(entries, _LONGEST_SEARCHED)):
        yield from _within(*entry, depth - 1)


def plain_values(named: Iterable[tuple[str, Any]]) -> dict[str, list[str]]:
    """The numbers and the lengths of lists among `named`, as text. Several functions may use one name."""
    found = collections.defaultdict(list)
    for name, value in named:
        if isinstance(value, int | float | itertools.count):
            found[name].append(repr(value))
        elif isinstance(value, list | collections.deque):
            found[name].append(f"{len(value)} entries")
    return found
