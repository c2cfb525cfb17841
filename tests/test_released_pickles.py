"""What release 0.1.0 wrote with `torch.save` loads, and gives the numbers that it gave then.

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


def unpacked(name):
    with zipfile.ZipFile(TESTS / "released" / "0.1.0" / name) as archive:
        return {member: archive.read(member) for member in archive.namelist()}


FILES = unpacked("filters.zip") | unpacked("objects.zip")
FILTERS = [Path(member).stem for member in FILES if member.startswith("pickle/")]
SYSTEMS = ["grid-frequency", "microgrid", "flicker", "ship-dc"]


def load(name, weights_only=False):
    return torch.load(io.BytesIO(FILES[f"{name}.pt"]), weights_only=weights_only)


def assert_estimates(flt, name, backend="torch"):
    found = released_models.estimates(flt, backend)
    torch.testing.assert_close(found, load(f"estimates/{name}"), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("name", FILTERS)
def test_a_pickled_filter_gives_the_estimates_it_gave(name):
    flt = load(f"pickle/{name}")
    assert_estimates(flt, name)
    assert set(df.tunables(flt)) <= set(df.tunables(released_models.build(name)))


@pytest.mark.parametrize("name", FILTERS)
def test_a_state_dict_gives_the_estimates_it_gave(name):
    flt = released_models.build(name)
    flt.load_state_dict(load(f"state_dict/{name}", weights_only=True))
    assert_estimates(flt, name)


def test_a_pickled_filter_compiles_and_saves_its_values(tmp_path):
    name = "grid-frequency.ekf"
    flt = load(f"pickle/{name}")
    assert_estimates(flt, name, backend="fused")
    df.save(flt, tmp_path / "params.json")
    assert_estimates(df.load(tmp_path / "params.json"), name)


def test_a_pickled_system_and_scenario_draw_the_runs_they_drew():
    system, runs = load("system/own"), load("runs")
    assert isinstance(system, df.System) and isinstance(runs, df.Runs)
    torch.testing.assert_close(system.simulate(runs=2).y, runs.y)
    rebuilt = df.System(filters=system.filters, scenarios={"drawn": load("scenario")})
    torch.testing.assert_close(rebuilt.simulate(runs=2).truth, runs.truth)
    assert list(tuning.evaluate(system, runs=4).loss) == pytest.approx(list(load("evaluation").loss))


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_pickled_built_in_system_builds_its_filters(name):
    system, today = load(f"system/{name}"), df.systems.get(name)
    for filter_name in system.filters:
        torch.testing.assert_close(
            system.filter(filter_name).state_dict(), today.filter(filter_name).state_dict()
        )
    if name != "ship-dc":  # its truth takes seconds to compile
        torch.testing.assert_close(system.simulate().y, today.simulate().y)


def test_a_pickled_built_in_system_reads_a_recording_as_it_did():
    stored = load("estimates")
    found = df.estimate(load("system/grid-frequency"), load("recording"), filter="ekf")
    assert isinstance(stored, df.Estimates) and set(stored.columns()) <= set(found.columns())
    for name, values in stored.values.items():
        np.testing.assert_allclose(found.values[name], values, rtol=1e-6, atol=1e-9)


def test_a_pickled_result_continues():
    result, y = load("result"), load("runs").y
    whole = released_models.kf()(torch.cat([y, y], dim=1), backend="torch", keep=["variance"])
    rest = released_models.kf()(y, state=result.state, backend="torch")
    torch.testing.assert_close(torch.cat([result.mean, rest.mean], dim=1), whole.mean)
    torch.testing.assert_close(result.variance, whole.variance[:, : y.shape[1]])


@pytest.mark.parametrize("name", ["tuned", "front"])
def test_a_pickled_tuning_keeps_its_figures(name):
    tuned = load(name)
    assert isinstance(tuned, tuning.Tuned) and isinstance(tuned.filter, df.Filter)
    assert list(tuned.comparison.tuned.loss) == json.loads(FILES["losses.json"])[name]
    assert str(tuned)


def test_a_pickled_sweep_evaluation_and_loss_keep_their_figures():
    swept, losses = load("swept"), json.loads(FILES["losses.json"])
    assert isinstance(swept, tuning.Swept) and swept.measures()
    assert [list(point.evaluation.loss) for point in swept.points] == losses["swept"]
    assert list(load("evaluation").loss) == losses["evaluation"]
    assert load("loss") == tuning.Loss("mae", window=(2, None))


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
    names = set().union(*(names_in(saved) for member, saved in FILES.items() if member.endswith(".pt")))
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
