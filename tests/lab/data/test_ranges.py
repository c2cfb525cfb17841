import json

import numpy as np
import pytest

import difffilter as df
import tuning
from tests.lab import cart
from tuning.data.ranges import Range


def drawn(given, name="level", runs=640):
    seen = []

    def simulate(runs, rng, level=1.0, count=3):
        seen.append({"level": level, "count": count}[name])
        return df.Runs(y=np.full((runs, 2, 2), level), truth=np.zeros((runs, 2, 2)))

    system = df.System(filters={"copy": lambda: cart.Smoother(1.0)}, scenarios={"flat": simulate})
    found = tuning.evaluate(system, options={name: given}, runs=runs, loss="mae")
    return np.array(seen), found.loss.value / 2


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        (Range(1, 3), 2),
        ("1:3", 2),
        ("0.01:1", 0.99 / np.log(100)),
        ("0.01:1:lin", 0.505),
        (Range(1, 3, True), 2 / np.log(3)),
    ],
)
def test_draws_have_the_mean_of_their_distribution(given, mean):
    assert drawn(given)[1] == pytest.approx(mean, rel=0.02)


def test_a_few_runs_cover_the_range_and_a_whole_option_stays_whole():
    assert drawn("0:16", runs=16)[1] == pytest.approx(8, abs=0.3)
    counts, _ = drawn("2:5", "count")
    assert counts.dtype.kind == "i" and np.bincount(counts).tolist() == [0, 0, *[len(counts) // 4] * 4]
    assert (drawn("0:1")[0] == drawn("0:1")[0]).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [("3:1", "lower first"), ("1:2:3", "expected LOW:HIGH"), ("0:1:log", "above zero"), ("1:inf", "finite")],
)
def test_a_bad_range_is_refused(given, message):
    with pytest.raises(df.InputError, match=message):
        drawn(given)


def test_a_pair_that_a_scenario_cannot_take_is_pointed_to_a_range():
    with pytest.raises(df.InputError, match=r"tuning\.Range\(0.1, 0.2\)"):
        tuning.evaluate("grid-frequency", options={"noise": (0.1, 0.2)})


def test_the_command_tunes_several_scenarios_over_a_range(command, tmp_path, without_plots):
    flags = "--scenario calm,pushed --combine worst --option noise=1:3 --loss nll --out o"
    line = f"tune {cart.__file__}:system {flags} --starts 1 --runs 64 --test-runs 64"
    assert command(line) == command(f"{line} --resume")
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert summary["settings"]["options"] == {"noise": "1:3:lin"}
    assert summary["settings"]["scenarios"] == ["calm", "pushed"]
    assert summary["values"]["R[0,0]"]["after"] == pytest.approx(13 / 3 * cart.TRUE_R[0], rel=0.15)
