"""From a continuous linear model to the matrices that a filter takes. Everything here is differentiable."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import Shape, as_tensor, check_covariance, check_finite, check_shape, has_values
from difffilter.errors import InputError, unknown_name

METHODS = ("exact", "euler")


class Discrete(NamedTuple):
    """x[t+1] = F x[t] + B u[t] + w, with w ~ N(0, Q). B and Q are None unless they were asked for."""

    F: Tensor
    B: Tensor | None
    Q: Tensor | None


class Augmented(NamedTuple):
    """dx/dt = A x + B u, y = H x, where x now ends with the disturbances."""

    A: Tensor
    B: Tensor | None
    H: Tensor


def discretize(
    A: Any, B: Any = None, *, dt: Any, noise_density: Any = None, method: str = "exact"
) -> Discrete:
    """Sample dx/dt = A x + B u + w, where u is held over each step and w is white with `noise_density`.

        exact:  F = expm(A dt),  B = int expm(A s) ds B,  Q = int expm(A s) noise_density expm(A s)' ds
        euler:  F = I + A dt,    B = B dt,                Q = noise_density dt

    A and `noise_density` are (..., n, n), B is (..., n, p), and the shape of `dt` broadcasts against their
    leading axes. Uneven steps, (time,), thus give results to wrap in `PerStep`.
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    A = _square("A", A)
    n = A.shape[-1]
    given = {"A": A, "dt": _checked("dt", as_tensor(dt, "dt")[..., None, None], ())}
    if isinstance(dt, int | float):
        given["dt"] = given["dt"].to(A.dtype)
    if B is not None:
        given["B"] = _checked("B", B, (n, None))
    if noise_density is not None:
        given["noise_density"] = _checked("noise_density", noise_density, (n, n))
    given = _broadcast(given)
    A, B, dt, density = given["A"], given.get("B"), given["dt"], given.get("noise_density")
    if has_values(A):
        if (dt < 0).any():
            raise InputError(f"dt holds {dt.min():g}; expected time steps of zero or more.")
        if density is not None:
            check_covariance("noise_density", density)

    if method == "euler":
        F = torch.eye(n, dtype=A.dtype, device=A.device) + A * dt
        return Discrete(F, None if B is None else B * dt, None if density is None else density * dt)
    Q = None if density is None else _noise_over(A, density, dt)
    if B is None:
        return Discrete(torch.linalg.matrix_exp((A * dt).contiguous()), None, Q)
    held = torch.linalg.matrix_exp(_with_constant_states(A, B) * dt)
    return Discrete(held[..., :n, :n], held[..., :n, n:], Q)


def add_disturbances(
    A: Any, B: Any, H: Any, *, to_states: Any = None, to_measurements: Any = None
) -> Augmented:
    """Append k unknown constants d to the state of a continuous model, so that a filter estimates them:

        dx/dt = A x + B u + to_states d,    y = H x + to_measurements d,    dd/dt = 0.

    `to_states` is (..., n, k) and `to_measurements`, which describes sensor offsets, is (..., m, k). Give
    either or both. B may be None. Process noise on d lets the estimate follow a disturbance that moves.
    """
    A = _square("A", A)
    n = A.shape[-1]
    given = {"A": A, "H": _checked("H", H, (None, n))}
    rows = {"to_states": n, "to_measurements": given["H"].shape[-2]}
    k = None
    for name, value in (("to_states", to_states), ("to_measurements", to_measurements)):
        if value is not None:
            given[name] = _checked(name, value, (rows[name], k))
            k = given[name].shape[-1]
    if k is None:
        raise InputError("Say where the disturbances act: give to_states, to_measurements or both.")
    if B is not None:
        given["B"] = _checked("B", B, (n, None))
    given = _broadcast({name: A.new_zeros(size, k) for name, size in rows.items()} | given)
    return Augmented(
        _with_constant_states(given["A"], given["to_states"]),
        None if B is None else torch.nn.functional.pad(given["B"], (0, 0, 0, k)),
        torch.cat([given["H"], given["to_measurements"]], dim=-1),
    )


def _with_constant_states(A: Tensor, coupling: Tensor) -> Tensor:
    """[[A, coupling], [0, 0]]"""
    return torch.nn.functional.pad(torch.cat([A, coupling], dim=-1), (0, 0, 0, coupling.shape[-1]))


def _noise_over(A: Tensor, density: Tensor, dt: Tensor) -> Tensor:
    """Van Loan's method. It forms expm(-A dt), which overflows over a long step of a stable model, so it
    is applied to a fraction of the step, which is then doubled: Q(2 h) = F(h) Q(h) F(h)' + Q(h).
    """
    n = A.shape[-1]
    size = float((A * dt).detach().abs().sum(dim=-1).max()) if has_values(A) and A.numel() else 0.0
    doublings = math.ceil(math.log2(max(size, 1.0)))
    dt = dt / 2**doublings
    # Q is linear in the density, whose units should not decide how the exponential is scaled.
    scale = (density * dt).detach().abs().amax(dim=(-2, -1), keepdim=True)
    scale = scale.where(scale > 0, 1)
    top = torch.cat([-A, density / scale], dim=-1)
    bottom = torch.cat([torch.zeros_like(A), A.mT], dim=-1)
    blocks = torch.linalg.matrix_exp(torch.cat([top, bottom], dim=-2) * dt)
    F = blocks[..., n:, n:].mT
    Q = F @ blocks[..., :n, n:] * scale
    for _ in range(doublings):
        F, Q = F @ F, F @ Q @ F.mT + Q
    return (Q + Q.mT) / 2


def _checked(name: str, value: Any, shape: Shape) -> Tensor:
    tensor = as_tensor(value, name)
    check_shape(name, tensor.shape, shape)
    if has_values(tensor):
        check_finite(name, tensor)
    return tensor


def _square(name: str, value: Any) -> Tensor:
    tensor = _checked(name, value, (None, None))
    check_shape(name, tensor.shape, (tensor.shape[-1],) * 2)
    return tensor


def _broadcast(matrices: dict[str, Tensor]) -> dict[str, Tensor]:
    """The matrices with common leading axes and dtype, on the device of A."""
    leading = {name: tuple(matrix.shape[:-2]) for name, matrix in matrices.items()}
    try:
        batch = np.broadcast_shapes(*leading.values())  # torch's own imports SymPy, which is slow
    except ValueError:
        raise InputError(
            f"The leading axes {leading} do not broadcast. Give a batch of models an axis of its own, "
            "as in A[:, None]."
        ) from None
    dtype = functools.reduce(torch.promote_types, (matrix.dtype for matrix in matrices.values()))
    device = matrices["A"].device
    return {name: m.to(device, dtype).expand(*batch, *m.shape[-2:]) for name, m in matrices.items()}
