"""Temporary stand-ins for a module's values, private to the calling thread.

A filter holds values for a whole batch, but its step is written for one run at one sample. While the step
runs, each value is bound to that run's slice.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

from torch import Tensor

_bound: ContextVar[Mapping[Hashable, Tensor]] = ContextVar("bound", default=MappingProxyType({}))


@contextmanager
def bind(values: Mapping[Any, Tensor]) -> Iterator[None]:
    token = _bound.set({**_bound.get(), **values})
    try:
        yield
    finally:
        _bound.reset(token)


def bound(key: Hashable, otherwise: Any = None) -> Any:
    return _bound.get().get(key, otherwise)
