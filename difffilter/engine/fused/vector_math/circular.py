"""The trigonometric functions, their inverses, and the remainder that wraps an angle."""

import functools
import math
from fractions import Fraction

from difffilter.engine.fused.ir import Vector
from difffilter.engine.fused.vector_math.tools import (
    ROUNDER,
    exact_product,
    exact_sum,
    inverse_tangent,
    mend_where,
    pieces,
    polynomial,
    reduce,
    two_to_the,
)

_RIGHT_ANGLE = 8 * inverse_tangent(5) - 2 * inverse_tangent(239)  # Machin's formula


def sin_cos(x: Vector) -> list[Vector]:
    shifted, r = mend_where(abs(x) > 1e6, reduce(x, _RIGHT_ANGLE, 3), _reduce_large_angle, x)
    z = r * r
    sine = (r * z).multiply_add(
        polynomial(z, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)]), r
    )
    cosine = z.multiply_add(polynomial(z, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]), 1)
    quadrant = shifted.convert("bitcast", "i64")
    odd = quadrant.binary("and", 1).compare("ne", 0)

    def signed(value: Vector, quadrant: Vector) -> Vector:
        sign = quadrant.binary("and", 2).binary("shl", 62)
        return value.convert("bitcast", "i64").binary("xor", sign).convert("bitcast", "double")

    return [
        signed(odd.select(cosine, sine), quadrant),
        signed(odd.select(sine, cosine), quadrant.binary("add", 1)),
    ]


@functools.cache
def _right_angles_in_powers_of_two() -> list[tuple[float, ...]]:
    """Row g holds 2^-e, then 2^e / (pi / 2) modulo 4 in four pieces, for e = 16 g - 51."""
    powers = [Fraction(2) ** (16 * g - 51) for g in range(64)]
    return [(float(1 / power), *pieces(power / _RIGHT_ANGLE % 4, 4, bits=53)) for power in powers]


def _reduce_large_angle(x: Vector) -> list[Vector]:
    """As `reduce`, with k modulo 4, by Payne and Hanek's method.

    x = m 2^e with a whole m below 2^68, so whole turns in 2^e do not count. No double lies within 2^-62 of a
    multiple of pi / 2, so the fraction of a right angle is needed to 2^-115.
    """
    row = x.convert("bitcast", "i64").binary("lshr", 56).binary("and", 63)  # from the exponent
    scale, *factors = row.look_up("right_angles", _right_angles_in_powers_of_two())
    m = x * scale
    terms = [part for factor in factors for part in exact_product(m, factor)]
    k = fraction = tail = x.like(0)
    small = terms[3:7]
    for term in terms[:3]:  # only these can hold whole right angles
        fraction, lost = exact_sum(fraction, (term * 0.25).intrinsic("rint").multiply_add(-4, term))
        whole = fraction.intrinsic("rint")
        k, fraction = k + whole, fraction - whole
        small.append(lost)
    for term in small:
        fraction, lost = exact_sum(fraction, term)
        tail = tail + lost
    high, low = pieces(_RIGHT_ANGLE, 2, bits=53)
    return [k + ROUNDER, fraction.intrinsic("fma", high, fraction.multiply_add(low, tail * high))]


def tan(x: Vector) -> Vector:
    sine, cosine = sin_cos(x)
    return sine / cosine


def _tame_sides(small: Vector, large: Vector) -> list[Vector]:
    """Sides in the same ratio that are far from overflow and underflow. 0 / 0 is 0, and inf / inf is 1."""
    scale = (large > 1).select(0.25, 2.0**100)
    infinite = small.compare("eq", math.inf)
    return [
        infinite.select(1, small * scale),
        (infinite | large.compare("eq", 0)).select(1, large * scale),
    ]


def atan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    small, large = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    small, large = mend_where((large < 1e-300) | (large > 1e307), [small, large], _tame_sides, small, large)
    turned = small > large * math.tan(math.pi / 8)  # then measure from the diagonal
    t = turned.select(small - large, small) / turned.select(small + large, large)
    z = t * t
    angle = (t * z).multiply_add(polynomial(z, [(-1) ** n / (2 * n + 1) for n in range(1, 20)]), t)
    angle = turned.select(angle + math.pi / 4, angle)
    angle = steep.select(math.pi / 2 - angle, angle)
    leftwards = x.convert("bitcast", "i64").compare("slt", 0)  # -0 too
    return leftwards.select(math.pi - angle, angle).intrinsic("copysign", y)


def _other_side(x: Vector) -> Vector:
    return ((1 - x) * (x + 1)).intrinsic("sqrt")


def asin(x: Vector) -> Vector:
    return atan2(x, _other_side(x))


def acos(x: Vector) -> Vector:
    return atan2(_other_side(x), x)


def _remainder(size: Vector, divisor: Vector) -> Vector:
    """Exact for a quotient below 2^52."""
    quotient = (size / divisor).intrinsic("trunc")
    rest = (-quotient).intrinsic("fma", divisor, size)  # negative if the quotient was rounded up
    return (size < divisor).select(size, (rest < 0).select(rest + divisor, rest))


def _long_division(size: Vector, divisor: Vector) -> list[Vector]:
    """The remainder by divisor 2^(51 j), for j from 42 down to 0. That spans the range of doubles."""

    def next_digit(rest: Vector, done: Vector) -> Vector:
        third = two_to_the(done.multiply_add(-17, 17 * 42 + ROUNDER))
        return _remainder(rest, divisor * third * third * third)

    return [size.module.fold(43, next_digit, size)]


def fmod(a: Vector, b: Vector) -> Vector:
    size, divisor = abs(a), abs(b)
    rare = size > divisor * 2.0**50
    return mend_where(rare, [_remainder(size, divisor)], _long_division, size, divisor)[0].intrinsic(
        "copysign", a
    )
