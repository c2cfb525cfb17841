"""Islands, run-downs and short records through `event-tracker`, on voltages written apart from `field`."""

import pickle

import numpy as np
import pytest
import torch
from systems.mains.voltages import recorded, three_phase

import difffilter as df
from difffilter.systems.grid_frequency.adapter import FIELD_VALUES

pytestmark = pytest.mark.filterwarnings("error::difffilter.DifffilterWarning", "error::RuntimeWarning")

HARMONICS = {5: 0.03, 7: 0.02}
SYSTEM = df.systems.get("grid-frequency")


def followed(time, truth, volts, **options):
    estimates = df.estimate(SYSTEM, recorded(time, volts), range(1, volts.shape[1] + 1), **options)
    return estimates, np.abs(estimates.values["frequency"] - np.interp(estimates.time, time, truth))


def share_right(estimates, error):
    return np.mean((error < np.maximum(3 * estimates.std["frequency"], 0.01))[estimates.trusted])


@pytest.mark.parametrize("phases", [3, 1])
@pytest.mark.parametrize(("rate", "nominal", "step"), [(1200, 60, 5), (4000, 50, -5), (1920, 60, -1)])
def test_a_step_is_followed_in_five_cycles_and_the_cycles_before_it_are_trusted(rate, nominal, step, phases):
    at = 6 / nominal
    time, truth, volts = three_phase(
        lambda t: nominal + step * (t > at), rate, seconds=0.5, harmonics=HARMONICS, noise=0.002
    )
    estimates, error = followed(time, truth, volts[:, :phases])
    cycles = (estimates.time - at) * nominal
    assert error[cycles > 5].max() < 0.1
    assert estimates.trusted[(cycles > -3.9) & (cycles < -1.2)].all()
    assert estimates.trusted[cycles > 8].mean() > 0.9
    assert share_right(estimates, error) >= 0.99


@pytest.mark.parametrize("slope", [10, -10])
def test_ten_hertz_a_second_is_followed(slope):
    signal = three_phase(lambda t: 50 + slope * np.clip(t - 0.5, 0, 0.6), 1000, harmonics=HARMONICS)
    estimates, error = followed(*signal)
    assert error.max() < 0.3
    assert estimates.trusted.mean() > 0.9


def test_the_nominal_frequency_is_that_before_the_event():
    time, truth, volts = three_phase(lambda t: 60 + 17 * (t > 0.075), 2400, seconds=0.3)
    estimates, error = followed(time, truth, volts)
    assert "Nominal frequency: 60 Hz, from the waveform." in estimates.notes
    assert estimates.trusted[estimates.time < 0.06].any()
    assert error[estimates.time > 0.16].max() < 0.1


@pytest.mark.parametrize(("direction", "seconds", "nominal"), [(1, 8, None), (1, 8, 50), (-1, 3, None)])
def test_a_machine_runs_down_or_up_at_constant_volts_per_hertz(direction, seconds, nominal):
    time, truth, volts = three_phase(lambda t: 50 * np.exp(-t[::direction] / 6), 1000, seconds=seconds)
    estimates, error = followed(time, truth, volts * truth[:, None] / 50, nominal=nominal)
    assert any(note.startswith("Nominal frequency: 50 Hz") for note in estimates.notes)
    assert estimates.trusted.mean() > 0.9
    assert error[estimates.trusted].max() < 0.1


def test_a_run_up_from_a_quarter_of_the_frequency_is_flagged_while_the_filter_hunts():
    time, truth, volts = three_phase(lambda t: np.minimum(12 + 8 * t, 50), 1000, seconds=6)
    estimates, error = followed(time, truth, volts * truth[:, None] / 50)
    assert estimates.trusted[estimates.time > 2].mean() > 0.95
    assert error[estimates.trusted].max() < 0.3


def test_the_field_scenario_has_events_unless_it_is_told_otherwise():
    def furthest(system, **options):
        truth = system.simulate("field", 64, **options).truth[..., 4] * SYSTEM.rate / (2 * np.pi)
        return (truth - 60).nan_to_num().abs().amax(dim=1), truth.isnan().any(dim=1)

    deviation, short = furthest(SYSTEM, events=1)
    assert deviation.max() > 10 and 0 < short.sum() < 32
    for deviation, short in (furthest(SYSTEM, events=0), furthest(SYSTEM.for_filter("tracker"))):
        assert deviation.max() < 7.5 and not short.any()
    with pytest.raises(df.InputError, match="from 0 to 1"):
        SYSTEM.simulate("field", events=2)
    with pytest.raises(df.InputError, match="0 or more"):
        SYSTEM.simulate("field", noise=-1)


def test_the_field_scenario_has_its_harmonics_and_no_others():
    runs = SYSTEM.simulate("field", 64, noise=0, events=0, draw_on_device=True)
    sizes = []
    for y, truth in zip(runs.y[:, :400].numpy(), runs.truth[:, :400].numpy(), strict=True):  # before faults
        waves = np.exp(1j * np.outer(truth[:, 4].cumsum() - truth[:, 4], np.arange(10)))
        weights = np.linalg.lstsq(np.hstack([waves.real, waves.imag]), y[:, 0] - truth[:, 0])[0]
        sizes.append(np.hypot(weights[:10], weights[10:]))
    usual = np.median(sizes, axis=0)
    assert usual[[5, 7]].min() > 2e-3 and usual[[1, 6, 8]].max() < 1e-4


def test_healthy_signals_leave_the_status_clean_and_the_back_ends_agree():
    flt = pickle.loads(pickle.dumps(df.load(FIELD_VALUES / "event-tracker.json")))
    y = SYSTEM.simulate("field", 64, stream="test of the status").y
    with torch.no_grad():
        fused, plain = flt(y), flt(y[:4, :6], backend="eager")
    assert not fused.status.any()
    torch.testing.assert_close(fused.mean[:4, :6], plain.mean, rtol=0, atol=1e-8)


@pytest.mark.parametrize("filter", ["epll-ekf", "epll"])
def test_the_carrier_of_flicker_keeps_its_frequency_when_the_voltage_steps(filter):
    time, truth, volts = three_phase(lambda t: 49.8 + 0.1 * t, 4000, seconds=4)
    size = (1 + 0.4 * ((time > 1.403) & (time < 2.7))) * (1 + 0.05 * np.sin(2 * np.pi * 8.8 * time))
    estimates = df.estimate("flicker", df.read_recording(size * volts[:, 0], rate=4000), filter=filter)
    error = np.abs(estimates.values["frequency"] - truth)
    assert estimates.trusted.mean() > 0.5
    assert error[estimates.trusted].max() < 0.03
    assert share_right(estimates, error) >= 0.99
