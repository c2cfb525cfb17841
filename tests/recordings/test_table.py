import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from recordings.sample_files import counts, read, warned

from difffilter.errors import InputError

VALUES = counts()[:, :2] / 8
TIME = np.arange(40) / 1000


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "r.csv").write_text(text, encoding="utf-8", newline="")
        return read(tmp_path / "r.csv", **options)

    return load


def rows(template, time=TIME):
    return "".join(
        template.format(i=i, t=t, ms=1000 * t if i else 0, a=a, b=b) + "\n"
        for i, (t, (a, b)) in enumerate(zip(time, VALUES, strict=True))
    )


def moments(start, step, form):
    times = [datetime.datetime.fromisoformat(start) + i * datetime.timedelta(seconds=step) for i in range(40)]
    return "".join(f"{time:{form}},{a},{b}\n" for time, (a, b) in zip(times, VALUES, strict=True))


PLAIN = rows("{t},{a},{b}")
BESIDE = ["Record Length,40,Points", "Sample Interval,1e-3,s", ",,", "Source,CH1,", "Vertical Units,V,"] + [
    ",,"
] * 35
AB, NONE, VOLTS = ["Ua", "Ub"], ["", ""], ["V", "V"]
LAYOUTS = {
    "no heading": (PLAIN, ["ch1", "ch2"], NONE),
    "units in names": ("t [ms],Ua (V),Ub/kV\n" + rows("{ms:.0f},{a},{b}"), ["Ua (V)", "Ub/kV"], ["V", "kV"]),
    "units after underscores": ("time_ms,a_V,V_A\n" + rows("{ms:.0f},{a},{b}"), ["a_V", "V_A"], ["V", ""]),
    "unit row": ("Time,Ua,Ub\n(ms),(V),(V)\n\n" + rows("{ms},{a},{b}"), AB, VOLTS),
    "numbered channels": ("x-axis,2,4\nsecond,Volt,Volt\n" + PLAIN, ["2", "4"], ["Volt"] * 2),
    "phases as names": ("t,V,W\n" + PLAIN, ["V", "W"], NONE),
    "titles": ("Test 7\n2024-01-02\n2024-01-02 10:00,,\nGain,1,2\n,,\nTime,Ua,Ub\n" + PLAIN, AB, NONE),
    "long heading": ("Setting,1.5\n" * 300 + "Time,Ua,Ub\n" + PLAIN, AB, NONE),
    "settings as a row": ("Points,Gain,Offset\n40,1.5,0\nTime,Ua,Ub\n" + PLAIN, AB, NONE),
    "source row": ("Sample Rate,1000\nSource,Ua,Ub\nSecond,Volt,Volt\n" + PLAIN, AB, ["Volt"] * 2),
    "index and increment": (
        "X,Ua,Ub,Start,Increment,\nSequence,V,V,-0.02,1e-3\n" + rows("{i},{a},{b},"),
        AB,
        VOLTS,
    ),
    "increment in a name": ("Ua,Ub,t0 = -1s,tInc = 0.001,\n" + rows("{a},{b},,"), AB, NONE),
    "rate above": ("Sampling rate: 1 kHz\nUa,Ub\n" + rows("{a},{b}"), AB, NONE),
    "step above": ("dt (ms),1\nUa,Ub\n" + rows("{a},{b}"), AB, NONE),
    "keyed rows": (
        '"TraceName","Ua","Ub"\n"VUnit","V","V"\n"HResolution",1e-3,1e-3\n"HUnit","s","s"\n'
        + rows(",{a},{b}"),
        AB,
        VOLTS,
    ),
    "settings beside": (
        "".join(
            f"{side},{t},{a},{side},{t},{b},\n".replace(f"{a},", f"{a},,", 1)
            for side, t, (a, b) in zip(BESIDE, TIME, VALUES, strict=True)
        ),
        ["CH1", "CH1"],
        VOLTS,
    ),
    "logger": (
        '"TOA5","Site","CR1000"\n"TIMESTAMP","RECORD","Ua","Ub"\n"TS","RN","V","V"\n"","","Smp","Smp"\n'
        + rows('"2024-01-02 10:00:0{t:.3f}",{i},{a},{b}'),
        AB,
        VOLTS,
    ),
    "data frame": (",time,Ua,Ub\n" + rows("{i},{t},{a},{b}"), AB, NONE),
    "data frame without names": ("0,1,2\n" + PLAIN, ["1", "2"], NONE),
    "time last": ("Ua,Ub,Time (s)\n" + rows("{a},{b},{t}"), AB, NONE),
    "time twice": ("Time (s),Ua,Time (s),Ub\n" + rows("{t},{a},{t},{b}"), AB, NONE),
    "comments": ("# t Ua Ub\n" + rows("  {t:.6e}   {a} {b}").replace("\n", "\n# mark 1\n", 1), AB, NONE),
    "spaces": (
        "Time (s) Ua (V) Ub (V)\n" + rows("{t} {a} {b}").replace(".", ","),
        ["Ua (V)", "Ub (V)"],
        VOLTS,
    ),
    "separator hint": ("sep=;\nZeit;Ua;Ub\n" + rows("{t};{a};{b}").replace(".", ","), AB, NONE),
    "thousands": ("t;Ua;Ub\n" + rows("{t};{a:_};{b:_}").replace(".", ",").replace("_", "."), AB, NONE),
    "units in cells": ("t,Ua,Ub\n" + rows("{ms:.0f} ms,{a} V,{b}V"), AB, VOLTS),
    "text column": ("t,state,Ua,Ub\n" + rows('{t},"run, {i}",{a},{b}'), AB, NONE),
    "break in a name": ('"Time\n(s)",Ua,Ub\n' + PLAIN, AB, NONE),
    "footer": ("t,Ua,Ub\n" + PLAIN + "\nMean,1.0,2.0\nEnd of file\n", AB, NONE),
    "repeated heading": ("t,Ua,Ub\n" + PLAIN.replace("0.02,", "t,Ua,Ub\n0.02,"), AB, NONE),
    "cut short": ("t,Ua,Ub\n" + PLAIN + "0.04,12", AB, NONE),
    "newest first": ("t,Ua,Ub\n" + "".join(PLAIN.splitlines(True)[::-1]), AB, NONE),
    "unix time": ("timestamp,Ua,Ub\n" + rows("17000000000{i:02},{a},{b}"), AB, NONE),
    "iso midnight": (
        "when,Ua,Ub\n" + moments("2023-12-31 23:59:59.980", 1e-3, "%Y-%m-%dT%H:%M:%S.%f000+01:00"),
        AB,
        NONE,
    ),
    "day first": (
        "Date,Time,Ua,Ub\n" + moments("2024-02-01 23:59:59.980", 1e-3, "%d/%m/%Y,%H:%M:%S.%f"),
        AB,
        NONE,
    ),
    "month first": (
        "Time,Ua,Ub\n" + moments("2024-02-01 23:59:59.980", 1e-3, "%m/%d/%y %I:%M:%S.%f %p"),
        AB,
        NONE,
    ),
    "month by name": (
        "Time,Ua,Ub\n" + moments("2024-02-29 23:59:59.980", 1e-3, "%d-%b-%Y %H:%M:%S:%f"),
        AB,
        NONE,
    ),
    "time of day": ("Time,Ua,Ub\n" + moments("2024-02-01 23:59:59.980", 1e-3, "%H:%M:%S.%f"), AB, NONE),
    "minutes and seconds": ("Time,Ua,Ub\n" + moments("2024-02-01 10:59:59.980", 1e-3, "%M:%S.%f"), AB, NONE),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(load, layout):
    text, names, units = LAYOUTS[layout]
    recording = load(text)
    assert_array_equal(recording.values, VALUES)
    assert_allclose(recording.time, TIME, atol=1e-10)
    assert (recording.names, recording.units) == (names, units)


def test_settings_beside_the_data_under_a_title_and_above_a_total(load):
    recording = load("Bench 3\n" + LAYOUTS["settings beside"][0] + "Total,,,0.78,5,,,,,0.78,7\n")
    assert_array_equal(recording.values, VALUES)
    assert recording.units == VOLTS


def test_negatives_and_digits_as_spreadsheets_show_them(load):
    recording = load("t (s),a\n0,(1.5)\n1,2.5-\n2,\u22123.5\n3,\uff14.5\n")
    assert_array_equal(recording.values[:, 0], [-1.5, -2.5, -3.5, 4.5])


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=3, max_size=12),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quote=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from([[], ["Run 5, bay 2"], ["Probe;10", ""]]),
)
def test_any_dialect_gives_the_same_numbers(
    tmp_path_factory, values, separator, decimal, quote, encoding, ending, title
):
    cell = '"{}"' if quote or separator == decimal else "{}"
    table = [["Time (µs)", "Ua", "Ub"]]
    table += [[repr(x).replace(".", decimal) for x in (2.5 * i, *row)] for i, row in enumerate(values)]
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(
        ending.join(title + [separator.join(map(cell.format, row)) for row in table]).encode(encoding)
    )
    recording = read(path)
    assert_array_equal(recording.values, values)
    assert (recording.names, recording.rate) == (AB, 400_000)


@pytest.mark.parametrize(
    ("text", "flag", "options", "first", "rate"),
    [
        ("a,b\n1.5,2\n-1.5,3\n2.5,1\n", "--rate", {"rate": 50}, [1.5, -1.5, 2.5], 50),
        ("n,a\n1,2.5\n2,3.5\n3,1.5\n", "--rate", {"rate": 50}, [2.5, 3.5, 1.5], 50),
        ("time,a\n0,2.5\n20,3.5\n40,1.5\n", "--time-unit", {"time_unit": "ms"}, [2.5, 3.5, 1.5], 50),
        ("0,2.5\n1,3.5\n2,1.5\n", "--time-unit", {"time_unit": "ms"}, [2.5, 3.5, 1.5], 1000),
        (
            "time,a\n45000.25,2\n45000.5,3\n45000.75,1\n",
            "--time-unit",
            {"time_unit": "d"},
            [2, 3, 1],
            1 / 21600,
        ),
        ("t (s)\ta\n0\t1,250\n1\t2,500\n", "--decimal", {"decimal": ","}, [1.25, 2.5], 1),
        ("t (s);a\n0;1.250\n1;980\n", "--decimal", {"decimal": ","}, [1250, 980], 1),
        ("12,05\n-3,25\n4,5\n", "--separator", {"separator": ";", "rate": 5}, [12.05, -3.25, 4.5], 5),
        ("12,5\n-3,2\n4,5\n", "--separator", {"separator": ",", "rate": 5}, [12, -3, 4], 5),
        ("a\n12,5\n-3,25\n4,5\n", "--decimal", {"decimal": ",", "rate": 5}, [12.5, -3.25, 4.5], 5),
        ("t (s)~a\n0~1.5\n1~2.5\n", "--separator", {"separator": "~"}, [1.5, 2.5], 1),
        ("day,a\n01/02/2024,1\n02/02/2024,3\n", "--date-order", {"date_order": "dmy"}, [1, 3], 1 / 86400),
        ("t (s),a\n0,1\n1,2\n0.5,3\n3,4\n", "line 4.*--rate", {"rate": 1}, [1, 2, 3, 4], 1),
        ("t (s),a\n0,1\n1,2\n1,3\n3,4\n", "line 4.*--rate", {"rate": 1}, [1, 2, 3, 4], 1),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(load, text, flag, options, first, rate):
    with pytest.raises(InputError, match=flag):
        load(text)
    recording = load(text, **options)
    assert_array_equal(recording.values[:, 0], first)
    assert recording.rate == pytest.approx(rate)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.0,", "about 0.0,", "line 2"),
        (f",{VALUES[0, 0]},", ",OVER,", "line 2"),
        ("0.007,", "0.007,1_0", "line 9"),
        ("0.007,", "0.007,5,", "line 9"),
        ("0.007,", "lost link\n0.007,", "line 9"),
        (".", ",", "both separator and decimal"),
        ("t,Ua,Ub", "Ua,Ub", "missing name"),
    ],
)
def test_damage_is_located(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(("t,Ua,Ub\n" + PLAIN).replace(old, new, -1 if old == "." else 1))


@pytest.mark.parametrize("marker", ["", "NaN", "n/a", "#N/A", "---", "-inf", "∞", "9.9E+37"])
@pytest.mark.parametrize("row", [0, 7, 39])
def test_missing_cells_are_nan(load, marker, row):
    lines, expected = PLAIN.splitlines(), VALUES.copy()
    lines[row], expected[row] = f"{TIME[row]},{marker},{marker}", np.nan
    recording = load("t,Ua,Ub\n" + "\n".join(lines))
    assert_array_equal(recording.values, expected)
    assert warned(recording, "missing")


@pytest.mark.parametrize(("rate", "digits"), [(960, 6), (960, 3), (600, 3), (12800, 5), (4000, 3), (400, 3)])
def test_rounded_timestamps_give_the_true_rate(load, rate, digits):
    recording = load("t (s),a\n" + "".join(f"{i / rate:.{digits}f},{i % 7}\n" for i in range(2000)))
    assert_allclose(recording.time, np.arange(2000) / rate, rtol=1e-4)
    assert recording.gaps == []


@pytest.mark.parametrize("options", [{}, {"rate": 1000}])
@pytest.mark.parametrize("lost", [[20], [5, 17, 18, 19, 31], [4, 9, 12, 22, 26, 35]])
def test_lost_rows_are_gaps_not_a_slower_rate(load, lost, options):
    recording = load("t,a,b\n" + "".join(np.delete(PLAIN.splitlines(True), lost)), **options)
    assert_allclose(recording.time, np.delete(TIME, lost), atol=1e-12)
    assert recording.rate == 1000
    assert warned(recording, "gap")


def test_what_is_assumed_is_reported(load):
    assert warned(load("time,a,b\n" + PLAIN), "--time-unit")
    assert load("time (s),a,b\n" + PLAIN).warnings == ()
    assert warned(load("time (s),a,b\n" + PLAIN, rate=500), "timestamps span")
    assert warned(load("a\n1.5\n2.5\n\n1.5\n0.5\n", rate=5), "blank row")


def test_signals_named_like_time_are_kept(load):
    assert load("T,S\n" + rows("{a},{b}"), rate=1000).names == ["T", "S"]
    assert load("Min,x\n" + rows("{a},{b}"), rate=1000).names == ["Min", "x"]
