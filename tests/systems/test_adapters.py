"""Microgrid, ship-dc and flicker, on recordings made from their scenarios."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import difffilter as df

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")


def simulated(name, scenario, names):
    system = df.systems.get(name)
    runs = system.simulate(scenario)
    columns = torch.cat([runs.y[0], runs.u[0]], dim=1).numpy().T
    return system, runs, dict(zip(names, columns, strict=True))


def test_microgrid_finds_its_channels_in_any_order_and_equals_the_filter():
    system, runs, channels = simulated("microgrid", "steps", ["vd", "vq", "ud", "uq"])
    estimates = df.estimate(
        "microgrid", df.read_recording(dict(reversed(channels.items())), rate=system.rate)
    )
    result = system.filter()(runs.y[0], runs.u[0], keep=["variance"])
    assert_allclose(estimates.columns()["load_current_q_a"], result.mean[:, 5].detach(), atol=1e-9)
    assert_allclose(estimates.columns()["load_current_q_std_a"], result.variance[:, 5].sqrt().detach())
    assert not any("does not fit" in note for note in estimates.notes)


def test_microgrid_takes_phases_at_a_lower_rate_and_holds_a_missing_input():
    system, runs, channels = simulated("microgrid", "steps", ["vd", "vq", "ud", "uq"])
    angle = 2 * np.pi * 50 * np.arange(runs.y.shape[1]) / system.rate
    phases = {
        kind + phase: (
            (channels[kind + "d"] + 1j * channels[kind + "q"]) * np.exp(1j * (angle + shift))
        ).real[::2]
        for kind in "vu"
        for phase, shift in zip("abc", np.radians([0, -120, 120]), strict=True)
    }
    phases["ua"][3000:3010] = np.nan
    estimates = df.estimate("microgrid", df.read_recording(phases, rate=system.rate / 2))
    error = estimates.values["load_current_d"] - runs.truth[0, ::2, 4].numpy()
    assert np.sqrt(np.mean(error[estimates.trusted] ** 2)) < 1
    assert set(estimates.flags[3000:3010]) == {"gap"}


def test_a_model_that_does_not_fit_is_named():
    noise = np.random.default_rng(0).normal(0, 300, (3000, 4))
    estimates = df.estimate("microgrid", df.read_recording(noise, rate=50_000))
    assert any("does not fit" in note for note in estimates.notes)


def test_an_observer_has_no_standard_deviation_and_says_so():
    system, _, channels = simulated("microgrid", "steps", ["vd", "vq", "ud", "uq"])
    estimates = df.estimate("microgrid", df.read_recording(channels, rate=system.rate), filter="luenberger")
    assert not estimates.std
    assert any("no standard deviations" in note for note in estimates.notes)


def test_ship_beats_its_bus_voltage_sensor_and_survives_gaps():
    system, runs, channels = simulated("ship-dc", "triangular", ["Ef1", "Ef2", "I1", "I2", "E", "P"])
    for start, length in ((500, 4), (1000, 20), (1500, 90), (3000, 300)):
        for channel in channels.values():
            channel[start : start + length] = np.nan
    estimates = df.estimate("ship-dc", df.read_recording(channels, rate=system.rate))
    truth, trusted = runs.truth[0, :, 8].numpy(), estimates.trusted
    errors = [
        np.abs(series - truth)[trusted].mean() for series in (estimates.values["bus_voltage"], channels["E"])
    ]
    assert errors[0] < errors[1] / 2
    assert trusted.mean() > 0.85
    assert np.abs(estimates.values["bus_voltage"] - truth)[trusted].max() < 0.05


@pytest.mark.parametrize(("rate", "mains", "filter"), [(800, 50, None), (12_000, 60, "harmonic")])
def test_flicker_is_found_in_volts_at_any_rate_and_after_an_outage(rate, mains, filter):
    time = np.arange(5 * rate) / rate
    volts = 325 * (1 + 0.1 * np.sin(2 * np.pi * 7 * time)) * np.sin(2 * np.pi * mains * time)
    volts[(time > 2) & (time < 2.5)] = 0
    estimates = df.estimate("flicker", df.read_recording(volts, rate=rate), filter=filter)
    assert set(estimates.flags[(estimates.time > 2.05) & (estimates.time < 2.45)]) == {"no-voltage"}
    for name, value in {"depth": 0.1, "flicker_frequency": 7, "level": 1, "frequency": mains}.items():
        assert estimates.values[name][estimates.time > 4].mean() == pytest.approx(value, rel=0.06), name


@pytest.mark.parametrize("phase", [1.5, 3.0, 4.5])
def test_a_steady_voltage_shows_no_flicker_from_any_phase_or_after_a_dip(phase):
    time = np.arange(24_000) / 4000
    volts = np.where((time > 2) & (time < 2.5), 0.4, 1) * np.sin(2 * np.pi * 50 * time + phase)
    estimates = df.estimate("flicker", df.read_recording(volts, rate=4000), base=np.sqrt(0.5))
    for steady in ((time > 0.5) & (time < 2), time > 5):
        assert estimates.trusted[steady].all()
        assert estimates.values["depth"][steady].max() < 0.01
