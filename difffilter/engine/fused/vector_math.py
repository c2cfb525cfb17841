"""Elementary functions on vectors of doubles, accurate to a few ulp.

LLVM would call the C library once a lane. Here each function reduces its argument to a small interval and
sums a Taylor series long enough to be exact to rounding. NaN and infinity behave as in C. A lane's result
never depends on its neighbours.
"""

import math
import struct
from collections.abc import Callable, Sequence
from fractions import Fraction

from difffilter.engine.fused.ir import Vector

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068001")

# Adding this rounds a small number to an integer, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52


def _pieces(number: Fraction, count: int) -> list[float]:
    """Doubles that sum to `number`; all but the last are short enough to multiply by 2^20 exactly."""
    pieces = []
    for _ in range(count - 1):
        scale = Fraction(2) ** (32 - math.frexp(float(number))[1])
        pieces.append(float(round(number * scale) / scale))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _bits(number: float) -> int:
    return struct.unpack("<q", struct.pack("<d", number))[0]


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Estrin's scheme, whose products do not wait for each other. The constant term comes first."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        paired = [x.multiply_add(high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = paired + terms[2 * len(paired) :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _reduce(x: Vector, period: Fraction, pieces: int) -> tuple[Vector, Vector]:
    """k + _ROUNDER and r, where x = k period + r and |r| <= period / 2."""
    shifted = x.multiply_add(float(1 / period), _ROUNDER)
    k = shifted - _ROUNDER
    for piece in _pieces(period, pieces):
        x = k.multiply_add(-piece, x)
    return shifted, x


def from_library(name: str, *args: Vector) -> Vector:
    """The C library's function, one lane at a time."""
    module, vector = args[0].module, args[0].type
    parameters = ", ".join(f"{vector} %x{i}" for i in range(len(args)))
    lines = [
        f"declare double @{name}({', '.join(['double'] * len(args))})",
        f"define internal {vector} @lanes_{name}({parameters}) noinline nounwind {{",
    ]
    result = "poison"
    for lane in range(module.lanes):
        lines += [f"%x{i}.{lane} = extractelement {vector} %x{i}, i64 {lane}" for i in range(len(args))]
        arguments = ", ".join(f"double %x{i}.{lane}" for i in range(len(args)))
        lines.append(f"%y{lane} = call double @{name}({arguments})")
        lines.append(f"%r{lane} = insertelement {vector} {result}, double %y{lane}, i64 {lane}")
        result = f"%r{lane}"
    module.preamble[name] = "\n".join([*lines, f"ret {vector} {result}\n}}"])
    return Vector(module, "double", module.value(f"call {vector} @lanes_{name}({', '.join(map(str, args))})"))


def _library_where(rare: Vector, fast: dict[str, Vector], *args: Vector) -> list[Vector]:
    """The `fast` results, but the library's in the `rare` lanes. It is called only if there are any."""
    module = rare.module
    mask = module.value(f"bitcast {rare} to i{module.lanes}")
    some = module.value(f"icmp ne i{module.lanes} {mask}, 0")
    before = module.block
    with module.when(some):
        module.lines[-2] += ', !prof !{!"branch_weights", i32 1, i32 100000}'
        slow = module.block
        exact = [rare.select(from_library(name, *args), value) for name, value in fast.items()]
    return [
        Vector(module, "double", module.value(f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{slow}]"))
        for a, b in zip(fast.values(), exact, strict=True)
    ]


def sin_cos(x: Vector) -> list[Vector]:
    shifted, r = _reduce(x, _PI / 2, 3)
    z = r * r
    sine = (r * z).multiply_add(
        _polynomial(z, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)]), r
    )
    cosine = z.multiply_add(_polynomial(z, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]), 1)
    quadrant = shifted.convert("bitcast", "i64")
    odd = quadrant.binary("and", 1).compare("ne", 0)

    def signed(value: Vector, quadrant: Vector) -> Vector:
        sign = quadrant.binary("and", 2).binary("shl", 62)
        return value.convert("bitcast", "i64").binary("xor", sign).convert("bitcast", "double")

    fast = {
        "sin": signed(odd.select(cosine, sine), quadrant),
        "cos": signed(odd.select(sine, cosine), quadrant.binary("add", 1)),
    }
    return _library_where(abs(x) > 1e6, fast, x)


def _clamp(x: Vector, low: float, high: float) -> Vector:
    return (x < low).select(low, (x > high).select(high, x))


def _two_to_the(shifted: Vector) -> Vector:
    return (
        shifted.convert("bitcast", "i64").binary("add", 1023).binary("shl", 52).convert("bitcast", "double")
    )


def _exp_parts(x: Vector) -> tuple[Vector, Vector]:
    """k + _ROUNDER and q, where exp(x) = 2^k (1 + q)."""
    shifted, r = _reduce(x, _LN2, 2)
    return shifted, (r * r).multiply_add(_polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def exp(x: Vector) -> Vector:
    shifted, q = _exp_parts(_clamp(x, -750, 710))
    k = shifted - _ROUNDER
    half = k.multiply_add(0.5, _ROUNDER)  # 2^k in two factors, each a normal number
    scale = _two_to_the(half)
    return scale.multiply_add(q, scale) * _two_to_the(k - (half - _ROUNDER) + _ROUNDER)


def _bounded_expm1(x: Vector) -> Vector:
    shifted, q = _exp_parts(_clamp(x, -50, 50))
    scale = _two_to_the(shifted)
    return scale.multiply_add(q, scale - 1)


def expm1(x: Vector) -> Vector:
    return _library_where(x > 50, {"expm1": _bounded_expm1(x)}, x)[0]


def tanh(x: Vector) -> Vector:
    t = _bounded_expm1(abs(x) * 2)
    return (t / (t + 2)).intrinsic("copysign", x)


def log(x: Vector) -> Vector:
    """x = 2^e (1 + f), and log(1 + f) = 2 atanh(s) with s = f / (2 + f)."""
    subnormal = x < 2.0**-1022
    lowest = _bits(math.sqrt(0.5))
    bits = subnormal.select(x * 2.0**54, x).convert("bitcast", "i64").binary("add", _bits(1.0) - lowest)
    biased = bits.binary("lshr", 52).binary("or", _bits(2.0**52)).convert("bitcast", "double")
    e = biased - subnormal.select(2.0**52 + 1023 + 54, 2.0**52 + 1023)
    f = bits.binary("and", 2**52 - 1).binary("add", lowest).convert("bitcast", "double") - 1
    s = f / (f + 2)
    z = s * s
    fraction = s.multiply_add(z.multiply_add(_polynomial(z, [2 / (2 * n + 1) for n in range(1, 11)]), -f), f)
    high, low = _pieces(_LN2, 2)
    result = e.multiply_add(high, e.multiply_add(low, fraction))
    result = (x > 0).select(result, (x < 0).select(math.nan, -math.inf))
    return (x < math.inf).select(result, x)


def log1p(x: Vector) -> Vector:
    u = x + 1
    lost = (x - (u - 1)) / u  # what rounding took from 1 + x, to first order
    return log(u) + (abs(lost) < 1).select(lost, 0)


def atan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    small, large = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    turned = small > large * math.tan(math.pi / 8)  # then measure from the diagonal
    t = turned.select(small - large, small) / turned.select(small + large, large)
    z = t * t
    angle = (t * z).multiply_add(_polynomial(z, [(-1) ** n / (2 * n + 1) for n in range(1, 20)]), t)
    angle = turned.select(angle + math.pi / 4, angle)
    angle = steep.select(math.pi / 2 - angle, angle)
    angle = (x < 0).select(math.pi - angle, angle).intrinsic("copysign", y)
    rare = large.compare("eq", 0).binary("or", large > 1e307)
    return _library_where(rare, {"atan2": angle}, y, x)[0]


def _other_side(x: Vector) -> Vector:
    return ((1 - x) * (x + 1)).intrinsic("sqrt")


def fmod(a: Vector, b: Vector) -> Vector:
    size, divisor = abs(a), abs(b)
    quotient = (size / divisor).intrinsic("trunc")
    rest = (-quotient).intrinsic("fma", divisor, size)  # exact, and negative if the quotient was rounded up
    fast = (rest < 0).select(rest + divisor, rest).intrinsic("copysign", a)
    return _library_where((quotient > 2.0**50).binary("or", divisor > 1e307), {"fmod": fast}, a, b)[0]


FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "tanh": tanh,
    "tan": lambda x: Vector.__truediv__(*sin_cos(x)),
    "atan2": atan2,
    "asin": lambda x: atan2(x, _other_side(x)),
    "acos": lambda x: atan2(_other_side(x), x),
    "fmod": fmod,
}
