import numpy as np
import pytest
import torch
from torch.testing import assert_close

import difffilter as df

F = torch.tensor([[0.9, 0.1], [0.0, 0.8]]).double()
B = torch.tensor([[1.0, 0.5], [0.0, 2.0]]).double()
C = np.array([[0.04, 0.01], [0.01, 0.09]])
VALUES = {"Q": 1e-3 * np.eye(2), "R": 1e-2 * np.eye(2), "x0": [1.0, 2.0], "P0": np.eye(2)}
Y, U = np.random.default_rng(0).normal(1, 0.5, (2, 8, 2))


def linear(**changes):
    return df.KalmanFilter(F=F, B=B, H=np.eye(2), **(VALUES | changes))


def nonlinear(kind, f=lambda x, u: F @ x + B @ u):
    return lambda **changes: kind(f=f, h=lambda x, u: x, **(VALUES | changes))


KINDS = {
    "kf": linear,
    "square-root": lambda **changes: linear(square_root=True, **changes),
    "ekf": nonlinear(df.ExtendedKalmanFilter),
    "ukf": nonlinear(df.UnscentedKalmanFilter),
}


@pytest.mark.parametrize("kind", KINDS)
def test_they_equal_the_matching_q_and_r_written_out(kind):
    y = Y.copy()
    y[2, 0], y[4] = np.nan, np.nan
    R = VALUES["R"] + np.stack([np.diag(row) @ (C / 2) @ np.diag(row) for row in np.nan_to_num(y)])
    expected = linear(Q=VALUES["Q"] + B.numpy() @ C @ B.numpy().T, R=df.PerStep(R))(y, U, backend="torch")
    found = KINDS[kind](input_noise=C, relative_noise=C / 2)(y, U, backend="fused")
    assert_close((found.mean, found.log_likelihood), (expected.mean, expected.log_likelihood))


def test_input_noise_enters_through_the_slope_at_the_estimate():
    flt = nonlinear(df.ExtendedKalmanFilter, lambda x, u: x * u**2)(P0=np.zeros((2, 2)), input_noise=C)
    G = np.diag(2 * np.array(VALUES["x0"]) * U[0])
    found = flt.forecast(2, U[:2], backend="torch").covariance[1]
    np.testing.assert_allclose(found, VALUES["Q"] + G @ C @ G.T)


def test_their_gradients_match_finite_differences_across_a_gap():
    y = Y.copy()
    y[2, 0] = np.nan

    def loss(of_input, of_reading):
        flt = linear(input_noise=of_input.diag(), relative_noise=of_reading.diag())
        return flt(y, U, backend="fused").log_likelihood

    assert torch.autograd.gradcheck(loss, [torch.tensor(C.diagonal(), requires_grad=True) for _ in range(2)])
