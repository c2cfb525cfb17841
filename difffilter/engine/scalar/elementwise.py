"""ATen operations that work element by element, on symbolic scalars.

Derivatives follow from the form of each rule, so kinks are written to take the side that torch takes.
Integers are held as floating-point numbers.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch

from difffilter.engine.scalar.graph import MATH, Node


def cast(x: Node, source: torch.dtype, target: torch.dtype) -> Node:
    if target.is_floating_point and target.itemsize < 4:
        raise NotImplementedError(f"to {target}")
    if target.is_floating_point or source in (target, torch.bool):
        return x
    if target == torch.bool:
        return x.apply("ne", 0)
    if not source.is_floating_point:
        return wrapped(x, target)
    # What becomes of a number that does not fit depends on the processor.
    above, below, undefined = torch.tensor([math.inf, -math.inf, math.nan], device="cpu").to(target).tolist()
    fits = x.apply("fabs") < (2.0**63 if target.itemsize == 8 else 2.0**31)
    return fits.select(
        wrapped(x.apply("trunc"), target), (x > 0).select(above, (x < 0).select(below, undefined))
    )


def wrapped(x: Node, dtype: torch.dtype) -> Node:
    """The whole number x, brought into the range of a narrow integer type."""
    if dtype.itemsize == 8:
        return x
    period = 2.0 ** (8 * dtype.itemsize)
    return x - period * (x / period + (0.5 if dtype.is_signed else 0)).apply("floor")


def exact(x: Node) -> Node:
    """The whole number x, or NaN if it is so large that its last digits are lost."""
    return ((x + 1) - x).apply("eq", 1).select(x, math.nan)


def total(values: Sequence[Node]) -> Any:
    return functools.reduce(operator.add, values, 0.0)


def maximum(a: Node, b: Node) -> Node:
    return (a > b).select(a, (a < b).select(b, 0.5 * a + 0.5 * b))


def minimum(a: Node, b: Node) -> Node:
    return (a < b).select(a, (a > b).select(b, 0.5 * a + 0.5 * b))


def _clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    x = x if low is None else _or_nan(x < low, low).select(low, x)
    return x if high is None else _or_nan(x > high, high).select(high, x)


def _or_nan(condition: Node, x: Node) -> Node:
    return condition.apply("or", x.apply("ne", x))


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
        rest = a.apply("fmod", b)
        quotient = ((a - rest) / b).apply("rint") - _opposed(rest, b)
        return b.apply("eq", 0).select((a / b).apply("detach"), quotient)
    return (a / b).apply("trunc") if rounding_mode else a / b


def _remainder(a: Node, b: Node) -> Node:
    rest = a.apply("fmod", b)
    return _opposed(rest, b).select(rest + b, rest)


def _opposed(rest: Node, divisor: Node) -> Node:
    return rest.apply("ne", 0).apply("and", (rest < 0).apply("ne", divisor < 0))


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


def shift(values: Sequence[Node]) -> Node:
    largest = functools.reduce(lambda a, b: (a > b).select(a, b), values).apply("detach")
    return (largest.apply("fabs") < math.inf).select(largest, 0)


def log_sum_exp(values: Sequence[Node]) -> Node:
    largest = shift(values)
    return total([(x - largest).apply("exp") for x in values]).apply("log") + largest


def _hypot(a: Node, b: Node) -> Node:
    first, second = a.apply("fabs"), b.apply("fabs")
    larger = (first < second).select(second, first).apply("detach")
    scale = (larger > 0).select(larger, 1)  # so that the squares neither overflow nor vanish
    infinite = first.apply("eq", math.inf).apply("or", second.apply("eq", math.inf))
    return infinite.select(math.inf, scale * (_square(a / scale) + _square(b / scale)).apply("sqrt"))


def _square(x: Node) -> Node:
    return x * x


def root(square: Node) -> Node:
    """With a derivative of zero at zero, as torch's norms have."""
    at_origin = square.apply("eq", 0)
    return at_origin.select(0, at_origin.select(1, square).apply("sqrt"))


def _logarithm(base: float) -> Callable[[Node], Node]:
    """A power of the base gives a whole number, and not its neighbour, which `floor` would tell apart."""

    def rule(x: Node) -> Node:
        y = x.apply("log") / math.log(base)
        miss = (y.apply("rint") - y).apply("detach")
        return y + (y + 0.25 * miss).apply("eq", y).select(miss, 0)

    return rule


def _times_logarithm(op: str, pole: float) -> Callable[[Node, Node], Node]:
    def rule(x: Node, y: Node) -> Node:
        void = x.apply("eq", 0).apply("and", (y <= pole).apply("or", y.apply("eq", math.inf)))
        return x * void.select(pole + 1, y).apply(op)

    return rule


def _hardtanh(x: Node, low: Node | float = -1, high: Node | float = 1) -> Node:
    return (x <= low).select(low, (x >= high).select(high, x))


def _hardsigmoid(x: Node) -> Node:
    return _hardtanh(x + 3, 0, 6) / 6


def _elu(x: Node, alpha: Node | float = 1, scale: Node | float = 1, input_scale: Node | float = 1) -> Node:
    return (x > 0).select(x, ((x > 0).select(0, x) * input_scale).apply("expm1") * alpha) * scale


def _softshrink(x: Node, width: Node | float = 0.5) -> Node:
    return (x.apply("fabs") <= width).select(0, (x > 0).select(x - width, x + width))


def _is_negative(x: Node) -> Node:
    return (x < 0).apply("or", 1 / x < 0)  # -0 too


def _named(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


RULES: dict[str, Callable[..., Node]] = {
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
    "hypot": _hypot,
    "exp2": lambda x: x.graph.apply("pow", 2, x),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "xlogy": _times_logarithm("log", 0),
    "special_xlog1py": _times_logarithm("log1p", -1),
    "signbit": _is_negative,
    "copysign": lambda a, b: _is_negative(b).select(-1, 1) * a.apply("fabs"),
    "angle": lambda x: (x < 0).select(math.pi, x.apply("ne", x).select(math.nan, 0)),
    "fmax": lambda a, b: _or_nan(a >= b, b).select(a, b),
    "fmin": lambda a, b: _or_nan(a <= b, b).select(a, b),
    "logaddexp": lambda a, b: log_sum_exp([a, b]),
    "sinc": _sinc,
    "gt": operator.gt,
    "ge": operator.ge,
    "isnan": lambda x: x.apply("ne", x),
    "isinf": lambda x: x.apply("fabs").apply("eq", math.inf),
    "where": lambda condition, a, b: condition.select(a, b),
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "fill": lambda x, value: value,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "relu": lambda x: (x <= 0).select(0, x),
    "hardtanh": _hardtanh,
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda x: x * _hardsigmoid(x),
    "elu": _elu,
    "softshrink": _softshrink,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
}
