"""Several logs through the command, and the second tutorial as it stands on its page."""

import csv
import ctypes
import json
import re
from pathlib import Path

import numpy as np
import pytest
from export.compiled import compile_strictly

from difffilter import InputError
from tuning.cli.logged import DataFlags, system_and_data
from tuning.cli.reading import ReaderFlags

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")

PAGE = (Path(__file__).parents[3] / "docs" / "tutorial-logs.md").read_text(encoding="utf-8")
MODELS = """
import difffilter as df

def values():
    return {"Q": df.Diagonal([1.0]), "R": [[1]], "x0": [0], "P0": [[1]]}

def level():
    return df.KalmanFilter(F=[[1]], B=[[1]], H=[[1]], **values())

class Wordy(df.Adapter):
    def finish(self, time, values, std, flags):
        flags[1:] = ['high, "very"', "=1+1"]

wordy = df.System(filters={"kf": level}, adapter=Wordy)

def driven():
    return df.ExtendedKalmanFilter(f=lambda x, u, dt: x + dt * u, h=lambda x, u: x, dt=1, **values())
"""


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_the_tutorial_goes_from_a_folder_of_logs_to_c(command):
    logger, model = blocks("python")
    exec(logger, {})
    Path("trolley.py").write_text(model)
    for line in blocks("sh"):
        command(line.removeprefix("difffilter "))

    values = json.loads(Path("tuned/summary.json").read_text())["values"]
    table = re.findall(r"^\| `(\S+)`.*\| (\S+) \|.* = (\S+) \|$", PAGE, re.MULTILINE)
    assert len(table) == 3
    for name, stated, true in table:
        assert values[name]["after"] == pytest.approx(float(stated), rel=0.05)
        assert values[name]["after"] == pytest.approx(float(true), rel=0.15)
    assert "density" in Path("tuned/report.html").read_text(encoding="utf-8")

    Path("controller.c").write_text(blocks("c")[0])
    compile_strictly(
        "-shared", "-fPIC", "-Ituned", "controller.c", "tuned/trolley.c", "-o", "trolley.so", "-lm"
    )
    controller = ctypes.CDLL(str(Path("trolley.so").resolve()))
    controller.on_row.restype = ctypes.c_double
    log, written = (np.genfromtxt(f, delimiter=",", names=True) for f in ("trips/trip3.csv", "trip3.csv"))
    columns = [log[name] for name in ("beacon", "wheel", "accel")]
    assert controller.on_first_fix(*(ctypes.c_double(c[np.isfinite(c)][0]) for c in columns)) == 0
    rows = zip(np.diff(log["time_s"], prepend=0), *columns, strict=True)
    positions = [controller.on_row(*map(ctypes.c_double, row)) for row in rows]
    np.testing.assert_allclose(positions, written["position_m"], rtol=1e-7)


@pytest.fixture
def folder(command):
    Path("m.py").write_text(MODELS)
    Path("logs").mkdir()
    Path("logs/README.txt").write_text("Two trips.")
    Path("logs/log10.csv").write_text("time_s,u,y\n0,5,50\n1,6,60\n")
    Path("logs/log9.csv").write_text("time_s,y,u\n0,10,1\n1,20,\n2,30,3\n")
    return Path("logs")


def runs_of(model, *paths, **roles):
    return system_and_data(f"m.py:{model}", None, None, DataFlags(list(paths), **roles), ReaderFlags())[1]


def test_a_folder_gives_a_run_for_each_file_with_its_channels_by_name(folder, capsys):
    runs = runs_of("level", folder)
    assert runs.lengths.tolist() == [3, 2] and runs.time is None
    assert runs.y[..., 0].nan_to_num().tolist() == [[10, 20, 30], [50, 60, 0]]
    assert runs.u[..., 0].nan_to_num().tolist() == [[1, 1, 3], [5, 6, 0]]
    assert "Not taken as recordings in logs: README.txt" in capsys.readouterr().err


def test_files_at_other_rates_need_a_filter_with_dt(folder):
    Path("logs/log11.csv").write_text("time_s,y,u\n0,1,1\n0.5,2,1\n")
    assert runs_of("driven", folder, inputs="u").time[:, 1].tolist() == [1, 1, 0.5]
    with pytest.raises(InputError, match=r"log11\.csv has 2 samples a second and .*log9\.csv has 1"):
        runs_of("level", folder)


def test_an_adapters_flag_stays_one_cell_of_text(folder, command):
    command("run m.py:wordy logs/log9.csv --out out.csv")
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    assert [row[4:] for row in rows[1:]] == [["ok"], ['high, "very"'], ["'=1+1"]]


def test_files_in_other_units_are_refused(folder):
    for name, unit in [("a.csv", "m"), ("b.csv", "mm")]:
        Path(name).write_text(f"time,y,u\n(s),({unit}),(V)\n0,1,1\n1,2,1\n")
    with pytest.raises(InputError, match=r"b\.csv has y in mm, and a\.csv in m\."):
        runs_of("level", Path("a.csv"), Path("b.csv"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tune m.py:level --data none.csv --data logs/log9.csv", "no file or folder none.csv"),
        ("sweep m.py:level --vary Q=1,2 --data logs/log9.csv none.csv", "no file or folder none.csv"),
        ("tune m.py:level --data logs logs/log9.csv", "twice"),
        ("tune m.py:level logs/log9.csv", "put --data before it"),
        ("tune m.py:level --data .", "holds no recording"),
        ("tune m.py:level --data logs other.csv", "other.csv has the channels a, b"),
        ("tune m.py:level --data logs --channels y", "log9.csv: .* Choose with --channels and --inputs from"),
        ("run m.py:level other.csv --channels a --inputs a,b", "--inputs names 2 channel"),
        ("run m.py:driven other.csv --channels a", "--inputs"),
    ],
)
def test_slips_are_named_by_their_flags(folder, command, line, message):
    Path("other.csv").write_text("time_s,a,b\n0,1,1\n1,2,1\n")
    if line.endswith(" ."):
        Path("other.csv").unlink()
    error = command(line, fails=True)
    assert re.search(message, error) and "Python" not in error
