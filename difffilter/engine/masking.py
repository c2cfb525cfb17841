"""Evaluating a function of which some entries are not used, and may be undefined.

Reverse differentiation multiplies the zero gradient of an unused entry by that entry's slope. If the slope is
NaN or infinite, NaN reaches everything that the entry was computed from, and no mask outside the function can
stop it. So inside the function, an operation that is singular at its arguments gets harmless ones.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DIVISIONS = {"div", "divide", "true_divide", "truediv"}
_NORMS = {"norm", "linalg_norm", "linalg_vector_norm"}
# Where the value is finite, but the first or second derivative is not.
_CUSPS: dict[str, Callable[..., Any]] = {
    "sqrt": lambda x: x == 0,
    "pow": lambda x, exponent: (x == 0) & (exponent % 1 != 0),
    **dict.fromkeys(("asin", "arcsin", "acos", "arccos", "acosh", "arccosh"), lambda x: x.abs() == 1),
    **dict.fromkeys(("hypot", "atan2", "arctan2"), lambda a, b: (a == 0) & (b == 0)),
}
_SINGULAR = {
    *(*_DIVISIONS, *_CUSPS, "rdiv", "rtruediv", "rpow", "reciprocal", "rsqrt"),
    *("log", "log2", "log10", "log1p", "logit", "exp", "expm1", "sinh", "cosh", "atanh", "arctanh"),
}


class Guard(TorchFunctionMode):
    """Guards the operations called under it, unless every entry is `used`."""

    def __init__(self, used: Tensor) -> None:
        super().__init__()
        self._active = ~used.all()
        self._replaced: Tensor | None = None  # whether a finite number stands in for one that is not

    def on(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def guarded(x: Tensor) -> Tensor:
            with self:
                return function(x)

        return guarded

    def spoiled(self, guarded: Tensor, plain: Callable[[], Tensor]) -> tuple[Tensor, Tensor | None]:
        """The true value, and which of its entries came from a stand-in, so have no derivative."""
        if self._replaced is None:
            return guarded, None
        true = plain().detach()
        spoiled = self._replaced & ~((guarded.detach() - true).abs() <= 1e-6 * guarded.detach().abs())
        return torch.where(spoiled, true, guarded), spoiled

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").removeprefix("__").removesuffix("__"), kwargs or {}
        result = func(*args, **kwargs)
        if not (name in _SINGULAR or name in _NORMS) or not args or not _is_real(result):
            return result
        if name in _NORMS:
            axes = kwargs.get("dim", args[2] if len(args) > 2 else None)
            at_origin = self._active & (args[0].abs().sum(axes, keepdim=True) == 0)
            safe = func(torch.where(at_origin, 0.5, args[0]), *args[1:], **kwargs)
            return torch.where(self._active & (result == 0), result.detach(), safe)
        if kwargs or _is_regular(name, args):
            return result
        undefined = self._active & ~(result.detach().abs() < math.inf)
        cusp = self._active & ~undefined & (_CUSPS[name](*args) if name in _CUSPS else False)
        harmless = 2.0 if name.endswith("cosh") else 0.5
        safe = func(*(torch.where(undefined | cusp, harmless, a) if _is_real(a) else a for a in args))
        self._replaced = undefined.any() if self._replaced is None else self._replaced | undefined.any()
        return torch.where(cusp, result.detach(), safe.to(result.dtype))


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _is_regular(name: str, args: tuple) -> bool:
    """A quotient by a plain number, or a whole power."""
    if not isinstance(args[-1], int | float):
        return False
    return name in _DIVISIONS or (name == "pow" and args[-1] >= 0 and args[-1] % 1 == 0)
