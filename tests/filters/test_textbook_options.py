"""Correlated noise, offsets, constraints, iteration, sensors' gates, gains and the steady state."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
import torch
from filters.small_models import (
    assert_close,
    covariance,
    data,
    exact,
    linear_filter,
    linear_values,
    on_arrays,
    pendulum,
    pendulum_values,
    sight,
    tensor,
)

import difffilter as df


def correlated_values():
    joint = covariance(np.random.default_rng(3), 5)
    return linear_values() | {"Q": joint[:3, :3], "R": joint[3:, 3:], "cross_covariance": joint[:3, 3:]}


def with_noise_as_states(values):
    """The same model with v among the states, and so with independent noises: w = J v + the rest."""
    F, H, Q, R, C = (values[name] for name in (*"FHQR", "cross_covariance"))
    J = C @ R.inverse()
    return {
        "F": torch.cat([torch.cat([F, J], dim=1), torch.zeros(2, 5)]),
        "B": torch.cat([values["B"], torch.zeros(2, 1)]),
        "H": torch.cat([H, torch.eye(2)], dim=1),
        "Q": torch.block_diag(Q - J @ C.T, R),
        "R": 0 * R,
        "x0": torch.cat([values["x0"], torch.zeros(2)]),
        "P0": torch.block_diag(values["P0"], R),
    }


@pytest.mark.parametrize("kind", ["kf", "kf-root", "ekf", "ukf", "ukf-root"])
def test_correlated_noise_with_missing_and_rejected_samples(kind):
    values, (y, u) = correlated_values(), data(6, missing=0.3)
    y[3] = math.nan
    means, covariances, log_likelihood = exact(with_noise_as_states(values), y, u)
    assert_close(linear_filter(kind, values)(y, u, backend="eager").log_likelihood, log_likelihood)
    y[3] = 1e3
    out = linear_filter(kind, values, gate=30).smooth(y, u, "eager")
    assert_close(out.mean, means[:, :3])
    assert_close(out.covariance, covariances[:, :3, :3])


@pytest.mark.parametrize("square_root", [False, True])
def test_a_single_source_of_error_is_exponential_smoothing(square_root):
    alpha, y = tensor([0.3, 0.47, 0.7, 0.9])[:, None, None], data(1500)[0][:, :1]
    noises = {"Q": 1.7 * alpha**2, "R": [[1.7]], "cross_covariance": 1.7 * alpha}
    out = df.KalmanFilter(F=[[1]], H=[[1]], **noises, x0=[0], P0=[[1]], square_root=square_root)(y)
    assert not out.status.any()
    assert_close(out.mean[:, 101:], out.mean[:, 100:-1] + alpha * (y[100:-1] - out.mean[:, 100:-1]))


def test_a_cross_covariance_that_no_noise_has_is_flagged():
    kf = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1]], R=[[1]], cross_covariance=[[1.1]], x0=[0], P0=[[9]])
    with pytest.warns(df.DifffilterWarning, match="negative variance"):
        assert kf(torch.zeros(1, 1), backend="eager").status == df.Status.NEGATIVE_VARIANCE


def test_feedthrough_and_offsets():
    values, (y, u) = linear_values(), data(6, missing=0.2)
    D, c, d = tensor([[2], [-1]]), tensor([1, 2, 3]), data(6, seed=1)[0]
    out = linear_filter("kf", D=D, state_offset=c, measurement_offset=df.PerStep(d)).smooth(y, u, "eager")
    widened = values | {"B": torch.cat([values["B"], c[:, None]], dim=1)}
    means, _, log_likelihood = exact(widened, y - u @ D.T - d, torch.cat([u, torch.ones(6, 1)], dim=1))
    assert_close(out.mean, means)
    assert_close(out.log_likelihood, log_likelihood)
    assert linear_filter("kf", B=None, D=D).input_size == 1


def test_f_and_b_as_functions_of_real_steps():
    values, (y, u), steps = linear_values(), data(4), tensor([0.1, 0.3, 0.2, 0.2])
    functions = {"F": lambda dt: dt * values["F"], "B": lambda dt: dt * values["B"]}
    tables = {name: df.PerStep(function(steps[:, None, None])) for name, function in functions.items()}
    found = linear_filter("kf", **functions, dt=1).smooth(y, u, "eager", time=steps.cumsum(0) - steps)
    assert_close(found.mean, linear_filter("kf", **tables).smooth(y, u, "eager").mean)


def test_a_constraint_maps_each_estimate_and_leaves_the_covariance():
    y = tensor([[0.5], [3], [math.nan], [-4], [0.2]])
    model = {"F": [[1]], "H": [[1]], "Q": [[1]], "R": [[1]], "x0": [0], "P0": [[1]], "state_offset": [0.3]}
    x, P, expected = 0, 1, []
    for z in y[:, 0].tolist():
        K = 0 if math.isnan(z) else P / (P + 1)
        expected.append((min(max(x + K * np.nan_to_num(z - x), 0), 1), (1 - K) * P))
        x, P = expected[-1][0] + 0.3, expected[-1][1] + 1
    kf = df.KalmanFilter(**model, constrain=lambda x: x.clamp(0, 1))
    for flt in (kf, df.IMM([kf, kf], np.full((2, 2), 0.5))):
        out = flt(y, backend="eager", keep=["variance"])
        assert_close(torch.cat([out.mean, out.variance], dim=1), expected)
        for means in (flt.smooth(y, backend="eager").mean, flt.forecast(6, backend="eager").mean):
            assert means.min() >= 0 and means.max() <= 1


@pytest.mark.parametrize("square_root", [False, True])
def test_the_iterated_correction_finds_the_most_probable_state(square_root):
    values, y = {name: v.numpy() for name, v in pendulum_values().items()}, np.array([0.95, 0.9])
    A, B = (np.linalg.inv(np.linalg.cholesky(values[name])) for name in ("P0", "R"))
    best = scipy.optimize.least_squares(
        lambda x: np.r_[A @ (x - values["x0"]), B @ (y - on_arrays(sight)(x))],
        values["x0"],
        "3-point",
        gtol=1e-14,
        ftol=1e-15,
        xtol=1e-15,
    )
    plain, iterated = (
        pendulum(df.ExtendedKalmanFilter, iterations=count, square_root=square_root)(
            y[None], backend="eager", keep=["covariance"]
        )
        for count in (1, 15)
    )
    assert_close(iterated.mean[0], best.x, 1e-6)
    assert_close(iterated.covariance[0], np.linalg.inv(best.jac.T @ best.jac), 1e-6)
    assert (plain.mean[0] - tensor(best.x)).norm() > 0.05 and plain.log_likelihood == iterated.log_likelihood


@pytest.mark.parametrize("kind", ["kf", "ukf-root"])
def test_each_sensor_is_gated_by_itself(kind):
    rng = np.random.default_rng(0)
    values = linear_values() | {"H": tensor(rng.normal(size=(4, 3))), "R": covariance(rng, 4)}
    y, u = tensor(rng.normal(size=(5, 4))), data(5)[1]
    y[1, 2], y[2, 1], y[3, 0], y[4, 3] = 100, math.inf, math.nan, 30
    flt = linear_filter(kind, values, gate=df.SensorGates([7, 9], sensors=[[2, 0], [1]]))
    out = flt(y, u, backend="eager", keep=["rejected", "innovation_covariance"])
    assert out.rejected.tolist() == [[0, 0], [1, 0], [0, 1], [0, 0], [0, 0]]
    y[1, 0:3:2], y[2, 1] = math.nan, math.nan
    means, _, log_likelihood = exact(values, y, u)
    S = math.tau * out.innovation_covariance
    assert_close(out.mean[-1], means[-1])
    assert_close(
        out.log_likelihood, log_likelihood - (49 + S[1, 0:3:2, 0:3:2].logdet() + 81 + S[2, 1, 1].log()) / 2
    )


def test_a_sensor_that_every_mode_rejects_says_nothing_of_the_mode():
    y, u = data(4)
    y[2, 0] = 1e4
    modes = [linear_filter("kf", R=scale * np.eye(2), gate=df.SensorGates(20)) for scale in (1, 30)]
    imm, keep = df.IMM(modes, [[0.9, 0.1], [0.2, 0.8]]), ["mode_probabilities", "rejected"]
    found, expected = (imm(z, u, backend="eager", keep=keep) for z in (y, y.where(y < 1e3, math.nan)))
    assert found.rejected.nonzero().tolist() == [[2, 0]]
    assert_close(found.mode_probabilities, expected.mode_probabilities)


@pytest.mark.parametrize("kind", ["kf", "kf-root", "ukf"])
def test_the_gain_is_p_h_over_r_and_zero_for_a_missing_channel(kind):
    values, (y, u) = linear_values(), data(3)
    y[2, 0] = math.nan
    out = linear_filter(kind)(y, u, backend="eager", keep=["gain", "covariance"])
    H, R = values["H"], values["R"]
    assert_close(out.gain[:2], out.covariance[:2] @ H.T @ R.inverse())
    assert_close(out.gain[2], out.covariance[2] @ H.T * tensor([0, 1 / R[1, 1]]))


@pytest.mark.parametrize(
    "changes", [{}, {"R": np.diag([1, 0]), "cross_covariance": None}, {"input_noise": [[2]]}]
)
def test_the_steady_state_is_where_the_filter_settles(changes):
    values = correlated_values()
    kf = linear_filter("kf", values, F=1.3 * values["F"], **changes)
    steady = kf.steady_state()
    out = kf(*data(100), backend="fused", keep=["gain", "covariance", "innovation_covariance"])
    for name in ("gain", "covariance", "innovation_covariance"):
        assert_close(getattr(steady, name), getattr(out, name)[-1])
    assert_close(steady.predicted_covariance, out.state["covariance"])


def test_the_steady_state_of_a_batch_and_its_gradient():
    F, H, Q, R = (linear_values()[name] for name in "FHQR")
    scales = tensor([1e-18, 1, 1e18])[:, None, None]
    found = linear_filter("kf", Q=scales * Q, R=scales * R).steady_state().predicted_covariance
    assert_close(found / scales, [scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)] * 3)

    def gain(F, H, q):
        return linear_filter("kf", F=F, H=H, Q=q * Q).steady_state().gain

    assert torch.autograd.gradcheck(
        gain, [value.requires_grad_() for value in (F, H, tensor(0.5))], fast_mode=True
    )


def test_the_imm_smoother_is_exact_where_the_modes_cannot_switch():
    y, u = data(5, missing=0.2)
    models = [linear_values(seed) for seed in (0, 1)]
    for kind in ("kf", "ukf-root"):
        out = df.IMM([linear_filter(kind, m) for m in models], np.eye(2), [0.3, 0.7]).smooth(y, u, "eager")
        means, spreads, likelihoods = map(torch.stack, zip(*(exact(m, y, u) for m in models), strict=True))
        mu = (likelihoods + tensor([0.3, 0.7]).log()).softmax(0)
        mean = torch.einsum("k,kti->ti", mu, means)
        d = means - mean
        assert_close(out.mode_probabilities, mu.expand(5, 2))
        assert_close(out.mean, mean)
        assert_close(
            out.covariance, torch.einsum("k,ktij->tij", mu, spreads + d[..., None] * d[..., None, :])
        )


def test_the_imm_smoother_is_near_the_sum_over_all_sequences_of_modes():
    q, p, y = (
        np.array([0.01, 4]),
        np.array([[0.9, 0.1], [0.3, 0.7]]),
        np.array([0.2, -0.3, 0.1, 3, 3.3, 2.8, 3.1]),
    )
    sequences, weights, means = np.array(list(itertools.product([0, 1], repeat=7))), [], []
    for modes in sequences:
        variances = np.r_[1, q[modes[1:]]].cumsum()
        P = np.minimum.outer(variances, variances)
        S = P + 0.25 * np.eye(7)
        weights.append(p[modes[:-1], modes[1:]].prod() * scipy.stats.multivariate_normal(cov=S).pdf(y))
        means.append(P @ np.linalg.solve(S, y))
    walks = [df.KalmanFilter(F=[[1]], H=[[1]], Q=[[own]], R=[[0.25]], x0=[0], P0=[[1]]) for own in q]
    imm = df.IMM(walks, p)
    outs = (
        imm(y[:, None], backend="eager", keep=["mode_probabilities"]),
        imm.smooth(y[:, None], backend="eager"),
    )
    for series, column, values in (("mean", 0, means), ("mode_probabilities", 1, sequences)):
        right = tensor(np.average(values, axis=0, weights=weights))
        filtered, smoothed = ((getattr(out, series)[:, column] - right).norm() for out in outs)
        assert smoothed < filtered / 5


def test_the_imm_smoother_takes_modes_of_different_sizes():
    """A mode that is never entered changes nothing, whichever of the two it is."""
    y, u = data(5)
    small = df.KalmanFilter(F=[[1]], H=[[1], [1]], Q=[[1]], R=np.eye(2), x0=[0], P0=[[1]], B=[[1]])
    for live, places in enumerate([[1], [0, 1, 2]]):
        modes, initial = [small, linear_filter("kf")], np.eye(2)[live]
        imm = df.IMM(modes, [initial] * 2, initial, states=[[1], [0, 1, 2]])
        assert_close(imm.smooth(y, u, "eager").mean[:, places], modes[live].smooth(y, u, "eager").mean)


WALK = {"F": [[0.5]], "H": [[1]], "Q": [[0.01]], "R": [[1]], "x0": [0], "P0": [[1]]}


def test_noises_that_form_no_covariance_have_no_steady_state():
    with pytest.raises(df.InputError, match="cross_covariance"):
        df.KalmanFilter(**WALK, cross_covariance=[[0.3]]).steady_state()


def test_the_steady_state_has_the_dtype_of_the_estimates():
    assert df.KalmanFilter(**WALK | {"x0": torch.zeros(1)}).steady_state().gain.dtype == torch.float64
    assert df.KalmanFilter(**WALK).float().steady_state().gain.dtype == torch.float32


def test_an_imm_refuses_a_cross_covariance_that_was_assigned_later():
    imm = df.IMM([df.KalmanFilter(**WALK), df.KalmanFilter(**WALK)], np.eye(2))
    imm.modes[0].cross_covariance = [[0.05]]
    with pytest.raises(df.InputError, match="cross_covariance"):
        imm([[1.0]])
