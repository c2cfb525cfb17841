"""A fifth system, defined outside the package with its own adapter."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from modelling import tank
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import difffilter as df
from tuning.cli import app

MODEL = f"{tank.__file__}:system"


def command(*arguments):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def table(path):
    with open(path, newline="") as stream:
        return {name: np.array(cells) for name, *cells in zip(*csv.reader(stream), strict=True)}


def plain_filter(y, Q, R):
    x, P, means, variances = 1.0, 1.0, [], []
    for measured in y:
        if np.isfinite(measured):
            gain = P / (P + R)
            x, P = x + gain * (measured - x), (1 - gain) * P
        means.append(x)
        variances.append(P)
        P += Q
    return np.array(means), np.array(variances)


def test_it_goes_through_tune_sweep_run_and_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = tank.drifting(1, np.random.default_rng(0), steps=1500).y[0, :, 0].numpy()
    y[700:703] = np.nan
    gauge = np.nan_to_num(4 + 8 * y)  # a broken wire reads 0 mA
    log = np.column_stack([np.arange(len(y)) / tank.RATE, np.ones(len(y)), gauge])
    np.savetxt("log.csv", log, delimiter=",", header="time (s),pump,gauge", comments="")

    command("tune", MODEL, "--data", "log.csv", "--out", "tuned")
    flt = df.load("tuned/params.json", into=tank.level_filter())
    Q, R = (df.tunables(flt)[name]().item() for name in "QR")
    assert pytest.approx(tank.NOISE, rel=0.2) == R  # in m^2: in mA^2 it would be 64 times that

    command("sweep", MODEL, "--vary", f"Q={tank.DRIFT},1e-2", "--runs", "16", "--out", "swept")
    right, wrong = table("swept/results.csv")["level_rmse_m"].astype(float)
    assert right < wrong

    printed = command("run", MODEL, "log.csv", "--params", "tuned/params.json", "--out", "run.csv")
    assert "Channels: 2 gauge." in printed
    assert "converted to metres" in printed
    written, (level, variance) = table("run.csv"), plain_filter(y, Q, R)
    assert_allclose(written["volume_l"].astype(float), 500 * level**3, rtol=1e-6)
    assert_allclose(written["volume_std_l"].astype(float), 1500 * level**2 * np.sqrt(variance), rtol=6e-3)
    flags = np.where(level > 1, "high", "ok").astype(object)
    flags[:10], flags[700:703] = "start-up", "gap"
    assert written["flag"].tolist() == flags.tolist()

    command("export", "tuned/params.json", "--system", MODEL, "--name", "tank")
    assert f"{R:.10g}" in Path("tuned/tank.h").read_text() + Path("tuned/tank.c").read_text()


def estimated(adapter, gauge):
    recording = df.read_recording({"gauge": gauge}, rate=tank.RATE)
    return df.estimate(dataclasses.replace(tank.system, adapter=adapter), recording)


def test_an_adapter_chooses_where_and_how_the_filter_starts_again():
    class Restarting(df.Adapter):
        def start(self, flt, y, steps):
            if y[steps.start, 0] < 0:
                return 1
            return {**flt.initial_state(), "mean": torch.tensor(y[steps.start])}

        def check(self, y, states, variances):
            far = np.abs(y - states)[:, 0] > 1
            return far, far.argmax() if far.any() else None

    gauge = np.repeat([-1.0, 2.0, 9.0], 20)
    estimates = estimated(Restarting, gauge)
    assert estimates.flags.tolist() == ["unlocked"] * 20 + ["ok"] * 40
    assert_allclose(estimates.values["level"][20:], gauge[20:])


def test_slips_in_an_adapter_are_named():
    class Flat(df.Adapter):
        def measurements(self, recording):
            return recording.time, recording.values[:, 0], None

    class Beyond(df.Adapter):
        def readings(self, states):
            return torch.clone, [df.Quantity("volume", (1,))]

    for adapter, message in ((Flat, r"y of shape \(9,\)"), (Beyond, "too few for volume"), (1, "the class")):
        with pytest.raises(df.InputError, match=message):
            estimated(adapter, np.ones(9))
