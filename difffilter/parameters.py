"""Tunable values. One declaration serves gradient descent, search, sweeps and saved files.

Each kind maps k free coordinates, `raw`, to a value that always meets its constraint. Coordinate i stands
for one natural entry of the value, such as `Q[0,0]`. Leading axes of `raw` are a batch of candidates.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from difffilter._binding import bind, bound
from difffilter._checks import TOLERANCE, as_tensor, check_covariance, check_probabilities, check_shape
from difffilter.errors import InputError

DEFAULT_RANGE = 1e6  # without bounds, a positive value may move this factor either way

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
        if raw is None:  # an optimiser of the user's may have stepped past a bound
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


def _start_value(value: Any, kind: str, axes: Sequence[int] | None, expected: str) -> Tensor:
    start = as_tensor(value, kind).detach().to("cpu", torch.float64).clone()
    if (axes is not None and start.ndim not in axes) or not start.numel():
        raise InputError(f"{kind} got shape {tuple(start.shape)}; expected {expected}.")
    return start


def _limits(bounds: Bounds, like: Tensor) -> tuple[Tensor, Tensor]:
    try:
        low, high = (as_tensor(limit, "bounds").double().expand(like.shape).reshape(-1) for limit in bounds)
    except (ValueError, RuntimeError, TypeError):
        raise InputError(
            f"bounds must be (low, high), each a number or of shape {tuple(like.shape)}."
        ) from None
    return low, high


def _log_limits(bounds: Bounds | None, start: Tensor) -> tuple[Tensor, Tensor]:
    low, high = _limits(bounds or (start / DEFAULT_RANGE, start * DEFAULT_RANGE), start)
    if bounds and not ((low > 0) & high.isfinite()).all():
        raise InputError("The bounds of a positive value must be finite and above zero.")
    return low.log(), high.log()


def _frozen_flags(frozen: Frozen, count: int) -> list[bool]:
    if isinstance(frozen, bool):
        return [frozen] * count
    if not set(frozen) <= set(range(count)):
        raise InputError(f"frozen={list(frozen)}; expected True, False or indexes from 0 to {count - 1}.")
    return [index in frozen for index in range(count)]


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
        start = _start_value(value, "Positive", None, self._expected)
        if not (start > 0).all():
            raise InputError(f"Positive got {start.tolist()}; expected {self._expected}.")
        super().__init__(start, range(start.numel()), name, unit, differentiable)
        self._start(start, *_log_limits(bounds, start), _frozen_flags(frozen, start.numel()))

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
        start = _start_value(value, "Bounded", None, "numbers")
        super().__init__(start, range(start.numel()), name, unit, differentiable)
        low, high = _limits(bounds, start)
        self.register_buffer("low", low.clone())
        self.register_buffer("width", high - low)
        self._start(start, torch.zeros_like(low), (high > low).double(), _frozen_flags(frozen, len(low)))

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
        start = _start_value(value, "Integer", [0], self._expected)
        if start % 1:
            raise InputError(f"Integer got {value}; expected {self._expected}.")
        super().__init__(start, [0], name, unit, differentiable=False)
        self._start(start, *_limits(bounds, start), frozen)

    def _value_of(self, raw: Tensor) -> Tensor:
        return raw[..., 0].round()

    def _raw_of(self, value: Tensor) -> Tensor:
        return value[..., None].clone()


class Diagonal(Parameter):
    """A diagonal covariance, from its variances, tuned in logarithms. A zero stays zero.

    `tied` is True, or groups of indexes such as [(0, 1), (2, 3)]: the variances of a group keep their ratios.
    `frozen` is True, or the indexes of variances that tuners leave alone.
    """

    ratios: Tensor
    _expected = "a diagonal matrix with the zeros and tied ratios it was declared with, and no negative entry"

    def __init__(
        self,
        variances: Any,
        *,
        bounds: Bounds | None = None,
        tied: bool | Sequence[Sequence[int]] = False,
        frozen: Frozen = False,
        name: str | None = None,
        unit: str = "",
    ) -> None:
        start = _start_value(variances, "Diagonal", [1], "a list of variances")
        if (start < 0).any() or not start.any():
            raise InputError(f"Diagonal got {start.tolist()}; expected variances, at least one above zero.")
        n = len(start)
        groups = [[i for i in group if start[i] != 0] for group in self._groups(tied, n)]
        groups = sorted(group for group in groups if group)
        leaders = [group[0] for group in groups]
        super().__init__(start.diag(), [i * (n + 1) for i in leaders], name, unit)
        ratios = start.new_zeros(len(groups), n)
        for row, group in zip(ratios, groups, strict=True):
            row[group] = start[group] / start[group[0]]
        self.register_buffer("ratios", ratios)
        lower, upper = _log_limits(bounds, start)
        flags = _frozen_flags(frozen, n)
        self._start(start.diag(), lower[leaders], upper[leaders], [any(flags[i] for i in g) for g in groups])

    @staticmethod
    def _groups(tied: bool | Sequence[Sequence[int]], n: int) -> list[list[int]]:
        expected = f"tied={tied}; expected True or separate groups of indexes below {n}, like [(0, 1)]."
        try:
            groups = [list(range(n))] * tied if isinstance(tied, bool) else [sorted(group) for group in tied]
        except TypeError:
            raise InputError(expected) from None
        members = [index for group in groups for index in group]
        if len(set(members)) < len(members) or not set(members) <= set(range(n)):
            raise InputError(expected)
        return groups + [[index] for index in range(n) if index not in members]

    def _from_entries(self, entries: Tensor) -> Tensor:
        return (entries[..., None] * self.ratios).sum(dim=-2).diag_embed()

    def _value_of(self, raw: Tensor) -> Tensor:
        return self._from_entries(raw.exp())

    def _raw_of(self, value: Tensor) -> Tensor:
        return self._entries_of(value).log()


class Covariance(Parameter):
    """A full covariance L L', tuned by its log-Cholesky coordinates.

    L = diag(sqrt(d)) U with U unit lower triangular, so that only d has units. `bounds` apply to d, which
    holds the variances when there is no correlation.
    """

    _expected = "a symmetric positive definite matrix"
    _LARGEST_SLOPE = 20.0  # in U; allows correlations up to 0.998

    def __init__(
        self,
        matrix: Any,
        *,
        bounds: Bounds | None = None,
        frozen: bool = False,
        name: str | None = None,
        unit: str = "",
    ) -> None:
        start = _start_value(matrix, "Covariance", [2], self._expected)
        n = len(start)
        check_shape("Covariance", start.shape, (n, n))
        self._below = torch.tril_indices(n, n, -1).tolist()
        below = [row * n + column for row, column in zip(*self._below, strict=True)]
        super().__init__(start, [i * (n + 1) for i in range(n)] + below, name, unit)
        check_covariance("Covariance", start)
        raw = self._raw_of(start)
        if not raw.isfinite().all():
            raise InputError(f"Covariance got a singular matrix; expected {self._expected}.")
        lower, upper = _log_limits(bounds, raw[:n].exp())
        slopes = raw[n:].abs().clamp(min=self._LARGEST_SLOPE)
        self._start(start, torch.cat([lower, -slopes]), torch.cat([upper, slopes]), frozen)

    def _lower_triangle(self, diagonal: Tensor, below: Tensor) -> Tensor:
        matrix = diagonal.diag_embed()
        matrix[..., self._below[0], self._below[1]] = below
        return matrix

    def _from_entries(self, entries: Tensor) -> Tensor:
        triangle = self._lower_triangle(*entries.tensor_split([self.shape[0]], dim=-1))
        return triangle + triangle.tril(-1).mT

    def _value_of(self, raw: Tensor) -> Tensor:
        log_d, slopes = raw.tensor_split([self.shape[0]], dim=-1)
        L = (log_d / 2).exp()[..., None] * self._lower_triangle(torch.ones_like(log_d), slopes)
        return L @ L.mT

    def _raw_of(self, value: Tensor) -> Tensor:
        L, failed = torch.linalg.cholesky_ex(value)
        root_d = L.diagonal(dim1=-2, dim2=-1)
        slopes = (L / root_d[..., None])[..., self._below[0], self._below[1]]
        return torch.cat([2 * root_d.log(), slopes], dim=-1).where(failed[..., None] == 0, math.nan)

    def _matches(self, a: Tensor, b: Tensor) -> bool:
        scale = b.diagonal(dim1=-2, dim2=-1).sqrt()
        return bool(((a - b).abs() <= TOLERANCE * scale[..., None] * scale[..., None, :]).all())


class Stochastic(Parameter):
    """A matrix whose rows sum to 1, or one such row. A zero stays zero.

    Each other entry is tuned as its log odds against the row's diagonal entry (its largest, if that is zero).
    `bounds` are probabilities, exact for two modes. `entry_names` names those entries, row by row.
    """

    _expected = "probabilities with rows that sum to 1, and zeros just where it was declared with them"

    def __init__(
        self,
        probabilities: Any,
        *,
        bounds: Bounds | None = None,
        frozen: bool = False,
        name: str | None = None,
        entry_names: Sequence[str] | None = None,
    ) -> None:
        start = _start_value(probabilities, "Stochastic", [1, 2], "a matrix or a row of probabilities")
        check_probabilities(name or "Stochastic", start)
        rows = start.reshape(-1, start.shape[-1])
        n = rows.shape[1]
        self._references = [
            i * n + (i if i < n and row[i] else int(row.argmax())) for i, row in enumerate(rows)
        ]
        free = [i for i, p in enumerate(start.flatten()) if p and i not in self._references]
        super().__init__(start, free, name, "")
        if entry_names is not None and len(entry_names) != len(free):
            raise InputError(f"entry_names has {len(entry_names)} names; expected {len(free)}.")
        self.entry_names = None if entry_names is None else tuple(entry_names)
        raw = self._raw_of(start)
        lower, upper = (limit.logit() for limit in _limits(bounds or (1e-8, 0.999), raw))
        if not (lower.isfinite() & upper.isfinite()).all():
            raise InputError("The bounds of a probability must lie strictly between 0 and 1.")
        if bounds is None:
            lower, upper = lower.minimum(raw), upper.maximum(raw)
        self._start(start, lower, upper, frozen)

    def _spread(self, entries: Tensor, references: Any) -> Tensor:
        flat = entries.new_zeros(*entries.shape[:-1], math.prod(self.shape))
        flat[..., self._positions] = entries
        flat[..., self._references] = references
        return flat.unflatten(-1, self.shape)

    def _from_entries(self, entries: Tensor) -> Tensor:
        rest = 1 - self._spread(entries, 0.0).sum(dim=-1)
        return self._spread(entries, rest.reshape(*entries.shape[:-1], -1))

    def _value_of(self, raw: Tensor) -> Tensor:
        odds = self._spread(raw.exp(), 1.0)
        return odds / odds.sum(dim=-1, keepdim=True)

    def _raw_of(self, value: Tensor) -> Tensor:
        flat = value.flatten(-len(self.shape))
        references = [self._references[position // self.shape[-1]] for position in self._positions]
        return flat[..., self._positions].log() - flat[..., references].log()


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


def candidates(raws: Mapping[Parameter, Tensor]) -> AbstractContextManager[None]:
    """Within this context, each parameter takes the given coordinates, (..., k), and is itself unchanged.

    The coordinates are taken as they are, even outside the bounds.
    """
    return bind({(id(parameter), "raw"): raw for parameter, raw in raws.items()})
