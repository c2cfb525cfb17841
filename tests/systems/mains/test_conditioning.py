"""Waveforms of 50 Hz and 100 V peak, as recorders and simulators spoil them."""

import dataclasses
import math

import numpy as np
import pytest

import difffilter as df
from difffilter.estimation import prepare
from difffilter.recordings.recording import Channel

RMS = 100 / math.sqrt(2)
PHASES = np.array([0, -1, 1]) * math.tau / 3


def waves(time, frequency=50.0):
    return 100 * np.cos(math.tau * frequency * np.reshape(time, (len(time), -1)) + PHASES)


def recording(time, values, **traits):
    channels = [
        Channel(f"V{name}", "V", **{k: v[i] for k, v in traits.items()}) for i, name in enumerate("abc")
    ]
    return df.Recording(time, values, tuple(channels))


def assert_balanced(estimates, rms=RMS, frequency=50.0, tolerance=2e-3):
    ok = estimates.trusted
    assert ok.mean() > 0.6 and "gap" not in estimates.flags[2:-2]
    assert np.median(estimates.values["frequency"][ok]) == pytest.approx(frequency, abs=0.01)
    assert np.median(estimates.values["positive_sequence_rms"][ok]) == pytest.approx(rms, rel=tolerance)
    assert np.median(estimates.values["negative_sequence_rms"][ok]) < 2 * tolerance * rms


def run(source, **options):
    return df.estimate("grid-frequency", source, **options)


TIME = np.arange(500) / 1000


def test_channels_of_both_sides_are_converted_to_the_primary():
    sides = {"side": ["primary", "secondary", "secondary"], "ratio": [1100] * 3}
    mixed = recording(TIME, waves(TIME) * [1100, 1, 1], **sides)
    estimates = run(mixed)
    assert_balanced(estimates, 1100 * RMS)
    assert any("primary side" in note for note in estimates.notes)
    with pytest.raises(df.InputError, match="no ratio"):
        run(recording(TIME, mixed.values, side=sides["side"]))
    placeholder = run(recording(TIME, waves(TIME), side=sides["side"], ratio=[1] * 3))
    assert any("ratio of 1" in note for note in placeholder.notes)


def test_skew_is_corrected():
    skews = np.array([100e-6, 300e-6, 500e-6])
    assert_balanced(run(recording(TIME, waves(TIME[:, None] + skews), skew=skews)), tolerance=2e-4)


@pytest.mark.parametrize("frequency", [50.0, 49.6])
def test_clipped_peaks_are_restored(frequency):
    clipped = recording(TIME, waves(TIME, frequency).clip(-70, 70), clipped_at=[(-70, 70)] * 3)
    assert_balanced(run(clipped), frequency=frequency)


def test_peaks_over_range_at_the_same_place_in_every_cycle():
    values = waves(TIME)
    values[np.abs(values) > 97] = np.nan
    estimates = run(recording(TIME, values), channels=1)
    assert np.median(estimates.values["voltage_rms"][estimates.trusted]) == pytest.approx(RMS, rel=1e-3)


@pytest.mark.parametrize("rate", [100, 200, 400])
def test_a_segment_of_peak_values_is_not_taken_for_a_waveform(rate):
    time = np.r_[TIME, TIME[-1] + np.arange(1, 300) / rate]
    estimates = run(recording(time, np.r_[waves(TIME), np.full((299, 3), 100.0)]))
    assert estimates.trusted[estimates.time < 0.5].mean() > 0.6
    assert not estimates.trusted[estimates.time > 0.5].any() and "no-voltage" not in estimates.flags
    assert any("not a waveform" in note for note in estimates.notes)


def test_a_change_of_rate_is_no_gap():
    time = np.r_[TIME[:300], TIME[299] + np.arange(1, 100) / 500]
    assert_balanced(run(recording(time, waves(time))))


def test_a_log_of_phasors_is_refused():
    time = np.arange(3000) / 50
    log = recording(time, waves(time, 1.3))
    with pytest.raises(df.InputError, match="phasors or RMS"):
        run(log)
    assert_balanced(run(log, nominal=1.3), frequency=1.3)


def test_a_solvers_variable_steps():
    rng = np.random.default_rng(0)
    time = np.r_[0, np.repeat(rng.choice([1e-5, 5e-5, 2e-4, 4e-4], 400), rng.integers(1, 15, 400)).cumsum()]
    assert_balanced(run(recording(time, waves(time))))


@pytest.mark.parametrize("depth", [0.4, 0.85])
@pytest.mark.parametrize("rows", ["even", "at edges"])
def test_pwm_voltages(depth, rows):
    time = np.arange(150_000) / 500_000
    carrier = 4 * np.abs(time * 1530 % 1 - 0.5) - 1
    legs = np.where(depth * waves(time) / 100 > carrier[:, None], 300.0, -300.0)
    switched = recording(time, legs)
    if rows == "at edges":
        edges = np.flatnonzero(np.diff(legs, axis=0).any(axis=1))
        kept = np.unique(np.r_[0, edges, edges + 1])
        switched = dataclasses.replace(switched, time=time[kept], values=legs[kept])
    assert_balanced(run(switched), 3 * depth * RMS, tolerance=5e-3)


@pytest.mark.parametrize(("rate", "swing", "nominal"), [(1000, 8.8, None), (120, 20, None), (1000, 8.8, 50)])
def test_a_fast_log_of_rms_values_is_no_waveform(rate, swing, nominal):
    time = np.arange(2 * rate) / rate
    log = df.read_recording({"time_s": time, "Vrms_V": 230 + 12 * np.sin(2 * np.pi * swing * time)})
    with pytest.raises(df.InputError, match="phasors or RMS values"):
        df.estimate("grid-frequency", log, nominal=nominal)


def removed_offsets(system, seconds, frequency, offset=0.0, hole=slice(0)):
    time = np.arange(round(4000 * seconds)) / 4000
    values = waves(time, frequency) + offset
    values[hole] = np.nan
    prepared = prepare(system, recording(time, values), 1 if system == "flicker" else None, nominal=50)
    listed = [note.split(": ")[1] for note in prepared.notes if note.startswith("Constant offsets")]
    return [float(number) for numbers in listed for number in numbers.rstrip(".").split(", ")]


@pytest.mark.parametrize("seconds", [0.06, 0.1, 0.5])
@pytest.mark.parametrize("frequency", [47.0, 49.5, 50.0, 50.5, 53.0])
@pytest.mark.parametrize(("system", "offset", "count"), [("grid-frequency", 5, 3), ("flicker", 0.6, 1)])
def test_a_sine_off_nominal_has_no_offset_but_its_own(system, offset, count, frequency, seconds):
    assert removed_offsets(system, seconds, frequency) == []
    assert removed_offsets(system, seconds, frequency, offset) == pytest.approx([offset] * count, abs=0.1)


def test_an_offset_is_found_around_missing_samples():
    assert removed_offsets("flicker", 0.3, 50.5, hole=slice(400, 650)) == []
    assert removed_offsets("flicker", 0.3, 50.5, 2048, slice(400, 650)) == pytest.approx([2048], abs=0.1)
