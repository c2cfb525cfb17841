"""Several scenarios at once, against the closed form of a smoother's error on a random walk."""

import numpy as np
import pytest
from scipy import optimize

import difffilter as df
import tuning
from tests.lab import cart

STEPS = {"calm": 0.05, "lively": 1.0}  # of the walk, with measurement noise of 1


def walk(runs, rng, step, unit=1.0):
    truth = rng.normal(0, step, (runs, 200, 2)).cumsum(axis=1)
    return df.Runs(y=unit * (truth + rng.normal(size=truth.shape)), truth=unit * truth)


SYSTEM = df.System(
    filters={"smoother": cart.Smoother},
    scenarios={
        "calm": lambda runs, rng: walk(runs, rng, STEPS["calm"]),
        "lively": lambda runs, rng, unit=1.0: walk(runs, rng, STEPS["lively"], unit),
    },
    score_from=50,
    tuning_runs=64,
)


def ratios(gain):
    """Of each scenario's steady RMSE to the least that any gain gives it."""
    steps = np.array(list(STEPS.values()))
    gains = np.r_[gain, np.linspace(0.01, 1, 1000)][:, None]
    tuned, *others = ((1 - gains) ** 2 * steps**2 + gains**2) / (1 - (1 - gains) ** 2)
    return np.sqrt(tuned / np.min(others, axis=0))


def best(combine):
    return optimize.minimize_scalar(lambda gain: combine(np.log(ratios(gain))), bounds=(0.01, 1)).x


@pytest.mark.parametrize(
    ("combine", "function", "method"),
    [
        ("mean", np.mean, {"starts": 1}),
        ("worst", np.max, {"starts": 1}),
        ("worst", np.max, {"method": "optuna", "sampler": "tpe", "trials": 33}),
    ],
)
def test_the_mean_or_the_worst_of_the_relative_scores_is_least(combine, function, method):
    result = tuning.tune(SYSTEM, scenario="calm,lively", combine=combine, **method)
    assert result.filter.gain().item() == pytest.approx(best(function), abs=0.03)
    assert [comparison.tuned.runs for comparison in result.scenarios.values()] == [256, 256]


@pytest.mark.parametrize("loss", [None, lambda out, run: (out.mean - run.truth).square().mean()])
def test_the_unit_of_a_scenario_does_not_matter(loss):
    plain, scaled = (
        tuning.tune(SYSTEM, scenario=["calm", "lively"], options={"unit": unit}, loss=loss, starts=1)
        for unit in (1.0, 1000.0)
    )
    assert scaled.filter.gain().item() == pytest.approx(plain.filter.gain().item(), rel=1e-3)
    assert scaled.scenarios["lively"].tuned.score.value > 500 > scaled.scenarios["calm"].tuned.score.value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tuning.tune(SYSTEM, scenario="calm,wild"), "Unknown scenario"),
        (lambda: tuning.tune(SYSTEM, scenario="calm,lively", options={"noise": 1}), "Unknown option"),
        (lambda: tuning.tune(SYSTEM, scenario="calm,lively", combine="best"), "Unknown way"),
        (lambda: tuning.tune(SYSTEM, scenario="calm,lively", method="front"), "one scenario"),
        (lambda: tuning.tune(SYSTEM, combine="worst"), "only one scenario"),
        (lambda: tuning.evaluate(SYSTEM, scenario="calm,lively"), "Only tuning combines"),
        (lambda: tuning.sweep(SYSTEM, {"gain": [0.1, 0.2]}, scenario="calm,lively"), "Only tuning combines"),
    ],
)
def test_what_cannot_be_combined_is_refused(call, message):
    with pytest.raises(df.InputError, match=message):
        call()
