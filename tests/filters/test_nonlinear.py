"""The extended and unscented filters, and noise that is a function."""

import filterpy.kalman
import numpy as np
import pytest
import scipy.linalg
import torch
from filters.small_models import (
    assert_close,
    both_backends,
    data,
    gradients,
    linear_filter,
    linear_values,
    on_arrays,
    pendulum,
    pendulum_data,
    pendulum_values,
    sight,
    swing,
    tensor,
    with_gradients,
)
from torch import nn

import difffilter as df

both_filters = pytest.mark.parametrize("build", [df.ExtendedKalmanFilter, df.UnscentedKalmanFilter])


def assert_matches_peer(out, rows):
    means, covariances, terms = zip(*rows, strict=True)
    assert_close(out.mean, means)
    assert_close(out.covariance, covariances)
    assert_close(out.log_likelihood, sum(terms))


def filterpy_ekf(y, Q, R):
    """With Jacobians written out by hand. Q is a function of the corrected state, R of the predicted one."""
    peer = filterpy.kalman.ExtendedKalmanFilter(2, 2)
    peer.x, peer.P = pendulum_values()["x0"].numpy(), pendulum_values()["P0"].numpy()
    for measurement in y.numpy():
        slopes = np.array([[np.cos(peer.x[0]), 0], [peer.x[1], peer.x[0]]])
        peer.update(measurement, lambda _, slopes=slopes: slopes, on_arrays(sight), on_arrays(R)(peer.x))
        yield peer.x, peer.P, peer.log_likelihood
        peer.F, peer.Q = np.array([[1, 0.1], [-0.5 * np.cos(peer.x[0]), 0.98]]), on_arrays(Q)(peer.x)
        following = on_arrays(swing)(peer.x)
        peer.predict()
        peer.x = following


@both_backends
def test_extended_filter_agrees_with_filterpy(backend):
    y, values = pendulum_data(), pendulum_values()
    out = pendulum(df.ExtendedKalmanFilter)(y, backend=backend, keep=["covariance"])
    assert_matches_peer(out, filterpy_ekf(y, lambda x: values["Q"], lambda x: values["R"]))


@both_backends
@pytest.mark.parametrize(
    ("options", "scaling"),
    [
        ({"kappa": 1.0}, (1, 2, 1)),
        ({"alpha": 0.1}, (0.1, 2, 0)),  # the centre weighs less than zero
        ({"cubature": True}, (1, 0, 0)),
        ({"square_root": True}, (1, 2, 0)),
    ],
)
def test_unscented_filter_agrees_with_filterpy(options, scaling, backend):
    y, points = pendulum_data(), filterpy.kalman.MerweScaledSigmaPoints(2, *scaling)
    peer = filterpy.kalman.UnscentedKalmanFilter(2, 2, 1, on_arrays(sight), on_arrays(swing), points)
    peer.Q, peer.R, peer.x, peer.P = (value.numpy() for value in pendulum_values().values())
    rows = []
    for measurement in y.numpy():
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # filterpy would reuse points that lack Q
        peer.update(measurement)
        rows.append((peer.x, peer.P, peer.log_likelihood))
        peer.predict()
    out = pendulum(df.UnscentedKalmanFilter, **options)(y, backend=backend, keep=["covariance"])
    assert_matches_peer(out, rows)


@both_backends
def test_unscented_moments_of_a_square_are_exact(backend):
    mean, variance = 3.0, 0.5
    ukf = df.UnscentedKalmanFilter(f=torch.square, h=torch.sin, Q=[[0]], R=[[1]], x0=[mean], P0=[[variance]])
    ahead = ukf.forecast(2, backend=backend)
    assert_close(ahead.mean[1], [mean**2 + variance])
    assert_close(ahead.variance[1], [4 * mean**2 * variance + 2 * variance**2])


def assert_slopes_match_differences(loss, leaves):
    """Along a random direction in each tensor."""
    rng = np.random.default_rng(6)
    for name, gradient in gradients(loss(), leaves).items():
        direction = tensor(rng.normal(size=gradient.shape))
        direction = direction + direction.mT if name in ("Q", "R", "P0") else direction
        ends = []
        with torch.no_grad():
            for move in (1e-7, -2e-7):
                leaves[name].add_(move * direction)
                ends.append(loss())
            leaves[name].add_(1e-7 * direction)
        assert_close((gradient * direction).sum(), (ends[0] - ends[1]) / 2e-7, 1e-5)


@both_backends
@both_filters
def test_gradients_match_finite_differences_over_a_hundred_steps(build, backend):
    y = pendulum_data(100)
    y[10:13] = y[40::7, 1] = torch.nan
    leaves = with_gradients({**pendulum_values(), "y": y, "pull": tensor(1.0)})
    values = {name: leaves[name] for name in pendulum_values()}
    flt = pendulum(build, f=lambda x: swing(leaves["pull"] * x), **values)

    def loss():  # the differences come from the fused back end, being many
        out = flt(leaves["y"], backend=backend if torch.is_grad_enabled() else "fused")
        return out.log_likelihood + out.mean.square().sum()

    assert_slopes_match_differences(loss, leaves)


class NetworkNoise(nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2), nn.Softplus()).double()

    def forward(self, x):
        return 0.05 * self.layers(x).diag()


def growing_noise(x):
    return 0.02 * (torch.eye(2, dtype=x.dtype) + x.outer(x))


@both_backends
def test_noise_may_depend_on_the_state_or_come_from_a_network(backend):
    y, network = pendulum_data(), NetworkNoise()
    ekf = pendulum(df.ExtendedKalmanFilter, Q=network, R=growing_noise)
    with torch.no_grad():
        assert_matches_peer(
            ekf(y, backend=backend, keep=["covariance"]), filterpy_ekf(y, network, growing_noise)
        )


@both_backends
@both_filters
def test_gradients_reach_the_weights_of_a_noise_network(build, backend):
    y, flt = pendulum_data(), pendulum(build, Q=growing_noise, R=NetworkNoise())
    weights = dict(flt.named_parameters())
    assert len(weights) == 4
    assert_slopes_match_differences(
        lambda: flt(y, backend=backend if torch.is_grad_enabled() else "fused").log_likelihood, weights
    )


@both_backends
@both_filters
def test_uneven_steps_equal_the_exactly_discretised_model(build, backend):
    steps, y = np.random.default_rng(7).uniform(0, 2, 10), data(10)[0][:, :1]
    # Van Loan's method, for a velocity that white noise drives.
    joint = np.array([[0, -1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 1, 0]])
    blocks = np.array([scipy.linalg.expm(joint * dt) for dt in steps])
    F = blocks[:, 2:, 2:].mT
    shared = {"R": [[0.5]], "x0": [0, 1], "P0": np.eye(2)}
    kf = df.KalmanFilter(F=df.PerStep(F), H=[[1, 0]], Q=df.PerStep(F @ blocks[:, :2, 2:]), **shared)

    flt = build(
        f=lambda x, dt: torch.stack([x[0] + dt * x[1], x[1]]),
        h=lambda x: x[:1],
        Q=lambda x, dt: torch.stack([dt**3 / 3, dt**2 / 2, dt**2 / 2, dt]).reshape(2, 2),
        dt=df.PerStep(steps),
        **shared,
    )
    out, expected = flt.smooth(y, backend=backend), kf.smooth(y, backend="torch")
    assert_close(out.mean, expected.mean)
    assert_close(out.log_likelihood, expected.log_likelihood)


@both_backends
def test_h_sees_the_input_of_its_own_sample(backend):
    values, (y, u) = linear_values(), data()
    ekf = linear_filter("ekf")
    ekf.h = type(ekf.h)(values["H"], tensor([[2], [-3]]))
    expected = linear_filter("kf")(y - u * tensor([2, -3]), u, backend="torch")
    assert_close(ekf(y, u, backend=backend).mean, expected.mean)


@both_backends
@pytest.mark.parametrize("kind", ["ukf", "cubature", "ukf-root"])
def test_fictitious_noise_in_an_unscented_filter_is_a_larger_q_for_a_while(kind, backend):
    values, y, u = linear_values(), data(8)[0], tensor([0, 0, 0, 1, 1, 1, 1, 1])[:, None]
    extra = tensor([4, 0, 9]).diag()
    Q = values["Q"] + tensor([0, 0, 0, 1, 1, 0, 0, 0])[:, None, None] * extra
    expected = linear_filter("kf", Q=df.PerStep(Q))(y, u, backend="torch")
    out = df.FictitiousProcessNoise(linear_filter(kind), Q=extra, threshold=0.5, hold=2)(
        y, u, backend=backend
    )
    assert_close(out.mean, expected.mean)
    assert_close(out.log_likelihood, expected.log_likelihood)
