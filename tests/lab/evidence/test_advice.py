"""`consistent=True`, and the advice that leads every result."""

import dataclasses
import functools
import re

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart
from tuning.reports.page import findings_of

CALM = dataclasses.replace(cart.system, scenarios={"calm": cart.simulate})


def scaled(factor):
    """The best gain, with a covariance that is wrong by this factor."""
    return cart.tunable(factor * np.array(cart.TRUE_Q), factor * np.array(cart.TRUE_R))


def banner(result):
    return re.search(r'class="advice (\w+)"><strong>(.*?)</strong>', result._repr_html_()).groups()


@pytest.mark.parametrize(
    "settings",
    [{"starts": 1}, {"method": "optuna", "trials": 241}, {"loss": cart.peak_error, "starts": 1, "steps": 30}],
)
def test_consistent_tuning_finds_the_true_filter_without_being_told_its_noise(settings):
    result = tuning.tune(CALM, scaled(50), consistent=True, **settings)
    best, runs = tuning.evaluate(CALM, "true"), CALM.simulate(runs=200, seed=9)
    assert result.tuned.score.value < 1.05 * best.score.value
    out = result.filter(runs.y, keep=["covariance"])
    error = (out.mean - runs.truth)[:, 10:, :, None].detach()
    nees = (error.mT @ torch.linalg.solve(out.covariance[:, 10:].detach(), error)).mean() / 2
    assert nees == pytest.approx(1, abs=0.25) and result.tuned.nis.ratio.value == pytest.approx(1, abs=0.1)
    assert str(result).startswith("Use it. ") and result.settings["consistent"]


@pytest.mark.parametrize(("factor", "kind"), [(0.02, "overconfident"), (50, "too cautious")])
def test_a_covariance_that_is_wrong_either_way_is_not_to_be_used_and_the_warning_names_the_option(
    factor, kind
):
    result = tuning.tune(CALM, scaled(factor), freeze="R", starts=1)
    (warning,) = result.warnings
    assert f"is {kind}" in warning and "--consistent" in warning
    assert result.advice.use == "estimates"


def test_a_model_that_allows_no_consistent_filter_is_said_to():
    result = tuning.tune(CALM, scaled(50), freeze="R", consistent=True, starts=1)
    assert "found no consistent filter" in str(result) and result.advice.use != "all"


def test_what_has_no_covariance_or_two_objectives_cannot_be_made_consistent():
    with pytest.raises(df.InputError, match="no covariance to make consistent"):
        tuning.tune(CALM, cart.Smoother(), consistent=True)
    with pytest.raises(df.InputError, match="Leave out --consistent"):
        tuning.tune(cart.system, method="front", consistent=True)


def test_a_start_that_is_known_exactly_does_not_spoil_the_gradient():
    flt = df.KalmanFilter(
        F=cart.F, H=np.eye(2), Q=df.Diagonal([1, 1]), R=df.Diagonal([9, 9]), x0=[0, 0], P0=np.zeros((2, 2))
    )
    assert tuning.tune(CALM, flt, consistent=True, starts=1).advice.use == "all"


def test_a_scenario_that_is_far_worse_shows_in_the_verdict_although_it_improved():
    loud = {"calm": cart.simulate, "loud": functools.partial(cart.simulate, noise=10.0)}
    jumpy = cart.tunable(q=(1.0, 1.0), r=(0.1, 0.1))
    result = tuning.tune(dataclasses.replace(CALM, scenarios=loud), jumpy, consistent=True, starts=1)
    assert result.scenarios["loud"].score_change.high < 0 and result.advice.not_on == ("loud",)
    assert re.search(r"On the scenario `loud` it is [\d.]+ times worse", result.verdict)
    assert banner(result) == ("amber", "Use it, but not on the scenario <code>loud</code>.")


def test_the_colour_follows_the_advice():
    assert banner(tuning.tune(CALM, "true", steps=1, starts=1)) == ("green", "Use it.")
    assert banner(tuning.tune(CALM, cart.Smoother(limit=5.0), steps=1, starts=1)) == ("red", "Do not use it.")


def test_without_truth_a_wrong_model_shows_in_the_advice():
    rng = np.random.default_rng(0)
    y = cart.simulate(1, rng, steps=3000).y[0].numpy()
    y[::40, 1] += rng.choice([-6, 6], 75)
    result = tuning.tune(cart.tunable, data=df.Runs(y=y), starts=1)
    assert result.advice.use == "estimates" and "innovations of y2 have heavy tails" in str(result)
    assert [channel.samples for channel in result.innovations.channels] == [3000, 3000]


def test_the_report_of_several_scenarios_says_whose_figures_it_shows():
    loud = {"calm": cart.simulate, "loud": functools.partial(cart.simulate, noise=10.0)}
    system = dataclasses.replace(CALM, scenarios=loud)
    result = tuning.tune(system, scenario="calm,loud", steps=1, starts=1)
    page, nis = findings_of(result, traces=None), result.scenarios["loud"].tuned.nis
    assert re.search(rf"<td>NIS on loud</td><td>[^<]*</td><td>{nis.ratio.value:.3g}, {nis.verdict}<", page)
    assert "RMSE on calm" in page and "innovations on calm" in page and "show the first scenario" in page
