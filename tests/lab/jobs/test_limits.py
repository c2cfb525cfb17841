import json
import time

import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart
from tuning.jobs import progress


@pytest.mark.parametrize(
    "line",
    [
        "sweep grid-frequency --vary R=1:2:1000000000",
        "sweep grid-frequency --vary R=1:2:1000 --vary q2=1:2:1000",
        "sweep grid-frequency --vary R=1,2 --runs 1000000000000",
        "tune grid-frequency --starts 1000000000",
        "tune grid-frequency --method optuna --trials 1000000000",
        "tune grid-frequency --workers 1000000",
        "tune grid-frequency --plant rate=1e9",
    ],
)
def test_a_job_past_a_limit_is_refused_and_leaves_nothing(command, tmp_path, line):
    assert "the limit is" in command(line, fails=True)
    assert not list(tmp_path.glob("results/*"))


def test_a_huge_range_is_refused_before_it_is_listed():
    with pytest.raises(df.InputError, match="the limit is 100,000"):
        tuning.sweep(cart.system, {"noise": range(10**12)})


@pytest.mark.parametrize("name", df.systems.names())
@pytest.mark.parametrize(
    ("part", "content"),
    [
        *(("value", value) for value in ([], [[]], 10**400, None, "1")),
        *(("rate", rate) for rate in (1e308, 10**400, 1e-320, [], [50.0, 60.0])),
    ],
)
def test_a_params_file_with_absurd_numbers_is_refused(tmp_path, name, part, content):
    path = tmp_path / "params.json"
    df.save(df.systems.get(name).filter(), path)
    document = json.loads(path.read_text())
    target = document["options"] if part == "rate" else next(iter(document["values"].values()))
    target[part] = content
    path.write_text(json.dumps(document))
    with pytest.raises(df.InputError, match=r"params\.json"):
        df.load(path)


@pytest.mark.parametrize("allocate", [lambda: bytearray(2**60), lambda: torch.empty(2**57)])
def test_running_out_of_memory_gives_one_line(command, monkeypatch, allocate):
    monkeypatch.setattr(df.System, "simulate", lambda *_, **__: allocate())
    message = command("tune grid-frequency", fails=True)
    assert message.startswith("Error: Out of memory") and "\n" not in message


def test_a_log_hears_of_a_job_whose_first_stage_is_long(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0)
    written, deadline = "", time.monotonic() + 30
    with progress.progress_bar(True):
        while not written and time.monotonic() < deadline:
            time.sleep(0.01)
            written = capsys.readouterr().err
    assert written.startswith("Preparing")
