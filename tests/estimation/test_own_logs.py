"""A user's samples are never invented or moved: what `estimate` and `--data` make of an uneven log."""

import numpy as np
import pytest
from filters.logged_models import by_hand, cart, close, logs
from hypothesis import given
from hypothesis import strategies as st

import difffilter as df
from difffilter.estimation import filtering, prepare

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")


def fixed(rate=None, channels=1, **changes):
    def build():
        values = {"H": np.ones((channels, 1)), "R": np.eye(channels), "B": [[1.0]], **changes}
        return df.KalmanFilter(F=[[1.0]], Q=[[1e-3]], x0=[0.0], P0=[[1.0]], **values)

    return df.System(filters={"kf": build}, rate=rate)


def steps_of(system, time, **channels):
    prepared = prepare(system, df.read_recording({"time_s": time, **channels}))
    return prepared.runs.y[0].numpy(), prepared.runs.u[0, :, 0].numpy(), prepared


@pytest.mark.parametrize("rate", [None, 100, 100.5])
@pytest.mark.parametrize("jitter", [0, 0.002, 0.2, 0.4])
def test_jitter_moves_no_sample_of_a_slow_sensor(jitter, rate):
    rng, rows = np.random.default_rng(0), np.arange(3000)
    time, u = (rows + rng.uniform(-jitter, jitter, 3000)) / 100, rng.normal(size=3000)
    slow = np.where(rows % 10 == 0, rng.normal(size=3000), np.nan)
    y, held, prepared = steps_of(fixed(rate), time, slow=slow, u=u)
    np.testing.assert_array_equal(np.c_[y, held], np.c_[slow, u])
    assert not prepared.missing.any()


def test_a_sensor_on_rows_of_its_own_goes_to_the_nearest_step():
    fast, slow = np.arange(500) / 100, np.array([0.503, 1.507, 2.504, 3.506])
    time = np.sort(np.r_[fast, slow])
    on_slow = np.isin(time, slow)
    y, u, _ = steps_of(fixed(), time, y=np.where(on_slow, time, np.nan), u=np.where(on_slow, np.nan, time))
    close(u, fast)
    assert np.flatnonzero(np.isfinite(y)).tolist() == [50, 151, 250, 351]


def test_lost_rows_are_missing_and_the_last_input_is_held_across_them():
    """A cycler logs the end of a current as two rows 1 ms apart, and then rests for longer than it ran."""
    time = np.r_[np.arange(51.0), 50.2, 50.201, 5000 + np.arange(50.0)]
    log = df.read_recording({"time_s": time, "y": 0 * time, "current": 1.0 * (time <= 50.2)})
    estimates = df.estimate(fixed(H=[[0.0]]), log)
    assert estimates.values["x1"][-1] == 51  # 1 A in the steps from 0 to 50
    assert (estimates.flags[52:5000] == "gap").all() and estimates.trusted[5000:].all()


def test_spare_rows_are_reduced_to_the_nearest_and_counted():
    time = np.arange(101) / 100
    y, u, prepared = steps_of(fixed(10), time, y=time, u=-time)
    close(np.c_[y, u], np.c_[time, -time][::10])
    assert any(note.startswith("180 samples are left out") for note in prepared.notes)


@given(st.integers(0, 999), st.sampled_from([None, 0.3, 1, 7]), st.sampled_from([0.05, 0.5, 2]))
def test_every_value_is_a_logged_one_from_within_half_a_step(seed, rate, spread):
    rng = np.random.default_rng(seed)
    time = np.r_[0, rng.lognormal(0, spread, 40).clip(0.01, 50).cumsum()]
    rows = np.where(rng.random((2, 41)) < 0.3, np.nan, np.arange(41.0))  # each value is its row's number
    y, u, prepared = steps_of(fixed(rate), time, y=rows[0], u=rows[1])
    steps, known = prepared.time, np.isfinite(y[:, 0])
    half = max(np.diff(steps).max(initial=0), 1 / prepared.rate) / 2 + 1e-9
    assert set(y[known, 0]) <= set(rows[0]) and set(u) <= set(rows[1])
    assert (np.abs(time[y[known, 0].astype(int)] - steps[known]) <= half).all()
    assert (np.diff(y[known, 0]) > 0).all() and (np.diff(u) >= 0).all()
    assert (time[u.astype(int)] <= steps + half)[u > u[0]].all()  # no input comes early


def test_a_filter_with_dt_has_a_row_for_each_row_across_chunks_and_gaps(monkeypatch):
    monkeypatch.setattr(filtering, "FIRST_CHUNK", 8)
    (y,), (u,), (time,) = logs([100])
    time[60:] += 5000
    u[1::2] = u[::2]
    sparse = np.where(np.arange(100) % 2, np.nan, u[:, 0])
    log = df.read_recording({"time_s": time, "u": sparse, "known": 0 * time, "y": y[:, 0]})
    system = df.System(filters={"ekf": lambda: cart(x0=lambda y: [y[0], 0])})
    estimates = df.estimate(system, log, inputs="u", truth="known")
    expected = by_hand(y, u, time, [y[0, 0], 0])[0][:, 0]
    close(estimates.time, time - time[0])
    close(estimates.values["x1"], expected, 1e-7)
    assert f"{np.sqrt(np.mean(expected[estimates.trusted] ** 2)):.4g} in x1" in " ".join(estimates.notes)


def test_an_even_log_gives_exactly_the_numbers_of_a_call():
    (y,), (u,), _ = logs([1500])
    y[100:1300] = np.nan
    log = df.read_recording({"time_s": np.arange(1500) / 10, "y": y[:, 0], "u": u[:, 0]})
    for system in (df.System(filters={"ekf": cart}), fixed()):
        prepared = prepare(system, log)
        (runs,) = prepared.stretches(prepared.real_steps)
        assert runs.time is None
        np.testing.assert_array_equal(np.c_[runs.y[0], runs.u[0]], np.c_[y, u])
        close(df.estimate(system, log).values["x1"], system.filter()(y, u).mean[:, 0], 1e-13)


def test_a_gap_is_a_sensor_that_dropped_out_and_not_a_slow_one():
    rows = np.arange(200)
    y = np.where((rows % 10 == 0) & (rows != 100), 1.0, np.nan)
    setpoint = np.where(np.isin(rows, [3, 5, 9, 60, 150]), 1.0, np.nan)
    missing = steps_of(fixed(), rows / 10, y=y, u=setpoint)[2].missing
    assert np.flatnonzero(missing).tolist() == [0, 1, 2, *range(91, 110)]


def test_rows_that_share_a_timestamp():
    """Two sensors report at 1 s, each on its row, and the current changes at 3 s."""
    nan = np.nan
    table = {
        "time_s": [0, 1, 1, 2, 3, 3, 4, 5],
        "y": [0, 1, nan, 2, 3, 3, 4, 5],
        "u": [1, nan, 2, 1, 1, 0, 0, 0],
    }
    log = df.read_recording(table)
    assert any("repeats 1 time(s), first at index 5" in warning for warning in log.warnings)
    close(
        np.c_[log.time, log.values],
        np.c_[[0, 1, 2, 3, 3, 4, 5], [0, 1, 2, 3, 3, 4, 5], [1, 2, 1, 1, 0, 0, 0]],
    )
    for system in (fixed(H=[[0.0]]), fixed(H=[[0.0]], B=lambda dt: dt.reshape(1, 1), dt=1.0)):
        assert df.estimate(system, log).values["x1"][-1] == pytest.approx(4)


def test_a_slow_sensor_that_does_not_fit_is_noted():
    y = np.where(np.arange(500) % 10, np.nan, np.random.default_rng(0).normal(0, 100, 500))
    estimates = df.estimate(fixed(), df.read_recording({"y": y, "u": np.zeros(500)}, rate=1))
    assert "does not fit this recording" in " ".join(estimates.notes)


def level(x0, **fields):
    def build():
        return df.KalmanFilter(F=[[1.0]], H=[[1.0]], Q=[[1e-3]], R=[[1.0]], x0=x0, P0=[[1.0]])

    return df.System(filters={"kf": build}, **fields)


def test_a_start_function_gets_a_first_fix_that_comes_after_the_first_chunk():
    y = np.r_[np.full(2 * filtering.FIRST_CHUNK, np.nan), 500.0, 501.0]
    system = level(lambda y: y.nan_to_num(0.0))
    estimates = df.estimate(system, df.read_recording({"y": y}, rate=1))
    assert estimates.values["x1"][0] == 500
    close(estimates.values["x1"], system.filter()(y).mean[:, 0])


def test_a_last_piece_that_cannot_start_is_flagged_and_the_rest_is_kept():
    class Impatient(df.Adapter):
        longest_gap = 10

    log = df.read_recording({"time_s": [0, 1, 2, 3, 50, 51], "y": [7, 7, 7, 7, np.nan, np.nan]})
    estimates = df.estimate(level(lambda y: y, adapter=Impatient), log)
    assert estimates.values["x1"][estimates.trusted].tolist() == [7] * 4


def test_values_for_several_runs_are_refused():
    with pytest.raises(df.InputError, match="batch of 3"):
        df.estimate(level(np.zeros((3, 1))), df.read_recording({"y": np.zeros(9)}, rate=1))


def test_the_error_has_the_name_and_unit_of_its_quantity():
    system = level([0.0], quantities=[df.Quantity("depth", (0,), "mm", 1000)])
    log = df.read_recording({"y": np.zeros(9), "survey": np.full(9, 0.25)}, rate=1)
    assert "250 mm in depth" in " ".join(df.estimate(system, log, truth="survey").notes)


def test_a_slow_sensor_that_is_late_has_not_dropped_out_but_one_that_skips_has():
    y = np.full(43, np.nan)
    y[[0, 5, 10, 18, 22, 27, 37, 42]] = 1
    flags = df.estimate(level([0.0]), df.read_recording({"y": y}, rate=1)).flags
    assert np.flatnonzero(flags == "gap").tolist() == list(range(28, 37))


def test_frames_that_do_not_fit_are_pointed_out():
    pd = pytest.importorskip("pandas")
    y = pd.Series(np.zeros(9), pd.date_range("2024-01-01", periods=9, freq="s"))
    with pytest.warns(df.DifffilterWarning, match="u and y have different times"):
        fixed().filter()(y, y.shift(3, freq="s"))
    with pytest.warns(df.DifffilterWarning, match="truth and y have different times"):
        df.Runs(y=[y, y[:5]], truth=[y, y[4:]])
    with pytest.raises(df.InputError, match="as time="):
        level([0.0]).filter()(pd.DataFrame({"time_s": [0.0, 1.0], "y": [1.0, 2.0]}))


def test_a_filter_with_tables_in_time_is_not_started_again_at_their_first_entry():
    F = np.ones((600, 1, 1))
    F[10] = 1e200  # the variance overflows here, and would again 10 rows after a fresh start
    moments = {"Q": [[1.0]], "R": [[1.0]], "x0": [0.0], "P0": [[1.0]]}
    system = df.System(filters={"kf": lambda: df.KalmanFilter(F=df.PerStep(F), H=[[1.0]], **moments)})
    estimates = df.estimate(system, df.read_recording(np.ones(600), rate=1))
    assert estimates.trusted[:10].all() and not estimates.trusted[12:].any()


@pytest.mark.filterwarnings("error:state has no timestamp")
def test_an_adapters_start_needs_no_timestamp():
    class Starting(df.Adapter):
        def start(self, flt, y, steps):
            return cart(x0=(3.0, 1.0)).initial_state()

    (y,), (u,), (time,) = logs([40])
    log = df.read_recording({"time_s": time, "y": y[:, 0], "u": u[:, 0]})
    estimates = df.estimate(df.System(filters={"ekf": cart}, adapter=Starting), log, inputs="u")
    close(estimates.values["x1"], by_hand(y, u, time, x0=(3.0, 1.0))[0][:, 0])
