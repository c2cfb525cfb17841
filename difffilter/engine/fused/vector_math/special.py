"""Powers and the error function. Both take exp of an argument that must be known to more than 53 bits."""

import math
from fractions import Fraction

from difffilter.engine.fused.ir import Vector
from difffilter.engine.fused.vector_math.exponential import LN2, exp, log_parts, with_limits_of_log
from difffilter.engine.fused.vector_math.tools import exact_product, exact_sum, pieces, polynomial


def _long_log(x: Vector) -> tuple[Vector, Vector]:
    """log x as two doubles, to about 64 bits: e log 2 + 2 s + 2/3 s^3 + ..., with s = f / (2 + f)."""
    e, f = log_parts(x)
    divisor = f + 2
    s = f / divisor
    s_tail = ((-s).intrinsic("fma", divisor, f) - s * (f - (divisor - 2))) / divisor
    z, z_tail = exact_product(s, s)
    cube, cube_tail = exact_product(z, s)
    two_thirds, two_thirds_tail = pieces(Fraction(2, 3), 2, bits=53)
    cubic, cubic_tail = exact_product(cube, two_thirds)
    cubic_tail = cubic_tail + z_tail.multiply_add(s, cube_tail) * two_thirds + cube * two_thirds_tail
    higher = cube * z * polynomial(z, [2 / (2 * n + 1) for n in range(2, 13)])
    ln2, ln2_tail = pieces(LN2, 2)
    fraction, lost = exact_sum(s * 2, cubic)
    total, lost_too = exact_sum(e * ln2, fraction)
    slope = polynomial(z, [2, 2, 2])  # of the series, by s
    tail = s_tail.multiply_add(slope, cubic_tail) + lost + lost_too + higher
    return exact_sum(total, e.multiply_add(ln2_tail, tail))


def _is_whole(x: Vector) -> Vector:
    return x.intrinsic("trunc").compare("eq", x)


def power(x: Vector, y: Vector) -> Vector:
    logarithm, log_tail = _long_log(abs(x))
    exponent, tail = exact_product(y, with_limits_of_log(abs(x), logarithm))
    size = exp(exponent, (abs(exponent) < 750).select(y.multiply_add(log_tail, tail), 0))
    size = (abs(x).compare("eq", 1) | y.compare("eq", 0)).select(1, size)
    signed = _is_whole(y * 0.5).select(size, size.intrinsic("copysign", x))
    undefined = (x < 0) & (x > -math.inf)
    return _is_whole(y).select(
        signed, (undefined | (y.compare("ne", y) & x.compare("ne", 1))).select(math.nan, size)
    )


def _upper_tail(x: Vector) -> Vector:
    """erfc x for x >= 0, by the midpoint rule with step h = 1/2, whose error is exp(-pi^2 / h^2) = 7e-18:

    erfc x = (x / pi) exp(-x^2) sum over t = h/2, 3h/2, ... of exp(-t^2) / (t^2 + x^2),

    plus 2 / (1 + exp(2 pi x / h)) for the integrand's pole if x < pi / h (Hunter and Regan, 1972).
    """
    x = (x > 28).select(28, x)  # the result has underflowed
    square, lost = exact_product(x, x)
    total = x.like(0)
    for n in reversed(range(13)):
        t = (n + 0.5) / 2
        total = total + x.like(math.exp(-t * t) / math.pi) / (square + t * t)
    pole = (x < 2 * math.pi).select(x.like(2) / (exp(x * (4 * math.pi)) + 1), 0)
    return (x * total).multiply_add(exp(-square, -lost), pole)


def erfc(x: Vector) -> Vector:
    tail = _upper_tail(abs(x))
    return (x < 0).select(2 - tail, tail)


def erf(x: Vector) -> Vector:
    slope = 2 / math.sqrt(math.pi)
    series = [slope * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(1, 17)]
    near_zero = x * (x * x).multiply_add(polynomial(x * x, series), slope)
    return (abs(x) < 0.75).select(near_zero, (1 - _upper_tail(abs(x))).intrinsic("copysign", x))
