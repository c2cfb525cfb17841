"""Parquet, workbooks, MATLAB and TDMS, each written by another library than the one that reads it."""

import datetime
import sys

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from recordings.sample_files import read, warned
from scipy.io import savemat

from difffilter import InputError

TIME = np.arange(50) / 200
VALUES = np.random.default_rng(0).normal(size=(50, 2))
START = datetime.datetime(2024, 3, 31, 0, 59, 59, 900_000)


def assert_is_the_log(recording, names):
    assert recording.names == names
    np.testing.assert_allclose(recording.time, TIME, atol=1e-12)
    np.testing.assert_allclose(recording.values, VALUES, rtol=1e-15)


def write_parquet(path):
    pl.DataFrame({"time_s": TIME, "a": VALUES[:, 0], "b": VALUES[:, 1]}).write_parquet(path)


def write_workbook(path, sheets=("Log",), time=TIME):
    book = openpyxl.Workbook()
    book.active.append(["Notes on bench 3"])
    for title in sheets:
        sheet = book.create_sheet(title)
        for row in (["Bench 3"], [], ["Time", "a", "b"], ["s", "V", "A"]):
            sheet.append(row)
        for moment, row in zip(time, VALUES.tolist(), strict=True):
            sheet.append([moment, *row])
    book.save(path)


def write_mat(path):
    savemat(path, {"b": VALUES[:, 1:], "t": TIME, "a": VALUES[:, 0]})


def write_mat_73(path, variables=None):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in (variables or {"t": TIME[:, None], "log/y": VALUES}).items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if array.dtype == np.uint16 else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(128))


def write_tdms(path, *channels):
    timed = {"wf_increment": 0.005, "unit_string": "V"}
    usual = [nptdms.ChannelObject("g", name, VALUES[:, i].copy(), timed) for i, name in enumerate("ab")]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(list(channels) or usual)


WRITERS = {
    "log.parquet": (write_parquet, "pyarrow"),
    "log.xlsx": (write_workbook, "python_calamine"),
    "log73.mat": (write_mat_73, "h5py"),
    "log.tdms": (write_tdms, "nptdms"),
    "log.mat": (write_mat, None),
}


def test_parquet(tmp_path):
    write_parquet(tmp_path / "log.parquet")
    assert_is_the_log(read(tmp_path / "log.parquet"), ["a", "b"])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range(START, periods=50, freq="5ms", tz="UTC").tz_convert("Europe/Berlin"),
        pd.to_timedelta(5 * np.arange(50), unit="ms"),
        pd.RangeIndex(0, 250, 5, name="time_ms"),
        pd.Index(TIME, name="time_s"),
    ],
)
def test_parquet_keeps_the_time_index_of_pandas(tmp_path, index):
    pd.DataFrame(VALUES, columns=["a", "b"], index=index).to_parquet(tmp_path / "log.parquet")
    assert_is_the_log(read(tmp_path / "log.parquet"), ["a", "b"])


def test_parquet_with_nulls_flags_text_and_lists(tmp_path):
    columns = {"n": [1, None, 3], "on": [True, None, False], "note": list("xyz"), "list": [[1], [2], [3]]}
    times = [datetime.time(10, 0, second) for second in (0, 1, 2)]
    pl.DataFrame({"clock": times, **columns}).write_parquet(tmp_path / "log.parquet")
    recording = read(tmp_path / "log.parquet")
    np.testing.assert_array_equal(recording.values, [[1, 1], [np.nan, np.nan], [3, 0]])
    assert recording.rate == 1 and warned(recording, "'note'") and warned(recording, "'list'")


@pytest.mark.parametrize(
    "time",
    [
        TIME.tolist(),
        [START + datetime.timedelta(seconds=t) for t in TIME],
        [(START + datetime.timedelta(seconds=t)).time() for t in TIME],
        [datetime.timedelta(seconds=t) for t in TIME],
    ],
)
def test_a_workbook_with_a_title_units_and_any_kind_of_time(tmp_path, time):
    write_workbook(tmp_path / "log.xlsx", time=time)
    recording = read(tmp_path / "log.xlsx")
    assert_is_the_log(recording, ["a", "b"])
    assert recording.units == ["V", "A"] and recording.details["Sheet"] == "Log"


def test_a_workbook_with_several_logs_asks_which(tmp_path):
    write_workbook(tmp_path / "log.xlsx", sheets=("Cold", "Warm"))
    with pytest.raises(InputError, match=r"--sheet.*'Cold', 'Warm'"):
        read(tmp_path / "log.xlsx")
    assert [read(tmp_path / "log.xlsx", sheet=key).details["Sheet"] for key in ("warm", 2)] == [
        "Warm",
        "Cold",
    ]
    with pytest.raises(InputError, match="Unknown sheet 'Hot'"):
        read(tmp_path / "log.xlsx", sheet="Hot")


def test_a_stray_cell_in_a_far_corner_is_refused_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1000000"] = 1, 1
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="limit"):
        read(tmp_path / "log.xlsx")


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"a": VALUES[:, 0], "t": TIME, "b": VALUES[:, 1:], "A": np.eye(3), "who": "me"}, ["a", "b"]),
        ({"y": VALUES.T, "Fs": 200}, ["y1", "y2"]),
        ({"y": VALUES, "Ts": 0.005}, ["y1", "y2"]),
        ({"yout": VALUES, "tout": TIME}, ["yout1", "yout2"]),
        ({"data": np.c_[TIME, VALUES]}, ["data2", "data3"]),
        ({"s": {"time": TIME, "signals": {"values": VALUES}}}, ["s.signals.values1", "s.signals.values2"]),
        ({"time_ms": 1000 * TIME, "z": VALUES @ [1, 1j]}, ["z.re", "z.im"]),
    ],
)
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab(tmp_path, variables, names, compressed):
    savemat(tmp_path / "log.mat", variables, do_compression=compressed)
    recording = read(tmp_path / "log.mat")
    assert_is_the_log(recording, names)
    assert warned(recording, "'A', 'who'") == ("A" in variables)


def test_matlab_4_and_73(tmp_path):
    savemat(tmp_path / "old.mat", {"t": TIME, "y": VALUES}, format="4")
    assert_is_the_log(read(tmp_path / "old.mat"), ["y1", "y2"])
    text = np.full((1, 50), 65, np.uint16)
    write_mat_73(tmp_path / "new.mat", {"log/y": VALUES, "t": TIME[None], "title": text})
    assert_is_the_log(read(tmp_path / "new.mat"), ["log.y1", "log.y2"])


def test_a_datenum_is_not_taken_for_seconds(tmp_path):
    savemat(tmp_path / "log.mat", {"time": 739_000 + np.arange(50) / 1440, "y": VALUES})
    with pytest.raises(InputError, match="datenum"):
        read(tmp_path / "log.mat")
    assert read(tmp_path / "log.mat", time_unit="d").rate == pytest.approx(1 / 60)


def test_tdms_waveforms(tmp_path):
    write_tdms(tmp_path / "log.tdms")
    recording = read(tmp_path / "log.tdms")
    assert_is_the_log(recording, ["a", "b"])
    assert recording.units == ["V", "V"] and recording.rate == 200


def test_a_slow_tdms_channel_is_missing_between_its_samples(tmp_path):
    fast = nptdms.ChannelObject("g", "fast", np.arange(9.0), {"wf_increment": 0.1})
    slow = nptdms.ChannelObject("g", "slow", np.arange(3.0), {"wf_increment": 0.3, "wf_start_offset": 0.1})
    write_tdms(tmp_path / "log.tdms", fast, slow)
    recording = read(tmp_path / "log.tdms")
    assert recording.rate == pytest.approx(10) and recording.values[:, 0].tolist() == list(range(9))
    assert np.flatnonzero(np.isfinite(recording.values[:, 1])).tolist() == [1, 4, 7]


def test_tdms_groups_and_a_channel_of_times(tmp_path):
    moments = np.datetime64("2024-01-01", "us") + (TIME * 1e6).round().astype("timedelta64[us]")
    series = {"Time": moments, "a": VALUES[:, 0].copy(), "b": VALUES[:, 1].copy()}
    write_tdms(
        tmp_path / "log.tdms", *(nptdms.ChannelObject(g, *item) for g in "pq" for item in series.items())
    )
    with pytest.raises(InputError, match="Several groups"):
        read(tmp_path / "log.tdms")
    assert read(tmp_path / "log.tdms", sheet="q").rate == pytest.approx(200, rel=1e-4)


@pytest.mark.parametrize("name", [name for name, (_, module) in WRITERS.items() if module])
def test_a_missing_library_gives_the_install_command(tmp_path, monkeypatch, name):
    write, module = WRITERS[name]
    write(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install .*\[formats\]"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.02, 0.3, 0.7, 0.98])
def test_a_file_cut_short_is_refused_or_warned_of(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name][0](path)
    path.write_bytes(path.read_bytes()[: round(share * path.stat().st_size)])
    try:
        assert read(path).warnings
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("event.cev", b"anything", "SEL.*COMTRADE"),
        ("event.txt", b'"FID","0143"\r\n"FID=SEL-351","0A1B"\r\n1,2\r\n3,4\r\n', "SEL.*COMTRADE"),
        ("case.PL4", bytes(range(200)), "ATP.*Convert"),
        ("meter.bin", bytes.fromhex("4014114a9fe4cf119900505144494600") + bytes(99), "PQDIF.*Export"),
        ("log.mat", b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*h5py"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_remedy(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(tmp_path / name)
