import dataclasses

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart


def local_level(q=1.0, r=1.0, F=1.0, **options):
    Q, R = df.Diagonal([q], **options), df.Diagonal([r])
    return df.KalmanFilter(F=[[F]], H=[[1.0]], Q=Q, R=R, x0=[0.0], P0=[[1.0]])


def log(seed, steps=400, q=0.3, r=2.0):
    rng = np.random.default_rng(seed)
    moves = np.append(rng.normal(), rng.normal(0, q**0.5, steps - 1))
    return (moves.cumsum() + rng.normal(0, r**0.5, steps))[:, None]


def test_the_intervals_have_the_standard_errors_of_statsmodels_on_all_of_a_log_with_gaps():
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    y = log(0)
    y[50:80] = np.nan
    model = structural.UnobservedComponents(y, "llevel", loglikelihood_burn=0)
    model.ssm.initialize_known(np.zeros(1), np.eye(1))
    fit = model.fit(disp=False, cov_type="approx")
    result = tuning.tune(local_level, data=df.Runs(y=y))
    for name, value, error in zip("RQ", fit.params, fit.bse, strict=True):
        expected = value * np.exp(1.959964 * error / value * np.array([0, -1, 1]))
        np.testing.assert_allclose(result.values[name].interval, expected, rtol=0.01)
    assert not result.combinations and result.advice.headline == "Use it."


def test_the_intervals_cover_the_true_values_in_most_logs():
    """experiments/trust_checks.py counts this over 200 logs."""
    fits = [tuning.tune(local_level, data=df.Runs(y=log(seed)), starts=1).values for seed in range(8)]
    for name, true in {"Q": 0.3, "R": 2.0}.items():
        found, low, high = np.log([fit[name].interval for fit in fits]).T
        assert ((low < np.log(true)) & (np.log(true) < high)).sum() >= 7
        assert 0.5 < found.std(ddof=1) / np.mean((high - low) / 3.92) < 1.6


def test_a_full_covariance_and_a_bounded_value_have_the_errors_of_autograds_hessian():
    R = np.array([[0.5, -0.2], [-0.2, 0.4]])
    y = df.GaussianScenario(cart.kalman(np.diag(cart.TRUE_Q), R), 25)(200, np.random.default_rng(0)).y
    flt = df.KalmanFilter(
        F=df.Bounded(cart.F, bounds=(-1, 2), frozen=[0, 1, 2]),
        H=np.eye(2),
        Q=np.diag(cart.TRUE_Q),
        R=df.Covariance(np.eye(2)),
        x0=np.zeros(2),
        P0=np.eye(2),
    )
    values = tuning.tune(flt, data=df.Runs(y=y), starts=1).values
    names = ["R[0,0]", "R[1,1]", "R[1,0]", "F[1,1]"]

    def nll(v):
        F = torch.cat([torch.tensor(cart.F).flatten()[:3], v[3:]]).reshape(2, 2)
        x, P, total = torch.zeros(200, 2).double(), torch.eye(2).double(), 0
        for sample in y.unbind(1):
            e, S = sample - x, P + v[[0, 2, 2, 1]].reshape(2, 2)
            total = total + ((e @ S.inverse() * e).sum() + 200 * S.logdet()) / 2
            x, P = x + e @ S.inverse() @ P, P - P @ S.inverse() @ P
            x, P = x @ F.T, F @ P @ F.T + torch.tensor(np.diag(cart.TRUE_Q))
        return total

    best = torch.tensor([values[name].after for name in names], dtype=torch.float64)
    errors = torch.autograd.functional.hessian(nll, best).inverse().diagonal().sqrt()
    widths = [values[name].interval.high - values[name].interval.low for name in names]
    np.testing.assert_allclose(widths, 3.92 * errors, rtol=0.01)
    assert values["F[0,0]"].interval is None


def test_a_value_on_its_bound_has_no_interval_and_the_others_do():
    values = tuning.tune(local_level(q=0.01, bounds=(0.001, 0.02)), data=df.Runs(y=log(0))).values
    assert values["Q"].on_bound == "upper" and values["Q"].interval is None
    assert values["R"].interval.low < values["R"].after < values["R"].interval.high


@pytest.mark.parametrize("settings", [{}, {"method": "optuna", "trials": 65}])
def test_two_variances_of_which_only_the_sum_shows_get_no_interval(settings):
    """With F = 0, y is white with the variance Q + R. The first sample, which P0 describes, is missing."""
    y = np.random.default_rng(0).normal(0, 2, (3000, 1))
    y[0] = np.nan
    result = tuning.tune(local_level(F=0.0), data=df.Runs(y=y), starts=None if settings else 1, **settings)
    assert [value.interval for value in result.values.values()] == [None, None]
    assert [combination.labels for combination in result.combinations] == [("Q", "R")]
    assert "The data cannot tell Q and R apart" in str(result)


def test_a_variance_that_is_truly_zero_gets_no_interval_and_spoils_no_other():
    y = np.random.default_rng(1).normal(0, 2, (1000, 1))
    values = tuning.tune(local_level, data=df.Runs(y=y)).values
    half = 1.96 * (2 / 1000) ** 0.5
    assert values["Q"].interval is None
    np.testing.assert_allclose(values["R"].interval, y.var() * np.exp([0, -half, half]), rtol=0.01)


def numpy_error(out, run):
    return float(np.abs((out.mean - run.truth).numpy()).mean())


@pytest.mark.parametrize(
    "settings",
    [
        {"starts": 1},
        {"loss": "mae", "starts": 1},
        {"loss": numpy_error, "method": "optuna", "trials": 49, "runs": 8},
    ],
)
def test_an_error_depends_only_on_the_ratio_of_q_to_r(settings):
    system = dataclasses.replace(cart.system, score_from=30, tuning_runs=16)
    result = tuning.tune(system, cart.tunable(q=(0.1, 0.5), r=(0.3, 0.5)), **settings)
    assert "Only the ratio of Q to R matters" in result.combinations[0].sentence
    assert all(value.interval is None for value in result.values.values())


def test_nothing_is_confounded_once_r_is_known():
    assert not tuning.tune(cart.system, cart.tunable(r=cart.TRUE_R), freeze="R", starts=1).combinations
