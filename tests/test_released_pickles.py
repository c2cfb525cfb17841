"""What each release wrote with `torch.save` loads, and gives the numbers that it gave then.

filters.zip holds each filter of `released_models` and of the built-in systems, with 0.1 added to every raw
parameter: its pickle, its state_dict and its estimates. objects.zip holds systems, runs and results.
The front is stored without its `study`, which is Optuna's to load.
"""

import io
import json
import os
import pickletools
import subprocess
import sys
import zipfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import released_models
import torch

import difffilter as df
import tuning
from difffilter._moved import MOVED

TESTS = Path(__file__).parent


class Release:
    def __init__(self, folder):
        self.version, self.files = folder.name, {}
        for path in folder.glob("*.zip"):
            with zipfile.ZipFile(path) as archive:
                self.files |= {member: archive.read(member) for member in archive.namelist()}
        self.filters = [Path(member).stem for member in self.files if member.startswith("pickle/")]
        self.losses = json.loads(self.files["losses.json"])

    def __str__(self):
        return self.version

    def load(self, name, weights_only=False):
        return torch.load(io.BytesIO(self.files[f"{name}.pt"]), weights_only=weights_only)

    def assert_estimates(self, flt, name, backend="torch"):
        found = released_models.estimates(flt, backend)
        torch.testing.assert_close(found, self.load(f"estimates/{name}"), rtol=1e-8, atol=1e-11)


RELEASES = [Release(path.parent) for path in sorted(TESTS.glob("released/*/filters.zip"))]
FILTERS = [(release, name) for release in RELEASES for name in release.filters]
SYSTEMS = ["grid-frequency", "microgrid", "flicker", "ship-dc"]


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.mark.parametrize(("release", "name"), FILTERS, ids=str)
def test_a_pickled_filter_gives_the_estimates_it_gave(release, name):
    flt = release.load(f"pickle/{name}")
    release.assert_estimates(flt, name)
    assert set(df.tunables(flt)) <= set(df.tunables(released_models.build(name)))


@pytest.mark.parametrize(("release", "name"), FILTERS, ids=str)
def test_a_state_dict_gives_the_estimates_it_gave(release, name):
    flt = released_models.build(name)
    flt.load_state_dict(release.load(f"state_dict/{name}", weights_only=True))
    release.assert_estimates(flt, name)


def test_a_pickled_filter_compiles_and_saves_its_values(release, tmp_path):
    name = "grid-frequency.ekf"
    flt = release.load(f"pickle/{name}")
    release.assert_estimates(flt, name, backend="fused")
    df.save(flt, tmp_path / "params.json")
    release.assert_estimates(df.load(tmp_path / "params.json"), name)


def test_a_pickled_system_and_scenario_draw_the_runs_they_drew(release):
    system, runs = release.load("system/own"), release.load("runs")
    assert isinstance(system, df.System) and isinstance(runs, df.Runs)
    torch.testing.assert_close(system.simulate(runs=2).y, runs.y)
    rebuilt = df.System(filters=system.filters, scenarios={"drawn": release.load("scenario")})
    torch.testing.assert_close(rebuilt.simulate(runs=2).truth, runs.truth)
    assert list(tuning.evaluate(system, runs=4).loss) == pytest.approx(list(release.load("evaluation").loss))


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_pickled_built_in_system_builds_its_filters(release, name):
    system, today = release.load(f"system/{name}"), df.systems.get(name)
    for filter_name in system.filters:
        torch.testing.assert_close(
            system.filter(filter_name).state_dict(), today.filter(filter_name).state_dict()
        )
    if name != "ship-dc":  # its truth takes seconds to compile
        torch.testing.assert_close(system.simulate().y, today.simulate().y)


def test_a_pickled_built_in_system_reads_a_recording_as_it_did(release):
    stored = release.load("estimates")
    found = df.estimate(release.load("system/grid-frequency"), release.load("recording"), filter="ekf")
    assert isinstance(stored, df.Estimates) and set(stored.columns()) <= set(found.columns())
    for name, values in stored.values.items():
        np.testing.assert_allclose(found.values[name], values, rtol=1e-6, atol=1e-9)


def test_a_pickled_result_continues(release):
    result, y = release.load("result"), release.load("runs").y
    whole = released_models.kf()(torch.cat([y, y], dim=1), backend="torch", keep=["variance"])
    rest = released_models.kf()(y, state=result.state, backend="torch")
    torch.testing.assert_close(torch.cat([result.mean, rest.mean], dim=1), whole.mean)
    torch.testing.assert_close(result.variance, whole.variance[:, : y.shape[1]])


@pytest.mark.parametrize("name", ["tuned", "front"])
def test_a_pickled_tuning_keeps_its_figures(release, name):
    tuned = release.load(name)
    assert isinstance(tuned, tuning.Tuned) and isinstance(tuned.filter, df.Filter)
    assert list(tuned.comparison.tuned.loss) == release.losses[name]
    assert str(tuned)


def test_a_pickled_sweep_evaluation_and_loss_keep_their_figures(release):
    swept, losses = release.load("swept"), release.losses
    assert isinstance(swept, tuning.Swept) and swept.measures()
    assert [list(point.evaluation.loss) for point in swept.points] == losses["swept"]
    assert list(release.load("evaluation").loss) == losses["evaluation"]
    assert release.load("loss") == tuning.Loss("mae", window=(2, None))


@pytest.mark.parametrize("release", [r for r in RELEASES if "stream.pt" in r.files], ids=str)
def test_the_saved_state_of_a_stream_continues(release):
    flt = released_models.build("ekf-timed")
    live = flt.stream(release.load("stream", weights_only=True))
    whole = flt([[0.1], [0.3], [0.2]], time=[0, 0.2, 0.9])
    np.testing.assert_allclose(live([0.2], time=0.9), whole.mean[-1].detach(), rtol=1e-10)


def names_in(saved):
    """The (module, name) of each class and function of ours in a file from `torch.save`."""
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        pickled = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    names = [text for opcode, text, _ in pickletools.genops(pickled) if opcode.name == "GLOBAL"]
    return {tuple(text.split()) for text in names if text.startswith(("difffilter.", "tuning."))}


# Our modules are forgotten before each name, so that every name meets a process that has imported none.
FIND_EACH_NAME = """
import io, json, pickle, sys
for module, name in json.loads(sys.argv[1]):
    assert pickle.Unpickler(io.BytesIO()).find_class(module, name).__name__ == name
    for loaded in [m for m in sys.modules if m.split(".")[0] in ("difffilter", "tuning")]:
        del sys.modules[loaded]
    sys.meta_path[:] = [h for h in sys.meta_path if not type(h).__module__.startswith("difffilter")]
"""


def test_old_names_are_found_with_nothing_imported_first(tmp_path):
    files = [item for release in RELEASES for item in release.files.items()]
    names = set().union(*(names_in(saved) for member, saved in files if member.endswith(".pt")))
    one_a_module = {module: name for module, name in sorted(names) if module in MOVED}
    assert {"difffilter.systems.system", "difffilter.systems.flicker", "tuning.outcome"} <= set(one_a_module)
    finished = subprocess.run(
        [sys.executable, "-c", FIND_EACH_NAME, json.dumps(list(one_a_module.items()))],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(TESTS.parent)},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("old", MOVED)
def test_each_new_home_exists_and_an_unknown_name_is_refused(old):
    assert all(find_spec(home) for home in MOVED[old])
    assert not hasattr(import_module(old), "no_such_name")
