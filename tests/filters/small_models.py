"""A few small models, shared so that their kernels are compiled once, and an exact answer for linear ones."""

import functools
import math

import numpy as np
import pytest
import torch
from torch import nn

import difffilter as df

both_backends = pytest.mark.parametrize("backend", ["fused", "torch"])

GAUSSIAN = ["kf", "ekf", "ukf", "cubature", "kf-root", "ukf-root"]
EVERY = [*GAUSSIAN, "imm"]
SERIES = ["covariance", "variance", "innovation", "innovation_covariance", "nis", "step_log_likelihood"]


def tensor(values):
    return torch.as_tensor(np.array(values), dtype=torch.float64)


def assert_close(found, expected, tolerance=1e-9):
    """Within `tolerance` of the largest expected entry, with NaN in the same places."""
    found, expected = (
        torch.as_tensor(np.array(a)) if not torch.is_tensor(a) else a for a in (found, expected)
    )
    scale = expected.detach().nan_to_num().abs().max().item() if expected.numel() else 0
    torch.testing.assert_close(
        found, expected, rtol=0, atol=tolerance * scale, equal_nan=True, check_dtype=False
    )


def covariance(rng, size, *batch):
    root = rng.normal(size=(*batch, size, size))
    return tensor(root @ root.mT / size + 0.2 * np.eye(size))


def linear_values(seed=0):
    """Three states, two measurements and one input, with no structure and a sizeable Q."""
    rng = np.random.default_rng(seed)
    return {
        "F": tensor(0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0] + 0.05 * rng.normal(size=(3, 3))),
        "B": tensor(rng.normal(size=(3, 1))),
        "H": tensor(rng.normal(size=(2, 3))),
        "Q": covariance(rng, 3),
        "R": covariance(rng, 2),
        "x0": tensor(rng.normal(size=3)),
        "P0": covariance(rng, 3),
    }


def data(steps=12, *batch, seed=0, missing=0.0):
    """y and u for `linear_values`."""
    rng = np.random.default_rng([1, seed])
    y = 2 * rng.normal(size=(*batch, steps, 2))
    y[rng.random(y.shape) < missing] = np.nan
    return tensor(y), tensor(rng.normal(size=(*batch, steps, 1)))


class LinearMap(nn.Module):
    def __init__(self, A, B=None):
        super().__init__()
        self.register_buffer("A", A)
        self.register_buffer("B", B)

    def forward(self, x, u):
        return self.A @ x if self.B is None else self.A @ x + self.B @ u


def linear_filter(kind, values=None, **changes):
    """The same linear model as each kind of filter. The IMM's modes are alike, so it too is exact."""
    values = {**(values or linear_values()), **changes}
    if kind == "imm":
        return df.IMM([linear_filter("kf", values), linear_filter("ekf", values)], [[0.9, 0.1], [0.3, 0.7]])
    family, _, root = kind.partition("-")
    if family == "kf":
        return df.KalmanFilter(**values, square_root=bool(root))
    build = {
        "ekf": df.ExtendedKalmanFilter,
        "ukf": df.UnscentedKalmanFilter,
        "cubature": functools.partial(df.UnscentedKalmanFilter, cubature=True),
    }[family]
    f, h = LinearMap(values.pop("F"), values.pop("B")), LinearMap(values.pop("H"))
    return build(f=f, h=h, **values, square_root=bool(root))


def exact(values, y, u):
    """Every state's mean and covariance given all of y, and y's log-likelihood, with no recursion on P.

    The states of all samples form one Gaussian vector, which is conditioned on the observed entries of y.
    """
    F, B, H, Q, R, x0, P0 = (values[name] for name in ("F", "B", "H", "Q", "R", "x0", "P0"))
    steps, n = len(y), len(x0)
    powers = [torch.linalg.matrix_power(F, k) for k in range(steps)]
    rows = [[powers[t - s] if s <= t else 0 * F for s in range(steps)] for t in range(steps)]
    response = torch.cat([torch.cat(row, dim=1) for row in rows])
    mean = response @ torch.cat([x0, (u[:-1] @ B.mT).flatten()])
    P = response @ torch.block_diag(P0, *[Q] * (steps - 1)) @ response.mT
    seen = ~y.flatten().isnan()
    C = torch.block_diag(*[H] * steps)[seen]
    S = C @ P @ C.mT + torch.block_diag(*[R] * steps)[seen][:, seen]
    e = y.flatten()[seen] - C @ mean
    gain = torch.linalg.solve(S, C @ P).mT
    log_likelihood = -(e @ torch.linalg.solve(S, e) + S.logdet() + len(e) * math.log(math.tau)) / 2
    blocks = (P - gain @ C @ P).reshape(steps, n, steps, n).diagonal(dim1=0, dim2=2).movedim(-1, 0)
    return (mean + gain @ e).reshape(steps, n), blocks, log_likelihood


def gradients(loss, tensors):
    """By name. That of a covariance is made symmetric, since only symmetric changes mean anything."""
    found = dict(zip(tensors, torch.autograd.grad(loss, list(tensors.values())), strict=True))
    return {name: (g + g.mT) / 2 if name in ("Q", "R", "P0") else g for name, g in found.items()}


def with_gradients(values):
    return {name: value.clone().requires_grad_() for name, value in values.items()}


def swing(x):
    return torch.stack([x[0] + 0.1 * x[1], 0.98 * x[1] - 0.5 * x[0].sin()])


def sight(x):
    return torch.stack([x[0].sin(), x[0] * x[1]])


def pendulum_values():
    return {
        "Q": tensor([[0.01, 0.002], [0.002, 0.03]]),
        "R": tensor([[0.02, -0.005], [-0.005, 0.05]]),
        "x0": tensor([0.8, 0.1]),
        "P0": tensor([[0.2, 0.05], [0.05, 0.3]]),
    }


def pendulum(build, **changes):
    return build(**{"f": swing, "h": sight, **pendulum_values(), **changes})


def pendulum_data(steps=20):
    rng, x, rows = np.random.default_rng(2), tensor([1.0, 0.0]), []
    for _ in range(steps):
        rows.append(sight(x) + tensor(rng.normal(0, 0.15, 2)))
        x = swing(x) + tensor(rng.normal(0, 0.1, 2))
    return torch.stack(rows)


def on_arrays(function):
    return lambda x, *_: function(tensor(x)).numpy()
