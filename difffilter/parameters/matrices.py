"""Tunable covariances and probabilities."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter._checks import TOLERANCE, check_covariance, check_probabilities, check_shape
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
        start = start_value(variances, "Diagonal", [1], "a list of variances")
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
        lower, upper = log_limits(bounds, start)
        flags = frozen_flags(frozen, n)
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
        start = start_value(matrix, "Covariance", [2], self._expected)
        n = len(start)
        check_shape("Covariance", start.shape, (n, n))
        self._below = torch.tril_indices(n, n, -1).tolist()
        below = [row * n + column for row, column in zip(*self._below, strict=True)]
        super().__init__(start, [i * (n + 1) for i in range(n)] + below, name, unit)
        check_covariance("Covariance", start)
        raw = self._raw_of(start)
        if not raw.isfinite().all():
            raise InputError(f"Covariance got a singular matrix; expected {self._expected}.")
        lower, upper = log_limits(bounds, raw[:n].exp())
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
        start = start_value(probabilities, "Stochastic", [1, 2], "a matrix or a row of probabilities")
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
        lower, upper = (limit.logit() for limit in limits(bounds or (1e-8, 0.999), raw))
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
