import csv
import json
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import difffilter as df
import tuning
from tests.lab import cart
from tuning.cli.arguments import axes

MODEL = shlex.quote(cart.__file__)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def rows(folder):
    with Path(folder, "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_main_job_reaches_its_target_and_its_filter_loads_back(command):
    printed = command("tune grid-frequency")
    folder = Path("results/tune-grid-frequency-1")
    found = summary(folder)["scenarios"]["random"]
    assert found["baseline"]["score"]["value"] == pytest.approx(0.242, rel=0.03)
    assert found["tuned"]["runs"] == 1000 and found["tuned"]["score"]["value"] <= 0.135
    assert "overconfident" in printed and str(folder / "report.html") in printed
    runs = df.systems.get("grid-frequency").simulate("random", 1000, seed=99)
    error = (df.load(folder / "params.json")(runs.y).mean - runs.truth)[:, 120:, 4]
    assert error.square().mean().sqrt() * 1200 / (2 * np.pi) <= 0.135


def test_nll_finds_the_true_measurement_noise_of_the_grid():
    result = tuning.tune("grid-frequency", loss="nll", runs=64, test_runs=64, starts=1)
    assert result.values["R"].after == pytest.approx(3.3333e-5, rel=0.05)
    assert result.scenarios["paper"].tuned.score.value <= 0.24


def test_the_sweep_of_q2_gives_the_papers_study(command):
    command("sweep grid-frequency --vary q2=1e-9:1e-3:3 --filter ekf,imm --runs 200 --out study")
    found = [
        [float(row[c]) for c in ("x1_rmse_pu", "x2_rmse_pu", "frequency_rmse_hz")] for row in rows("study")
    ]
    ekf = [[0.0175, 0.0187, 0.500], [0.00265, 0.00334, 0.292], [0.00446, 0.00633, 1.801]]
    imm = [[0.0166, 0.0177, 0.490], [0.00184, 0.00232, 0.238], [0.00221, 0.00254, 0.290]]
    np.testing.assert_allclose(found, ekf + imm, rtol=0.03)


def test_a_built_in_system_is_tuned_on_a_recording_at_its_own_rate(command):
    t = np.arange(3000)[:, None] / 1000
    volts = 325 * np.cos(2 * np.pi * (50.1 * t - np.arange(3) / 3))
    volts += np.random.default_rng(0).normal(0, 3.25, volts.shape)
    np.savetxt("mains.csv", np.c_[t, volts], delimiter=",", header="time,Va,Vb,Vc", comments="")
    command("tune grid-frequency --data mains.csv --steps 25 --out mains")
    assert summary("mains")["settings"]["plant"] == {"rate": 1000, "nominal": 50}
    assert summary("mains")["values"]["R"]["after"] == pytest.approx(2 / 3 * 0.01**2, rel=0.1)


def test_a_log_with_truth_and_a_gap_is_scored_as_it_stands(command):
    runs = cart.simulate(1, np.random.default_rng(0), steps=300)
    table = np.delete(np.c_[np.arange(300) / 10, runs.truth[0, :, 0], runs.y[0]], range(100, 120), axis=0)
    np.savetxt("log.csv", table, delimiter=",", header="time,true,a,b", comments="")
    command(f"sweep {MODEL}:tunable --data log.csv --truth true --vary R[0,0]=3,4 --out log")
    runs.y[:, 100:120] = runs.truth[:, 100:120] = np.nan
    error = (cart.tunable()(runs.y).mean - runs.truth)[..., 0]
    assert float(rows("log")[0]["x1_rmse"]) == pytest.approx(error.square().nanmean().sqrt().item())


def test_flags_reach_the_tuner_and_a_second_run_gets_a_folder_of_its_own(command):
    flags = "--set R[0,0]=7 --freeze R --option noise=2 --window 20: --steps 2 --seed 4"
    command(f"tune {MODEL}:system --loss {MODEL}:peak_error {flags}")
    (first,) = Path("results").iterdir()
    found = summary(first)
    assert found["values"]["R[0,0]"]["after"] == pytest.approx(7) and found["command"].endswith("--seed 4")
    expected = {"loss": "peak_error", "options": {"noise": 2}, "window": [20, None], "seed": 4}
    assert expected.items() <= found["settings"].items()
    command(f"tune {MODEL}:system --params {first / 'params.json'} --weights speed=1 --steps 1")
    (second,) = set(Path("results").iterdir()) - {first}
    assert summary(first) == found
    assert summary(second)["values"]["Q[0,0]"]["before"] == pytest.approx(found["values"]["Q[0,0]"]["after"])


def test_a_killed_process_is_resumed(command):
    line = f"tune {MODEL}:system --method optuna --sampler tpe --trials 161 --out job"
    journal = Path("job/journal.jsonl")
    with subprocess.Popen([sys.executable, "-m", "tuning.cli", *shlex.split(line)]) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 6):
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not Path("job/params.json").exists()
    finished = journal.read_text().rpartition("\n")[0]
    assert "holds earlier results" in command(line, fails=True)
    command(f"{line} --resume")
    unbroken = tuning.tune(cart.system, method="optuna", sampler="tpe", trials=161)
    assert journal.read_text().startswith(finished)
    assert summary("job")["history"]["training"] == unbroken.history.training


def test_the_help_loads_neither_torch_nor_numpy():
    line = [sys.executable, "-X", "importtime", "-m", "tuning.cli", "--help"]
    shown = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in shown.stderr.splitlines()}
    assert "tune" in shown.stdout and "typer" in imported and not imported & {"torch", "numpy"}


def test_list_names_every_filter_and_scenario_and_describes_a_system(command):
    printed = command("list")
    for system in map(df.systems.get, df.systems.names()):
        assert all(name in printed for name in (system.name, *system.filters, *system.scenarios))
    assert re.search(r"p12 +0.01 +1e-07 to 0.9", command("list grid-frequency"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1e-3:1e-1:3", [1e-3, 1e-2, 1e-1]),
        ("0:1:3", [0, 0.5, 1]),
        ("1:9:3", [1, 5, 9]),
        ("1:9:3:log", [1, 3, 9]),
        ("1:201:3:lin", [1, 101, 201]),
        ("2,-1.5", [2, -1.5]),
    ],
)
def test_ranges_are_spaced_by_ratios_only_when_wide(text, values):
    assert axes([f"a={text}"]) == {"a": values}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tune grid", "Unknown system 'grid'"),
        ("tune missing.py:system", "no file missing.py"),
        (f"tune {MODEL}", "FILE.py:NAME"),
        (f"tune {MODEL}:nothing", "Expected one of: .*system"),
        (f"tune {MODEL}:broken", r"cart.py, line \d+: ZeroDivisionError"),
        (f"tune {MODEL}:tunable", "has no scenario"),
        (f"tune {MODEL}:system --resume", "to resume"),
        (f"tune {MODEL}:system --window 5", "120:1200"),
        (f"tune {MODEL}:system --channels 1", "--data"),
        (f"tune {MODEL}:system --set Q", "NAME=VALUE"),
        ("tune grid-frequency --plant rate=fast", "a finite number"),
        ("sweep grid-frequency --vary q2=1:2", "LOW:HIGH:COUNT"),
        ("sweep grid-frequency --vary q2=a,b", "not a number"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_no_folder(command, line, message):
    assert re.search(message, command(line, fails=True))
    assert not list(Path("results").glob("*"))
