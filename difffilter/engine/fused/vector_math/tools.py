"""What the elementary functions are made of: series, exact sums and products, and rarely taken paths."""

import math
import struct
from collections.abc import Callable, Sequence
from fractions import Fraction

from difffilter.engine.fused.ir import UNLIKELY, Vector

# Adding this rounds a small number to an integer, which then stands in the low bits.
ROUNDER = 1.5 * 2.0**52


def inverse_tangent(n: int, hyperbolic: bool = False, bits: int = 1300) -> Fraction:
    """atan(1 / n) or atanh(1 / n), to nearly `bits` binary places."""
    sign = 1 if hyperbolic else -1
    terms = range(int(bits / math.log2(n * n)) + 1)
    return Fraction(sum(sign**k * (2**bits // (n ** (2 * k + 1) * (2 * k + 1))) for k in terms), 2**bits)


def pieces(number: Fraction, count: int, bits: int = 32) -> list[float]:
    """Doubles that sum to `number`. All but the last have `bits` bits, so that short multiples are exact."""
    found = []
    for _ in range(count - 1):
        scale = Fraction(2) ** (bits - math.frexp(float(number))[1])
        found.append(float(round(number * scale) / scale))
        number -= Fraction(found[-1])
    return [*found, float(number)]


def bits_of(number: float) -> int:
    return struct.unpack("<q", struct.pack("<d", number))[0]


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Estrin's scheme, whose products do not wait for each other. The constant term comes first."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        paired = [x.multiply_add(high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = paired + terms[2 * len(paired) :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def reduce(x: Vector, period: Fraction, count: int) -> tuple[Vector, Vector]:
    """k + ROUNDER and r, where x = k period + r and |r| <= period / 2. It needs |k| < 2^20."""
    shifted = x.multiply_add(float(1 / period), ROUNDER)
    k = shifted - ROUNDER
    for piece in pieces(period, count):
        x = k.multiply_add(-piece, x)
    return shifted, x


def clamp(x: Vector, low: float, high: float) -> Vector:
    return (x < low).select(low, (x > high).select(high, x))


def two_to_the(shifted: Vector) -> Vector:
    """2^k from k + ROUNDER."""
    return (
        shifted.convert("bitcast", "i64").binary("add", 1023).binary("shl", 52).convert("bitcast", "double")
    )


def exact_sum(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """The rounded sum, and what rounding took from it."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def exact_product(a: Vector, b: Vector | float) -> tuple[Vector, Vector]:
    """The rounded product, and what rounding took from it."""
    product = a * b
    return product, a.intrinsic("fma", b, -product)


def out_of_line(function: Callable[..., Vector]) -> Callable[..., Vector]:
    """The same function, but its instructions stand once in a module, however often it is used."""
    return lambda *args: args[0].module.call(function.__name__, lambda *own: [function(*own)], args, 1)[0]


def mend_where(
    rare: Vector, usual: Sequence[Vector], remedy: Callable[..., Sequence[Vector]], *args: Vector
) -> list[Vector]:
    """The `usual` results, but those of `remedy(*args)` in the `rare` lanes, if there are any."""
    module = rare.module
    before = module.block
    with module.when(rare.any(), UNLIKELY):
        slow = module.block
        remedied = module.call(remedy.__name__, remedy, args, len(usual))
        mended = [rare.select(new, old) for new, old in zip(remedied, usual, strict=True)]
    return [
        Vector(module, "double", module.value(f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{slow}]"))
        for a, b in zip(usual, mended, strict=True)
    ]
