"""The steady state of a linear filter: the stabilising solution of its Riccati equation."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import check_covariance
from difffilter.errors import InputError
from difffilter.filters.values import PerStep, is_function
from difffilter.parameters import Parameter

_DOUBLINGS = 64  # each squares the error's transition matrix


class SteadyState(NamedTuple):
    """`...` is the batch of the filter's values."""

    gain: Tensor  # (..., n, m), K in x += K e
    covariance: Tensor  # (..., n, n), after a correction
    predicted_covariance: Tensor  # (..., n, n), before one
    innovation_covariance: Tensor  # (..., m, m)


def steady_state(flt: Any) -> SteadyState:
    """P = F P F' + Q - L S L',  with S = H P H' + R and L = (F P H' + C) inv(S); C is the cross covariance.

    SciPy finds P. Two steps of Newton's method leave it where it is, and give it its first and second
    derivatives: with L held, the equation is linear in P.
    """
    if flt.relative_noise is not None:
        raise InputError("With relative_noise, R follows the data, so there is no steady state.")
    F, H, Q, R = (_constant(flt, name) for name in "FHQR")
    if flt.input_noise is not None:
        B = _constant(flt, "B")
        Q = Q + B @ _constant(flt, "input_noise") @ B.mT
    C = torch.zeros_like(H.mT) if flt.cross_covariance is None else _constant(flt, "cross_covariance")
    Q, R = _symmetric(Q), _symmetric(R)
    _check_noises(Q, R, C)

    P = _riccati_solution(F, H, Q, R, C)
    for _ in range(2):
        L = torch.linalg.solve(H @ P @ H.mT + R, F @ P @ H.mT + C, left=False)
        P = _stationary(F - L @ H, Q + L @ R @ L.mT - C @ L.mT - L @ C.mT)
    S = _symmetric(H @ P @ H.mT + R)
    K = torch.linalg.solve(S, P @ H.mT, left=False)
    A = torch.eye(F.shape[-1]).to(F) - K @ H
    dtype = functools.reduce(
        torch.promote_types, (value.dtype for value in (*flt.parameters(), *flt.buffers()))
    )
    return SteadyState(*(part.to(dtype) for part in (K, _symmetric(A @ P @ A.mT + K @ R @ K.mT), P, S)))


def _constant(flt: Any, name: str) -> Tensor:
    value = getattr(flt, name)
    if isinstance(value, PerStep) or is_function(value):
        raise InputError(f"{name} changes from sample to sample, so there is no steady state.")
    return (value() if isinstance(value, Parameter) else value).double()


def _check_noises(Q: Tensor, R: Tensor, C: Tensor) -> None:
    """The equation may have a solution even if these are no covariances, and it then means nothing."""
    check_covariance("Q", Q)
    check_covariance("R", R)
    batch = np.broadcast_shapes(*(part.shape[:-2] for part in (Q, R, C)))
    Q, R, C = (part.expand(*batch, -1, -1) for part in (Q, R, C))
    joint = torch.cat([torch.cat([Q, C], dim=-1), torch.cat([C.mT, R], dim=-1)], dim=-2)
    check_covariance("With C the cross_covariance, [[Q, C], [C', R]]", joint)


def _symmetric(P: Tensor) -> Tensor:
    return (P + P.mT) / 2


def _unsettled() -> InputError:
    return InputError(
        "This filter has no stable steady state. Each mode that does not die away must be seen in y, each "
        "that neither grows nor dies away must have process noise, and S must be invertible."
    )


def _riccati_solution(*model: Tensor) -> Tensor:
    from scipy.linalg import solve_discrete_are  # slow to import, and seldom needed

    def solution(F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray, C: np.ndarray) -> np.ndarray:
        scale = np.abs(R).max() or 1.0  # SciPy's balancing does not reach a factor common to Q and R
        P = scale * solve_discrete_are(F.T, H.T, Q / scale, R / scale, s=C / scale)
        np.linalg.cholesky(H @ P @ H.T + R)  # raises if S is singular
        return P

    each = np.vectorize(solution, signature="(n,n),(m,n),(n,n),(m,m),(n,m)->(n,n)")
    try:
        return torch.as_tensor(each(*(value.detach().cpu().numpy() for value in model))).to(model[0])
    except (np.linalg.LinAlgError, ValueError) as error:
        raise _unsettled() from error


def _stationary(A: Tensor, P: Tensor) -> Tensor:
    """The sum of A^k P A'^k over all k."""
    for _ in range(_DOUBLINGS):
        P, A = P + A @ P @ A.mT, A @ A
        if (A.abs() < 1e-100).all():
            return _symmetric(P)
    raise _unsettled()
