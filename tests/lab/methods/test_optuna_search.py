import itertools

import numpy as np
import optuna
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart
from tuning.methods.optuna_search import Axis
from tuning.objective.problem import Problem
from tuning.objective.space import Space


@pytest.mark.parametrize(("sampler", "trials"), [("cmaes", 161), ("tpe", 121), ("gp", 21)])
def test_every_sampler_comes_near_the_optimal_filter(sampler, trials):
    flt = cart.tunable(q=(1.0, 0.001), r=cart.TRUE_R, bounds=(1e-4, 10))
    result = tuning.tune(cart.system, flt, freeze=["R"], method="optuna", sampler=sampler, trials=trials)
    assert len(result.study.trials) == trials
    assert result.study.trials[0].params == pytest.approx({"Q[0,0]": 1.0, "Q[1,1]": 0.001})
    assert result.tuned.score.value == pytest.approx(
        tuning.evaluate(cart.system, "true").score.value, rel=0.03
    )


def test_a_batch_of_trials_is_one_pass_and_a_polish_improves_on_the_search(monkeypatch):
    sizes, run = [], Problem.run
    monkeypatch.setattr(
        Problem, "run", lambda p, t: sizes.append((t.part.stream, len(t.points))) or run(p, t)
    )
    searched = tuning.tune(cart.system, method="optuna", trials=33)
    assert [size for stream, size in sizes if stream == "train"] == [1, 16, 16]
    polished = tuning.tune(cart.system, method="optuna", trials=33, polish=True)
    assert polished.tuned.score.value < searched.tuned.score.value


class Stepped(df.Filter):
    """It is exact with a count of 7 and a threshold between 0.1 and 1, and neither has a gradient."""

    def __init__(self):
        super().__init__()
        self.count = df.Integer(2, bounds=(0, 12))
        self.threshold = df.Positive(30.0, bounds=(1e-2, 1e2), differentiable=False)

    def initial_state(self):
        return {"last": torch.zeros(2, dtype=torch.float64)}

    def step(self, state, y, u):
        outside = (self.threshold < 0.1) | (self.threshold > 1)
        return {"last": y}, {"mean": y + (self.count - 7).abs() + outside}


def test_a_search_finds_whole_numbers_and_thresholds_that_descent_cannot():
    with pytest.raises(df.InputError, match="Use the method optuna"):
        tuning.tune(cart.system, Stepped())
    flt = tuning.tune(cart.system, Stepped(), method="optuna", trials=97).filter
    assert flt.count() == 7 and 0.1 < flt.threshold() < 1


def test_the_search_space_spans_the_declared_bounds_in_natural_units():
    flt = cart.kalman(df.Covariance([[2, 1], [1, 2]], bounds=(0.1, 9)), np.eye(2))
    flt.gain = df.Bounded(-1, bounds=(-3, 5))
    flt.chain = df.Stochastic([0.9, 0.1], bounds=(0.01, 0.5))
    space = Space(flt)
    axes = [Axis(space, index) for index in range(len(space.labels))]
    found = {axis.name: (axis.distribution.low, axis.distribution.high) for axis in axes}
    expected = {
        "Q[0,0] scale": (0.1, 9),
        "Q[1,0] slope": (-20, 20),
        "gain": (-3, 5),
        "chain odds": (1 / 99, 1),
    }
    assert all(found[name] == pytest.approx(ends) for name, ends in expected.items())
    assert [axis.raw(axis.shown(space.start[axis.index])) for axis in axes] == pytest.approx(space.start)


def test_optuna_opens_the_study_and_it_holds_no_pickle(tmp_path):
    result = tuning.tune(cart.system, method="optuna", trials=49, out=tmp_path)
    file = optuna.storages.journal.JournalFileBackend(str(tmp_path / "study.log"))
    study = optuna.load_study(study_name="difffilter", storage=optuna.storages.JournalStorage(file))
    assert len(study.trials) == 49 and study.best_params == result.study.best_params
    assert study.best_value == pytest.approx(np.log(min(result.history.training)))
    assert "optimizer" not in (tmp_path / "study.log").read_text()


def test_the_front_trades_steady_error_against_error_after_a_jump(tmp_path):
    flt = cart.tunable(r=cart.TRUE_R, bounds=(1e-4, 100))
    result = tuning.tune(
        cart.system, flt, scenario="pushed", freeze=["R"], method="front", trials=65, out=tmp_path
    )
    quiet, *_, agile = result.front[1:]
    assert quiet.steady.high < agile.steady.low and agile.transient.high < quiet.transient.low
    values = [result.study.trials[point.trial].values for point in result.front[1:]]
    assert all(a[0] <= b[0] and a[1] >= b[1] for a, b in itertools.pairwise(values))

    saved = df.load(tmp_path / "front" / f"trial-{agile.trial}.json", into=cart.tunable())
    after = tuning.Loss(window=(cart.JUMP_AT, cart.JUMP_AT + 8))
    measured = tuning.evaluate(cart.system, saved, scenario="pushed", loss=after, runs=64)
    assert measured.loss == pytest.approx(agile.transient)
