"""Smoothing and forecasting."""

import math

import filterpy.kalman
import numpy as np
import pytest
import torch
from filters.small_models import (
    GAUSSIAN,
    assert_close,
    both_backends,
    data,
    exact,
    gradients,
    linear_filter,
    linear_values,
    on_arrays,
    pendulum,
    pendulum_data,
    pendulum_values,
    swing,
    tensor,
    with_gradients,
)

import difffilter as df


@both_backends
@pytest.mark.parametrize("kind", GAUSSIAN)
def test_smoother_equals_conditioning_on_the_whole_record(kind, backend):
    y, u = data(8, missing=0.3)
    y[-1] = math.nan
    out = linear_filter(kind).smooth(y, u, backend=backend)
    means, covariances, log_likelihood = exact(linear_values(), y, u)
    assert_close(out.mean, means)
    assert_close(out.covariance, covariances)
    assert_close(out.variance, covariances.diagonal(dim1=1, dim2=2))
    assert_close(out.log_likelihood, log_likelihood)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf"])
def test_smoother_gradients_are_exact(kind, backend):
    values, (y, u) = with_gradients(linear_values()), data(6, missing=0.3)
    out = linear_filter(kind, values).smooth(y, u, backend=backend)
    means, covariances, _ = exact(values, y, u)
    found = gradients(out.mean.square().sum() + out.covariance.sum(), values)
    for name, expected in gradients(means.square().sum() + covariances.sum(), values).items():
        assert_close(found[name], expected, 1e-8)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf", "kf-root"])
@pytest.mark.parametrize("rank", [0, 1])
def test_smoother_takes_a_singular_prediction(kind, rank, backend):
    values, (y, u) = linear_values(), data(6)
    values |= {"Q": rank * values["B"] @ values["B"].T, "P0": 0 * values["P0"]}
    out = linear_filter(kind, values).smooth(y, u, backend=backend)
    means, covariances, _ = exact(values, y, u)
    assert_close(out.mean, means, 1e-7)
    torch.testing.assert_close(out.covariance, covariances, rtol=0, atol=1e-7)


@both_backends
@pytest.mark.parametrize("steps", [0, 1, 4])
def test_smoother_takes_batches_of_any_length(steps, backend):
    values, (y, u) = linear_values(), data(steps, 3)
    Q = values["Q"] * tensor([1, 5])[:, None, None, None]
    out = linear_filter("kf", Q=Q).smooth(y, u, backend=backend)
    assert out.covariance.shape == (2, 3, steps, 3, 3)
    if steps:
        assert_close(out.mean[1, 2], exact(values | {"Q": Q[1, 0]}, y[2], u[2])[0])


@both_backends
def test_unscented_smoother_agrees_with_filterpy(backend):
    ukf, y = pendulum(df.UnscentedKalmanFilter, kappa=1.0), pendulum_data()
    filtered = ukf(y, backend=backend, keep=["covariance"])
    points = filterpy.kalman.MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=1)
    peer = filterpy.kalman.UnscentedKalmanFilter(2, 2, 1, None, on_arrays(swing), points)
    peer.Q = pendulum_values()["Q"].numpy()
    means, covariances, _ = peer.rts_smoother(filtered.mean.numpy(), filtered.covariance.numpy())
    out = ukf.smooth(y, backend=backend)
    assert_close(out.mean, means)
    assert_close(out.covariance, covariances)


@both_backends
def test_extended_smoother_follows_the_textbook_recursion(backend):
    ekf, y, Q = pendulum(df.ExtendedKalmanFilter), pendulum_data(), pendulum_values()["Q"]
    filtered = ekf(y, backend=backend, keep=["covariance"])
    x, P = filtered.mean.clone(), filtered.covariance.clone()
    for t in reversed(range(len(y) - 1)):
        F = tensor([[1, 0.1], [-0.5 * math.cos(x[t, 0]), 0.98]])
        prior = F @ P[t] @ F.T + Q
        gain = P[t] @ F.T @ prior.inverse()
        x[t] += gain @ (x[t + 1] - swing(x[t]))
        P[t] += gain @ (P[t + 1] - prior) @ gain.T
    out = ekf.smooth(y, backend=backend)
    assert_close(out.mean, x)
    assert_close(out.covariance, P)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root", "imm"])
def test_forecast_equals_conditioning_on_the_past_alone(kind, backend):
    flt, (y, u) = linear_filter(kind), data(7)
    y[4:] = math.nan
    means, covariances, _ = exact(linear_values(), y, u)
    ahead = flt.forecast(np.int64(3), u[4:], flt(y[:4], u[:4], backend="torch").state, backend)
    assert_close(ahead.mean, means[4:])
    assert_close(ahead.covariance, covariances[4:])
    assert_close(ahead.variance, covariances[4:].diagonal(dim1=1, dim2=2))
    assert ahead.log_likelihood is None


@both_backends
def test_forecast_starts_from_x0_and_goes_on_through_per_step_values(backend):
    growth = df.PerStep(tensor([2, 3, 5, 7])[:, None, None])
    kf = df.KalmanFilter(F=growth, H=[[1]], Q=[[0]], R=[[1]], x0=[[1], [-1]], P0=[[1]])
    first = kf.forecast(2, backend=backend)
    second = kf.forecast(2, state=first.state, backend=backend)
    assert first.mean[..., 0].tolist() == [[1, 2], [-1, -2]]
    assert second.mean[..., 0].tolist() == [[6, 30], [-6, -30]]
    assert second.variance[0, :, 0].tolist() == [36, 900]
    assert kf.forecast(0, backend=backend).mean.shape == (2, 0, 1)
