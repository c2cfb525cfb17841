"""Exported C that takes the time between samples, and starts from its first measurement."""

import re

import numpy as np
import pytest
import torch
from export.compiled import Compiled, compile_strictly
from filters.logged_models import by_hand, cart, close, logs

import difffilter as df

(Y,), (U,), (TIME,) = logs([60])
ELAPSED = np.diff(TIME, prepend=-1e9)  # the first is not read


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("float", 1e-4)])
def test_real_steps_and_a_start_function(tmp_path, precision, tolerance):
    flt = cart(x0=lambda y, u: [y[0].log(), u[0]])
    header, source = df.export_c(flt, tmp_path, precision=precision, inputs=1, variable_dt=True)
    compiled = Compiled(header, source)
    found = compiled(Y, U, ELAPSED)
    close(found["mean"], by_hand(Y, U, TIME, [np.log(Y[0, 0]), U[0, 0]])[0], tolerance)
    assert compiled.init_status == 0 and not found["status"].any()

    assert compiled(Y[:4], U[:4], [0, 0.1, -0.1, 0.1])["status"].tolist() == [0, 0, 1, 1]
    assert compiled(Y[:2] * [[1], [np.inf]], U[:2], ELAPSED)["status"].tolist() == [0, 1]
    assert compiled(Y[:1] * np.nan, U[:1], ELAPSED)["status"].tolist() == [1] and compiled.init_status == 1

    usage = re.search(r"Usage:\n(.*?)\n \*/", header.read_text(), re.DOTALL)[1]
    (tmp_path / "usage.c").write_text(re.sub(r"(?m)^ \*", "", usage) + "\n")
    compile_strictly("-c", tmp_path / "usage.c", "-o", tmp_path / "usage.o")


def test_each_mode_of_an_imm_starts_and_steps_as_in_python(tmp_path):
    modes = [cart(x0=lambda y: torch.cat([y, y / 2])), cart(density=9.0)]
    flt = df.IMM(modes, [[0.9, 0.1], [0.2, 0.8]])
    found = Compiled(*df.export_c(flt, tmp_path, inputs=1, variable_dt=True))(Y, U, ELAPSED)
    close(found["mean"], flt(Y, U, time=TIME).mean)


def test_a_start_function_with_fixed_steps(tmp_path):
    header, source = df.export_c(cart(x0=lambda y: [y[0], 0]), tmp_path, inputs=1)
    close(Compiled(header, source)(Y, U)["mean"], by_hand(Y, U, np.arange(60) / 10, [Y[0, 0], 0])[0])
    assert "Each step is dt = 0.1." in header.read_text()


def test_what_cannot_follow_time_or_start_in_c_is_refused(tmp_path):
    level = df.KalmanFilter(F=[[1.0]], H=[[1.0]], Q=[[1.0]], R=[[1.0]], x0=[0.0], P0=[[1.0]])
    with pytest.raises(df.InputError, match="has no dt"):
        df.export_c(level, tmp_path, variable_dt=True)
    with pytest.raises(df.CompileError, match="The function x0 cannot be exported"):
        df.export_c(cart(x0=lambda y: [float(y[0]), 0]), tmp_path, inputs=1)
    assert not list(tmp_path.iterdir())
