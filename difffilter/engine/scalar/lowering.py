"""ATen operations on arrays of symbolic scalars. The rest reach these through torch's decompositions.

Derivatives follow from the form of each rule, so kinks are written to take the side that torch takes.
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

from difffilter.engine.scalar import linalg
from difffilter.engine.scalar.graph import MATH, Graph, Node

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


def array(nodes: Sequence[Node], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(nodes, dtype=object, count=len(nodes)).reshape(tuple(shape))


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """`function` on the elements of broadcast arrays."""
    elements = np.broadcast(*(np.asarray(a, dtype=object) for a in arrays))
    return array([function(*items) for items in elements], elements.shape)


def cast(nodes: np.ndarray, source: torch.dtype, target: torch.dtype) -> np.ndarray:
    if target.is_complex:
        raise NotImplementedError("with complex numbers")
    if target.is_floating_point and target.itemsize < 4:
        raise NotImplementedError(f"to {target}")
    if target == torch.bool and source != torch.bool:
        return each(lambda x: x.apply("ne", 0), nodes)
    if source.is_floating_point and not target.is_floating_point:
        return each(lambda x: x.apply("trunc"), nodes)
    return nodes


def _maximum(a: Node, b: Node) -> Node:
    return (a > b).select(a, (a < b).select(b, 0.5 * a + 0.5 * b))


def _minimum(a: Node, b: Node) -> Node:
    return (a < b).select(a, (a > b).select(b, 0.5 * a + 0.5 * b))


def _clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    x = x if low is None else (x < low).select(low, x)
    return x if high is None else (x > high).select(high, x)


def _power(x: Node, exponent: Node) -> Node:
    p = exponent.value
    if p is None or abs(p) > 16 or (2 * p) % 1:
        return x.apply("pow", exponent)
    if p < 0:
        return 1 / _power(x, -exponent)
    if p % 1:
        return x.apply("sqrt") if p == 0.5 else x.apply("pow", exponent)
    if p <= 1:
        return x if p else x.graph.one
    half = _power(x, x.graph.constant(p // 2))
    return half * half * x if p % 2 else half * half


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return ((a - _remainder(a, b)) / b).apply("rint")
    return (a / b).apply("trunc") if rounding_mode else a / b


def _remainder(a: Node, b: Node) -> Node:
    rest = a.apply("fmod", b)
    return rest.apply("ne", 0).apply("and", (rest < 0).apply("ne", b < 0)).select(rest + b, rest)


def _softplus(x: Node, beta: Node | float = 1, threshold: Node | float = 20) -> Node:
    linear = x * beta > threshold
    return linear.select(x, linear.select(0, x * beta).apply("exp").apply("log1p") / beta)


def _sigmoid(x: Node) -> Node:
    small = (x < 0).select(x, -x).apply("exp")  # never overflows, so the derivative stays finite
    return (x < 0).select(small, 1) / (1 + small)


def _sinc(x: Node) -> Node:
    """Near zero, the derivatives of the quotient cancel to nothing but rounding, so a series takes over."""
    angle = math.pi * x
    square, series = angle * angle, x.graph.one
    for n in range(14, 0, -2):
        series = 1 - square * series * (1 / (n * (n + 1)))
    near = square < 0.25
    return near.select(series, angle.apply("sin") / near.select(1, angle))


def _shift(values: Sequence[Node]) -> Node:
    largest = functools.reduce(lambda a, b: (a > b).select(a, b), values).apply("detach")
    return (largest.apply("fabs") < math.inf).select(largest, 0)


def _log_sum_exp(values: Sequence[Node]) -> Node:
    shift = _shift(values)
    return _total([(x - shift).apply("exp") for x in values]).apply("log") + shift


def _softmax(values: Sequence[Node]) -> list[Node]:
    shift = _shift(values)
    weights = [(x - shift).apply("exp") for x in values]
    scale = 1 / _total(weights)
    return [weight * scale for weight in weights]


def _total(values: Sequence[Node]) -> Any:
    return functools.reduce(operator.add, values, 0.0)


def _mean(values: Sequence[Node]) -> Node:
    return _total(values) / len(values)


def _extreme(values: Sequence[Node], pick: Callable[[Node, Node], Node]) -> Node:
    """The largest or smallest value, with its derivative shared equally among ties."""
    best = functools.reduce(pick, values).apply("detach")
    if all(x.op in ("detach", "constant") for x in values):
        return best
    ties = [x.apply("eq", best) for x in values]
    change = _total([tie.select(x - best, 0) for tie, x in zip(ties, values, strict=True)]) / _total(ties)
    return (best.apply("fabs") < math.inf).select(best + change, best)


def _norm(values: Sequence[Node], order: float) -> Node:
    sizes = [x.apply("fabs") for x in values]
    if order == 1:
        return _total(sizes)
    if order == math.inf:
        return _extreme(sizes, _maximum)
    if order != 2:
        raise NotImplementedError(f"of order {order}")
    square = _total([x * x for x in values])
    at_origin = square.apply("eq", 0)
    return at_origin.select(0, at_origin.select(1, square).apply("sqrt"))


def _named(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: _named(name) for name in (*MATH, "neg", "mul", "lt", "le", "eq", "ne")},
    **{f"{kind}_{op}": _named(op) for kind in ("logical", "bitwise") for op in ("and", "or", "not")},
    "logical_xor": lambda a, b: a.apply("not").apply("ne", b.apply("not")),
    "bitwise_xor": _named("ne"),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "pow": _power,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "abs": _named("fabs"),
    "round": lambda x: x.apply("rint"),
    "frac": lambda x: x - x.apply("trunc"),
    "sign": lambda x: (x > 0) - (x < 0),
    "sgn": lambda x: (x > 0) - (x < 0),
    "atan": lambda x: x.apply("atan2", 1),
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "logaddexp": lambda a, b: _log_sum_exp([a, b]),
    "sinc": _sinc,
    "gt": operator.gt,
    "ge": operator.ge,
    "isnan": lambda x: x.apply("ne", x),
    "isinf": lambda x: x.apply("fabs").apply("eq", math.inf),
    "where": lambda condition, a, b: condition.select(a, b),
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "fill": lambda x, value: value,
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "relu": lambda x: (x <= 0).select(0, x),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
}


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
        return _total(squares) / (len(values) - (1 if correction is None else correction))

    return _reduce(of, x, dim)


def _cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> np.ndarray:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), operator.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _scaled_sum),
    "trace": np.trace,
    "linalg_cross": _cross,
    "sum": _reduction(_total),
    "mean": _reduction(_mean),
    "var": _variance,
    "var_mean": lambda x, dim=None, *args, **options: (
        _variance(x, dim, *args, **options),
        _reduce(_mean, x, dim),
    ),
    "prod": _reduction(math.prod),
    "any": _reduction(lambda values: _total([x.apply("ne", 0) for x in values]) > 0),
    "all": _reduction(lambda values: _total([x.apply("eq", 0) for x in values]) < 1),
    "amax": _reduction(lambda values: _extreme(values, _maximum)),
    "amin": _reduction(lambda values: _extreme(values, _minimum)),
    "max": _max_or_min(_maximum, operator.gt),
    "min": _max_or_min(_minimum, operator.lt),
    "logsumexp": _reduction(_log_sum_exp),
    "linalg_vector_norm": lambda x, ord=2, dim=None, *_, **__: _reduce(lambda v: _norm(v, ord), x, dim),
    "cumsum": _along(lambda values: list(itertools.accumulate(values))),
    "cumprod": _along(lambda values: list(itertools.accumulate(values, operator.mul))),
    "_softmax": _along(_softmax),
    "_log_softmax": _along(lambda values: [x - _log_sum_exp(values) for x in values]),
    **linalg.RULES,
}

RULES = {*_ELEMENTWISE, *_ON_ARRAYS, "_to_copy"}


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
    if name in _ELEMENTWISE:
        nodes = each(functools.partial(_ELEMENTWISE[name], **options), *map(as_node, args))
        return [
            cast(nodes, torch.int64, torch.bool) if name == "add" and result.dtype == torch.bool else nodes
        ]
    arrays = _ON_ARRAYS[name](*args, **options)
    return [each(as_node, nodes) for nodes in (arrays if isinstance(arrays, tuple) else (arrays,))]
