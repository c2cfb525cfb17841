"""The slips of a first attempt end in a message that names them, with nothing lost."""

import dataclasses
import shlex
from pathlib import Path

import numpy as np
import pytest

import difffilter as df
import tuning
from tests.lab import cart
from tuning.data.models import find_system

MODEL = shlex.quote(cart.__file__)
RUNS = cart.system.simulate(runs=2)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: tuning.tune(cart.tunable, RUNS), "is a Runs.*data="),
        (lambda: tuning.evaluate(cart.system, cart.tunable), "is a function.*Call it"),
        (
            lambda: tuning.evaluate(cart.system, tuning.tune(cart.system, steps=1, freeze=None)),
            "its `.filter`",
        ),
        (lambda: tuning.evaluate(cart.system, options=["noise"]), "expected a dict"),
        (lambda: tuning.loss_of(cart.system, cart.tunable(), RUNS.y), "expected difffilter.Runs"),
        (lambda: tuning.Loss(window=(0.5, 2.5)), "whole sample numbers"),
        (lambda: tuning.Loss(window=50), "whole sample numbers"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(slip, message):
    with pytest.raises(df.InputError, match=message):
        slip()


def test_a_sweep_keeps_the_tuned_values_in_its_folder(command):
    command(f"tune {MODEL}:system --steps 1 --out tuned")
    before = {name: Path("tuned", name).read_bytes() for name in ("params.json", "report.html")}
    command(f"sweep {MODEL}:system --params tuned/params.json --vary noise=1,2 --out tuned --overwrite")
    assert {name: Path("tuned", name).read_bytes() for name in before} == before


def test_a_front_without_jumps_is_refused_before_the_descent(tmp_path):
    def unmarked(runs, rng):
        return dataclasses.replace(cart.simulate(runs, rng), transient=None)

    with pytest.raises(df.InputError, match="do not mark"):
        tuning.tune(
            dataclasses.replace(cart.system, scenarios={"calm": unmarked}), method="front", out=tmp_path
        )
    assert not list(tmp_path.iterdir())


def test_setting_a_matrix_to_a_number_lists_its_entries(command):
    error = command(f"tune {MODEL}:system --set Q=1e-3", fails=True)
    assert "--set Q=1e-3" in error and "Q[0,0], Q[1,1]" in error


def test_channels_in_two_roles_or_in_none_are_named(command):
    np.savez("log.npz", a=RUNS.y[0, :, 0], b=RUNS.y[0, :, 1], rate=1)
    line = f"sweep {MODEL}:tunable --data log.npz --vary Q[0,0]=1,2 --truth a,b"
    assert "take every channel" in command(line, fails=True)
    with pytest.warns(df.DifffilterWarning, match="also the truth"):
        command(f"{line} --channels a,b")


def test_a_function_named_like_a_built_in_system_is_not_taken_for_it(tmp_path):
    (tmp_path / "mine.py").write_text("from tests.lab.cart import tunable as microgrid")
    system = find_system(f"{tmp_path}/mine.py:microgrid")
    assert list(df.estimate(system, df.read_recording(RUNS.y[0], rate=1)).values) == ["x1", "x2"]
