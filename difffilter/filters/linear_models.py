"""From a continuous linear model to the matrices that a filter takes. Everything here is differentiable."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import Shape, check_covariance, check_finite, check_shape
from difffilter.engine.exponential import DOUBLINGS, TERMS, doublings_for, flow
from difffilter.engine.peeking import as_argument, in_step, peek
from difffilter.errors import InputError, unknown_name
from difffilter.parameters import Parameter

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

    It also works inside a step, as in f(x, dt) and Q(x, dt). There the results are NaN if dt is negative, or
    if the fastest rate of A times dt passes about ten million.
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    like = next((value for value in (dt, A, B, noise_density) if isinstance(value, Tensor)), None)
    A = _square("A", A)
    n = A.shape[-1]
    given = {"A": A, "dt": _checked("dt", dt, ())}
    if B is not None:
        given["B"] = _checked("B", B, (n, None))
    if noise_density is not None:
        given["noise_density"] = _checked("noise_density", noise_density, (n, n))
        peek(functools.partial(check_covariance, "noise_density"), given["noise_density"])
    is_forward = peek(_check_steps, given["dt"])
    doublings, terms = _effort(A, given["dt"])
    if in_step():
        given = {name: _as_in_step(tensor, like) for name, tensor in given.items()}
    dt = given["dt"].to(A.dtype) if isinstance(dt, int | float) and not in_step() else given["dt"]
    given = _broadcast(
        given | {"dt": (dt if is_forward else torch.where(dt < 0, math.nan, dt))[..., None, None]}
    )
    A, B, W = (given[name] * given["dt"] if name in given else None for name in ("A", "B", "noise_density"))

    if method == "euler":
        return Discrete(torch.eye(n, dtype=A.dtype, device=A.device) + A, B, W)
    return Discrete(*flow(A, B, None if W is None else (W + W.mT) / 2, doublings, terms))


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


def _check_steps(dt: Tensor) -> bool:
    if (dt < 0).any():
        raise InputError(f"dt holds {dt.min().item():g}; expected time steps of zero or more.")
    return True


def _effort(A: Tensor, dt: Tensor) -> tuple[int, int]:
    """The doublings and the terms that the exponential needs."""

    def integrators(A: Tensor) -> int | None:
        """The length of the longest chain, if no state feeds back on itself. The series then ends."""
        if A.requires_grad or A.ndim > 2:
            return None
        links = paths = (A != 0).double()
        for length in range(1, len(A) + 1):
            if not paths.any():
                return length
            paths = (paths @ links).clamp(max=1)
        return None

    def norm(A: Tensor, dt: Tensor) -> float:
        return A.abs().sum(dim=-1).max().item() * dt.max().item() if A.numel() and dt.numel() else 0

    if length := peek(integrators, A):
        return 0, 2 * length
    size = peek(norm, A, dt)
    return DOUBLINGS if size is None or size == math.inf else doublings_for(size), TERMS


def _as_in_step(tensor: Tensor, like: Tensor | None) -> Tensor:
    """With the step's dtype and device, and its zeros written out, so that they cost nothing."""
    nonzero = peek(lambda t: None if t.requires_grad or t.ndim != 2 else (t != 0).tolist(), tensor)
    if nonzero:
        tensor = torch.where(torch.tensor(nonzero, device=tensor.device), tensor, 0)
    return tensor if like is None else tensor.to(like.device, like.dtype)


def _checked(name: str, value: Any, shape: Shape) -> Tensor:
    tensor = as_argument(value() if isinstance(value, Parameter) else value, name)
    check_shape(name, tensor.shape, shape)
    peek(functools.partial(check_finite, name), tensor)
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
