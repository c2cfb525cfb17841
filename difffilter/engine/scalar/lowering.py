"""ATen operations on arrays of symbolic scalars. The rest reach these through torch's decompositions.

A rule raises NotImplementedError for an option that it lacks.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.scalar import elementwise, linalg
from difffilter.engine.scalar.elementwise import log_sum_exp, maximum, minimum, root, shift, total
from difffilter.engine.scalar.graph import Graph, Node
from difffilter.engine.scalar.node_arrays import array, each

Axes = int | Sequence[int] | None

# Operations that only rearrange elements, with the positions of the arguments that hold the elements.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("cat", "stack", "clone", "flip", "roll", "repeat", "expand_copy", "view_copy"), (0,)),
    **dict.fromkeys(("tril", "triu", "diag_embed", "diagonal_copy", "block_diag"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take"), (0,)),
    **dict.fromkeys(("select_backward", "slice_backward", "diagonal_backward"), (0,)),
    **dict.fromkeys(("select_scatter", "slice_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("constant_pad_nd", "index_put"), (0, 2)),
    "index_copy": (0, 3),
}


def cast(nodes: np.ndarray, source: torch.dtype, target: torch.dtype) -> np.ndarray:
    return each(lambda x: elementwise.cast(x, source, target), nodes)


def _softmax(values: Sequence[Node]) -> list[Node]:
    largest = shift(values)
    weights = [(x - largest).apply("exp") for x in values]
    scale = 1 / total(weights)
    return [weight * scale for weight in weights]


def _mean(values: Sequence[Node]) -> Node:
    return total(values) / len(values)


def _joined(op: str, values: Sequence[Node], of_none: bool) -> Any:
    joined: Any = of_none
    for x in values:
        joined = x.apply(op, joined)
    return joined


def _extreme(values: Sequence[Node], pick: Callable[[Node, Node], Node]) -> Node:
    """The largest or smallest value, with its derivative shared equally among ties."""
    best = functools.reduce(pick, values).apply("detach")
    if all(x.op in ("detach", "constant") for x in values):
        return best
    ties = [x.apply("eq", best) for x in values]
    change = total([tie.select(x - best, 0) for tie, x in zip(ties, values, strict=True)]) / total(ties)
    return (best.apply("fabs") < math.inf).select(best + change, best)


def _norm(values: Sequence[Node], order: float) -> Node:
    sizes = [x.apply("fabs") for x in values]
    if order == 1 or (order and len(values) == 1):
        return total(sizes)
    if order == math.inf:
        return _extreme(sizes, maximum)
    if order != 2:
        raise NotImplementedError(f"of order {order}")
    return root(total([x * x for x in values]))


def _reduce(function: Callable[[Sequence[Node]], Any], x: np.ndarray, dim: Axes) -> np.ndarray:
    """`function` on the elements along `dim`. The tracer restores any axes that torch keeps."""
    x = np.atleast_1d(x)
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    rows = moved.reshape(math.prod(moved.shape[: -len(axes)]), math.prod(moved.shape[-len(axes) :]))
    return array([function(list(row)) for row in rows], (len(rows),))


def _reduction(function: Callable[[Sequence[Node]], Any]) -> Callable[..., np.ndarray]:
    return lambda x, dim=None, keepdim=False, dtype=None: _reduce(function, x, dim)


def _along(function: Callable[[Sequence[Node]], Sequence[Node]]) -> Callable[..., np.ndarray]:
    def rule(x: np.ndarray, dim: int, *_: Any, **__: Any) -> np.ndarray:
        return np.apply_along_axis(lambda row: array(function(list(row)), row.shape), dim, np.atleast_1d(x))

    return rule


def _first_extreme(values: Sequence[Node], beats: Callable[[Node, Node], Node]) -> tuple[Node, Node]:
    """The largest or smallest value and its index. The first of ties takes the derivative, and NaN wins."""
    best, index = values[0], values[0].graph.zero
    for i, x in enumerate(values[1:], 1):
        better = beats(x, best).apply("or", x.apply("ne", x)).apply("and", best.apply("eq", best))
        best, index = better.select(x, best), better.select(i, index)
    return best, index


def _max_or_min(
    pick: Callable[[Node, Node], Node], beats: Callable[[Node, Node], Node]
) -> Callable[..., Any]:
    def rule(x: np.ndarray, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return _reduce(lambda values: _extreme(values, pick), x, None)
        return tuple(
            map(list, zip(*_reduce(lambda values: _first_extreme(values, beats), x, dim), strict=True))
        )

    return rule


def _scaled_sum(bias: np.ndarray, a: np.ndarray, b: np.ndarray, beta: float = 1, alpha: float = 1) -> Any:
    return each(lambda c, product: c * beta + product * alpha, bias, a @ b)


def _variance(x: np.ndarray, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Any:
    """Some overloads give `unbiased` in place of `correction`, which means the same as a number."""
    if isinstance(dim, bool):
        dim, correction = None, dim

    def of(values: Sequence[Node]) -> Node:
        mean = _mean(values)
        squares = [(value - mean) * (value - mean) for value in values]
        return total(squares) / max(len(values) - (1 if correction is None else correction), 0)

    return _reduce(of, x, dim)


def _cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> np.ndarray:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), operator.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _scaled_sum),
    "trace": np.trace,
    "linalg_cross": _cross,
    "sum": _reduction(total),
    "mean": _reduction(_mean),
    "var": _variance,
    "var_mean": lambda x, dim=None, *args, **options: (
        _variance(x, dim, *args, **options),
        _reduce(_mean, x, dim),
    ),
    "std": lambda *args, **options: each(root, _variance(*args, **options)),
    "std_mean": lambda x, dim=None, *args, **options: (
        each(root, _variance(x, dim, *args, **options)),
        _reduce(_mean, x, dim),
    ),
    "argmax": _reduction(lambda values: _first_extreme(values, operator.gt)[1]),
    "argmin": _reduction(lambda values: _first_extreme(values, operator.lt)[1]),
    "prod": _reduction(math.prod),
    "any": _reduction(lambda values: _joined("or", values, False)),
    "all": _reduction(lambda values: _joined("and", values, True)),
    "amax": _reduction(lambda values: _extreme(values, maximum)),
    "amin": _reduction(lambda values: _extreme(values, minimum)),
    "max": _max_or_min(maximum, operator.gt),
    "min": _max_or_min(minimum, operator.lt),
    "logsumexp": _reduction(log_sum_exp),
    "linalg_vector_norm": lambda x, ord=2, dim=None, *_, **__: _reduce(lambda v: _norm(v, ord), x, dim),
    "cumsum": _along(lambda values: list(itertools.accumulate(values))),
    "cumprod": _along(lambda values: list(itertools.accumulate(values, operator.mul))),
    "_softmax": _along(_softmax),
    "_log_softmax": _along(lambda values: [x - log_sum_exp(values) for x in values]),
    **linalg.RULES,
}

RULES = {*elementwise.RULES, *_ON_ARRAYS, "_to_copy"}

# On integers, these can leave the range of the type, and the products can outgrow a float's digits.
_PRODUCTS = {"mul", "pow", "prod", "cumprod", "mm", "bmm", "mv", "dot"}
_GROWING = {"add", "sub", "rsub", "neg", "abs", "sum", "cumsum", *_PRODUCTS}


def lower(name: str, args: Any, options: dict, first: Any, result: Tensor, graph: Graph) -> list[np.ndarray]:
    """The nodes of an operation's results. `first` is its first argument, and `result` its first result."""

    def as_node(value: Any) -> Any:
        return graph.constant(value) if isinstance(value, int | float) else value

    if result.is_complex():
        raise NotImplementedError("with complex numbers")
    if name == "_to_copy":
        return [cast(args[0], first.dtype, result.dtype)]
    if name.startswith("bitwise") and result.dtype != torch.bool:
        raise NotImplementedError("on integers")
    if name == "round" and options:
        raise NotImplementedError("with decimals")
    if options.get("dtype") is not None:
        args = (cast(args[0], first.dtype, result.dtype), *args[1:])
    if name in ("fill", "masked_fill") and not result.is_floating_point():
        args = (*args[:-1], cast(as_node(args[-1]), torch.float64, result.dtype))
    if name in elementwise.RULES:
        results = [each(functools.partial(elementwise.RULES[name], **options), *map(as_node, args))]
    else:
        arrays = _ON_ARRAYS[name](*args, **options)
        results = [each(as_node, nodes) for nodes in (arrays if isinstance(arrays, tuple) else (arrays,))]
    if name in _GROWING and not result.is_floating_point():
        if any(isinstance(arg, int) and abs(arg) > 2**53 for arg in args):
            raise NotImplementedError("on an integer past 2^53")
        return [each(lambda x: _as_integer(name, x, result.dtype), results[0])]
    return results


def _as_integer(name: str, x: Node, dtype: torch.dtype) -> Node:
    if dtype == torch.bool:
        return x if name in ("mul", "abs") else x.apply("ne", 0)
    if name == "pow":
        x = x.apply("trunc")  # of a negative power
    return elementwise.wrapped(elementwise.exact(x) if name in _PRODUCTS else x, dtype)
