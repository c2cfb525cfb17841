"""Where a state lives: how an error is added to it, and how two states are subtracted.

A state x has n entries. Its error, which Q, P0 and the covariance describe, has k: three for each
quaternion, and one for every other entry. Each kind of space says how the two relate, so that the filters'
equations need not ask.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter.engine import jacobian
from difffilter.errors import InputError
from difffilter.filters import quaternions
from difffilter.filters.angles import angle_indexes, wrap

Function = Callable[[Tensor], Tensor]


class StateSpace:
    """Vectors, of which the entries at `angles` are angles in radians.

    `plus`, `minus` and `canonical` take any leading axes. The other methods are for one state.
    """

    quaternions: tuple[int, ...] = ()  # where each starts in x

    def __init__(self, angles: Sequence[int] = ()) -> None:
        self.angles = tuple(angles)

    def error_size(self, n: int) -> int:
        return n - len(self.quaternions)

    def quaternion_at(self, index: int) -> int | None:
        """Where the quaternion that holds this entry of x starts, if one does."""
        return next((start for start in self.quaternions if start <= index < start + 4), None)

    def error_indexes(self, indexes: Iterable[int]) -> list[int]:
        """The entries of the error that belong to these entries of x. Any part of a quaternion has all 3."""
        found: list[int] = []
        for index in indexes:
            start = self.quaternion_at(index)
            if start is None:
                found.append(index - sum(other < index for other in self.quaternions))
            elif (first := start - self.quaternions.index(start)) not in found:
                found += range(first, first + 3)
        return found

    def canonical(self, x: Tensor) -> Tensor:
        """The same state, with angles in [-pi, pi] and quaternions of unit length."""
        return wrap(x, self.angles)

    def plus(self, x: Tensor, error: Tensor) -> Tensor:
        """x, (..., n), moved by `error`, (..., k). Angles are left unwrapped."""
        return x + error

    def minus(self, x: Tensor, origin: Tensor) -> Tensor:
        """The smallest error, (..., k), that moves `origin` to x."""
        return wrap(x - origin, self.angles)

    def jacobian(self, function: Function, x: Tensor, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """function(x), and its derivative by the error of x, (m, k). `used` is the engine's."""
        return jacobian(function, x, used)

    def as_errors(self, x: Tensor, changes: Tensor) -> Tensor:
        """Small changes of the entries of x, the columns of (n, any), as errors, (k, any)."""
        return changes

    def transport(self, step: Tensor, back: bool = False) -> Tensor | None:
        """J, (k, k), with plus(x, step + d) = plus(plus(x, step), J d) for a small d; None stands for I.

        It carries a covariance from x to plus(x, step). With `back`, its inverse.
        """
        return None

    def carried(self, step: Tensor, errors: Tensor) -> Tensor:
        """The columns of `errors`, (k, any), as seen from plus(x, step) in place of x."""
        J = self.transport(step)
        return errors if J is None else J @ errors

    def turns(self, errors: Tensor) -> list[Tensor]:
        """The square of each angle by which `errors`, (..., k), turn something; each (...,)."""
        return [errors[..., index].square() for index in self.error_indexes(self.angles)]

    def mean_and_deviations(self, weights: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted mean of `points`, (count, n), and the error that moves it to each, (count, k).

        Angles are unwrapped around the heaviest point. Unlike the mean direction, this is exact for a
        linear map.
        """
        if self.angles:
            heaviest = _heaviest(weights, points)
            points = heaviest + self.minus(points, heaviest)
        mean = weights @ points
        return self.canonical(mean), points - mean


class Attitudes(StateSpace):
    """States with unit quaternions. The error of q is a rotation vector r in the body frame: q exp(r)."""

    def __init__(self, angles: Sequence[int], quaternions: Sequence[int]) -> None:
        super().__init__(angles)
        self.quaternions = tuple(sorted(quaternions))

    def canonical(self, x: Tensor) -> Tensor:
        plain, attitudes = self._parts(super().canonical(x))
        return _joined(plain, [q * q.square().sum(dim=-1, keepdim=True).rsqrt() for q in attitudes])

    def plus(self, x: Tensor, error: Tensor) -> Tensor:
        (plain, attitudes), (shifts, rotations) = self._parts(x), self._error_parts(error)
        turned = map(quaternions.product, attitudes, map(quaternions.exponential, rotations))
        return _joined(map(torch.add, plain, shifts), turned)

    def minus(self, x: Tensor, origin: Tensor) -> Tensor:
        rotations = map(quaternions.rotation_between, self._parts(origin)[1], self._parts(x)[1])
        return _joined(self._parts(super().minus(x, origin))[0], rotations)

    def jacobian(self, function: Function, x: Tensor, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
        plain, attitudes = self._parts(x)
        value, slope = super().jacobian(function, x, used)
        return value, slope @ _block_diagonal(plain, [quaternions.turning(q) / 2 for q in attitudes])

    def as_errors(self, x: Tensor, changes: Tensor) -> Tensor:
        plain, attitudes = self._parts(x)
        return _block_diagonal(plain, [2 / (q @ q) * quaternions.turning(q).mT for q in attitudes]) @ changes

    def transport(self, step: Tensor, back: bool = False) -> Tensor:
        shifts, rotations = self._error_parts(step)
        of = quaternions.inverse_right_jacobian if back else quaternions.right_jacobian
        return _block_diagonal(shifts, map(of, rotations))

    def turns(self, errors: Tensor) -> list[Tensor]:
        return super().turns(errors) + [r.square().sum(dim=-1) for r in self._error_parts(errors)[1]]

    def mean_and_deviations(self, weights: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        heaviest = _heaviest(weights, points)
        mean = self.plus(heaviest, weights @ self.minus(points, heaviest))
        return self.canonical(mean), self.minus(points, mean)

    def _parts(self, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        return _split(x, self.quaternions, 4)

    def _error_parts(self, error: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        return _split(error, self.error_indexes(self.quaternions)[::3], 3)


def state_space(flt: Any) -> StateSpace:
    """The space of any filter's `mean`."""
    starts = getattr(flt, "state_quaternions", ())
    return Attitudes(flt.state_angles, starts) if starts else StateSpace(flt.state_angles)


def quaternion_indexes(indexes: Sequence[int], n: int, angles: Sequence[int]) -> tuple[int, ...]:
    starts = tuple(sorted(angle_indexes("state_quaternions", indexes, n)))
    taken = [*set(angles), *(start + i for start in starts for i in range(4))]
    if len(set(taken)) < len(taken) or max(taken, default=0) >= max(n, 1):
        raise InputError(
            f"state_quaternions={list(starts)}; expected the first entry of each quaternion (w, x, y, z). "
            f"Its four entries must lie among the {n} of x, and be no angle nor part of another quaternion."
        )
    return starts


def _heaviest(weights: Tensor, points: Tensor) -> Tensor:
    heaviest, most = points[0], weights[0]
    for point, weight in zip(points[1:], weights[1:], strict=True):
        heaviest = torch.where(weight > most, point, heaviest)
        most = weight.maximum(most)
    return heaviest


def _split(vector: Tensor, starts: Sequence[int], width: int) -> tuple[list[Tensor], list[Tensor]]:
    """The stretches before, between and after the blocks of `width` at `starts`, and those blocks."""
    edges = [0, *(edge for start in starts for edge in (start, start + width)), vector.shape[-1]]
    parts = [vector[..., start:stop] for start, stop in itertools.pairwise(edges)]
    return parts[::2], parts[1::2]


def _alternating(plain: Iterable[Tensor], blocks: Iterable[Tensor]) -> list[Tensor]:
    parts = itertools.chain.from_iterable(itertools.zip_longest(plain, blocks))
    return [part for part in parts if part is not None and part.shape[-1]]


def _joined(plain: Iterable[Tensor], blocks: Iterable[Tensor]) -> Tensor:
    return torch.cat(_alternating(plain, blocks), dim=-1)


def _block_diagonal(plain: Sequence[Tensor], blocks: Iterable[Tensor]) -> Tensor:
    """`blocks`, with an identity matrix for each plain stretch."""
    units = [torch.eye(len(part), dtype=part.dtype, device=part.device) for part in plain]
    return block_diagonal(*_alternating(units, blocks))


def block_diagonal(*blocks: Tensor) -> Tensor:
    """As `torch.block_diag`, which `vmap` runs one run at a time."""
    rows, before, width = [], 0, sum(block.shape[1] for block in blocks)
    for block in blocks:
        after = width - before - block.shape[1]
        rows.append(
            torch.cat([block.new_zeros(len(block), before), block, block.new_zeros(len(block), after)], 1)
        )
        before += block.shape[1]
    return torch.cat(rows)
