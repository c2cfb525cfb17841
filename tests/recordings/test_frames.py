"""Data frames, series, one-dimensional arrays and masks, wherever an array or a recording goes."""

import subprocess
import sys

import numpy as np
import pytest
from filters.logged_models import by_hand, cart, close, logs

import difffilter as df

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|gap|replace the filter's dt).*")

(Y,), (U,), _ = logs([30])
MILLISECONDS = np.random.default_rng(0).integers(50, 150, 30).cumsum()
TIME = MILLISECONDS / 1000
DATES = np.datetime64("2031-03-30T00:59:59", "ms") + MILLISECONDS  # Berlin's clocks change a second later


def frames(**columns):
    dates = pd.DatetimeIndex(DATES)
    return {
        "dates": pd.DataFrame(columns, index=dates),
        "zone": pd.DataFrame(columns, index=dates.tz_localize("UTC").tz_convert("Europe/Berlin")),
        "durations": pd.DataFrame(columns, index=pd.to_timedelta(MILLISECONDS, unit="ms")),
        "numbers": pd.DataFrame(columns, index=pd.Index(MILLISECONDS, name="time_ms")),
        "column": pd.DataFrame({"when": DATES, **columns}),
        "nullable": pd.DataFrame(columns, index=dates).astype("Float64"),
        "polars": pl.DataFrame({"when": DATES, **columns}, nan_to_null=True),
    }


@pytest.mark.parametrize("kind", frames(y=Y[:, 0]))
def test_a_frame_brings_its_time(kind):
    mean, y, both = by_hand(Y, U, TIME)[0], frames(y=Y[:, 0])[kind], frames(y=Y[:, 0], u=U[:, 0])[kind]
    close(cart()(y, frames(u=U[:, 0])[kind]).mean, mean)
    close(df.Runs(y=[y, y[:9]]).time[1, :9].diff(), np.diff(TIME[:9]))
    recording = df.read_recording(both)
    assert recording.names == ["y", "u"]
    close(recording.time, TIME - TIME[0])
    close(df.estimate(df.System(filters={"ekf": cart}), both).values["x2"], mean[:, 1])


def test_series_and_flat_arrays_are_one_channel():
    mean = by_hand(Y, U, TIME)[0]
    close(cart()(Y[:, 0], U[:, 0], time=TIME).mean, mean)
    close(cart()(frames(y=Y[:, 0])["zone"]["y"], pd.Series(U[:, 0])).mean, mean)
    close(cart()(pl.Series(Y[:, 0], nan_to_null=True), pl.Series(U[:, 0]), time=pl.Series(DATES)).mean, mean)
    close(cart()(Y, U, time=frames(y=Y[:, 0])["zone"].index).mean, mean)
    assert df.Runs(y=Y[:, 0], truth=pd.Series(U[:, 0])).truth.shape == (1, 30, 1)


def test_an_index_that_counts_rows_is_no_time():
    close(cart()(pd.DataFrame(Y, index=np.arange(30) ** 2), U).mean, cart()(Y, U).mean)


@pytest.mark.filterwarnings("default")
def test_an_index_far_from_the_filters_dt_is_not_taken_in_silence():
    with pytest.warns(df.DifffilterWarning, match="about 86400 s, replace the filter's dt of 1"):
        cart(dt=1.0)(pd.Series(Y[:, 0], pd.date_range("2031-01-01", periods=30)), U)


def test_text_is_refused_in_an_array_and_left_out_of_a_recording():
    frame = pd.DataFrame({"when": DATES.astype(str), "mode": ["rest"] * 30, "y": Y[:, 0]})
    with pytest.raises(df.InputError, match="The column 'when' of y does not hold numbers"):
        cart()(frame, U)
    with pytest.warns(df.DifffilterWarning, match="mode.* was left out"):
        close(df.read_recording(frame).time, TIME - TIME[0], 1e-9)


def test_masks_survive_in_lists():
    run = np.ma.masked_equal([[1], [-999], [1]], -999)
    flt = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]], x0=[0], P0=[[1]])
    for y in (
        [run, run],
        [run, run[:2]],
        [list(run)],
        [[[cell] for cell in run[:, 0]]],
        [run[:, 0], run[:1, 0]],
    ):
        close(flt(y).mean[0][-1], [2 / 3])
        assert df.Runs(y=y).y[0, 1].isnan().all()
    assert np.isnan(df.read_recording(list(run), rate=1).values[1, 0])


def test_neither_library_is_imported():
    code = (
        "import sys, difffilter as df; df.Runs(y=[1.0]); assert not {'pandas', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
