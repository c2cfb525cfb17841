"""Elementary functions on vectors of doubles, accurate to a few ulp over their whole range.

LLVM would call the C library once a lane, and a GPU has no such library. Here each function reduces its
argument to a small interval and sums a series long enough to be exact to rounding. NaN and infinity behave as
in C. A lane's result never depends on its neighbours.
"""

from collections.abc import Callable

from difffilter.engine.fused.ir import Vector
from difffilter.engine.fused.vector_math import circular, exponential, special
from difffilter.engine.fused.vector_math.circular import sin_cos
from difffilter.engine.fused.vector_math.tools import out_of_line

__all__ = ["FUNCTIONS", "sin_cos"]

FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "exp": exponential.exp,
    "expm1": exponential.expm1,
    "log": exponential.log,
    "log1p": exponential.log1p,
    "tanh": exponential.tanh,
    "tan": circular.tan,
    "atan2": circular.atan2,
    "asin": circular.asin,
    "acos": circular.acos,
    "fmod": circular.fmod,
    "sinh": out_of_line(exponential.sinh),
    "cosh": out_of_line(exponential.cosh),
    "asinh": out_of_line(exponential.asinh),
    "acosh": out_of_line(exponential.acosh),
    "atanh": out_of_line(exponential.atanh),
    "pow": out_of_line(special.power),
    "erf": out_of_line(special.erf),
    "erfc": out_of_line(special.erfc),
}
