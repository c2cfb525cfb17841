import csv
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from recordings.sample_files import cfg_text, counts, dat_bytes, wav_bytes, write_comtrade
from typer.testing import CliRunner

from difffilter.errors import InputError
from tuning.cli import app


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_inspect_reports_channels_gaps_and_warnings(tmp_path):
    stamps = 1000 * np.arange(40) + 500_000 * (np.arange(40) >= 20)
    path = write_comtrade(tmp_path, cfg_text(names=("[bold]a", "b", "c")), dat_bytes(counts(), stamps=stamps))
    report = " ".join(run("inspect", path).split())
    for fact in (
        "Samples: 40",
        "Length: 0.539 s",
        "Rate: 1000 Hz",
        "Gaps: 0.019 to 0.52 s",
        "Warning: There are 1 gap",
    ):
        assert fact in report
    rms = re.search(r"1 \[bold\]a V A secondary 100 \S+ \S+ (\S+) 0", report)[1]
    assert float(rms) == pytest.approx(10000 / np.sqrt(2), rel=1e-4)
    assert re.search(r"Missing\n3 +c ", run("inspect", path, "--channels", "c"))


def test_the_command_survives_an_ascii_terminal_and_ends_errors_in_one_line(tmp_path):
    path = write_comtrade(tmp_path, cfg_text(names=("电压", "b", "c")))
    command = [sys.executable, "-m", "tuning.cli", "inspect"]
    settings = {"capture_output": True, "text": True, "env": {**os.environ, "PYTHONIOENCODING": "ascii"}}
    assert "\\u7535" in subprocess.run([*command, path], check=True, **settings).stdout
    failed = subprocess.run([*command, tmp_path / "absent.csv"], check=False, **settings)
    assert failed.returncode == 1 and re.fullmatch(r"Error: .*absent\.csv.*\n", failed.stderr)


def test_pst_of_a_wav_file(tmp_path):
    time = np.arange(610 * 400) / 400
    voltage = 20000 * np.sin(2 * np.pi * 60 * time) * (1 + 0.00321 / 2 * np.sin(2 * np.pi * 8.8 * time))
    (tmp_path / "r.wav").write_bytes(wav_bytes(np.round(voltage).astype("<i2").tobytes()))
    report = run("pst", tmp_path / "r.wav")
    assert "60 Hz mains, 120 V lamp" in report
    # A steady Pinst of about 1 gives the root of the sum of the five weights.
    assert float(re.search(r"Pst +(\S+) +from 10 to 610 s", report)[1]) == pytest.approx(
        0.5096**0.5, rel=0.01
    )


def test_pst_of_a_short_record_picks_the_phase_voltages_and_writes_pinst(tmp_path):
    time = np.arange(4000) / 1000
    wave = np.sin(2 * np.pi * 50 * time) * (1 + 0.0025 * np.sin(2 * np.pi * 8.8 * time))
    path, out = tmp_path / "r.csv", tmp_path / "pinst.csv"
    table = np.column_stack([time, 40 * wave, 325 * wave, wave])
    np.savetxt(path, table, delimiter=",", header="t (s),I (A),=U (V),Un (V)", comments="")
    report = run("pst", path, "--out", out)
    assert re.findall(r"Channel (\d)", report) == ["2"] and "Pst needs 600 s" in report
    with out.open() as stream:
        rows = list(csv.DictReader(stream))
    assert {row["channel"] for row in rows} == {"'=U (V)"}
    assert max(float(row["pinst"]) for row in rows if row["settled"] == "1") == pytest.approx(4, rel=0.01)
    with pytest.raises(InputError, match="other than the recording"):
        run("pst", path, "--out", path)


def test_pst_lists_the_channels_when_none_is_clearly_a_voltage(tmp_path):
    np.savez(tmp_path / "r.npz", a=counts()[:, 0], b=counts()[:, 1], rate=1000)
    with pytest.raises(InputError, match="--channels from: 1 a, 2 b"):
        run("pst", tmp_path / "r.npz")


def test_pst_of_a_current_says_so(tmp_path):
    np.savez(tmp_path / "r.npz", **{"Ia (A)": np.sin(np.arange(1000) * np.pi / 10)}, rate=1000)
    assert "A current is treated as a voltage" in run("pst", tmp_path / "r.npz")
