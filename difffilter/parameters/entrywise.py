"""Tunables whose entries are independent of each other."""

import math
from typing import Any

import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.parameters.base import (
    Bounds,
    Frozen,
    Parameter,
    frozen_flags,
    limits,
    log_limits,
    start_value,
)


class Positive(Parameter):
    """A number above zero, or an array of them, tuned in logarithms.

    With `differentiable=False` only a search changes it, which suits a threshold.
    """

    _expected = "numbers above zero"

    def __init__(
        self,
        value: Any,
        *,
        bounds: Bounds | None = None,
        frozen: Frozen = False,
        differentiable: bool = True,
        name: str | None = None,
        unit: str = "",
    ) -> None:
        start = start_value(value, "Positive", None, self._expected)
        if not (start > 0).all():
            raise InputError(f"Positive got {start.tolist()}; expected {self._expected}.")
        super().__init__(start, range(start.numel()), name, unit, differentiable)
        self._start(start, *log_limits(bounds, start), frozen_flags(frozen, start.numel()))

    def _value_of(self, raw: Tensor) -> Tensor:
        return self._from_entries(raw.exp())

    def _raw_of(self, value: Tensor) -> Tensor:
        return self._entries_of(value).log()


class Bounded(Parameter):
    """A number, vector or matrix between bounds, of either sign. `raw` runs from 0 to 1 between them."""

    low: Tensor
    width: Tensor
    _expected = "a value within its bounds"

    def __init__(
        self,
        value: Any,
        *,
        bounds: Bounds,
        frozen: Frozen = False,
        differentiable: bool = True,
        name: str | None = None,
        unit: str = "",
    ) -> None:
        start = start_value(value, "Bounded", None, "numbers")
        super().__init__(start, range(start.numel()), name, unit, differentiable)
        low, high = limits(bounds, start)
        self.register_buffer("low", low.clone())
        self.register_buffer("width", high - low)
        self._start(start, torch.zeros_like(low), (high > low).double(), frozen_flags(frozen, len(low)))

    def _value_of(self, raw: Tensor) -> Tensor:
        return self._from_entries(self.low + self.width * raw)

    def _raw_of(self, value: Tensor) -> Tensor:
        raw = (self._entries_of(value) - self.low) / self.width
        return raw.clamp(0, 1).where((raw - 0.5).abs() <= 0.5 + 1e-9, math.nan)

    def _matches(self, a: Tensor, b: Tensor) -> bool:
        return True


class Integer(Parameter):
    """A whole number between bounds, such as a count of samples. Only a search changes it."""

    integer = True
    _expected = "a whole number"

    def __init__(
        self, value: int, *, bounds: Bounds, frozen: bool = False, name: str | None = None, unit: str = ""
    ) -> None:
        start = start_value(value, "Integer", [0], self._expected)
        if start % 1:
            raise InputError(f"Integer got {value}; expected {self._expected}.")
        super().__init__(start, [0], name, unit, differentiable=False)
        self._start(start, *limits(bounds, start), frozen)

    def _value_of(self, raw: Tensor) -> Tensor:
        return raw[..., 0].round()

    def _raw_of(self, value: Tensor) -> Tensor:
        return value[..., None].clone()
