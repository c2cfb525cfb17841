"""Units, singular covariances, outliers, divergence and float32."""

import math

import numpy as np
import pytest
import scipy.signal
import torch
from filters.small_models import (
    EVERY,
    SERIES,
    assert_close,
    both_backends,
    data,
    exact,
    gradients,
    linear_filter,
    linear_values,
    tensor,
    with_gradients,
)

import difffilter as df


def in_other_units(values, a, b):
    """With each state multiplied by its entry of a, and each measurement by its entry of b."""
    factors = {"F": a.outer(1 / a), "B": a[:, None], "H": b.outer(1 / a), "R": b.outer(b), "x0": a}
    return {name: value * factors.get(name, a.outer(a)) for name, value in values.items()}


UNITS = [([1e-9] * 3, [1e-9] * 2), ([1e9] * 3, [1e9] * 2), ([1e9, 1e-9, 1], [1e-9, 1e9])]


@both_backends
@pytest.mark.parametrize("kind", EVERY)
def test_units_change_nothing(kind, backend):
    values, (y, u) = linear_values(), data(5, missing=0.2)
    expected = linear_filter("kf")(y, u, backend=backend, keep=SERIES)
    for a, b in (map(tensor, units) for units in UNITS):
        out = linear_filter(kind, in_other_units(values, a, b))(y * b, u, backend=backend, keep=SERIES)
        assert_close(out.mean / a, expected.mean)
        assert_close(out.covariance / a.outer(a), expected.covariance)
        assert_close(out.log_likelihood + (b.log() * ~y.isnan()).sum(), expected.log_likelihood)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "kf-root"])
def test_units_change_nothing_in_a_singular_smoother(kind, backend):
    values, (y, u) = linear_values(), data(5)
    values |= {"Q": values["B"] @ values["B"].T, "P0": 0 * values["P0"]}
    for a, b in (map(tensor, units) for units in [*UNITS, ([1e20] * 3, [1] * 2)]):
        out = linear_filter(kind, in_other_units(values, a, b)).smooth(y * b, u, backend=backend)
        assert_close(out.mean / a, exact(values, y, u)[0])


@both_backends
@pytest.mark.parametrize("kind", EVERY)
@pytest.mark.parametrize("rank", [0, 1])
def test_a_singular_q_and_a_zero_p0_give_exact_values_and_finite_gradients(kind, rank, backend):
    values, (y, u) = linear_values(), data(5, missing=0.2)
    values = with_gradients(values | {"Q": rank * values["B"] @ values["B"].T, "P0": 0 * values["P0"]})
    leaves = values | with_gradients({"y": y, "u": u})
    out = linear_filter(kind, values)(leaves["y"], leaves["u"], backend=backend)
    means, _, log_likelihood = exact(values, leaves["y"], leaves["u"])
    assert_close(out.log_likelihood, log_likelihood)
    found = gradients(out.log_likelihood + out.mean[-1].sum(), leaves)
    for name, expected in gradients(log_likelihood + means[-1].sum(), leaves).items():
        assert found[name].isfinite().all()
        if name not in ("Q", "P0") or kind in ("kf", "ekf", "imm"):  # a square root has no slope at zero
            assert_close(found[name], expected, 1e-7)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root"])
def test_a_measurement_without_noise_is_met_exactly(kind, backend):
    y, u = data(5)
    out = linear_filter(kind, R=np.zeros((2, 2)))(y, u, backend=backend, keep=SERIES)
    assert_close(out.mean @ linear_values()["H"].T, y)


@both_backends
@pytest.mark.parametrize("square_root", [False, True])
def test_a_precise_sample_after_a_vague_prior_leaves_its_own_variance(square_root, backend):
    kf = df.KalmanFilter(
        F=[[1]], H=[[1]], Q=[[0]], R=[[1e-4]], x0=[0], P0=[[2.0**40]], square_root=square_root
    )
    out = kf.float()(torch.tensor([[1.0], [3.0]]), backend=backend, keep=["variance"])
    assert_close(out.variance[:, 0], [1e-4, 5e-5], 1e-5)
    assert_close(out.mean[:, 0], [1, 2], 1e-5)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root", "imm"])
@pytest.mark.parametrize("fault", ["infinite y", "missing u", "overflow"])
def test_a_diverged_run_is_flagged_and_leaves_its_neighbours_untouched(kind, fault, backend):
    values, (y, u) = linear_values(), data(4, 3)
    values |= with_gradients({"R": values["R"]})

    def run(y, u):
        out = linear_filter(kind, values)(y, u, backend=backend)
        return out, torch.autograd.grad(out.log_likelihood[::2].sum(), values["R"])[0]

    healthy, expected = run(y, u)
    series, value = {"infinite y": (y, math.inf), "missing u": (u, math.nan), "overflow": (y, 1e300)}[fault]
    series[1, 1, 0] = value
    with pytest.warns(df.DifffilterWarning, match="1 of 3 runs diverged"):
        out, gradient = run(y, u)
    assert out.status.tolist() == [df.Status.OK, df.Status.DIVERGED, df.Status.OK]
    assert torch.equal(out.mean[::2], healthy.mean[::2])
    assert_close(gradient, expected, 1e-13)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root"])
def test_a_singular_innovation_covariance_is_flagged(kind, backend):
    flt = linear_filter(kind, R=np.zeros((2, 2)), P0=np.zeros((3, 3)))
    with pytest.warns(df.DifffilterWarning, match="diverged"):
        assert flt(*data(2), backend=backend, keep=SERIES).status == df.Status.DIVERGED


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root"])
def test_a_gated_outlier_is_a_missing_sample_at_a_fixed_cost(kind, backend):
    y, u = data(6)
    y[3, 0] = 1e8
    out = linear_filter(kind, gate=20)(y.requires_grad_(), u, backend=backend, keep=[*SERIES, "rejected"])
    assert out.rejected.nonzero().tolist() == [[3]]
    assert out.nis[3] > 1e12
    assert_close(
        out.step_log_likelihood[3], -(20**2 + (math.tau * out.innovation_covariance[3]).logdet()) / 2
    )
    assert not torch.autograd.grad(out.log_likelihood, y)[0][3].any()
    without = linear_filter("kf")(y.detach().index_fill(0, torch.tensor(3), math.nan), u, keep=SERIES)
    assert_close(out.mean, without.mean)
    assert_close(out.covariance, without.covariance)


@both_backends
def test_the_gate_is_in_standard_deviations(backend):
    kf = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1]], R=[[1]], x0=[0], P0=[[3]], gate=3)
    out = kf(tensor([5.9, 6.1, -6.1])[:, None, None], backend=backend, keep=["rejected"])
    assert out.rejected.flatten().tolist() == [0, 1, 1]


@pytest.mark.parametrize(("backend", "steps"), [("fused", 1_000_000), ("torch", 200)])
def test_the_square_root_form_survives_float32_where_the_full_form_does_not(backend, steps):
    """Two precise sensors that see almost the same thing: the corrected P has a condition number of 1e8."""
    rng, small, poles = np.random.default_rng(0), 2**-13, [0.99, 0.98, 0.97]
    H = np.array([[1, 1, 1], [1, 1, 1 + small]])
    x = np.stack([scipy.signal.lfilter([1], [1, -pole], rng.normal(0, 0.1, steps)) for pole in poles], axis=1)
    y = tensor(x @ H.T + rng.normal(0, small, (steps, 2))).float()
    model = {"F": np.diag(poles), "H": H, "Q": 0.01 * np.eye(3), "R": small**2 * np.eye(2)}
    model |= {"x0": np.zeros(3), "P0": np.eye(3)}
    reference = df.KalmanFilter(**model)(y, keep=["variance"])

    def errors(out):
        """The largest in the mean, in standard deviations, and in the variance, as a share of it."""
        assert out.mean.dtype == torch.float32
        mean_errors = (out.mean - reference.mean).abs() / reference.variance.sqrt()
        largest = mean_errors.max().item(), (out.variance / reference.variance - 1).abs().max().item()
        print(f"{steps} steps, {list(out.state)[-1]}: mean {largest[0]:.2g}, variance {largest[1]:.2g}")
        return largest

    root = df.KalmanFilter(**model, square_root=True).float()
    out = root(y, backend=backend, keep=["variance"])
    mean_error, variance_error = errors(out)
    assert mean_error < 0.005
    assert variance_error < torch.finfo(torch.float32).eps / small  # eps times the root's condition number
    assert_close(out.log_likelihood, reference.log_likelihood, 1e-5)
    pivots = torch.linalg.cholesky(reference.state["covariance"]).diagonal()
    assert_close(out.state["covariance_root"].diagonal() / pivots, np.ones(3), 1e-3)
    assert not errors(df.KalmanFilter(**model).float()(y, backend=backend, keep=["variance"]))[1] < 0.01
