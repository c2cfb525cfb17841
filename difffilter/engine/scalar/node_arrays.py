"""NumPy arrays of nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from difffilter.engine.scalar.graph import Node


def array(nodes: Sequence[Node], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(nodes, dtype=object, count=len(nodes)).reshape(tuple(shape))


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """`function` on the elements of broadcast arrays."""
    elements = np.broadcast(*(np.asarray(a, dtype=object) for a in arrays))
    return array([function(*items) for items in elements], elements.shape)
