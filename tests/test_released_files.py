"""Files that a release wrote open, whole, in this one. The samples in released/ are never regenerated."""

import csv
import json
import shutil
from pathlib import Path

import optuna
import pytest
import torch

import difffilter as df
import tuning

RELEASED = Path(__file__).parent / "released"


def samples(pattern):
    found = sorted(RELEASED.glob(f"*/{pattern}"))
    assert found
    return pytest.mark.parametrize("path", found, ids=lambda path: f"{path.parent.name}/{path.name}")


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


class NetworkNoise(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2, dtype=torch.float64)

    def forward(self, x):
        return self.layer(x).sigmoid().diag()


def own_filter():
    R = df.Covariance([[1.0, 0.0], [0.0, 1.0]], name="R")
    gate = df.Bounded(5.0, bounds=(1, 9), name="gate")
    return df.KalmanFilter(
        F=torch.eye(2), H=torch.eye(2), Q=NetworkNoise(), R=R, x0=[0, 0], P0=torch.eye(2), gate=gate
    )


def last_estimate(flt):
    """After 20 samples of a fixed input near the operating point of every built-in system."""
    y = 1 + 0.1 * torch.arange(20.0 * flt.measurement_size, dtype=torch.float64).sin().reshape(20, -1)
    u = torch.full((20, flt.input_size), 0.125, dtype=torch.float64) if flt.input_size else None
    return flt(y, u).mean[-1].tolist()


@samples("params*.json")
def test_saved_values_load_and_give_the_estimate_they_gave(path):
    stored = read(path)
    flt = df.load(path, into=None if stored["system"] else own_filter())
    for name, entry in stored["values"].items():
        expected = torch.tensor(entry["value"], dtype=torch.float64)
        torch.testing.assert_close(df.tunables(flt)[name](), expected, rtol=1e-12, atol=0)
    assert last_estimate(flt) == pytest.approx(read(path.with_name("estimates.json"))[path.name], rel=1e-7)


@pytest.fixture(scope="module")
def written_today(tmp_path_factory):
    folder = tmp_path_factory.mktemp("today")
    tuning.tune("grid-frequency", "ekf", steps=2, starts=1, runs=8, test_runs=8, out=folder / "tune")
    tuning.sweep("grid-frequency", {"q2": [1e-6, 1e-3]}, filters="ekf", runs=8, out=folder / "sweep")
    return folder


def paths_in(value, path=()):
    if not isinstance(value, dict):
        return {path}
    return {found for key, item in value.items() for found in paths_in(item, (*path, key))}


@samples("summary.json")
def test_a_summary_of_the_same_version_keeps_its_fields(path, written_today):
    stored, today = read(path), read(written_today / "tune" / "summary.json")
    assert (stored["format"], stored["version"]) == (today["format"], today["version"])
    assert paths_in(stored) <= paths_in(today)


@samples("results.csv")
def test_a_sweep_keeps_its_columns(path, written_today):
    stored, today = (
        next(csv.reader(p.read_text().splitlines())) for p in (path, written_today / "sweep" / path.name)
    )
    assert set(stored) <= set(today)


@samples("study.log")
def test_a_study_opens_in_optuna(path, tmp_path):
    backend = optuna.storages.journal.JournalFileBackend(str(shutil.copy(path, tmp_path)))
    study = optuna.load_study(study_name="difffilter", storage=optuna.storages.JournalStorage(backend))
    assert len(study.trials) > 1 and all(trial.state.is_finished() for trial in study.trials)
    assert set(study.best_params) == {"q2", "phi", "R"}
