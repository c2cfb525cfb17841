import numpy as np
import pytest
import torch
from scipy import signal, stats

import difffilter as df
import tuning
from tests.lab import cart
from tuning.evidence.innovations import innovations_of

Q, R = 0.05, 1.0


def level_filter(q=Q, r=R, **options):
    return df.KalmanFilter(F=[[1.0]], H=[[1.0]], Q=[[q]], R=[[r]], x0=[0.0], P0=[[q]], **options)


def level(rng, runs, steps):
    return rng.normal(0, Q**0.5, (runs, steps, 1)).cumsum(axis=1)


def of_each_run(flt, y):
    """One pass of the filter, and the tests of each run alone."""
    out = flt(y, keep=["innovation", "innovation_covariance"])
    z = out.innovation / out.innovation_covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    return [innovations_of({"z": run[None].detach()}, torch.tensor(True)) for run in z]


def test_the_statistics_are_those_of_scipy_and_statsmodels():
    diagnostic = pytest.importorskip("statsmodels.stats.diagnostic")
    rng, flt = np.random.default_rng(0), level_filter()
    y = level(rng, 1, 400) + rng.standard_t(12, (1, 400, 1))
    out = flt(y, keep=["innovation", "innovation_covariance"])
    z = (out.innovation[0, 5:, 0] / out.innovation_covariance[0, 5:, 0, 0].sqrt()).numpy()
    (channel,) = tuning.check_innovations(flt, df.Runs(y=y), skip=5).channels
    assert channel.samples == 395 and channel.kurtosis == pytest.approx(stats.kurtosis(z, fisher=False))
    assert channel.bias_p == pytest.approx(stats.ttest_1samp(z, 0).pvalue)
    assert channel.tails_p == pytest.approx(stats.kurtosistest(z, alternative="greater").pvalue)
    assert channel.whiteness_p == pytest.approx(diagnostic.acorr_ljungbox(z, [20]).lb_pvalue.item())


def test_a_right_model_fails_about_5_times_in_100_with_two_channels_and_missing_samples():
    rng = np.random.default_rng(1)
    y = cart.simulate(1000, rng, steps=300).y.numpy()
    y[rng.random(y.shape) < 0.2] = np.nan
    y[:, np.arange(300) % 3 > 0, 1] = np.nan  # a slow sensor
    assert 0.03 < np.mean([not found.passed for found in of_each_run(cart.true_filter(), y)]) < 0.08


def test_many_short_runs_of_unequal_length_keep_that_rate():
    rng, failures = np.random.default_rng(2), []
    for _ in range(600):
        z = torch.from_numpy(rng.normal(size=(40, 30, 1)))
        inside = torch.arange(30)[:, None] < torch.from_numpy(rng.integers(1, 30, (40, 1, 1)))
        failures.append(not innovations_of({"z": z}, inside).passed)
    assert 0.025 < np.mean(failures) < 0.08


def test_no_pair_spans_two_runs_and_no_padding_counts():
    rng = np.random.default_rng(3)
    logs = [level(rng, 1, steps)[0] + rng.normal(size=(steps, 1)) for steps in (40, 7, 90)]
    (channel,) = tuning.check_innovations(level_filter(), df.Runs(y=logs)).channels
    outs = [level_filter()(y, keep=["innovation", "innovation_covariance"]) for y in logs]
    each = [(out.innovation[:, 0] / out.innovation_covariance[:, 0, 0].sqrt()).numpy() for out in outs]
    each = [(z - np.concatenate(each).mean()) / np.concatenate(each).std() for z in each]
    assert channel.samples == 137
    assert channel.autocorrelation[0] == pytest.approx(np.concatenate([z[1:] * z[:-1] for z in each]).mean())


@pytest.mark.parametrize(
    ("fault", "noise", "remedy"),
    [
        (
            "biased",
            lambda e, rng: e + 0.08 * np.arange(500)[:, None],
            "add a state",
        ),  # no state for the speed
        ("correlated", lambda e, rng: signal.lfilter([0.8], [1, -0.6], e, axis=1), "coloured noise"),
        ("heavy tails", lambda e, rng: e * np.where(rng.random(e.shape) < 0.03, 8, 1), "gate="),
    ],
)
def test_a_missing_state_coloured_noise_and_outliers_are_each_caught_and_named(fault, noise, remedy):
    rng = np.random.default_rng(4)
    y = level(rng, 100, 500) + noise(rng.normal(size=(100, 500, 1)), rng)
    found = of_each_run(level_filter(), y)
    assert np.mean([fault in each.channels[0].faults for each in found]) > 0.95
    assert np.mean([remedy in each.advice for each in found]) > 0.9


def test_outliers_that_a_gate_rejects_and_the_tails_of_a_mixture_are_no_fault():
    rng = np.random.default_rng(5)
    y = level(rng, 1, 2000) + rng.normal(size=(1, 2000, 1))
    y[:, ::50] += 30 * rng.choice([-1, 1], (1, 40, 1))
    runs, mixture = df.Runs(y=y), df.IMM([level_filter(), level_filter(r=900.0)], [[0.98, 0.02]] * 2)
    assert "heavy tails" in tuning.check_innovations(level_filter(), runs).advice
    assert tuning.check_innovations(level_filter(gate=4.0), runs).passed
    (channel,) = tuning.check_innovations(mixture, runs).channels
    assert channel.kurtosis > 10 and channel.tails_p is None and "heavy tails" not in channel.faults


@pytest.mark.parametrize(
    ("flt", "steps", "message"), [(cart.Smoother, 50, "no noise model"), (cart.tunable, 9, "20 measured")]
)
def test_what_cannot_be_tested_is_refused(flt, steps, message):
    with pytest.raises(df.InputError, match=message):
        tuning.check_innovations(flt(), cart.simulate(1, np.random.default_rng(0), steps=steps))


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_right_gain_with_a_covariance_of_the_wrong_size_does_not_pass(factor):
    rng = np.random.default_rng(6)
    runs = df.Runs(y=level(rng, 1, 400) + rng.normal(size=(1, 400, 1)))
    right, wrong = (tuning.check_innovations(level_filter(k * Q, k * R), runs) for k in (1, factor))
    assert right.passed and wrong.channels[0].faults == ("wrong size",)
    assert wrong.channels[0].variance == pytest.approx(1 / factor, rel=0.2)
    assert "times the variance that the filter expects" in wrong.advice


def test_a_channel_that_is_too_wide_does_not_make_up_for_one_that_is_too_narrow():
    z = torch.from_numpy(np.random.default_rng(7).normal(size=(1, 400, 2)) * np.sqrt([0.1, 1.9]))
    assert innovations_of({"z": z}, torch.tensor(True)).channels[0].faults == ("wrong size",)
