"""Exponentials, logarithms and the hyperbolic functions."""

import math

from difffilter.engine.fused.ir import Vector
from difffilter.engine.fused.vector_math.tools import (
    ROUNDER,
    bits_of,
    clamp,
    inverse_tangent,
    mend_where,
    pieces,
    polynomial,
    reduce,
    two_to_the,
)

LN2 = 2 * inverse_tangent(3, hyperbolic=True, bits=200)


def _exp_parts(x: Vector, tail: Vector | None = None) -> tuple[Vector, Vector]:
    """k + ROUNDER and q, where exp(x + tail) = 2^k (1 + q)."""
    shifted, r = reduce(x, LN2, 2)
    if tail is not None:
        r = r + tail
    return shifted, (r * r).multiply_add(polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def _scaled(k: Vector, q: Vector) -> Vector:
    """2^k (1 + q), with 2^k in two factors that are each a normal number."""
    half = k.multiply_add(0.5, ROUNDER)
    scale = two_to_the(half)
    return scale.multiply_add(q, scale) * two_to_the(k - (half - ROUNDER) + ROUNDER)


def exp(x: Vector, tail: Vector | None = None) -> Vector:
    """Of x + tail, where `tail` is what rounding took from x."""
    shifted, q = _exp_parts(clamp(x, -750, 710), tail)
    return _scaled(shifted - ROUNDER, q)


def _bounded_expm1(x: Vector) -> Vector:
    shifted, q = _exp_parts(clamp(x, -50, 50))
    scale = two_to_the(shifted)
    return scale.multiply_add(q, scale - 1)


def _large_expm1(x: Vector) -> list[Vector]:
    return [exp(x)]


def expm1(x: Vector) -> Vector:
    return mend_where(x > 50, [_bounded_expm1(x)], _large_expm1, x)[0]


def log_parts(x: Vector) -> tuple[Vector, Vector]:
    """e and f, where x = 2^e (1 + f) and 1 + f lies within a factor of sqrt 2 of 1."""
    subnormal = x < 2.0**-1022
    lowest = bits_of(math.sqrt(0.5))
    bits = subnormal.select(x * 2.0**54, x).convert("bitcast", "i64").binary("add", bits_of(1.0) - lowest)
    biased = bits.binary("lshr", 52).binary("or", bits_of(2.0**52)).convert("bitcast", "double")
    e = biased - subnormal.select(2.0**52 + 1023 + 54, 2.0**52 + 1023)
    return e, bits.binary("and", 2**52 - 1).binary("add", lowest).convert("bitcast", "double") - 1


def with_limits_of_log(x: Vector, result: Vector) -> Vector:
    """`result`, but log x where x is zero, negative or not finite."""
    result = (x > 0).select(result, (x < 0).select(math.nan, -math.inf))
    return (x < math.inf).select(result, x)


def log(x: Vector) -> Vector:
    """log(1 + f) = 2 atanh(s), with s = f / (2 + f)."""
    e, f = log_parts(x)
    s = f / (f + 2)
    z = s * s
    fraction = s.multiply_add(z.multiply_add(polynomial(z, [2 / (2 * n + 1) for n in range(1, 11)]), -f), f)
    high, low = pieces(LN2, 2)
    return with_limits_of_log(x, e.multiply_add(high, e.multiply_add(low, fraction)))


def log1p(x: Vector) -> Vector:
    u = x + 1
    lost = (x - (u - 1)) / u  # what rounding took from 1 + x, to first order
    return log(u) + (abs(lost) < 1).select(lost, 0)


def _half_exp(x: Vector) -> Vector:
    """It is finite a little beyond where exp x overflows."""
    shifted, q = _exp_parts((x > 711).select(711, x))
    return _scaled(shifted - (ROUNDER + 1), q)


def sinh(x: Vector) -> Vector:
    t = _bounded_expm1(abs(x))
    return (abs(x) > 40).select(_half_exp(abs(x)), (t + t / (t + 1)) * 0.5).intrinsic("copysign", x)


def cosh(x: Vector) -> Vector:
    half = _half_exp(abs(x))
    return half + x.like(0.25) / half


def tanh(x: Vector) -> Vector:
    t = _bounded_expm1(abs(x) * 2)
    return (t / (t + 2)).intrinsic("copysign", x)


def _log1p_or_log_of_twice(excess: Vector, x: Vector) -> Vector:
    """log(1 + excess), which is log(2 x) to rounding for an x whose square might overflow."""
    large = x > 2.0**60
    return log1p(large.select(x, excess)) + large.select(float(LN2), 0)


def asinh(x: Vector) -> Vector:
    square = x * x
    excess = abs(x) + square / ((square + 1).intrinsic("sqrt") + 1)
    return _log1p_or_log_of_twice(excess, abs(x)).intrinsic("copysign", x)


def acosh(x: Vector) -> Vector:
    t = (x < 1).select(math.nan, x - 1)
    return _log1p_or_log_of_twice(t + t.multiply_add(t, t * 2).intrinsic("sqrt"), x)


def atanh(x: Vector) -> Vector:
    return (log1p(abs(x) / (1 - abs(x)) * 2) * 0.5).intrinsic("copysign", x)
