import dataclasses
import gc
import math
import weakref

import numpy as np
import pytest
import torch
from scipy import stats

import difffilter as df
import tuning
from tests.lab import cart
from tuning.evidence import evaluation
from tuning.objective.intervals import chi_square_band, jackknife


def test_the_jackknife_of_a_mean_is_students_interval():
    x = np.random.default_rng(0).normal(size=15)
    interval = jackknife(lambda t: t[..., 0] / t[..., 1], torch.tensor(np.stack([x, np.ones(15)], axis=1)))
    np.testing.assert_allclose(interval[1:], stats.t.interval(0.95, 14, x.mean(), stats.sem(x)))
    np.testing.assert_allclose(chi_square_band(7), np.array(stats.chi2.interval(0.95, 7)) / 7)


def test_intervals_cover_the_exact_error_about_95_times_in_100():
    variance = cart.true_filter()(torch.zeros(cart.STEPS, 2), keep=["variance"]).variance
    exact = variance[10:, 1].mean().sqrt()
    found = [tuning.evaluate(cart.system, "true", runs=20, seed=seed).errors["speed"] for seed in range(100)]
    assert 88 <= sum(interval.low < exact < interval.high for interval in found) <= 99


@pytest.mark.parametrize(("factor", "verdict"), [(1, "consistent"), (0.3, "overconfident"), (3, "cautious")])
def test_nees_and_nis_tell_how_far_the_covariances_are_off(factor, verdict):
    flt = cart.tunable(factor * np.array(cart.TRUE_Q), factor * np.array(cart.TRUE_R))
    result = tuning.evaluate(cart.system, flt)
    for check in (result.nees, result.nis):
        assert check.verdict == verdict
        assert check.ratio.value == pytest.approx(1 / factor, rel=0.04)


def test_a_filter_without_a_noise_model_has_errors_but_no_consistency():
    result = tuning.evaluate(cart.system, cart.Smoother(gain=1.0))
    assert (result.nees, result.nis) == (None, None)
    assert result.errors["position"].value == pytest.approx(1000 * math.sqrt(cart.TRUE_R[0]), rel=0.03)


def test_results_do_not_depend_on_the_chunk_size_and_no_chunk_grows_with_the_runs(monkeypatch):
    whole = tuning.evaluate(cart.system, runs=333)
    sizes, simulate = [], df.System.simulate
    monkeypatch.setattr(evaluation, "CHUNK_NUMBERS", 64 * cart.STEPS)
    monkeypatch.setattr(df.System, "simulate", lambda *a, **k: sizes.append(a[2]) or simulate(*a, **k))
    chunked = tuning.evaluate(cart.system, runs=333)
    assert max(sizes) == 64 and chunked.runs == 333
    np.testing.assert_allclose(chunked.score, whole.score, rtol=1e-12)


def test_finished_chunks_do_not_pile_up_in_memory(monkeypatch):
    chunks, alive = [], []

    def simulate(runs, rng):
        y = rng.normal(size=(runs, cart.STEPS, 2))
        chunks.append(weakref.ref(y))
        alive.append(sum(chunk() is not None for chunk in chunks))
        return df.Runs(y=y)

    monkeypatch.setattr(evaluation, "CHUNK_NUMBERS", 64 * cart.STEPS)
    gc.disable()
    try:
        tuning.evaluate(dataclasses.replace(cart.system, scenarios={"noise": simulate}), runs=64 * 20)
    finally:
        gc.enable()
    assert len(alive) == 20 and max(alive) < 10


def test_logged_runs_are_scored_in_full_with_default_quantities():
    runs = cart.simulate(1, np.random.default_rng(0), steps=207)
    log = df.Runs(y=runs.y[0], truth=runs.truth[0, :, :1])
    result = tuning.evaluate(cart.tunable, data=log)
    error = cart.tunable()(log.y).mean[..., :1] - log.truth
    assert list(result.errors) == ["x1"]
    assert result.score.value == pytest.approx(error.square().mean().sqrt().item(), rel=1e-12)
    assert result.score.low < result.score.value < result.score.high < math.inf


def test_diverged_runs_are_counted_and_announced():
    runs = cart.system.simulate(runs=30)
    with pytest.warns(df.DifffilterWarning, match="runs diverged"):
        result = tuning.evaluate(cart.system, cart.Smoother(limit=4.0), data=runs)
    assert 0 < result.diverged == (runs.y > 4).flatten(1).any(dim=1).sum() < 30


def test_truth_that_is_all_unknown_is_refused():
    runs = cart.system.simulate(runs=30)
    with pytest.raises(df.InputError, match="No sample can be scored"):
        tuning.evaluate(cart.system, data=dataclasses.replace(runs, truth=runs.truth * math.nan))
