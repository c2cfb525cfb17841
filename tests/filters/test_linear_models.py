import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, signal

import difffilter as df

VELOCITY = [[0.0, 1.0], [0.0, 0.0]]


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000), dt=st.floats(1e-4, 2), method=st.sampled_from(["exact", "euler"]))
def test_matches_scipy(seed, dt, method):
    rng = np.random.default_rng(seed)
    A, B, root = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 2))
    density = root @ root.T
    F, G, Q = df.discretize(A, B, dt=dt, noise_density=density, method=method)
    expected = signal.cont2discrete((A, B, np.eye(3), 0), dt, "zoh" if method == "exact" else "euler")
    noise, _ = integrate.quad_vec(lambda s: linalg.expm(A * s) @ density @ linalg.expm(A * s).T, 0, dt)
    for found, reference in (
        (F, expected[0]),
        (G, expected[1]),
        (Q, noise if method == "exact" else density * dt),
    ):
        np.testing.assert_allclose(found, reference, atol=1e-8 * abs(reference).max())


def test_long_step_of_a_stable_model_reaches_the_stationary_covariance():
    A, density = np.array([[-1e3, 50.0], [0.0, -2.0]]), np.diag([1e8, 3e8])
    Q = df.discretize(A, dt=30.0, noise_density=density).Q
    np.testing.assert_allclose(Q, linalg.solve_continuous_lyapunov(A, -density), rtol=1e-8)


def test_uneven_steps_filter_like_even_steps_with_samples_missing():
    kept = np.array([0, 1, 4, 5, 11, 13, 19])
    y = np.full((20, 1), np.nan)
    y[kept, 0] = np.random.default_rng(0).normal(size=len(kept))
    common = {"H": [[1, 0]], "R": [[0.1]], "x0": [0, 0], "P0": np.eye(2)}

    def model(dt):
        return df.discretize(VELOCITY, [[0], [1]], dt=dt, noise_density=np.diag([0, 2.0]))._asdict()

    even = df.KalmanFilter(**model(0.1), **common)(y, np.ones((20, 1)))
    steps = {name: df.PerStep(value) for name, value in model(0.1 * np.diff(kept, append=19)).items()}
    uneven = df.KalmanFilter(**steps, **common)(y[kept], np.ones((len(kept), 1)))
    torch.testing.assert_close(uneven.mean, even.mean[kept])
    torch.testing.assert_close(uneven.log_likelihood, even.log_likelihood)


def test_gradients_match_finite_differences():
    def sampled(A, B, dt, root):
        model = df.add_disturbances(A, B, [[1, 0]], to_states=B)
        return tuple(df.discretize(model.A, model.B, dt=dt, noise_density=root @ root.mT))

    rng = np.random.default_rng(1)
    arguments = [rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), [0.1, 1.7], rng.normal(size=(3, 1))]
    assert torch.autograd.gradcheck(
        sampled, [torch.tensor(np.array(a), requires_grad=True) for a in arguments]
    )


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_batches_of_models_and_steps_broadcast_and_keep_their_dtype(device):
    A = torch.ones(5, 1, 2, 2, device=device)
    F, B, Q = df.discretize(A, A[0, 0, :, :1], dt=torch.ones(7, device=device), noise_density=A[0, 0])
    assert (F.shape, B.shape, Q.shape) == ((5, 7, 2, 2), (5, 7, 2, 1), (5, 7, 2, 2))
    assert F.dtype == df.discretize(A, dt=0.1).F.dtype == torch.float32


def test_disturbances_have_the_textbook_blocks():
    A, B, H = df.add_disturbances(
        [[-1]], [[2]], [[3], [4]], to_states=[[5, 0]], to_measurements=[[0, 0], [0, 1]]
    )
    assert A.tolist() == [[-1, 5, 0], [0, 0, 0], [0, 0, 0]]
    assert B.tolist() == [[2], [0], [0]]
    assert H.tolist() == [[3, 0, 0], [4, 0, 1]]
    assert df.add_disturbances([[-1]], None, [[3]], to_measurements=[[1]]).A.tolist() == [[-1, 0], [0, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1, 2]]}, "A has shape"),
        ({"B": [[1]]}, "B has shape"),
        ({"dt": [0.1, -0.1]}, "zero or more"),
        ({"dt": np.nan}, "dt holds NaN"),
        ({"method": "tustin"}, "Unknown method"),
        ({"noise_density": -np.eye(2)}, "negative variance"),
        ({"A": np.zeros((3, 2, 2)), "dt": np.ones(4)}, "do not broadcast"),
    ],
)
def test_bad_model_is_refused(arguments, message):
    with pytest.raises(df.InputError, match=message):
        df.discretize(**{"A": VELOCITY, "dt": 0.1, **arguments})


def test_disturbance_must_act_somewhere():
    with pytest.raises(df.InputError, match="to_states"):
        df.add_disturbances(VELOCITY, None, [[1, 0]])


def in_a_step(A, density, **values):
    return df.ExtendedKalmanFilter(
        f=lambda x, dt: df.discretize(A, dt=dt).F @ x,
        h=lambda x: x[:1],
        Q=lambda x, dt: df.discretize(A, dt=dt, noise_density=density).Q,
        **values,
    )


@pytest.mark.parametrize("backend", ["eager", "torch", "fused"])
@pytest.mark.parametrize("A", [VELOCITY, [[-3.0, 2e4], [0.0, -2e4]]], ids=["integrators", "stiff"])
def test_inside_a_step_it_follows_each_samples_dt(A, backend):
    rng = np.random.default_rng(0)
    A, y, dt = np.array(A), rng.normal(size=(2, 6, 1)), np.array([1e-6, 0.3, 0, 100, 2e-3, 1])
    density, common = np.diag([0.5, 2.0]), {"R": [[0.1]], "x0": [0, 0], "P0": np.eye(2)}
    F = np.stack([linalg.expm(A * step) for step in dt])
    if A[1, 1]:
        stationary = linalg.solve_continuous_lyapunov(A, -density)
        Q = stationary - F @ stationary @ F.mT
    else:
        Q = np.stack([[[0.5 * t + 2 * t**3 / 3, t**2], [t**2, 2 * t]] for t in dt])
    expected = df.KalmanFilter(F=df.PerStep(F), H=[[1, 0]], Q=df.PerStep(Q), **common)(y)
    found = in_a_step(A, density, dt=df.PerStep(dt), **common)(y, backend=backend)
    torch.testing.assert_close(found.mean, expected.mean, rtol=1e-8, atol=1e-10)
    torch.testing.assert_close(found.log_likelihood, expected.log_likelihood, rtol=1e-9, atol=0)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_gradients_inside_a_step_are_those_outside(backend):
    A, density, dt = leaves = [
        torch.tensor(value, dtype=torch.float64, requires_grad=True)
        for value in ([[0, 1], [-9, -0.4]], [[0.1, 0], [0, 2]], [0.1, 0.7, 3, 0.01])
    ]
    y, common = np.array([[1], [0.5], [-1], [2]]), {"R": [[0.1]], "x0": [0, 0], "P0": np.eye(2)}
    F, _, Q = df.discretize(A, dt=dt, noise_density=density)
    outside = df.KalmanFilter(F=df.PerStep(F), H=[[1, 0]], Q=df.PerStep(Q), **common)(y)
    inside = in_a_step(A, density, dt=df.PerStep(dt), **common)(y, backend=backend)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.log_likelihood, leaves) for out in (inside, outside))
    )


def test_a_step_too_long_or_negative_diverges_and_float32_keeps_a_slow_mode():
    A = np.diag([-0.5, -1e5])
    dt = df.PerStep(np.array([[1, 1], [1e4, 1], [-1, 1]]))
    flt = in_a_step(A, np.eye(2), dt=dt, R=[[1]], x0=[1, 1], P0=np.eye(2)).float()
    with pytest.warns(df.DifffilterWarning, match="2 of 3 runs diverged"):
        out = flt(np.full((2, 1), np.nan, np.float32), backend="fused")
    assert out.status.tolist() == [0, 1, 1]
    np.testing.assert_allclose(out.mean[0, 1], [np.exp(-0.5), 0], rtol=2e-6)
