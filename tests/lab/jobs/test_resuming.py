import contextlib
import dataclasses
import functools
import itertools
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart
from tuning.jobs import journal
from tuning.methods import optuna_search
from tuning.objective.problem import Problem

pytestmark = pytest.mark.usefixtures("without_plots")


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


def test_an_answer_is_given_only_to_its_own_question(tmp_path):
    path = tmp_path / "journal.jsonl"
    first = journal.Journal(path, {})
    for point in range(4):
        first.recall(np.array([point]), lambda point=point: point**2)
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([header, lines[3], lines[1], lines[1], lines[2]]))  # as two writers leave it
    second = journal.Journal(path, {}, resume=True)
    assert [second.recall(np.array([point]), lambda: "new") for point in range(4)] == ["new", 1, 4, 9]


def test_a_change_to_one_logged_sample_is_refused(tmp_path):
    def driven():
        noise = {"Q": df.Diagonal([1.0]), "R": [[1]]}
        return df.KalmanFilter(F=[[1]], B=[[1]], H=[[1]], x0=[0], P0=[[1]], **noise)

    log = dict(zip(("y", "u", "truth"), np.random.default_rng(0).normal(size=(3, 70, 9, 1)), strict=True))
    tuning.tune(driven, data=df.Runs(**log), steps=1, starts=1, out=tmp_path)
    for field, run in itertools.product(log, [0, 27, 69]):
        changed = log | {field: log[field].copy()}
        changed[field][run, 4] += 1e-12
        with pytest.raises(df.InputError, match="the data or the simulator changed"):
            tuning.tune(driven, data=df.Runs(**changed), steps=1, starts=1, out=tmp_path, resume=True)


def test_an_edit_to_a_term_that_starts_at_zero_is_refused(tmp_path):
    def sweep(power, **arguments):
        def dragged():
            drag = df.Bounded(0.0, bounds=(0, 1), name="drag")
            moments = {"Q": np.eye(2), "R": np.eye(2), "x0": [0, 0], "P0": np.eye(2)}
            flt = df.ExtendedKalmanFilter(f=lambda x: x - power * drag() * x, h=torch.clone, **moments)
            flt.drag = drag
            return flt

        system = dataclasses.replace(cart.system, filters={"ekf": dragged})
        return tuning.sweep(system, {"drag": [0.1, 0.5]}, runs=4, out=tmp_path, **arguments)

    first = sweep(1.0)
    assert sweep(1.0, resume=True).points == first.points
    with pytest.raises(df.InputError, match="the model changed"):
        sweep(0.1, resume=True)


def released_tuning(system, **arguments):
    return tuning.tune(system, steps=10, starts=2, **arguments).filter.Q().diagonal().tolist()


def released_search(system, **arguments):
    return tuning.tune(system, method="optuna", sampler="tpe", trials=17, **arguments).history.training


def released_sweep(system, **arguments):
    swept = tuning.sweep(system, {"noise": [1, 2, 3, 4, 5]}, runs=4, **arguments)
    return [point.evaluation.loss.value for point in swept.points]


RELEASED_JOBS = {"tune": released_tuning, "search": released_search, "sweep": released_sweep}


@functools.cache
def from_scratch(name):
    return RELEASED_JOBS[name](cart.system)


def released_journal(name, folder, release="0.1.0"):
    released = Path(__file__).parents[2] / "released" / release / f"journal-{name}.jsonl"
    return Path(shutil.copy(released, folder / "journal.jsonl"))


@pytest.mark.parametrize("name", RELEASED_JOBS)
def test_a_journal_of_version_1_is_resumed_with_all_its_answers(tmp_path, name):
    path = released_journal(name, tmp_path)
    answers = [json.loads(line)[1] for line in path.read_text().splitlines()[1:]]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*computed again")
        resumed = RELEASED_JOBS[name](cart.system, out=tmp_path, resume=True)
    header, *lines = (json.loads(line)[1] for line in path.read_text().splitlines())
    assert header["version"] == 2 and all(answer in [kept for _, kept in lines] for answer in answers)
    assert resumed == pytest.approx(from_scratch(name), rel=1e-6)


@pytest.mark.parametrize("name", RELEASED_JOBS)
def test_a_journal_of_version_2_is_resumed_with_all_its_answers(tmp_path, name):
    path = released_journal(name, tmp_path, "0.2.0")
    stored = path.read_text().splitlines()[1:]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*computed again")
        resumed = RELEASED_JOBS[name](cart.system, out=tmp_path, resume=True)
    lines = path.read_text().splitlines()[1:]
    # On another processor a point may differ in its last bit, and so be asked again.
    assert set(stored) <= set(lines) and len(lines) < 2 * len(stored)
    assert resumed == pytest.approx(from_scratch(name), rel=1e-6)


@pytest.mark.parametrize("name", ["tune", "sweep"])
def test_a_journal_of_version_1_is_not_believed_of_other_runs(tmp_path, name):
    def louder(runs, rng, noise=1.0):
        return cart.simulate(runs, rng, 2 * noise)

    system = dataclasses.replace(cart.system, scenarios={"calm": louder})
    released_journal(name, tmp_path)
    with pytest.warns(df.DifffilterWarning, match="computed again"):
        resumed = RELEASED_JOBS[name](system, out=tmp_path, resume=True)
    assert resumed == RELEASED_JOBS[name](system)


def test_an_edit_to_the_loss_or_to_the_simulator_at_one_point_is_refused(tmp_path):
    def sweep(power, loud, **arguments):
        def simulate(runs, rng, noise=1.0):
            return cart.simulate(runs, rng, loud if noise == 2 else noise)

        def loss(out, run):
            return (out.mean - run.truth).abs().pow(power).mean()

        system = dataclasses.replace(cart.system, scenarios={"calm": simulate})
        tuning.sweep(system, {"noise": [1, 2, 3]}, loss=loss, runs=4, out=tmp_path, **arguments)

    sweep(2, 2.0)
    for edit, message in (((3, 2.0), "the loss changed"), ((2, 2.5), "the simulator changed")):
        with pytest.raises(df.InputError, match=message):
            sweep(*edit, resume=True)
