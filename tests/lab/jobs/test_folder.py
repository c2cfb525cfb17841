import os
import subprocess
import sys

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend

import difffilter as df
import tuning
from tests.lab import cart

pytestmark = pytest.mark.usefixtures("without_plots")

HOLD_THE_LOCK = """
import pathlib, sys, filelock
with filelock.FileLock(pathlib.Path(sys.argv[1], ".lock")):
    print("locked", flush=True)
    sys.stdin.read()
"""


def sweep(system=cart.system, **arguments):
    return tuning.sweep(system, {"noise": [1, 2]}, runs=4, **arguments)


@pytest.mark.parametrize("choice", ["resume", "overwrite"])
def test_a_second_job_is_refused_while_the_first_runs(tmp_path, choice):
    refusals = []

    def intruding(runs, rng, noise=1.0):
        if (tmp_path / "journal.jsonl").exists():
            with pytest.raises(df.InputError, match="Another job is running") as refusal:
                sweep(out=tmp_path, **{choice: True})
            refusals.append(refusal)
        return cart.simulate(runs, rng, noise)

    system = df.System(filters=cart.system.filters, scenarios={"calm": intruding})
    sweep(system, out=tmp_path)
    assert refusals
    assert {file.name for file in tmp_path.iterdir()} == {"journal.jsonl", "results.csv", "sweep.png"}


def test_a_killed_job_leaves_no_lock(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD_THE_LOCK, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(df.InputError, match="Another job is running"):
            sweep(out=tmp_path)
        holder.kill()
    assert sweep(out=tmp_path).points == sweep().points


def test_a_study_is_written_where_symbolic_links_are_not_allowed(tmp_path, monkeypatch):
    def forbidden(*_, **__):
        raise OSError(1314, "A required privilege is not held by the client")

    with monkeypatch.context() as patch:
        patch.setattr(os, "symlink", forbidden)
        result = tuning.tune(cart.system, method="optuna", trials=3, out=tmp_path)
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(tmp_path / "study.log")))
    assert optuna.load_study(study_name="difffilter", storage=storage).best_params == result.study.best_params
