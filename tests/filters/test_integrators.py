import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import difffilter as df

ORDERS = {"euler": 1, "implicit-euler": 1, "implicit-trapezoid": 2, "rk4": 4}
GROWTH = {
    "euler": lambda z: 1 + z,
    "implicit-euler": lambda z: 1 / (1 - z),
    "implicit-trapezoid": lambda z: (1 + z / 2) / (1 - z / 2),
    "rk4": lambda z: 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24,
}


def pendulum(x, u):
    return torch.stack([x[1], u[0] - x[0].sin()])


@pytest.mark.parametrize("method", ORDERS)
def test_error_falls_with_the_order_of_the_method(method):
    x, u = torch.tensor([1.0, 0.5]).double(), torch.tensor([0.25]).double()
    exact = solve_ivp(lambda t, x: [x[1], 0.25 - np.sin(x[0])], (0, 0.5), x, rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.linalg.norm(df.Integrator(pendulum, method=method, substeps=count)(x, u, 0.5).numpy() - exact)
        for count in (8, 16)
    )
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[method], abs=0.1)


@settings(max_examples=40)
@given(st.sampled_from(list(GROWTH)), st.floats(-1e4, 0.5), st.integers(1, 3))
def test_a_linear_mode_grows_by_the_stability_function(method, z, substeps):
    step = df.Integrator(lambda x: z * x, method=method, substeps=substeps)
    expected = GROWTH[method](z / substeps) ** substeps
    assert step(torch.ones(1).double(), 1.0).item() == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "method", "tolerance"),
    [(df.ExtendedKalmanFilter, "implicit-trapezoid", 1e-4), (df.UnscentedKalmanFilter, "rk4", 1e-8)],
)
def test_filtering_a_linear_ode_matches_its_exact_discretisation(kind, method, tolerance):
    A = torch.tensor([[0.0, 1.0], [-2.0, -0.5]]).double()
    values = {"Q": 0.01 * np.eye(2), "R": [[0.1]], "x0": [1.0, 0.0], "P0": np.eye(2)}
    y = np.random.default_rng(0).normal(size=(20, 1))
    exact = df.KalmanFilter(F=expm(0.02 * A.numpy()), H=[[1.0, 0.0]], **values)(y, backend="torch")
    step = df.Integrator(lambda x: A @ x, method=method, substeps=2)
    found = kind(f=step, h=lambda x: x[:1], dt=0.02, **values)(y, backend="fused")
    torch.testing.assert_close(found.mean, exact.mean, rtol=0, atol=tolerance)


def test_mistakes_are_explained():
    with pytest.raises(df.InputError, match=r"Unknown integrator 'rk5'.*rk4"):
        df.Integrator(pendulum, method="rk5")
    with pytest.raises(df.InputError, match="substeps is 0"):
        df.Integrator(pendulum, substeps=0)
    without_dt = df.ExtendedKalmanFilter(
        f=df.Integrator(pendulum), h=lambda x, u: x, Q=np.eye(2), R=np.eye(2), x0=[0, 0], P0=np.eye(2)
    )
    with pytest.raises(df.InputError, match="dt="):
        without_dt(np.zeros((3, 2)), np.zeros((3, 1)))
