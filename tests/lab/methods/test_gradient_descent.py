import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import optimize

import difffilter as df
import tuning
from tests.lab import cart
from tuning.methods.optimisers import lbfgs
from tuning.objective import problem


def best_score():
    return tuning.evaluate(cart.system, "true").score.value


@pytest.mark.parametrize("upper", [0.5, 5.0])
def test_lbfgs_finds_the_minimum_within_bounds_that_scipy_finds(upper):
    start, low, high = np.array([-1.2, 0.4, -0.5]), np.full(3, -2.0), np.full(3, upper)
    optimiser = lbfgs(start, low, high)
    with pytest.raises(StopIteration) as end:
        x, _ = next(optimiser)
        for _ in range(300):
            assert (low <= x).all() and (x <= high).all()
            x, _ = optimiser.send((optimize.rosen(x), optimize.rosen_der(x)))
    expected = optimize.minimize(optimize.rosen, start, jac=optimize.rosen_der, bounds=np.c_[low, high]).x
    np.testing.assert_allclose(end.value.value, expected, atol=2e-3)


@pytest.mark.parametrize("settings", [{"starts": 1}, {"starts": 3}, {"method": "adam", "starts": 1}])
def test_descent_reaches_the_score_of_the_optimal_filter(settings):
    result = tuning.tune(cart.system, **settings)
    assert result.tuned.score.value == pytest.approx(best_score(), rel=0.01)
    assert result.change.high < 0 and "lowered" in result.verdict
    assert result.change.value == pytest.approx(result.tuned.score.value - result.baseline.score.value)
    assert tuning.evaluate(cart.system, result.filter).score == pytest.approx(result.tuned.score)
    assert tuning.evaluate(cart.system).score == pytest.approx(result.baseline.score)


def test_nll_recovers_full_covariances_from_measurements_alone_within_sampling_error():
    Q, R = np.array([[0.2, 0.1], [0.1, 0.3]]), np.array([[0.5, -0.2], [-0.2, 0.4]])
    y = df.GaussianScenario(cart.kalman(Q, R), 200)(400, np.random.default_rng(0)).y
    flt = cart.kalman(df.Covariance(np.eye(2)), df.Covariance(np.eye(2)))
    result = tuning.tune(flt, data=df.Runs(y=y), starts=1)
    assert result.filter is flt and result.tuned.nis.verdict == "consistent"
    # Standard errors from the scores of the 240 training runs, at the true values.
    truth = [torch.tensor(matrix).repeat(240, 1, 1).requires_grad_() for matrix in (Q, R)]
    scores = torch.autograd.grad(cart.kalman(*truth)(y[:240]).log_likelihood.sum(), truth)
    scores = torch.cat([torch.stack([s[:, 0, 0], s[:, 1, 1], 2 * s[:, 1, 0]], dim=1) for s in scores], dim=1)
    standard = torch.linalg.inv(scores.T @ scores).diagonal().sqrt().numpy()
    found = np.array([value.after for value in result.values.values()])
    assert (np.abs(found - [0.2, 0.3, 0.1, 0.5, 0.4, -0.2]) < 3 * standard).all() and standard.max() < 0.01


def test_frozen_entries_stay_tied_ones_keep_their_ratio_and_bounds_hold():
    flt = cart.tunable(q=(0.001, 0.002), tied=True, bounds=(1e-4, 4e-3))
    result = tuning.tune(cart.system, flt, loss="nll", freeze=["R[1,1]"], starts=1)
    np.testing.assert_allclose(flt.Q().diagonal().detach(), [4e-3, 8e-3])
    assert flt.R()[1, 1].item() == pytest.approx(0.05) and not result.values["R[1,1]"].tuned
    assert result.values["Q"].on_bound == "upper"
    assert any("Q ended on its upper bound" in warning for warning in result.warnings)


def test_the_start_is_kept_when_training_misleads():
    runs = cart.system.simulate(runs=100)
    y = runs.y.clone()
    y[:60] += 10 * torch.randn(y[:60].shape, generator=torch.Generator().manual_seed(0))
    result = tuning.tune(cart.system, "true", data=dataclasses.replace(runs, y=y), starts=1)
    assert min(result.history.training) < 0.5 * result.history.training[0]
    assert result.change == (0, 0, 0) and "kept" in result.verdict
    assert len(result.history.training) <= 20  # validation stopped it early


def test_the_held_out_part_of_one_log_plays_no_part_in_tuning():
    y = cart.simulate(1, np.random.default_rng(0), steps=3000).y[0]
    changed = torch.cat([y[:2400], 5 * y[2400:]])
    first, second = (
        tuning.tune(cart.tunable, data=df.Runs(y=log), steps=25, refit=False) for log in (y, changed)
    )
    assert first.values == second.values and first.tuned.loss.high < second.tuned.loss.low
    assert first.values["R[1,1]"].after == pytest.approx(cart.TRUE_R[1], rel=0.15)


def test_the_same_seed_gives_the_same_result_whatever_the_chunks(monkeypatch):
    def values(seed):
        result = tuning.tune(cart.system, runs=150, steps=5, starts=2, seed=seed)
        return [value.after for value in result.values.values()]

    first = values(1)
    assert values(1) == first != values(2)
    monkeypatch.setattr(problem, "CHUNK_SAMPLES", 64 * cart.STEPS)
    monkeypatch.setattr(problem, "LANES", 1)
    np.testing.assert_allclose(values(1), first, rtol=1e-8)


def test_runs_that_diverge_are_reported_and_the_others_are_still_tuned():
    result = tuning.tune(cart.system, cart.Smoother(limit=5.0), starts=1)
    assert 0 < result.tuned.diverged < result.tuned.runs and result.change.high < 0
    assert f"{result.tuned.diverged} of 256 runs diverge" in result.warnings[0]
    with pytest.raises(df.InputError, match="Every run diverges"):
        tuning.tune(cart.system, cart.Smoother(limit=-9.0))


def test_a_run_whose_gradient_alone_is_not_finite_does_not_stop_the_others():
    def loss(out, run):  # the root has an infinite slope in the runs where it is taken of zero
        return ((out.mean - run.truth).square().mean() * (run.y[0, 0] < 2)).sqrt()

    assert tuning.tune(cart.system, loss=loss, steps=10, starts=1).change.high < 0


def test_a_loss_of_any_size_is_minimised():
    result = tuning.tune(cart.system, loss=lambda o, r: 1e-12 * (o.mean - r.truth).square().mean(), starts=1)
    assert result.tuned.score.value == pytest.approx(best_score(), rel=0.01)
    assert not result.values["Q[1,1]"].hardly_matters


def test_warnings_name_a_scenario_made_worse_and_overconfidence_and_an_idle_value_is_marked():
    flt = cart.tunable(q=(0.01, 0.01), r=(0.003, 0.005))
    flt.idle = df.Positive(1.0)
    result = tuning.tune(cart.system, flt, freeze="R", starts=1)
    assert result.scenarios["pushed"].score_change.low > 0
    assert [w.split(":")[0] for w in result.warnings] == [
        "Tuning made the filter worse on the scenario `pushed`",
        "The tuned filter is overconfident",
    ]
    assert [name for name, value in result.values.items() if value.hardly_matters] == ["idle"]


def test_a_tunable_that_f_closes_over_is_tuned():
    def build():
        drag = df.Bounded(0.5, bounds=(0, 1), name="drag")
        flt = df.ExtendedKalmanFilter(
            f=lambda x: torch.stack([0.95 * x[0] + 0.2 * x[1], drag() * x[1]]),
            h=lambda x: x,
            Q=np.diag(cart.TRUE_Q),
            R=np.diag(cart.TRUE_R),
            x0=[0, 0],
            P0=np.eye(2),
        )
        flt.drag = drag
        return flt

    result = tuning.tune(dataclasses.replace(cart.system, filters={"ekf": build}), loss="nll", runs=2000)
    assert result.filter.drag().item() == pytest.approx(cart.F[1, 1], abs=0.005)


def test_a_tunable_out_of_reach_and_a_simulator_with_a_fixed_seed_are_pointed_out():
    stray, flt = df.Positive(1.0, name="stray"), cart.tunable()
    flt.Q = lambda x: stray() * torch.eye(2, dtype=x.dtype)
    fixed = {"fixed": lambda runs, rng: cart.simulate(runs, np.random.default_rng(0))}
    result = tuning.tune(dataclasses.replace(cart.system, scenarios=fixed), flt, steps=1, starts=1)
    assert "stray was not tuned" in result.warnings[0] and "same runs every time" in result.warnings[1]


def test_a_simulator_that_uses_the_global_generators_repeats_and_leaves_them_alone():
    def simulate(runs, rng):
        return df.Runs(y=torch.randn(runs, 5, 2), truth=np.random.normal(size=(runs, 5, 2)))

    system = df.System(filters={"kf": cart.tunable}, scenarios={"noise": simulate})
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (system.simulate(runs=70, seed=seed) for seed in (0, 0, 1))
    assert first.y.equal(again.y) and first.truth.equal(again.truth)
    assert not first.y.equal(other.y) and not first.truth.equal(other.truth)
    assert torch.get_rng_state().equal(before[0]) and (np.random.get_state()[1] == before[1]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "newton"}, "Unknown method"),
        ({"trials": 5}, "belong to a search"),
        ({"method": "optuna", "steps": 5}, "belong to gradient descent"),
        ({"loss": lambda out: 0}, r"called with \(out, run\)"),
        ({"loss": lambda out, run: out.mean.numpy().max()}, "Use the method optuna"),
        ({"runs": 0}, "2 or more"),
        ({"freeze": ["S"]}, "Unknown tunable"),
        ({"freeze": ["Q", "R"]}, "nothing to tune"),
        ({"scenario": "storm"}, "Unknown scenario"),
        ({"options": {"noise": math.nan}}, "finite number"),
        ({"data": np.zeros((9, 2))}, "expected difffilter.Runs"),
        ({"data": df.Runs(y=np.zeros((30, 2)))}, "at least 50"),
        ({"device": "abacus"}, "Cannot compute on the device"),
        ({"resume": True}, "name the folder"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(df.InputError, match=message):
        tuning.tune(cart.system, **arguments)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_the_result_of_the_cpu():
    cpu, gpu = (tuning.tune(cart.system, steps=3, starts=1, device=device) for device in ("cpu", "cuda"))
    assert gpu.tuned.score == pytest.approx(cpu.tuned.score, rel=1e-6)
