import csv
import dataclasses

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart


def test_each_point_equals_an_evaluation_of_that_filter_on_the_same_runs(tmp_path):
    vary = {"Q[1,1]": [1e-12, 0.1, 1e5], "noise": [0.5, 2]}  # the ends lie outside the tunable's bounds
    result = tuning.sweep(cart.system, vary, filters=["kf", "true"], runs=70, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(result.points) == 12
    for row in rows:
        flt = cart.system.filter(row["filter"], **{"Q[1,1]": float(row["Q[1,1]"])})
        alone = tuning.evaluate(cart.system, flt, options={"noise": float(row["noise"])}, runs=70)
        written = [float(row[f"position_rmse_mm{end}"]) for end in ("", "_low", "_high")]
        assert written == pytest.approx(alone.errors["position"], rel=1e-10)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    maps = [panel.images[0].get_array() for panel in result.figure().axes if panel.images]
    assert maps[0][1, 0] == pytest.approx(float(rows[1]["position_rmse_mm"]))


def test_a_curve_is_lowest_at_the_true_value_and_the_filter_is_left_alone():
    flt, values = cart.true_filter(), np.geomspace(1e-3, 10, 41)
    before = {name: tensor.clone() for name, tensor in flt.state_dict().items()}
    result = tuning.sweep(cart.system, {"Q[1,1]": values}, filters={"mine": flt}, loss="nll")
    assert values[np.argmin([point.evaluation.loss.value for point in result.points])] == pytest.approx(0.1)
    assert all(tensor.equal(before[name]) for name, tensor in flt.state_dict().items())
    x, y = result.figure().axes[1].lines[0].get_data()
    np.testing.assert_allclose([x, y], [values, [p.evaluation.errors["speed"].value for p in result.points]])


def test_points_that_diverge_are_counted_and_names_stay_text(tmp_path):
    name = r"=$\broken{$"
    system = dataclasses.replace(cart.system, filters={name: lambda: cart.Smoother(limit=50.0)})
    with pytest.warns(df.DifffilterWarning, match="1 of 2 points"):
        tuning.sweep(system, {"noise": [1, 1000]}, runs=10, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        healthy, failed = csv.DictReader(file)
    assert (healthy["diverged"], failed["diverged"], failed["score"]) == ("0", "10", "")
    assert healthy["filter"] == "'" + name


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"q": [1]}, r"Expected one of: Q\[0,0\].*noise"),
        ({"Q[0,0]": [1, -1]}, r"Q\[0,0\] from -1 to 1.*no negative entry"),
        ({"noise": []}, "Cannot vary"),
        ({"noise": [1, 1]}, "Cannot vary noise.*each once"),
        ({"noise": [1], "push": [1], "steps": [50]}, "one or two"),
    ],
)
def test_bad_axes_are_refused(vary, message):
    with pytest.raises(df.InputError, match=message):
        tuning.sweep(cart.system, vary)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_whole_numbers_in_an_array_reach_the_scenario_whole(array):
    swept = tuning.sweep(cart.system, {"steps": array([20, 30])}, runs=8)
    assert [repr(point.values["steps"]) for point in swept.points] == ["20", "30"]
