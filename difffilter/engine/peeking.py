"""Work inside a step that a back end need not follow: looking at fixed values, and pure functions.

In a step, Python may see only the values that are the same for every run and sample.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter._checks import as_tensor
from difffilter.engine import eager
from difffilter.engine.job import under_transforms
from difffilter.engine.scalar.fingerprint import active_recorder

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_FROM_AN_ARRAY = "difffilter_from_an_array"


def in_step() -> bool:
    """Also under torch.func's transforms, which hide values as a back end does."""
    if eager.running.get() or active_recorder() is not None or under_transforms():
        return True
    return not private.MISSING and private.current_dispatch_mode() is not None


def as_argument(value: Any, name: str) -> Tensor:
    """`as_tensor`. In a step, equal arrays give one tensor, so that what is computed from them is shared."""
    if isinstance(value, Tensor) or not in_step():
        return as_tensor(value, name)
    with _unseen():
        array = as_tensor(value, name).numpy()
        return _one_tensor(array.tobytes(), array.shape, array.dtype)


def peek(function: Callable[..., T], *tensors: Tensor) -> T | None:
    """`function(*tensors)`, which is no part of the step; or None, if Python may not see their values."""
    outside_any_step, recorder = not in_step(), active_recorder()

    def is_visible(tensor: Tensor) -> bool:
        if recorder is not None and recorder.is_outside(tensor):
            return not tensor.is_meta and not private.is_transformed(tensor)
        return hasattr(tensor, _FROM_AN_ARRAY) or (outside_any_step and not tensor.is_meta)

    with _unseen():
        return function(*tensors) if all(map(is_visible, tensors)) else None


def pure(function: F) -> F:
    """Marks a function of ours that reads nothing but its positional arguments, and changes none of them.

    Every call of a filter runs its step once to see whether it has changed, and need not watch inside such a
    function. It may call only the engine, and code in its own folder.
    """

    @functools.wraps(function)
    def marked(*args: Any) -> Any:
        recorder = active_recorder()
        if recorder is None:
            return function(*args)
        name = f"{function.__qualname__} {_version_beside(function.__code__.co_filename)}"
        return recorder.as_one_call(name, function, args)

    return cast(F, marked)


@functools.cache
def _version_beside(file: str) -> str:
    """Changes with any edit in that folder, so that no trace on disk outlives the code it came from."""
    sources = sorted(Path(file).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


@contextlib.contextmanager
def _unseen() -> Iterator[None]:
    if private.MISSING:
        yield
    else:
        with private.no_function_modes(), private.no_dispatch_modes(), private.no_transforms():
            yield


@functools.lru_cache(maxsize=64)
def _one_tensor(content: bytes, shape: tuple[int, ...], dtype: np.dtype) -> Tensor:
    with torch.inference_mode(False):
        tensor = torch.from_numpy(np.frombuffer(content, dtype).reshape(shape).copy())
    setattr(tensor, _FROM_AN_ARRAY, True)
    return tensor
