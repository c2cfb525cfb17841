import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from difffilter.errors import DifffilterWarning, InputError
from difffilter.flickermeter import measure_flicker
from difffilter.flickermeter.severity import long_term
from difffilter.recordings import read_recording

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.errors.DifffilterWarning")
TABLES = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "flickermeter_tables.py"))
POINTS = list(TABLES["points"]())
STEADY_PST = np.sqrt(0.0314 + 0.0525 + 0.0657 + 0.28 + 0.08)  # of a constant Pinst of 1


def modulated(time, mains=50.0, hertz=8.8, percent=0.25, phase=0.0):
    return np.sin(2 * np.pi * mains * time + phase) * (1 + percent / 200 * np.sin(2 * np.pi * hertz * time))


def seconds(length, rate):
    return np.arange(round(length * rate)) / rate


def largest(flicker):
    return flicker.pinst[flicker.settled].max()


@pytest.mark.parametrize(
    "point", [*POINTS[:318:29], POINTS[149], POINTS[317], POINTS[318], POINTS[-1]], ids=str
)
def test_points_of_the_standard(point):
    assert TABLES["reading"](point, 4000) == pytest.approx(1, abs=0.01)


def test_fast_rectangular_modulation_at_400_hz():
    point = next(point for point in POINTS if point[:4] == (2, 37, 120, 60))
    assert TABLES["reading"](point, 400) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("rate", [250, 400, 960, 4000, 7999, 30707.244, 250_000])
@pytest.mark.parametrize(
    ("mains", "hertz", "percent"), [(50, 100 / 3, 2.128), (60, 40, 4.393), (50, 1, 1.397)]
)
def test_any_sampling_rate(rate, mains, hertz, percent):
    flicker = measure_flicker(modulated(seconds(4, rate), mains, hertz, percent), rate)
    assert (flicker.frequency, flicker.lamp) == (mains, {50: 230, 60: 120}[mains])
    assert largest(flicker) == pytest.approx(1, abs=0.02)


def test_squaring_does_not_alias_at_a_low_rate():
    # At 250 Hz, the 208 Hz in the square of this tone would fold to 42 Hz, inside the band of the meter.
    def voltage(time):
        return modulated(time, 60, percent=0) + 0.3 * np.sin(2 * np.pi * 104 * time)

    slow, fast = (largest(measure_flicker(voltage(seconds(5, rate)), rate)) for rate in (250, 20_000))
    assert slow == pytest.approx(fast, rel=0.01)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    mains=st.floats(49, 51) | st.floats(59, 61),
    phase=st.floats(0, 6.3),
    rate=st.sampled_from([400, 1000, 12800]),
    size=st.sampled_from([1e-200, 1.0, 4e5, 1e200]),
)
def test_steady_distorted_mains_has_no_flicker_even_at_the_ends(mains, phase, rate, size):
    angle = 2 * np.pi * mains * seconds(3, rate) + phase
    voltage = size * (np.sin(angle) + 0.03 * np.sin(3 * angle) * (rate > 400))
    assert measure_flicker(voltage, rate).pinst.max() < 0.005


@pytest.mark.parametrize("factor", [0.25, 5, 20])
def test_pinst_goes_with_the_square_of_the_modulation_across_blocks(factor):
    flicker = measure_flicker(modulated(seconds(65, 400), percent=0.25 * factor), 400)
    assert_allclose(flicker.pinst[flicker.settled], 0.97 * factor**2, rtol=0.04)


def test_uneven_sampling_and_lone_missing_samples_add_no_flicker():
    time = np.cumsum(1 / (2400 + 30 * np.sin(np.arange(12000) / 700)))
    voltage = modulated(time)
    voltage[500::500] = np.nan
    flicker = measure_flicker(read_recording({"time_s": time, "u": voltage}))
    assert largest(flicker) == pytest.approx(1, abs=0.01)
    assert_array_equal(flicker.settled, flicker.time >= 2)


@pytest.mark.parametrize("as_nan", [True, False])
def test_a_gap_is_left_out_and_reported(as_nan):
    time = seconds(620, 400)
    lost = (time >= 300) & (time < 305.013)
    columns = {"time_s": time, "u": np.where(lost, np.nan, modulated(time))}
    recording = read_recording(
        columns if as_nan else {name: column[~lost] for name, column in columns.items()}
    )
    with pytest.warns(DifffilterWarning, match="Pst from 20 s lacks 7.0 s"):
        flicker = measure_flicker(recording)
    assert not ((flicker.time > 300) & (flicker.time < 305)).any()
    assert flicker.pinst.max() == pytest.approx(1, abs=0.01)
    assert_allclose(flicker.pst, [STEADY_PST], rtol=0.01)


def test_an_interval_with_much_missing_has_no_pst():
    voltage = modulated(seconds(1200, 250))
    voltage[100 * 250 : 590 * 250] = np.nan
    with pytest.warns(DifffilterWarning, match="1 of 2 interval"):
        assert_array_equal(measure_flicker(voltage, 250).pst_start, [600])


def test_a_short_record_gets_pinst_and_a_note():
    with pytest.warns(DifffilterWarning, match="Pst needs 600 s"):
        flicker = measure_flicker(modulated(seconds(0.1, 1000)), 1000)
    assert len(flicker.pinst) == 20 and not flicker.settled.any()
    assert flicker.pst.size == flicker.plt.size == 0


def test_a_record_that_begins_without_voltage():
    time = seconds(20, 400)
    flicker = measure_flicker(modulated(time) * (time > 3), 400)
    assert flicker.pinst[flicker.time < 2.9].max() == 0
    assert flicker.pinst.max() > 1000 and np.isfinite(flicker.pinst).all()


def test_plt_is_the_cubic_mean_of_twelve_intervals_in_a_row():
    starts = 600.0 * np.delete(np.arange(20), 3)
    pst = np.array([9.0] * 3 + [2.0] * 3 + [0.0] * 9 + [9.0] * 4)
    assert_allclose(long_term(starts, pst), [[2400], [2 ** (1 / 3)]])


@pytest.mark.parametrize(
    ("voltage", "options", "message"),
    [
        (modulated(seconds(1, 200)), {"rate": 200}, "250 samples"),
        (modulated(seconds(1, 400)), {}, "rate"),
        (modulated(seconds(1, 400)), {"rate": 400, "lamp": 110}, "230, 120"),
        (modulated(seconds(1, 400)), {"rate": 400, "frequency": 55}, "50, 60"),
        (modulated(seconds(1, 400)), {"rate": 400, "settle": -1}, "settling"),
        (modulated(seconds(0.03, 4000)), {"rate": 4000}, "two unbroken cycles"),
        (np.ones(400), {"rate": 400}, "no 50 or 60 Hz"),
        (np.full(400, np.nan), {"rate": 400, "frequency": 50}, "two unbroken cycles"),
        (np.ones((400, 3)), {"rate": 400}, "one channel"),
    ],
)
def test_unusable_input(voltage, options, message):
    with pytest.raises(InputError, match=message):
        measure_flicker(voltage, **options)
