"""Questions about autograd's graph that several back ends ask, on public torch alone."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from difffilter.engine.job import Tensors


def leaves_of(tensors: Tensors, short_of: Tensors = ()) -> Iterator[Tensor]:
    """Each tensor in which `backward()` on these would leave a gradient, unless through `short_of`."""
    yield from (t for t in tensors if t.requires_grad and t.grad_fn is None)
    pending: list[Any] = [t.grad_fn for t in tensors]
    seen = {None, *(t.grad_fn for t in short_of)}
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(earlier for earlier, _ in node.next_functions)
            if hasattr(node, "variable"):
                yield node.variable


def without_gradient(results: Tensors, arguments: Tensors) -> list[Tensor]:
    """The same values, whose gradient by the arguments, and by all else they came from, is exactly zero.

    Multiplying by zero would let NaN through, and detaching alone would make `backward()` raise.
    """
    if not any(t.requires_grad for t in results):
        return list(results)
    zero = sum(t.flatten()[:0].sum().real.to(results[0]) for t in (*arguments, *leaves_of(results)))
    return [t.detach() + zero for t in results]
