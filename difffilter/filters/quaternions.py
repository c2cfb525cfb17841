"""Unit quaternions (w, x, y, z), (..., 4), in Hamilton's convention, and rotation vectors, (..., 3).

Near a rotation of zero, series take over from the quotients, so that every derivative is finite and right.
"""

import torch
from torch import Tensor


def product(p: Tensor, q: Tensor) -> Tensor:
    """The rotation p, followed by q about the axes as p has turned them."""
    return p * q[..., :1] + (turning(p) * q[..., None, 1:]).sum(dim=-1)


def turning(q: Tensor) -> Tensor:
    """(..., 4, 3): its product with a vector v is the quaternion product q (0, v)."""
    w, x, y, z = q.unbind(-1)
    return _matrix([-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w])


def exponential(rotation: Tensor) -> Tensor:
    """The quaternion of a rotation vector."""
    square, small, angle = _angle(rotation)
    w = torch.where(small, 1 - square / 8 + square**2 / 384, (angle / 2).cos())
    scale = torch.where(small, 1 / 2 - square / 48 + square**2 / 3840, (angle / 2).sin() / angle)
    return torch.cat([w, scale * rotation], dim=-1)


def rotation_between(start: Tensor, end: Tensor) -> Tensor:
    """The shortest rotation vector r with end = +-start exp(r). Neither need have unit length."""
    w = (start * end).sum(dim=-1, keepdim=True)
    v = (turning(start) * end[..., None]).sum(dim=-2)
    square = v.square().sum(dim=-1, keepdim=True)
    small = square < _series_limit(w) * w.square()
    inverse, sine = 1 / torch.where(small, w, 1), torch.where(small, 1, square).sqrt()
    ratio = square * inverse.square()
    quotient = torch.atan2(sine, torch.where(w < 0, -w, w)) / torch.where(w < 0, -sine, sine)
    return 2 * v * torch.where(small, inverse * (1 - ratio / 3 + ratio**2 / 5), quotient)


def right_jacobian(rotation: Tensor) -> Tensor:
    """J, (..., 3, 3), with exp(r + d) = exp(r) exp(J d) for a small d."""
    square, small, angle = _angle(rotation)
    first = torch.where(small, 1 / 2 - square / 24 + square**2 / 720, 2 * ((angle / 2).sin() / angle) ** 2)
    second = torch.where(small, 1 / 6 - square / 120, (angle - angle.sin()) / angle**3)
    return _polynomial(rotation, -first, second)


def inverse_right_jacobian(rotation: Tensor) -> Tensor:
    square, small, angle = _angle(rotation)
    half = angle / 2
    second = torch.where(small, 1 / 12 + square / 720, (1 - half * half.cos() / half.sin()) / angle**2)
    return _polynomial(rotation, torch.full_like(second, 1 / 2), second)


def _series_limit(like: Tensor) -> float:
    """Below this square of an angle, three terms of a series are exact to rounding."""
    return torch.finfo(like.dtype).eps ** (1 / 3)


def _angle(rotation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The angle's square, whether it is small, and the angle, with 1 in place of a small one."""
    square = rotation.square().sum(dim=-1, keepdim=True)
    small = square < _series_limit(square)
    return square, small, torch.where(small, 1, square).sqrt()


def _polynomial(rotation: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """I + first A + second A A, where A v is the cross product of the rotation vector with v."""
    x, y, z = rotation.unbind(-1)
    zero = torch.zeros_like(x)
    A = _matrix([zero, -z, y], [z, zero, -x], [-y, x, zero])
    return torch.eye(3, dtype=A.dtype, device=A.device) + first[..., None] * A + second[..., None] * (A @ A)


def _matrix(*rows: list[Tensor]) -> Tensor:
    return torch.stack([torch.stack(row, dim=-1) for row in rows], dim=-2)
