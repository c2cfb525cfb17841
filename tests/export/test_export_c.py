"""Exported C gives the numbers that Python gives."""

import math
import re
import subprocess

import numpy as np
import pytest
import torch
from export.compiled import Compiled, compile_strictly, run_compiler
from filters.small_models import (
    SERIES,
    assert_close,
    data,
    linear_filter,
    pendulum,
    pendulum_data,
    swing,
    tensor,
)
from torch import nn

import difffilter as df
from difffilter.engine.scalar.graph import MATH

BUILT_IN = [(name, flt) for name in df.systems.names() for flt in df.systems.get(name).filters]


def assert_each_state_close(found, expected, tolerance):
    scale = expected.abs().amax(dim=0).clamp(min=1e-300)
    assert_close(torch.from_numpy(found) / scale, expected / scale, tolerance)


def one_run(system, name):
    """The whole of it, with a gap and a missing channel."""
    runs = df.systems.get(system).for_filter(name).simulate(runs=1)
    y = runs.y[0].clone()
    y[300:305] = y[400:420, -1] = math.nan
    return y, None if runs.u is None else runs.u[0]


@pytest.mark.parametrize(("system", "name"), BUILT_IN)
def test_every_built_in_filter_matches_python_in_double(system, name, tmp_path):
    flt, (y, u) = df.systems.get(system).filter(name).requires_grad_(False), one_run(system, name)
    found = Compiled(*df.export_c(flt, tmp_path))(y, u)
    assert not found["status"].any()
    assert_each_state_close(found["mean"], flt(y, u).mean, 1e-9)


@pytest.mark.parametrize("system", df.systems.names())
def test_every_system_stays_near_python_in_float(system, tmp_path):
    flt, (y, u) = df.systems.get(system).filter().requires_grad_(False), one_run(system, None)
    found = Compiled(*df.export_c(flt, tmp_path, precision="float"))(y, u)
    assert found["mean"].dtype == np.float32
    assert_each_state_close(found["mean"].astype(float), flt(y, u).mean, 1e-4)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-4)])
def test_further_series_survive_an_optimising_compiler(precision, tolerance, tmp_path):
    """The zero probability and the singular P0 meet thresholds that depend on the precision."""
    modes = [linear_filter("kf", gate=6), linear_filter("ukf-root", gate=6, P0=np.diag([1, 0, 1]))]
    imm, (y, u) = df.IMM(modes, [[0.9, 0.1], [0, 1]], [1, 0]), data(30, missing=0.2)
    y[9] = 1e3
    keep = [*SERIES, "mode_probabilities", "rejected", "observed"]
    found = Compiled(*df.export_c(imm, tmp_path, precision=precision, keep=keep), "-O2")(y, u)
    expected = imm(y, u, backend="torch", keep=keep)
    for name in ("mean", *keep):
        assert_close(found[name], getattr(expected, name), tolerance)


class Own(df.Filter):
    def __init__(self, outputs):
        super().__init__()
        self.outputs = outputs
        self.gain = df.Positive(0.25, name="gain")

    def initial_state(self):
        return {"level": torch.zeros(2)}

    def step(self, state, y, u):
        level = state["level"] + self.gain * (y - state["level"])
        return {"level": level}, {"mean": level, **self.outputs(level)}


def every_operation(x):
    a, b = x.sigmoid().unbind()
    special = {"fabs": torch.abs, "rint": torch.round, "acosh": lambda a: (1 + a).acosh()}
    arguments = dict.fromkeys(["fmod", "atan2", "pow"], (a, b))
    arguments |= dict.fromkeys(["fabs", "floor", "ceil", "trunc", "rint"], (9 * x[0],))
    values = [(special.get(name) or getattr(torch, name))(*arguments.get(name, (a,))) for name in MATH]
    low, high = a < 0.5, b >= 0.5
    truths = [low & high, low | ~high, low == high, low ^ high, x[0].isfinite(), x[0].round().bool()]
    values += [truth.to(x.dtype) for truth in truths]
    values += [
        -a / -2.5,
        low / (1 + high),
        x[0].sign(),
        a.clamp(max=math.inf),
        a.where(low, math.nan),
        x[0] % -1,
    ]
    return {"values": torch.stack(values)}


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-5)])
def test_a_users_own_filter_with_every_operation(precision, tolerance, tmp_path):
    flt, y = Own(every_operation), data(40)[0]
    paths = df.export_c(flt, tmp_path, name="Own_2", precision=precision, keep="values", measurements=2)
    found, expected = Compiled(*paths, "-O2")(y), flt(y, backend="torch", keep="values")
    assert_close(found["mean"], expected.mean, tolerance)
    assert_close(found["values"], expected.values, tolerance)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-4)])
def test_networks_and_closures_are_folded_in_as_they_are_now(precision, tolerance, tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 2)).double()
    mixing, y, u = tensor([[1, 0.1], [0, 1]]), pendulum_data(), data(20)[1]
    ekf = pendulum(
        df.ExtendedKalmanFilter, f=lambda x, u: swing(mixing @ x) + 0.1 * u * network(x), h=lambda x, u: x
    )
    for folder in ("before", "after"):
        found = Compiled(*df.export_c(ekf, tmp_path / folder, precision=precision, inputs=1))(y, u)
        assert_close(found["mean"], ekf(y, u, backend="torch").mean, tolerance)
        mixing *= 0.5
    assert network[0].weight.dtype == torch.float64


def test_a_filter_without_memory_that_ignores_its_input(tmp_path):
    class Doubler(df.Filter):
        def initial_state(self):
            return {}

        def step(self, state, y, u):
            return state, {"mean": 2 * y}

    compiled = Compiled(*df.export_c(Doubler(), tmp_path, measurements=1, inputs=3))
    assert compiled([[1], [4]], np.zeros((2, 3)))["mean"].tolist() == [[2], [8]]


def test_divergence_is_reported_until_init(tmp_path):
    compiled, (y, u) = Compiled(*df.export_c(linear_filter("kf"), tmp_path)), data(4)
    assert compiled(y.index_fill(0, torch.tensor(2), math.inf), u)["status"].tolist() == [0, 0, 1, 1]
    assert compiled(y, u)["status"].tolist() == [0, 0, 0, 0]


def test_a_solve_that_fails_is_reported(tmp_path):
    values = {"Q": [[1]], "R": [[1]], "x0": [1], "P0": [[1]], "guess": [1], "dt": 0.01, "iterations": 8}
    flt = df.DAEKalmanFilter(f=lambda x, y: -y, g=lambda x, y: y**2 - x, h=lambda x, y: x, **values)
    status = Compiled(*df.export_c(flt, tmp_path))([[1], [1], [-50], [50]])["status"]
    assert status.tolist() == [df.Status.OK] * 2 + [df.Status.NOT_CONVERGED] * 2


def test_the_headers_example_runs_and_two_filters_link_together(tmp_path):
    kf, (y, u) = linear_filter("kf"), data(1)
    header, source = df.export_c(kf, tmp_path, name="one")
    _, other = df.export_c(kf, tmp_path, name="two", precision="float")
    example = re.sub(r"(?m)^ \*", "", header.read_text().partition("Usage:")[2].partition("*/")[0])
    (tmp_path / "main.c").write_text(
        f"""#include <stdio.h>
        #include "two.h"
        {example}
        int main(void) {{
            const double y[] = {{{y[0, 0].item()}, {y[0, 1].item()}}}, u[] = {{0}};
            on_start();
            return printf("%.17g", on_sample(y, u)) < 0;
        }}
        """
    )
    compile_strictly(tmp_path / "main.c", source, other, "-o", tmp_path / "main", "-lm")
    printed = subprocess.run([tmp_path / "main"], capture_output=True, text=True, check=True).stdout
    assert_close(float(printed), kf(y, u, backend="torch").mean[0, 0])
    assert re.findall(r"(?m)^#include (.*)", source.read_text() + header.read_text()) == [
        '"one.h"',
        "<math.h>",
    ]


def test_fast_math_is_refused_since_it_hides_missing_channels(tmp_path):
    _, source = df.export_c(linear_filter("kf"), tmp_path)
    assert "without -ffast-math" in run_compiler("-ffast-math", "-fsyntax-only", source).stderr


def test_a_users_text_stays_in_its_comment(tmp_path):
    flt = Own(lambda level: {})
    flt.gain.name, flt.gain.unit = "gain */ int oops /*", "\N{OHM SIGN}\n#error no ??/\n\\"
    header, source = df.export_c(flt, tmp_path, measurements=2)
    assert re.search(r"(?m)^ \* +gain .* int oops .* = 0.25 .*error no", header.read_text())
    compile_strictly("-fsyntax-only", source)


@pytest.mark.parametrize(
    ("flt", "options", "message"),
    [
        ("params.json", {}, "expected a filter"),
        (linear_filter("kf", R=[np.eye(2)] * 3), {}, "R is a batch of shape (3,)"),
        (linear_filter("imm", R=df.PerStep([np.eye(2)] * 3)), {}, "R is a PerStep"),
        (linear_filter("kf", P0=1e60 * np.eye(3)), {"precision": "float"}, "P0 does not hold numbers that"),
        (linear_filter("kf"), {"precision": "half"}, "Expected one of: double, float"),
        (linear_filter("kf"), {"keep": ["gains"]}, "Unknown series 'gains'"),
        (linear_filter("kf"), {"inputs": 2}, "this filter takes 1"),
        (linear_filter("ekf"), {}, "give their number, as in inputs=1"),
        (linear_filter("ekf"), {"inputs": -1}, "expected the number of entries in u"),
        (Own(lambda x: {}), {}, "does not know the size of y"),
        *[(linear_filter("kf"), {"name": n}, "C identifier") for n in ("", "2d", "a-b", "../a", "a\n", "é")],
        (linear_filter("kf"), {"name": "math"}, "could hide a header"),
        *[
            (Own(lambda x, name=name: {name: x}), {"keep": [name], "measurements": 2}, "cannot name a field")
            for name in ("double", "NAN", "a; int b")
        ],
    ],
)
def test_what_cannot_be_exported_is_explained_and_writes_nothing(flt, options, message, tmp_path):
    with pytest.raises(df.InputError, match=re.escape(message)):
        df.export_c(flt, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_step_that_does_not_compile_names_the_operation(tmp_path):
    with pytest.raises(df.CompileError, match=r"lgamma.*can be exported"):
        df.export_c(Own(lambda x: {"odd": x.lgamma()}), tmp_path, keep=["odd"], measurements=2)


def test_it_replaces_its_own_files_and_no_others(tmp_path):
    header, source = df.export_c(linear_filter("kf"), tmp_path)
    df.export_c(linear_filter("kf"), tmp_path, keep=["variance"])
    assert "variance[3]" in header.read_text()
    source.write_text("int mine;")
    with pytest.raises(df.InputError, match="no export wrote it"):
        df.export_c(linear_filter("kf"), tmp_path)
    assert source.read_text() == "int mine;"
    assert "variance[3]" in header.read_text()
