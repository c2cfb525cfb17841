"""A system of one's own, without an adapter."""

import dataclasses

import numpy as np
import pytest

import difffilter as df

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")


def level_system(growth=1.0):
    def build():
        return df.KalmanFilter(F=[[growth]], H=[[1.0]], Q=[[1e-4]], R=[[1.0]], x0=[0.0], P0=[[100.0]])

    quantities = [df.Quantity("level", (0,), "mm", scale=1000)]
    return df.System(name="tank", filters={"kf": build}, scenarios={}, quantities=quantities)


def test_a_system_of_ones_own_reports_its_quantities():
    levels = 2 + np.random.default_rng(0).normal(size=2000)
    columns = df.estimate(level_system(), df.read_recording(levels, rate=0.1)).columns()
    assert list(columns) == ["time_s", "level_mm", "level_std_mm", "trusted", "flag"]
    assert columns["level_std_mm"][-1] == pytest.approx(100, rel=0.01)  # (Q R)^(1/4), for Q much below R
    assert columns["level_mm"][-1] == pytest.approx(2000, abs=300)


def test_divergence_is_flagged_and_the_filter_starts_again():
    levels = np.ones(2000)
    levels[100:500] = np.nan
    estimates = df.estimate(level_system(growth=3.0), df.read_recording(levels, rate=1))
    assert "diverged" in estimates.flags
    assert np.isfinite(estimates.values["level"][estimates.trusted]).all()
    assert estimates.trusted[-1000:].all()


def test_a_system_of_ones_own_is_never_replaced_by_its_built_in_namesake():
    recording = df.read_recording(np.sin(np.arange(2000) * np.pi / 10), rate=1000)
    with pytest.raises(df.InputError, match="Rename it"):
        df.estimate(df.System(name="flicker", filters=level_system().filters), recording)
    with pytest.raises(df.InputError, match="a built-in name or a System"):
        df.estimate(level_system().filter(), recording)
    with pytest.raises(df.InputError, match="the filter's name"):
        df.estimate(level_system(), recording, filter=level_system().filter())


def test_the_channels_that_are_taken_as_inputs_are_named():
    def build():
        return df.KalmanFilter(F=[[1]], B=[[1]], H=[[1]], Q=[[1]], R=[[1]], x0=[0], P0=[[1]])

    recording = df.read_recording({"level": np.ones(20), "valve": np.zeros(20)}, rate=1)
    assert (
        "Of these, the inputs u are: valve." in df.estimate(df.System(filters={"kf": build}), recording).notes
    )


def test_a_changed_copy_of_a_built_in_system_does_not_inherit_its_adapter():
    copy = dataclasses.replace(
        df.systems.get("microgrid"), name="mine", filters=level_system().filters, scenarios={}, quantities=()
    )
    estimates = df.estimate(copy, df.read_recording(np.ones(50), rate=copy.rate))
    assert list(estimates.values) == ["x1"]
