"""What the tunable kinds share, and how to find them in a filter."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from difffilter._binding import bind, bound
from difffilter._checks import TOLERANCE, as_tensor, check_shape
from difffilter.errors import InputError

DEFAULT_RANGE = 1e6  # without bounds, a positive value may move this factor either way

_STRAYS = "strays"

Bounds = tuple[Any, Any]  # (low, high), in natural units
Frozen = bool | Sequence[int]


class Parameter(nn.Module):
    """The base of the tunable kinds. Call it for its value; in a step, that is the value for one run.

    `lower` and `upper` bound `raw`, and `frozen` marks the coordinates that tuners leave alone; each is (k,).
    """

    raw: nn.Parameter
    lower: Tensor
    upper: Tensor
    frozen: Tensor
    integer = False

    def __init__(
        self,
        start: Tensor,
        positions: Sequence[int],
        name: str | None,
        unit: str,
        differentiable: bool = True,
    ) -> None:
        super().__init__()
        if not start.isfinite().all():
            raise InputError(f"{type(self).__name__} needs a finite starting value.")
        self.shape, self.name, self.unit, self.differentiable = tuple(start.shape), name, unit, differentiable
        self.entry_names: tuple[str, ...] | None = None
        self._positions = list(positions)  # of each coordinate's entry in the flattened value

    def _start(self, value: Tensor, lower: Tensor, upper: Tensor, frozen: bool | Sequence[bool]) -> None:
        raw = self._raw_of(value)
        if not ((lower - 1e-12 <= raw) & (raw <= upper + 1e-12) & (lower < upper)).all():
            raise InputError(
                f"{self.name or type(self).__name__} starts at {value.tolist()}; expected a valid value "
                "within bounds=(low, high), with low < high."
            )
        self.raw = nn.Parameter(raw)
        self.register_buffer("lower", lower.minimum(raw))
        self.register_buffer("upper", upper.maximum(raw))
        self.register_buffer("frozen", torch.as_tensor(frozen, dtype=torch.bool).expand(len(raw)).clone())

    def _value_of(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def _raw_of(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _from_entries(self, entries: Tensor) -> Tensor:
        return entries.reshape(entries.shape[:-1] + self.shape)

    def _entries_of(self, value: Tensor) -> Tensor:
        return value.reshape(*value.shape[: value.ndim - len(self.shape)], -1)[..., self._positions]

    def forward(self) -> Tensor:
        value = bound(id(self))
        if value is not None:
            return value
        raw = bound((id(self), "raw"))
        if raw is None:
            bound(_STRAYS, set()).add(self)
            # An optimiser of the user's may have stepped past a bound.
            raw = torch.where(self.raw > self.upper, self.upper, self.raw)
            raw = torch.where(raw < self.lower, self.lower, raw)
        return self._value_of(torch.where(self.frozen, raw.detach(), raw))

    def entries(self) -> Tensor:
        """The natural value of each coordinate, (..., k)."""
        return self._entries_of(self())

    def labels(self, name: str) -> list[str]:
        """A name for each entry, given the parameter's own."""
        if self.entry_names or len(self._positions) == 1:
            return list(self.entry_names or [name])
        indexes = torch.ones(self.shape).nonzero()[self._positions].tolist()
        return [f"{name}[{','.join(map(str, index))}]" for index in indexes]

    def set(self, value: Any) -> None:
        """Take a value in natural units, or a batch of them. The bounds widen if they must."""
        name = self.name or type(self).__name__
        value = as_tensor(value, name).detach().to(self.raw)
        check_shape(name, value.shape, self.shape)
        raw = self._raw_of(value)
        if not raw.isfinite().all() or not self._matches(self._value_of(raw), value):
            shown = value.tolist() if value.numel() <= 16 else "that value"
            raise InputError(f"{name} cannot be {shown}; expected {self._expected}.")
        if raw.shape == self.raw.shape:
            with torch.no_grad():
                self.raw.copy_(raw)
        else:
            self.raw = nn.Parameter(raw, self.raw.requires_grad)
        if raw.numel():
            self.lower = self.lower.minimum(raw.reshape(-1, len(self.lower)).amin(0))
            self.upper = self.upper.maximum(raw.reshape(-1, len(self.upper)).amax(0))

    def set_entries(self, entries: Tensor) -> None:
        """The inverse of `entries`."""
        self.set(self._from_entries(entries.detach().to(self.raw)))

    _expected = "a value of the kind it was declared with"

    def _matches(self, a: Tensor, b: Tensor) -> bool:
        return torch.allclose(a, b, rtol=TOLERANCE, atol=0)

    def extra_repr(self) -> str:
        return "" if self.raw.is_meta else f"{self.name or ''} {self().tolist()}".strip()


def start_value(value: Any, kind: str, axes: Sequence[int] | None, expected: str) -> Tensor:
    start = as_tensor(value, kind).detach().to("cpu", torch.float64).clone()
    if (axes is not None and start.ndim not in axes) or not start.numel():
        raise InputError(f"{kind} got shape {tuple(start.shape)}; expected {expected}.")
    return start


def limits(bounds: Bounds, like: Tensor) -> tuple[Tensor, Tensor]:
    try:
        low, high = (as_tensor(limit, "bounds").double().expand(like.shape).reshape(-1) for limit in bounds)
    except (ValueError, RuntimeError, TypeError):
        raise InputError(
            f"bounds must be (low, high), each a number or of shape {tuple(like.shape)}."
        ) from None
    return low, high


def log_limits(bounds: Bounds | None, start: Tensor) -> tuple[Tensor, Tensor]:
    low, high = limits(bounds or (start / DEFAULT_RANGE, start * DEFAULT_RANGE), start)
    if bounds and not ((low > 0) & high.isfinite()).all():
        raise InputError("The bounds of a positive value must be finite and above zero.")
    return low.log(), high.log()


def frozen_flags(frozen: Frozen, count: int) -> list[bool]:
    if isinstance(frozen, bool):
        return [frozen] * count
    if not set(frozen) <= set(range(count)):
        raise InputError(f"frozen={list(frozen)}; expected True, False or indexes from 0 to {count - 1}.")
    return [index in frozen for index in range(count)]


def tunables(module: nn.Module) -> dict[str, Parameter]:
    """Every tunable in `module`, by its `name`, or by its attribute path if it has none."""
    found: dict[str, Parameter] = {}
    for path, child in module.named_modules():
        if isinstance(child, Parameter):
            name = child.name or path
            if name in found:
                raise InputError(f"Two tunables are named {name!r}. Rename one, or share one object.")
            found[name] = child
    return found


def candidates(
    raws: Mapping[Parameter, Tensor], strays: set[Parameter] | None = None
) -> AbstractContextManager[None]:
    """Within this context, each parameter takes the given coordinates, (..., k), and is itself unchanged.

    The coordinates are taken as they are, even outside the bounds. `strays` collects any other tunable that
    is read.
    """
    values: dict[Any, Any] = {(id(parameter), "raw"): raw for parameter, raw in raws.items()}
    if strays is not None:
        values[_STRAYS] = strays
    return bind(values)
