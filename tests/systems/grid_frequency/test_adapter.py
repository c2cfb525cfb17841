"""grid-frequency with the field values, on voltages whose frequency is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems.mains.voltages import mean_frequency, recorded, three_phase

import difffilter as df
from difffilter.estimation import filtering

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning", "error::RuntimeWarning")

HARMONICS = {5: 0.03, 7: 0.02}


def followed(time, truth, volts, **options):
    """The estimates, and the error of their frequency."""
    estimates = df.estimate(
        "grid-frequency", recorded(time, volts), list(range(1, volts.shape[1] + 1)), **options
    )
    return estimates, estimates.values["frequency"] - np.interp(estimates.time, time, truth)


def flags_between(estimates, start, stop):
    return set(estimates.flags[(estimates.time > start) & (estimates.time < stop)])


@pytest.mark.parametrize(
    ("rate", "nominal", "slope", "begins"),
    [(1200, 60, 1, 1), (1000, 50, -1, 1), (4800, 50, 1, 0), (800, 50, 1, 1), (7680, 60, -1, 0.5)],
)
def test_a_ramp_with_harmonics_and_unbalance_is_followed_on_every_row(rate, nominal, slope, begins):
    signal = three_phase(
        lambda t: nominal + slope * np.clip(t - begins, 0, 1.5),
        rate,
        harmonics=HARMONICS,
        unbalance=0.1,
        noise=0.007,
    )
    estimates, error = followed(*signal)
    assert np.abs(error).max() < 0.1
    on_ramp = (estimates.time > begins + 0.7) & (estimates.time < begins + 1.5)
    assert estimates.values["rocof"][on_ramp].mean() == pytest.approx(slope, abs=0.03)


@settings(max_examples=15)
@given(
    rate=st.sampled_from([400, 600, 960, 1000, 2400, 6400, 30707.2]),
    nominal=st.sampled_from([50, 60, 81]),
    deviation=st.floats(-2, 2),
    wiring=st.sampled_from(["abc", "acb", "lines", "open delta", "single"]),
    size=st.sampled_from([1e-3, 325, 2e5]),
    offset=st.sampled_from([0, 0.02, 3]),
)
def test_the_mean_is_within_5_mhz_whatever_the_rate_wiring_and_size(
    rate, nominal, deviation, wiring, size, offset
):
    harmonics = {order: 0.03 for order in (3, 5) if order * (nominal + 2) < 0.45 * rate}
    time, truth, v = three_phase(nominal + deviation, rate, seconds=1, harmonics=harmonics, noise=0.003)
    volts = {"abc": v, "acb": v[:, ::-1], "lines": v[:, :2] - v[:, 1:], "open delta": v[:, ::2] - v[:, 1:2]}
    estimates, _ = followed(time, truth, size * (volts.get(wiring, v[:, :1]) + offset))
    for window in ((0, 0.5), (0.5, 1)):
        assert mean_frequency(estimates, *window) == pytest.approx(truth[0], abs=0.005)
    assert flags_between(estimates, 0.05, 1) == {"ok"}


@pytest.mark.parametrize(
    ("frequency", "rate", "seconds"), [(60.3, 1e6, 0.1), (401, 2e4, 0.2), (16.68, 1000, 2)]
)
def test_other_grids_and_a_few_cycles(frequency, rate, seconds):
    estimates, error = followed(
        *three_phase(frequency, rate, seconds=seconds, harmonics=HARMONICS, noise=0.01)
    )
    assert estimates.trusted.mean() > 0.6
    assert np.abs(error[estimates.trusted]).max() < 1e-3 * frequency


def test_sequences_and_phase_are_those_of_the_phasors():
    time = np.arange(2000) / 2000
    angle = 2 * np.pi * 50.1 * time[:, None] + 0.5
    shifts = np.radians([0, -120, 120])
    volts = np.sqrt(2) * (230 * np.cos(angle + shifts) + 23 * np.cos(angle - shifts + 1) + 9 * np.cos(angle))
    last = {
        name: values[-50]
        for name, values in df.estimate("grid-frequency", recorded(time, volts), base=1e2).values.items()
    }
    assert last["positive_sequence_rms"] == pytest.approx(2.3, rel=1e-4)
    assert last["negative_sequence_rms"] == pytest.approx(0.23, rel=1e-3)
    assert last["phase"] == pytest.approx(np.degrees(0.5) + 36 * time[-100], abs=0.05)


@pytest.mark.parametrize(
    ("jump", "depths"), [(0.5, [1, 1, 1]), (np.pi, [1, 1, 1]), (0.2, [1, 1, 0.1]), (0, [0.2] * 3)]
)
def test_dips_and_phase_jumps_do_not_drag_the_frequency(jump, depths):
    time, truth, volts = three_phase(50.2, 3200, harmonics=HARMONICS, jump=lambda t: jump * (t > 1))
    volts[(time > 1) & (time < 1.6)] *= depths
    _, error = followed(time, truth, volts)
    assert np.abs(error).max() < 0.05


def test_a_dead_start_a_collapse_and_a_return_at_another_frequency():
    time, truth, volts = three_phase(lambda t: 49.7 + 1.5 * (t > 2), 1600, noise=0)
    volts[(time < 0.8) | ((time > 1.5) & (time < 2.2))] = 0
    estimates, error = followed(time, truth, volts + np.random.default_rng(0).normal(0, 0.002, volts.shape))
    assert flags_between(estimates, 0, 0.78) == flags_between(estimates, 1.52, 2.18) == {"no-voltage"}
    assert flags_between(estimates, 0.9, 1.4) == flags_between(estimates, 2.3, 3) == {"ok"}
    assert np.abs(error[estimates.trusted]).max() < 0.02
    assert estimates.values["positive_sequence_rms"][estimates.trusted].min() > 0.98
    assert_allclose(estimates.values["frequency"][estimates.flags == "no-voltage"], 49.7, atol=0.02)


@pytest.mark.parametrize("step", [-4, 12.5])
def test_a_transfer_to_another_frequency_is_flagged_and_then_locked_onto(step):
    estimates, error = followed(*three_phase(lambda t: 50 + step * (t > 2), 1200, harmonics=HARMONICS))
    assert np.abs(error[estimates.trusted]).max() < 0.05
    assert flags_between(estimates, 2.2, 3) == {"ok"}


def test_noise_in_place_of_the_voltage_is_not_trusted():
    time, truth, volts = three_phase(50, 1000)
    volts[1000:1600] = np.random.default_rng(1).normal(0, 0.3, (600, 3))
    estimates, error = followed(time, truth, volts)
    assert "ok" not in flags_between(estimates, 1.02, 1.58)
    assert flags_between(estimates, 2, 3) == {"ok"}
    assert np.abs(error[estimates.trusted]).max() < 0.1


@pytest.mark.parametrize("rate", [1000, 10_000])
def test_gaps_missing_samples_and_spikes_are_crossed(rate):
    time, truth, volts = three_phase(49.9, rate, harmonics=HARMONICS)
    volts[np.random.default_rng(0).random(volts.shape) < 0.005] = np.nan
    volts[round(2.5 * rate), 0] = 1e6
    kept = (time < 0.5) | ((time > 0.7) & (time < 1.2)) | (time > 2)
    estimates, error = followed(time[kept] + 1e5 * (time[kept] > 2), truth[kept], volts[kept])
    assert flags_between(estimates, 0.51, 0.69) == {"gap"}
    assert len(estimates.time) < 2300
    assert estimates.trusted.mean() > 0.8
    assert np.abs(error).max() < 0.02


def test_clipping_leaves_the_frequency_alone():
    time, truth, volts = three_phase(49.9, 5000)
    assert np.abs(followed(time, truth, volts.clip(-0.6, 0.6))[1]).max() < 0.02


def test_what_would_alias_onto_the_fundamental_is_removed_before_resampling():
    time, truth, volts = three_phase(50, 10_000, seconds=1)
    estimates, error = followed(time, truth, volts + 0.2 * three_phase(1052, 10_000, seconds=1)[2])
    assert "Resampled from 10000 Hz to 1000 Hz." in estimates.notes
    assert np.abs(error[estimates.trusted]).max() < 0.02


def test_the_standard_deviation_covers_the_error_and_follows_the_noise():
    sizes = []
    for noise in (0.001, 0.03):
        estimates, error = followed(
            *three_phase(lambda t: 50 + 0.02 * np.sin(t), 1000, seconds=10, noise=noise)
        )
        std = estimates.std["frequency"][estimates.trusted]
        assert 0.15 < np.sqrt(np.mean((error[estimates.trusted] / std) ** 2)) < 1.3
        sizes.append(np.median(std))
    assert sizes[1] > 2 * sizes[0]


def test_chunks_give_the_numbers_of_one_pass(monkeypatch):
    signal = three_phase(lambda t: 50 + 0.1 * np.sin(t), 1000)
    whole, _ = followed(*signal)
    monkeypatch.setattr(filtering, "FIRST_CHUNK", 300)
    monkeypatch.setattr(filtering, "LARGEST_CHUNK", 700)
    for name, column in followed(*signal)[0].columns().items():
        assert np.array_equal(column, whole.columns()[name]), name


@pytest.mark.parametrize("filter", ["imm", "ekf"])
def test_the_five_state_filters_have_field_values_too(filter):
    estimates, _ = followed(*three_phase(49.8, 3200, harmonics=HARMONICS, unbalance=0.1), filter=filter)
    assert mean_frequency(estimates, 1, 3) == pytest.approx(49.8, abs=0.005)
    assert "Resampled from 3200 Hz to 1000 Hz." in estimates.notes
