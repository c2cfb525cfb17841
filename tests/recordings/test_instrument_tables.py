"""LabVIEW's files, the known layouts, and the exports of simulators."""

import itertools

import numpy as np
import pytest
from recordings.sample_files import read, warned

from difffilter import InputError

TIME = np.arange(12) / 1000
VALUES = np.random.default_rng(0).normal(size=(12, 2)).round(5)


@pytest.fixture
def load(tmp_path):
    def load(text, name="log.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read(tmp_path / name, **options)

    return load


def lines_of(table, before=""):
    return "".join(before + ",".join(map(str, row)) + "\n" for row in np.asarray(table).tolist())


def lvm(columns, segments=1, restarts=False, pause=0.0, separator="\t", decimal="."):
    def cells(first, second):
        return [first, "", second] if columns == "Multi" else [first, second]

    rows = [
        ["LabVIEW Measurement", ""],
        ["Separator", "Tab" if separator == "\t" else "Comma"],
        ["Decimal_Separator", "."],
        ["X_Columns", columns],
        ["***End_of_Header***", ""],
    ]
    for number, part in enumerate(np.array_split(np.arange(12), segments)):
        time = TIME[part] + number * pause
        clock, time = f"10:00:{time[0]:022.19f}", time - restarts * time[0]
        rows += [[""], ["Channels", 2], ["Date", *cells("2024/02/01", "2024/02/01")]]
        rows += [["Time", *cells(clock, clock)], ["Y_Unit_Label", *cells("Volts", "g")]]
        rows += [["X0", *cells(time[0], time[0])], ["Delta_X", *cells(0.001, 0.001)], ["***End_of_Header***"]]
        rows.append(["X_Value", "Va", *(["X_Value"] if columns == "Multi" else []), "Shake", "Comment"])
        for row, (t, (a, b)) in enumerate(zip(time.round(6), VALUES[part], strict=True)):
            sample = {"No": ["", a, b], "One": [t, a, b], "Multi": [t, a, t, b]}[columns]
            rows.append(sample + (["3 warm"] if row == 1 else []))
    return "".join(separator.join(map(str, row)).replace(".", decimal) + "\r\n" for row in rows)


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("segments", "restarts"), [(1, False), (3, False), (3, True)])
@pytest.mark.parametrize(("separator", "decimal"), [("\t", "."), ("\t", ","), (",", ".")])
def test_labview_in_every_layout(load, columns, segments, restarts, separator, decimal):
    recording = load(lvm(columns, segments, restarts, separator=separator, decimal=decimal), "log.lvm")
    assert (recording.names, recording.units, recording.warnings) == (["Va", "Shake"], ["Volts", "g"], ())
    np.testing.assert_allclose(recording.time, TIME, atol=1e-9)
    np.testing.assert_array_equal(recording.values, VALUES)


@pytest.mark.parametrize("columns", ["No", "One"])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_pause_between_labview_segments_is_a_gap(load, columns, restarts):
    assert load(lvm(columns, 2, restarts, pause=2.0)).gaps == [pytest.approx((0.005, 2.006))]


@pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")
@pytest.mark.parametrize(("step", "doubted"), [("0.000260", True), ("0.000250", False), ("0.003000", False)])
def test_a_rounded_labview_step_is_doubted(load, step, doubted):
    recording = load(lvm("No").replace("Delta_X\t0.001\t0.001", f"Delta_X\t{step}\t{step}"))
    assert any("between 3838.77 and 3853.56 Hz" in doubt for doubt in recording.warnings) == doubted
    assert bool(recording.warnings) == doubted


def test_labview_channels_at_two_rates_keep_their_own_times(load):
    text = lvm("No").replace("Delta_X\t0.001\t0.001", "Delta_X\t0.001\t0.002")
    recording = load(text)
    shake = np.isfinite(recording.values[:, 1])
    np.testing.assert_allclose(recording.time[shake], 2 * TIME)
    np.testing.assert_array_equal(recording.values[shake, 1], VALUES[:, 1])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("Channels\t2", "X_Dimension\tFrequency", "not time"), (str(VALUES[3, 0]), "oops", "'oops' at line 18")],
)
def test_a_labview_spectrum_or_a_damaged_cell_is_refused(load, old, new, words):
    with pytest.raises(InputError, match=words):
        load(lvm("One").replace(old, new))


HIOKI = '"NUM_SIGS",3\n"INTERVAL",1.0E-03\n"VERT_UNITS","S","V","A"\n"SIGNAL","TIME","U","I"\n"DATA"\n'
YOKOGAWA = (
    '"Header Size",7\n"BlockNumber",1,1\n"TraceName","U","I"\n"BlockSize",12,12\n"VUnit","V","A"\n'
    '"HResolution",1e-3,1e-3\n"DisplayPointNo.",1,1\n\n'
)


@pytest.mark.parametrize(
    "text",
    [
        HIOKI + lines_of(np.c_[TIME, VALUES]),
        HIOKI.replace("_", "") + lines_of(np.c_[TIME, VALUES]),
        HIOKI.replace("SIGNAL", " SIGNAL ") + lines_of(np.c_[TIME, VALUES]),
        YOKOGAWA + lines_of(VALUES, before=","),
        YOKOGAWA + lines_of(np.c_[TIME - 0.2, VALUES]),
        "Channel,Time,U,I\nUnit,s,V,A\n" + lines_of(np.c_[TIME, VALUES]),
        "Rate,1000\nChannels,U,I\nUnits,V,A\n" + lines_of(VALUES),
    ],
)
def test_names_stand_over_their_own_columns(load, text):
    recording = load(text)
    assert (recording.names, recording.units, recording.rate) == (["U", "I"], ["V", "A"], 1000)
    np.testing.assert_array_equal(recording.values, VALUES)


def test_a_name_too_many_is_reported(load):
    assert warned(load("Run 7,U,I\n" + lines_of(VALUES), rate=1000), "'I' was left over")


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *((name, "V") for name in ("V(a)", "V(out)", "v(n001)", '"V(a,b)"', "V(A)", "V(V)", "U (V)")),
        *((name, "A") for name in ("I(R1)", "I(V1)", "Id(M1)", "Ix(u1:out)", "I(a)", "I(A)")),
        *[
            ("V(kV)", "kV"),
            ("Ia(kA)", "kA"),
            ("V(pu)", "pu"),
            ("v(m/s)", "m/s"),
            ("U(L1)", ""),
            ("U (a)", ""),
        ],
    ],
)
def test_a_simulators_probe_is_no_unit(load, name, unit):
    assert load(f"time_s,{name}\n" + lines_of(np.c_[TIME, VALUES[:, 0]])).units == [unit]


def test_variable_steps_are_no_gaps_but_a_hole_among_them_is(load):
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.choice([1e-5, 5e-5, 2e-4, 4e-4], 200), rng.integers(1, 12, 200))
    assert load("time_s,v\n" + lines_of(np.c_[steps.cumsum(), steps])).gaps == []
    steps[500] = 0.1
    assert len(load("time_s,v\n" + lines_of(np.c_[steps.cumsum(), steps])).gaps) == 1


def test_many_lost_rows_are_still_gaps(load):
    rows = np.flatnonzero(np.random.default_rng(0).random(2000) > 0.15)
    gaps = load("time_s,v\n" + lines_of(np.c_[rows / 1000, np.sin(rows)])).gaps
    assert len(gaps) == pytest.approx(np.count_nonzero(np.diff(rows) > 1), rel=0.05)


def test_both_rows_of_a_switching_instant_are_kept(load):
    instants = np.random.default_rng(0).uniform(1e-5, 3e-4, 100).cumsum().round(7)
    time, levels = (
        np.r_[0, np.repeat(instants, 2)],
        list(itertools.islice(itertools.cycle([1, 1, -1, -1]), 201)),
    )
    recording = load("time_s,v\n" + lines_of(np.c_[time, levels]))
    assert recording.values[:, 0].tolist() == levels and not recording.gaps
    np.testing.assert_allclose(recording.time, time, atol=1e-9)
