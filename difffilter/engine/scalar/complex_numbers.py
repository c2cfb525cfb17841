"""ATen operations on complex tensors, as operations on their real and imaginary parts.

A complex tensor's memory is real numbers in pairs, so a tracer follows it with no complex node, and the
derivatives by those numbers need no rules.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine.exponential import flow
from difffilter.engine.scalar.lowering import MOVES

# Operations that treat both parts alike, with the positions of the arguments that have parts.
_LINEAR = {
    **MOVES,
    **dict.fromkeys(("neg", "sum", "mean", "cumsum", "trace"), (0,)),
    "where": (1, 2),
    "masked_fill": (0, 2),
    "fill": (0, 1),
}


@dataclass(frozen=True)
class Parts:
    real: Tensor
    imag: Tensor

    def __add__(self, other: Parts) -> Parts:
        return Parts(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Parts) -> Parts:
        return Parts(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Parts) -> Parts:
        return self._product(operator.mul, other)

    def __matmul__(self, other: Parts) -> Parts:
        return self._product(operator.matmul, other)

    def __truediv__(self, other: Parts) -> Parts:
        larger = torch.where(other.real.abs() > other.imag.abs(), other.real, other.imag)
        unit = other.map(lambda part: part / larger)  # so that no square overflows
        divisor = unit.real * other.real + unit.imag * other.imag
        return (self * unit.conj()).map(lambda part: part / divisor)

    def _product(self, times: Callable[[Tensor, Tensor], Tensor], other: Parts) -> Parts:
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Parts(times(a, c) - times(b, d), times(a, d) + times(b, c))

    def map(self, function: Callable[[Tensor], Tensor]) -> Parts:
        return Parts(function(self.real), function(self.imag))

    def conj(self) -> Parts:
        return Parts(self.real, -self.imag)

    def like(self, number: complex) -> Parts:
        return Parts(torch.full_like(self.real, number.real), torch.full_like(self.real, number.imag))

    def is_zero(self) -> Tensor:
        return (self.real == 0) & (self.imag == 0)

    def abs(self) -> Tensor:
        """With a derivative of zero at zero, as in torch."""
        zero = self.is_zero()
        return torch.where(zero, 0, torch.hypot(torch.where(zero, 1, self.real), self.imag))

    def angle(self) -> Tensor:
        return torch.atan2(self.imag, self.real)

    def as_real_matrix(self) -> Tensor:
        """[[real, -imag], [imag, real]], which multiplies as the complex matrix does."""
        return torch.cat([self.stacked(), Parts(-self.imag, self.real).stacked()], dim=-1)

    def stacked(self) -> Tensor:
        return torch.cat([self.real, self.imag], dim=-2)


def in_memory(tensor: Tensor) -> Tensor:
    """A real view of the numbers that lie in a tensor's memory. Conjugation is a flag, which this ignores."""
    if not tensor.is_complex():
        return tensor
    return torch.view_as_real(tensor.conj() if tensor.is_conj() else tensor)


def is_involved(name: str, args: Any, kwargs: dict) -> bool:
    def is_complex(value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.is_complex()
        return isinstance(value, complex) or (isinstance(value, torch.dtype) and value.is_complex)

    return name in ("complex", "polar") or any(map(is_complex, pytree.tree_leaves([*args, *kwargs.values()])))


def has_rule(name: str) -> bool:
    return name in _LINEAR or name in _RULES


def carry_out(function: Any, name: str, args: Any, kwargs: dict, result: Any) -> None:
    """Overwrite `result`, which is what torch returns for the operation, by real operations."""
    targets = list(result) if isinstance(result, tuple) else [result]
    candidates = [*targets, *pytree.tree_leaves(list(args))]
    dtype = next(t.dtype for t in candidates if isinstance(t, Tensor) and t.is_complex()).to_real()
    parts = functools.partial(_parts, dtype=dtype)
    if name in _LINEAR:
        values = _on_each_part(function, _LINEAR[name], args, kwargs, parts)
    else:
        values = _RULES[name](parts, *args, **kwargs)
    for target, value in zip(targets, values if isinstance(values, tuple) else (values,), strict=True):
        if value is not None:
            _assign(target, value)


def _parts(value: Tensor | complex, dtype: torch.dtype) -> Parts:
    if not isinstance(value, Tensor):
        return Parts(*(torch.full((), part, dtype=dtype, device="cpu") for part in (value.real, value.imag)))
    if not value.is_complex():
        return Parts(value.to(dtype), torch.zeros_like(value, dtype=dtype))
    parts = Parts(*in_memory(value).to(dtype).unbind(-1))
    return parts.conj() if value.is_conj() else parts


def _assign(target: Tensor, value: Parts | Tensor) -> None:
    if isinstance(value, Tensor):
        target.copy_(value)
    elif target.is_complex():
        value = value.conj() if target.is_conj() else value
        in_memory(target).copy_(torch.stack(torch.broadcast_tensors(value.real, value.imag), dim=-1))
    else:
        target.copy_(~value.is_zero() if target.dtype == torch.bool else value.real)


def _on_each_part(
    function: Any, positions: tuple[int, ...], args: Any, kwargs: dict, parts: Callable
) -> Parts:
    def on(part: str) -> Tensor:
        def take(value: Any) -> Tensor:
            return getattr(parts(value) if isinstance(value, Tensor) else value, part)

        given = [pytree.tree_map(take, arg) if i in positions else arg for i, arg in enumerate(args)]
        return function(*given, **{key: value for key, value in kwargs.items() if key != "dtype"})

    return Parts(on("real"), on("imag"))


def _polar(size: Tensor, angle: Tensor) -> Parts:
    return Parts(size * angle.cos(), size * angle.sin())


def _exp(z: Parts) -> Parts:
    return _polar(z.real.exp(), z.imag)


def _log(z: Parts) -> Parts:
    return Parts(z.abs().log(), z.angle())


def _sqrt(z: Parts) -> Parts:
    return _polar(z.abs().sqrt(), z.angle() / 2)


def _sinh(z: Parts) -> Parts:
    return Parts(z.real.sinh() * z.imag.cos(), z.real.cosh() * z.imag.sin())


def _cosh(z: Parts) -> Parts:
    return Parts(z.real.cosh() * z.imag.cos(), z.real.sinh() * z.imag.sin())


def _tanh(z: Parts) -> Parts:
    t = z.real.tanh()  # and not sinh and cosh, which overflow
    return Parts(t * z.imag.cos(), z.imag.sin()) / Parts(z.imag.cos(), t * z.imag.sin())


def _turned(z: Parts) -> Parts:
    """j z"""
    return Parts(-z.imag, z.real)


def _turned_back(z: Parts) -> Parts:
    return Parts(z.imag, -z.real)


def _sign(z: Parts) -> Parts:
    return z.map(lambda part: torch.where(z.is_zero(), 0, part / torch.where(z.is_zero(), 1, z.abs())))


def _divide(parts: Callable, a: Any, b: Any, rounding_mode: None = None) -> Parts:
    if b.is_complex() if isinstance(b, Tensor) else isinstance(b, complex):
        return parts(a) / parts(b)
    return parts(a).map(lambda part: part / parts(b).real)


def _power(parts: Callable, base: Any, exponent: Any) -> Parts:
    z = parts(base)
    if not isinstance(exponent, Tensor) and exponent in range(-16, 17):
        product = functools.reduce(operator.mul, [z] * int(abs(exponent)), z.like(1))
        return product if exponent.real >= 0 else z.like(1) / product
    w = parts(exponent)
    power = _exp(w * _log(Parts(torch.where(z.is_zero(), 1, z.real), z.imag)))
    at_zero = torch.where(w.real > 0, 0, torch.where(w.is_zero(), 1, torch.nan))
    return power.map(lambda part: part * torch.where(z.is_zero(), at_zero, 1))


def _product(parts: Callable, x: Tensor, dim: int | None = None, keepdim: bool = False, **_: Any) -> Parts:
    z = parts(x).map(lambda part: part.flatten() if dim is None else part.movedim(dim, 0))
    product = functools.reduce(operator.mul, map(Parts, z.real.unbind(), z.imag.unbind()))
    return product.map(lambda part: part.unsqueeze(dim)) if keepdim and dim is not None else product


def _scaled_sum(parts: Callable, bias: Tensor, a: Tensor, b: Tensor, beta: Any = 1, alpha: Any = 1) -> Parts:
    return parts(beta) * parts(bias) + parts(alpha) * (parts(a) @ parts(b))


def _solved(A: Parts, B: Parts) -> tuple[Parts, Tensor]:
    """X with A X = B, and a status that is zero unless A is singular."""
    right = B.stacked().expand(*A.real.shape[:-2], -1, -1)
    X, status = torch.linalg.solve_ex(A.as_real_matrix(), right)
    return Parts(*X.chunk(2, dim=-2)), status.clamp(max=1)


def _solve(parts: Callable, A: Tensor, B: Tensor, left: bool = True, check_errors: bool = False) -> tuple:
    if not left or (B.ndim > 2 and B.shape[: A.ndim - 1] != A.shape[:-1]) or B.ndim > A.ndim:
        raise NotImplementedError("from the right, or with broadcasting")
    if B.ndim == 1 or B.shape == A.shape[:-1]:
        X, status = _solved(parts(A), parts(B).map(lambda part: part[..., None]))
        return X.map(lambda part: part[..., 0]), None, None, status
    X, status = _solved(parts(A), parts(B))
    return X, None, None, status


def _inverse(parts: Callable, A: Tensor, check_errors: bool = False) -> tuple:
    return _solved(parts(A), parts(torch.eye(A.shape[-1], device=A.device)))


def _matrix_exp(A: Parts) -> Parts:
    return Parts(*flow(A.as_real_matrix()).F[..., : A.real.shape[-1]].chunk(2, dim=-2))


def _on_parts(function: Any) -> Callable[..., Any]:
    return lambda parts, *args: function(*map(parts, args))


_RULES: dict[str, Callable[..., Any]] = {
    **{
        name: _on_parts(function)
        for name, function in {
            "complex": lambda real, imag: Parts(real.real, imag.real),
            "polar": lambda size, angle: _polar(size.real, angle.real),
            "mul": operator.mul,
            "reciprocal": lambda z: z.like(1) / z,
            "conj_physical": Parts.conj,
            "_conj_physical": Parts.conj,
            "abs": Parts.abs,
            "angle": Parts.angle,
            "sgn": _sign,
            "exp": _exp,
            "log": _log,
            "sqrt": _sqrt,
            "rsqrt": lambda z: z.like(1) / _sqrt(z),
            "sinh": _sinh,
            "cosh": _cosh,
            "tanh": _tanh,
            "sin": lambda z: _turned_back(_sinh(_turned(z))),
            "cos": lambda z: _cosh(_turned(z)),
            "tan": lambda z: _turned_back(_tanh(_turned(z))),
            "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
            "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
            "isnan": lambda z: z.real.isnan() | z.imag.isnan(),
            "isinf": lambda z: z.real.isinf() | z.imag.isinf(),
            **dict.fromkeys(("mm", "bmm", "mv", "dot"), operator.matmul),
            "vdot": lambda a, b: a.conj() @ b,
            "linalg_matrix_exp": _matrix_exp,
        }.items()
    },
    "add": lambda parts, a, b, alpha=1: parts(a) + parts(b) * parts(alpha),
    "sub": lambda parts, a, b, alpha=1: parts(a) - parts(b) * parts(alpha),
    "rsub": lambda parts, a, b, alpha=1: parts(b) - parts(a) * parts(alpha),
    "div": _divide,
    "pow": _power,
    "prod": _product,
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _scaled_sum),
    "linalg_vector_norm": lambda parts, z, *args, **_: torch.linalg.vector_norm(parts(z).abs(), *args),
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_to_copy": lambda parts, z, **_: parts(z),
    "copy_": lambda parts, target, source, non_blocking=False: parts(source),
}
