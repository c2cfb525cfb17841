"""Choosing channels, and values that were tuned at another rate."""

import dataclasses

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from systems.mains.voltages import mean_frequency, recorded, three_phase

import difffilter as df
from difffilter.estimation import prepare
from difffilter.estimation.preparation import new_adapter, prepare_with
from difffilter.estimation.tuned_values import tuned_values
from difffilter.modelling import sampling
from difffilter.recordings.recording import Channel

TIME, _, VOLTS = three_phase(50.1, 1000, seconds=1)
A, B, C = VOLTS.T


def labelled(**channels):
    """Names end in their unit, after two underscores."""
    labels = tuple(Channel(*name.split("__")) for name in channels)
    return df.Recording(TIME, np.column_stack(list(channels.values())), labels)


@pytest.mark.parametrize(
    ("channels", "chosen"),
    [
        ({"Ia__A": A, "Ua__V": A, "Ub__V": B, "Uc__V": C, "3U0__V": A}, ["Ua", "Ub", "Uc"]),
        ({"VR__kV": A, "VS__kV": 0 * B, "VT__kV": C, "Vaux__V": 1000 * A}, ["VR", "VS", "VT"]),
        (
            {"V1__V": 0 * A, "V2__V": 0 * A, "V3__V": 0 * A, "Va__V": A, "Vb__V": B, "Vc__V": C},
            ["Va", "Vb", "Vc"],
        ),
        ({"U12__V": A - B, "U23__V": B - C, "Vo__V": A}, ["U12", "U23"]),
        ({"Ia__A": B, "Ua__mV": A}, ["Ua"]),
        ({"current": B, "voltage": A, "speed": TIME}, ["voltage"]),
        ({"CH1__V": A, "CH2__V": B, "CH3__V": C, "CH4__V": 0.01 * A}, ["CH1", "CH2", "CH3"]),
    ],
)
def test_the_voltages_are_found(channels, chosen):
    assert prepare("grid-frequency", labelled(**channels)).recording.names == chosen


@pytest.mark.parametrize(
    ("system", "channels", "options", "message"),
    [
        (
            "grid-frequency",
            {f"{bus} V{p}__V": v for bus in "HL" for p, v in zip("abc", VOLTS.T, strict=True)},
            {},
            "1,2,3 or 4,5,6",
        ),
        ("grid-frequency", {"CH1__V": A, "CH2__V": 0.9 * A}, {}, "1 or 2"),
        ("grid-frequency", {"Ia__A": A, "Ib__A": B}, {}, "No channel is clearly.*0.999 s at 1000"),
        ("grid-frequency", {"v": TIME}, {}, "No alternating voltage"),
        ("grid-frequency", {"v": 0 * A}, {"nominal": 50}, "no alternating voltage"),
        ("grid-frequency", {"va": A, "vb": A, "vc": A}, {}, "in phase"),
        ("grid-frequency", {"va": A, "vb": B, "vc": C * np.nan}, {}, "vc has no samples"),
        ("grid-frequency", {"a": A, "b": B, "c": C, "d": A}, {"channels": "1,2,3,4"}, "not 4 channel"),
        ("grid-frequency", {"U__V": A, "I__A": B}, {"channels": "1,2"}, "voltages alone"),
        ("grid-frequency", {"v": A}, {"nominal": 150}, "near 50 Hz"),
        ("grid-frequency", {"v": A}, {"base": -1}, "above zero"),
        ("grid-frequency", {"v": A}, {"base": 1e-3}, "higher base"),
        ("grid-frequency", {"v": A}, {"filter": "../x"}, "Unknown filter"),
        ("flicker", {"va": A, "vb": B, "vc": C}, {}, "1 or 2 or 3"),
        ("microgrid", {"ud": A, "uq": A, "x": A, "y": A}, {}, "vd, vq, ud, uq"),
        ("ship-dc", dict.fromkeys(("Ef1", "Ef2", "I1", "I2", "E", "P"), 5000 + A), {}, "per unit"),
    ],
)
def test_what_is_ambiguous_or_unfit_is_refused_with_the_cause(system, channels, options, message):
    with pytest.raises(df.InputError, match=message):
        df.estimate(system, labelled(**channels), **options)


def test_kilovolts_and_volts_are_reported_in_volts():
    estimates = df.estimate("grid-frequency", labelled(Ua__kV=A, Ub__V=1000 * B, Uc__kV=C))
    assert estimates.columns()["positive_sequence_rms_v"][-1] == pytest.approx(1000 / np.sqrt(2), rel=1e-3)


def test_the_waveform_overrules_the_header():
    prepared = prepare("grid-frequency", dataclasses.replace(labelled(v=A), nominal_frequency=60))
    assert prepared.system.options == {"rate": 1000, "nominal": 50}
    assert any("header says 60" in note for note in prepared.notes)


def test_uneven_samples_land_on_the_waveform():
    time = np.cumsum(np.random.default_rng(0).uniform(0.9, 1.1, 4000)) / 4000
    time -= time[0]
    sampled = sampling.on_even_steps(recorded(time, np.cos(314 * time)[:, None]), 1000, 0.01, 0.5)
    assert_allclose(sampled.values[15:-15, 0], np.cos(314 * sampled.time[15:-15]), atol=1e-4)


def test_too_many_steps_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_STEPS", 500)
    with pytest.raises(df.InputError, match="limit is 500"):
        prepare("grid-frequency", labelled(v=A))


@pytest.fixture
def saved(tmp_path):
    def save(system, filter=None, values=None, **options):
        df.save(df.systems.get(system, **options).filter(filter, **values or {}), tmp_path / "params.json")
        return tmp_path / "params.json"

    return save


def converted(tuned, recording):
    adapter = new_adapter(df.systems.get(tuned.system.name), tuned.name, tuned.system, None, None)
    prepare_with(adapter, recording, None, None, None, tuning=False)
    return adapter.convert(tuned.filter)


def test_switching_probabilities_keep_their_meaning_in_time(saved):
    tuned = tuned_values(df.systems.get("grid-frequency"), None, saved("grid-frequency", "tracker"))
    slower = converted(tuned, recorded(TIME[::2], VOLTS[::2]))
    one_step, two_steps = (df.tunables(flt)["transition"]() for flt in (tuned.filter, slower))
    torch.testing.assert_close(two_steps, one_step @ one_step, rtol=0.01, atol=1e-4)


def test_the_five_state_filter_keeps_its_samples_a_cycle(saved):
    params = saved("grid-frequency", "ekf", {"q2": 1e-10, "phi": 1e3}, rate=2400)
    estimates = df.estimate("grid-frequency", recorded(TIME, VOLTS), params=params)
    assert "Resampled from 1000 Hz to 2000 Hz." in estimates.notes
    assert_allclose(estimates.time, TIME)
    assert mean_frequency(estimates, 0.5, 1) == pytest.approx(50.1, abs=0.005)


def test_a_random_walk_gains_as_much_variance_in_a_second_at_any_rate(saved):
    tuned = tuned_values(df.systems.get("microgrid"), None, saved("microgrid", values={"qo": 1e-3}))
    slower = converted(tuned, df.read_recording(np.ones((100, 4)), rate=10_000))
    assert df.tunables(slower)["Q"]()[5, 5].item() == pytest.approx(5e-3)


def test_values_for_a_faster_rate_another_system_or_another_filter_are_refused(saved):
    slow = df.read_recording(np.ones((100, 6)), rate=50)
    with pytest.raises(df.InputError, match=r"200 samples a second.*--plant rate=50"):
        df.estimate("ship-dc", slow, params=saved("ship-dc"))
    with pytest.raises(df.InputError, match="values for ship-dc, not grid-frequency"):
        df.estimate("grid-frequency", labelled(v=A), params=saved("ship-dc"))
    with pytest.raises(df.InputError, match="filter imm, not ekf"):
        df.estimate("grid-frequency", labelled(v=A), filter="ekf", params=saved("grid-frequency"))


@pytest.mark.parametrize(
    ("hertz", "rate", "nominal"),
    [(16.7, 1000, 16.7), (16.6, 200, 16.7), (401, 8000, 400), (5, 500, 5), (2, 200, 2)],
)
def test_the_nominal_frequency_of_other_supplies_is_found(hertz, rate, nominal):
    time, _, volts = three_phase(hertz, rate, seconds=5)
    found = prepare("grid-frequency", recorded(time, volts)).system.options["nominal"]
    assert found == pytest.approx(nominal, abs=0.03)


def test_a_current_a_rate_that_is_not_used_and_too_high_a_base_are_noted():
    system = df.systems.get("grid-frequency", rate=5000)
    notes = " ".join(df.estimate(system, labelled(Ia__A=A), base=1000).notes)
    for doubt in ("current is treated as a voltage here: Ia", "not at the plant's rate", "Check --base"):
        assert doubt in notes
