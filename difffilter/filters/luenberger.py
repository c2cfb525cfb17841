"""The Luenberger observer, and a gain for it that one number tunes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import as_tensor, check_finite, check_shape
from difffilter.errors import InputError
from difffilter.filters.base import Filter
from difffilter.filters.plan import Outputs, State
from difffilter.filters.user_functions import START_IS_NO_TENSOR
from difffilter.filters.values import HoldsValues, is_function, size_of

INDEPENDENT = 1e-10  # a row of unit length is new if this much of it lies outside the earlier rows


class LuenbergerObserver(Filter):
    """Corrects with a fixed gain, x += L (y - H x), and then predicts, x = F x + B u.

    F is (n, n), H is (m, n) and B is (n, p). L is (n, m): a tensor, a tunable, or a module that returns one,
    such as `PoleShift`. The error decays as the powers of (I - L H) F. A missing channel corrects nothing.
    """

    def __init__(self, *, F: Any, H: Any, L: Any, x0: Any, B: Any = None) -> None:
        super().__init__()
        if L is None:
            raise InputError("L is None; expected a gain of shape (..., n, m), or a PoleShift.")
        n = self.state_size = (
            size_of("F", F, -1, "(..., n, n)") if is_function(x0) else size_of("x0", x0, -1, "(..., n)")
        )
        m = self.measurement_size = size_of("H", H, -2, "(..., m, n)")
        self.input_size = 0 if B is None else size_of("B", B, -1, "(..., n, p)")
        size_of("F", F, -2, "(..., n, n)")
        self.declare("x0", x0, (n,))
        self.declare("F", F, (n, n))
        self.declare("H", H, (m, n))
        self.declare("B", B, (n, self.input_size))
        self.declare("L", L, (n, m), function_allowed=True)

    def initial_state(self) -> State:
        if not isinstance(self.x0, Tensor):
            raise InputError(START_IS_NO_TENSOR)
        return {"mean": self.x0}

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        L = self.L() if callable(self.L) else self.L
        check_shape("L", L.shape, (self.state_size, len(y)))
        observed = ~y.isnan()
        e = torch.where(observed, y - self.H @ state["mean"], 0)
        x = state["mean"] + L @ e
        predicted = self.F @ x if self.B is None else self.F @ x + self.B @ u
        return {"mean": predicted}, {"mean": x, "innovation": torch.where(observed, e, math.nan)}


class PoleShift(HoldsValues):
    """The observer gain L under which each mode of the error dies away faster than the model's, by `decay`:

        eigenvalues of (I - L H) F = eigenvalues of F, times exp(-decay dt).

    `decay` is in 1/s if `dt` is in seconds, and may be a tunable. The design is for the one F and H given
    here: it does not follow later changes to them, and passes them no gradient.
    """

    def __init__(self, *, F: Any, H: Any, decay: Any, dt: float = 1.0) -> None:
        super().__init__()
        F, H = as_tensor(F, "F").detach(), as_tensor(H, "H").detach()
        if F.ndim != 2 or H.ndim != 2 or not len(F) == F.shape[1] == H.shape[1]:
            raise InputError(
                f"F has shape {tuple(F.shape)} and H {tuple(H.shape)}; expected one model, (n, n) and (m, n)."
            )
        check_finite("F", F)
        check_finite("H", H)
        if decay is None:
            raise InputError("decay is None; expected a number above zero, or a tunable.")
        coefficients = _gain_polynomial(F.cpu().double().numpy(), H.cpu().double().numpy())
        self.declare("coefficients", torch.from_numpy(coefficients).to(F), coefficients.shape)
        self.declare("decay", decay, (), kind="positive")
        self.declare("dt", as_tensor(dt, "dt").to(F), (), kind="positive")

    def forward(self) -> Tensor:
        """L, (..., n, m)"""
        decay = self.decay() if callable(self.decay) else self.decay
        shrink = -torch.expm1(-decay * self.dt)[..., None, None]
        gain = torch.zeros_like(self.coefficients[0])
        for coefficient in reversed(self.coefficients.unbind()):
            gain = (gain + coefficient) * shrink
        return gain


def _gain_polynomial(F: np.ndarray, H: np.ndarray) -> np.ndarray:
    """L_1 ... L_k such that L = sum of L_r s^r multiplies every eigenvalue by 1 - s.

    In the observer canonical basis T = [b, F b, ...], one chain for each measurement, F shifts along the
    chains. Only the chains' last columns hold its characteristic coefficients, and L H F changes just those.
    Scaling the eigenvalues by 1 - s scales a coefficient that is j places from its chain's end by (1 - s)^j.
    """
    C = H @ F
    chains = _chains(F, C)
    T = np.stack([np.linalg.matrix_power(F, i) @ b for b, length in chains for i in range(length)], axis=1)
    from_end = np.concatenate([np.arange(length, 0, -1) for _, length in chains])
    last = T[:, from_end == 1]
    characteristic = np.linalg.solve(T, F @ last) @ np.linalg.pinv(C @ last)
    binomials = [[-((-1) ** r) * math.comb(j, r) for j in from_end] for r in range(1, from_end.max() + 1)]
    return (T * np.array(binomials)[:, None, :]) @ characteristic


def _chains(F: np.ndarray, C: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """The first vector and the length (the observability index) of each measurement's chain."""
    n = len(F)
    change = F - np.eye(n)  # spans what powers of F do, but stays well conditioned at short time steps
    rows: list[np.ndarray] = []
    owners: list[int] = []
    candidates = list(enumerate(C))
    for channel, row in candidates:  # grows as rows are accepted
        row = row / (np.linalg.norm(row) or 1)
        if np.linalg.matrix_rank(np.array([*rows, row]), tol=INDEPENDENT) > len(rows):
            rows.append(row)
            owners.append(channel)
            candidates.append((channel, row @ change))
    if len(rows) < n:
        raise InputError(
            f"The measurements reveal only {len(rows)} of the {n} states, so no gain can move every pole. "
            "Measure more, remove the hidden states, or give L yourself."
        )
    inverse = np.linalg.inv(rows)
    last_rows = {channel: index for index, channel in enumerate(owners)}
    return [(inverse[:, index], owners.count(channel)) for channel, index in last_rows.items()]
