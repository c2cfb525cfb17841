import contextlib
import dataclasses
import json

import pytest

import difffilter as df
import tuning
from tests.lab import cart
from tuning.jobs import journal
from tuning.methods import optuna_search
from tuning.objective.problem import Problem
from tuning.reports import page


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr(page, "report_of", lambda *_: "a report")


@contextlib.contextmanager
def passes(monkeypatch, most=None):
    """Lists the training passes, and presses Ctrl-C in place of the one after `most`."""
    made, sums = [], Problem._sums

    def counted(problem, task, points):
        if task.part.stream == "train" or task.part.size == 77:
            if len(made) == most:
                raise KeyboardInterrupt
            made.append(task)
        return sums(problem, task, points)

    with monkeypatch.context() as patch:
        patch.setattr(Problem, "_sums", counted)
        yield made


@pytest.mark.parametrize(
    "settings",
    [
        {"steps": 10, "starts": 2},
        {"method": "adam", "steps": 10, "starts": 1},
        {"method": "optuna", "trials": 97},
        {"method": "optuna", "sampler": "tpe", "trials": 25, "polish": True, "steps": 5},
    ],
)
def test_a_resumed_tuning_repeats_no_work_and_ends_as_an_unbroken_one(tmp_path, monkeypatch, settings):
    with passes(monkeypatch) as all_passes:
        unbroken = tuning.tune(cart.system, **settings)
    with passes(monkeypatch, most=5), pytest.raises(KeyboardInterrupt):
        tuning.tune(cart.system, out=tmp_path, **settings)
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write("[123, [0.5, ")  # as a kill in the middle of a write leaves it
    with passes(monkeypatch) as rest:
        resumed = tuning.tune(cart.system, out=tmp_path, resume=True, **settings)
    assert len(rest) == len(all_passes) - 5
    assert (resumed.values, resumed.history) == (unbroken.values, unbroken.history)


def test_finished_trials_survive_even_if_the_sampler_now_draws_others(tmp_path, monkeypatch):
    settings = {"method": "optuna", "sampler": "tpe", "trials": 17, "out": tmp_path}
    first = tuning.tune(cart.system, **settings)
    monkeypatch.setattr(
        optuna_search.Search, "_sampler", lambda *_: optuna_search.optuna.samplers.RandomSampler(seed=9)
    )
    with passes(monkeypatch) as rest:
        second = tuning.tune(cart.system, resume=True, **settings)
    assert not rest and second.study.best_params == first.study.best_params and second.values == first.values


def test_a_resumed_sweep_keeps_its_finished_points(tmp_path, monkeypatch):
    arguments = {"system": cart.system, "vary": {"noise": [1, 2, 3, 4]}, "runs": 77}
    with passes(monkeypatch, most=3), pytest.raises(KeyboardInterrupt):
        tuning.sweep(**arguments, out=tmp_path)
    with passes(monkeypatch) as rest:
        resumed = tuning.sweep(**arguments, out=tmp_path, resume=True)
    assert len(rest) == 1 and resumed.points == tuning.sweep(**arguments).points


def test_a_damaged_answer_is_computed_again(tmp_path):
    path = tmp_path / "journal.jsonl"
    first = journal.Journal(path, {})
    assert [first.recall(i, lambda i=i: i + 1.25) for i in range(3)] == [1.25, 2.25, 3.25]
    path.write_text(path.read_text().replace("2.25", "2.75"))
    second = journal.Journal(path, {}, resume=True)
    assert [second.recall(i, lambda: "new") for i in range(3)] == [1.25, "new", "new"]


def test_earlier_results_are_replaced_only_on_request(tmp_path):
    tuning.tune(cart.system, method="optuna", trials=2, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    louder = dataclasses.replace(cart.system, scenarios={"calm": lambda n, rng: cart.simulate(n, rng, 2)})
    for system, arguments, message in (
        (cart.system, {}, "holds earlier results"),
        (cart.system, {"resume": True, "seed": 1}, "seed was 0 and is now 1"),
        (louder, {"resume": True}, "fingerprint"),
    ):
        with pytest.raises(df.InputError, match=message):
            tuning.tune(system, method="optuna", trials=2, out=tmp_path, **arguments)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before

    tuning.tune(cart.system, steps=2, out=tmp_path, overwrite=True)
    assert {file.name for file in tmp_path.iterdir()} == before.keys() - {"study.log"}
    assert json.loads((tmp_path / "summary.json").read_text())["settings"]["method"] == "gradient"
