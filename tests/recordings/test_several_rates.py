"""A healthy log of several sensors reads without a warning, and a sensor that drops out is still named."""

import numpy as np
import pytest

import difffilter as df

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")


def sensors(seed):
    rng = np.random.default_rng(seed)
    times = [np.cumsum(rng.uniform(0.7, 1.3, 10 * rate)) / rate for rate in (50, 30, 2)]
    time = np.sort(np.concatenate(times))
    cells = [np.where(np.isin(time, own), 1.0, np.nan) for own in times]
    return {"time_s": time} | dict(zip(["gyro", "wheel", "beacon"], cells, strict=True))


@pytest.mark.parametrize("seed", range(5))
def test_a_healthy_log_has_no_warnings_and_no_gaps(seed):
    recording = df.read_recording(sensors(seed))
    assert recording.warnings == () and recording.gaps == []


@pytest.mark.parametrize("stop", [5, 99])
def test_a_sensor_that_drops_out_is_named(stop):
    log = sensors(0)
    log["beacon"][(log["time_s"] > 3) & (log["time_s"] < stop)] = np.nan
    (warning,) = df.read_recording(log).warnings
    assert warning.endswith("in beacon.")


def test_a_pause_of_the_logger_is_a_gap():
    log = sensors(0)
    log["time_s"][400:] += 1
    assert len(df.read_recording(log).gaps) == 1
