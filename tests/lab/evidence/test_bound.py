import math

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart


def test_a_gaussian_scenario_draws_the_noise_of_its_model():
    Q, R, P0 = np.array([[1, 0.5], [0.5, 0.25]]), np.array([[2, -1], [-1, 3]]), np.diag([4.0, 0.0])
    B, u = np.array([[1.0], [2.0]]), np.arange(6.0)[:, None]
    model = df.KalmanFilter(F=cart.F, H=np.eye(2), B=B, Q=Q, R=R, x0=[1, 2], P0=P0)
    runs = df.GaussianScenario(model, 6, u=u)(20_000, np.random.default_rng(0), 2.0, 0.5)
    x = runs.truth.numpy()
    w, v = x[:, 1:] - x[:, :-1] @ cart.F.T - u[:-1] @ B.T, runs.y.numpy() - x
    for noise, expected in ((w, 4 * Q), (v, R / 4), (x[:, 0] - [1, 2], P0)):
        noise = noise.reshape(-1, 2)
        np.testing.assert_allclose(noise.T @ noise / len(noise), expected, rtol=0.04, atol=1e-12)


@pytest.mark.parametrize("Q", [np.diag(cart.TRUE_Q), np.diag([0, 0.1]), np.zeros((2, 2))])
def test_the_bound_of_a_linear_model_is_the_kalman_covariance(Q):
    model = cart.kalman(Q, np.array([[0.3, 0.1], [0.1, 0.5]]))
    runs = df.GaussianScenario(model, 30)(9, np.random.default_rng(0))
    runs.y[:, 5:9, 0] = runs.y[:, 8:12, 1] = math.nan
    expected = model(runs.y[0], keep=["covariance"]).covariance
    torch.testing.assert_close(tuning.cramer_rao_bound(model, runs), expected, rtol=1e-9, atol=1e-14)


def swinging(**changes):
    values = {"Q": [[0.1]], "R": [[0.2]], "x0": [0.5], "P0": [[0.3]]} | changes
    return df.ExtendedKalmanFilter(f=lambda x: 0.5 * x + x.sin(), h=lambda x: x + 0.1 * x**3, **values)


def test_the_nonlinear_bound_follows_the_information_recursion_and_lies_below_the_ekf():
    model = swinging()
    runs = df.GaussianScenario(model, 20)(4000, np.random.default_rng(1))
    x = runs.truth[..., 0].numpy()
    F, measured = 0.5 + np.cos(x), ((1 + 0.3 * x**2) ** 2).mean(axis=0) / 0.2
    J = [1 / 0.3 + measured[0]]
    for t in range(19):
        J.append(10 + measured[t + 1] - (10 * F[:, t].mean()) ** 2 / (J[-1] + 10 * (F[:, t] ** 2).mean()))
    bound = tuning.cramer_rao_bound(model, runs)[:, 0, 0]
    np.testing.assert_allclose(bound, 1 / np.array(J), rtol=1e-9)
    assert bound.mean() < (model(runs.y).mean - runs.truth).square().mean()


def test_the_bound_refuses_noise_that_depends_on_the_state():
    model = swinging(R=lambda x: (0.1 + x**2).diag())
    with pytest.raises(df.InputError, match="independent of the state"):
        tuning.cramer_rao_bound(model, df.GaussianScenario(model, 5)(9, np.random.default_rng(0)))


def test_tuning_a_linear_filter_reaches_the_bound_that_it_reports():
    system = df.System(
        filters={"kf": cart.tunable}, scenarios={"own": df.GaussianScenario(cart.true_filter(), 80)}
    )
    result = tuning.tune(system, options={"measurement_noise": 2.0}, starts=1)
    for name, least in result.bound.items():
        assert result.tuned.errors[name].value == pytest.approx(least, rel=0.02)


def test_with_correlated_noise_uneven_time_and_unequal_runs_the_bound_is_the_kalman_covariance():
    flt = df.ExtendedKalmanFilter(
        f=lambda x, dt: torch.stack([x[0] + dt * x[1], 0.9 * x[1]]),
        h=lambda x: x,
        Q=np.diag([0.2, 0.3]),
        R=np.diag([0.5, 0.4]),
        cross_covariance=[[0.2, 0.0], [0.1, -0.2]],
        x0=[0, 0],
        P0=np.eye(2),
        dt=1.0,
    )
    rng = np.random.default_rng(0)
    y, time = rng.normal(size=(30, 2)), rng.uniform(0.2, 2, 30).cumsum()
    y[5:9, 0] = np.nan
    logs, times = [y[:12], y], [time[:12], time]
    runs = df.Runs(y=logs, truth=[rng.normal(size=log.shape) for log in logs], time=times)
    expected = flt(y, time=time, keep=["covariance"]).covariance
    torch.testing.assert_close(tuning.cramer_rao_bound(flt, runs), expected)
    with pytest.raises(df.InputError, match="differ in their time steps"):
        tuning.cramer_rao_bound(
            flt, df.Runs(y=logs, truth=[np.zeros_like(log) for log in logs], time=[2 * time[:12], time])
        )
