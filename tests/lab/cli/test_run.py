"""`difffilter run`"""

import csv

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from systems.mains.voltages import three_phase
from typer.testing import CliRunner

import difffilter as df
from tuning.cli import app


def run(*arguments):
    return CliRunner().invoke(app, ["run", *map(str, arguments)], catch_exceptions=False).stdout


@pytest.fixture
def fault(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time, _, volts = three_phase(59.9, 1200, seconds=4)
    volts[time > 3] = 0
    header = r"time (s),$\bad{$ Va (kV),$\bad{$ Vb (kV),$\bad{$ Vc (kV)"
    np.savetxt("fault.csv", np.column_stack([time, 11 * volts]), delimiter=",", header=header, comments="")
    return tmp_path / "fault.csv"


def test_the_table_holds_the_estimates_with_units_and_a_plot_lies_beside_it(fault):
    report = run("grid-frequency", fault)
    assert "Channels: 1 $\\bad{$ Va" in report
    assert "Nominal frequency: 60 Hz" in report
    with open("results/fault-estimates.csv", newline="") as stream:
        written = {name: cells for name, *cells in zip(*csv.reader(stream), strict=True)}
    expected = df.estimate("grid-frequency", df.read_recording(fault)).columns()
    assert list(written) == list(expected)
    assert list(written)[:5] == [
        "time_s",
        "frequency_hz",
        "frequency_std_hz",
        "rocof_hz_per_s",
        "rocof_std_hz_per_s",
    ]
    assert written.pop("flag") == expected["flag"].tolist()
    for name, cells in written.items():
        assert_allclose(np.array(cells, float), expected[name], rtol=6e-3 if "_std_" in name else 1e-7)
    assert imread("results/fault-estimates.png").std() > 0.05


def test_an_input_is_never_overwritten(fault):
    content = fault.read_bytes()
    (fault.parent / "link.csv").symlink_to(fault)
    for out in ("fault.csv", "link.csv", "fault.dat", "."):
        with pytest.raises(df.InputError, match="--out"):
            run("grid-frequency", fault, "--out", out)
    assert fault.read_bytes() == content


def test_a_refusal_leaves_earlier_results_alone(fault):
    (fault.parent / "out.csv").write_text("earlier")
    with pytest.raises(df.InputError, match="No channel"):
        run("grid-frequency", fault, "--channels", "7", "--out", "out.csv")
    assert sorted(path.name for path in fault.parent.iterdir()) == ["fault.csv", "out.csv"]
    assert (fault.parent / "out.csv").read_text() == "earlier"


def test_the_plants_nominal_frequency_is_used(fault):
    assert "Nominal frequency: 59 Hz, as given" in run("grid-frequency", fault, "--plant", "nominal=59")
