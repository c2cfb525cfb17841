"""`difffilter export`"""

import json

import pytest
from export.compiled import Compiled
from filters.small_models import assert_close, data

import difffilter as df
from tuning.data.models import find_system

MODEL = """
import difffilter as df

def build(pole):
    return df.ExtendedKalmanFilter(
        f=lambda x, u: pole * x + u, h=lambda x, u: x, Q=df.Diagonal([1]), R=[[1]], x0=[0], P0=[[1]]
    )

system = df.System(name="lag", filters={"slow": lambda: build(0.9), "fast": lambda: build(0.1)}, scenarios={})
"""


@pytest.fixture
def refusal(command):
    return lambda arguments: command(f"export {arguments}", fails=True)


def test_saved_values_end_up_in_the_c(command, tmp_path):
    system = df.systems.get("grid-frequency", rate=2400)
    flt, y = system.filter("ekf", q2=3e-7), system.simulate().y[0, :40]
    df.save(flt, "tuned/params.json")
    assert "grid.c" in command("export tuned/params.json --out c --name grid --keep 'variance, nis'")
    header = tmp_path / "c/grid.h"
    found, expected = (
        Compiled(header, header.with_suffix(".c"))(y),
        flt(y, backend="torch", keep=["variance"]),
    )
    assert_close(found["mean"], expected.mean)
    assert_close(found["variance"], expected.variance)
    for fact in ("2400 samples a second", "q2 = 3e-07", "frequency (Hz): out.mean[4] * 381.97"):
        assert fact in header.read_text()

    command("export tuned/params.json --precision float")
    assert "float mean[5];" in (tmp_path / "tuned/filter.h").read_text()


def test_a_users_own_model_is_run_only_when_it_is_named(command, refusal, tmp_path):
    (tmp_path / "lag.py").write_text(MODEL)
    flt = find_system("lag.py:system").filter("fast", Q=[[0.2]])
    df.save(flt, "params.json")
    assert "for lag, which is not built in. Name its model too: --system" in refusal("params.json")
    command("export params.json --system lag.py:system --inputs 1")
    y, u = data(5)
    found = Compiled(tmp_path / "filter.h", tmp_path / "filter.c")(y[:, :1], u)
    assert_close(found["mean"], flt(y[:, :1], u, backend="torch").mean)


def test_bad_arguments_end_in_one_line(refusal, tmp_path):
    assert "Cannot read params.json" in refusal("params.json")
    df.save(df.systems.get("flicker").filter("epll"), "params.json")
    assert "Unknown series 'variance'" in refusal("params.json --keep variance")
    assert "C identifier" in refusal("params.json --name 'my filter'")
    assert "params.json" in refusal("params.json --out params.json")
    path = tmp_path / "params.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"options": 3}))
    assert "is damaged" in refusal("params.json")
    assert [file.name for file in tmp_path.iterdir()] == ["params.json"]


def test_slips_with_a_users_own_model_end_in_one_line(refusal, tmp_path):
    (tmp_path / "lag.py").write_text(MODEL.replace("+ u,", "+ u[1],") + "bare = build(0.5)")
    df.save(find_system("lag.py:system").filter("fast"), "params.json")
    assert "lag.py, line 6: IndexError" in refusal("params.json --system lag.py:system --inputs 1")
    assert "values for lag, not bare" in refusal("params.json --system lag.py:bare")
    line = "params.json --system lag.py:system --inputs 2 --out lag.py"
    assert "where a folder is needed" in refusal(line)
