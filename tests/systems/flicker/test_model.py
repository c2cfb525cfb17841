import copy
import functools
import math
import pickle

import numpy as np
import pytest
import torch

import difffilter as df
import tuning

SYSTEM = df.systems.get("flicker")
ENVELOPE = 4  # in the state of epll-ekf

# (envelope RMSE, IFL RMSE) without noise, with noise, and with noise and harmonics
TABLE = {
    "A1": [(0.0184, 0.0180), (0.0186, 0.0181), (0.0223, 0.0195)],
    "A2": [(0.0161, 0.0166), (0.0163, 0.0167), (0.0204, 0.0182)],
    "A3": [(0.0760, 0.0878), (0.0760, 0.0878), (0.0773, 0.0884)],
    "A4": [(0.0526, 0.0606), (0.0527, 0.0607), (0.0551, 0.0618)],
    "B1": [(0.0185, 0.0180), (0.0187, 0.0182), (0.0225, 0.0197)],
    "B2": [(0.0184, 0.0180), (0.0186, 0.0181), (0.0220, 0.0194)],
    "B3": [(0.0186, 0.0181), (0.0188, 0.0183), (0.0224, 0.0196)],
    "C1": [(0.0165, 0.0193), (0.0167, 0.0194), (0.0207, 0.0197)],
    "C2": [(0.0239, 0.0234), (0.0240, 0.0235), (0.0269, 0.0246)],
    "C3": [(0.0245, 0.0242), (0.0247, 0.0242), (0.0275, 0.0252)],
}
TUNED_WITHOUT_HARMONICS = {"mu1": 2600, "mu2": 15000, "mu3": 150, "qp": 1.4e-2, "qf": 1.6e-4, "qa": 2.6e-9}
TUNED_WITH_HARMONICS = {"mu1": 800, "mu2": 11000, "mu3": 430, "qp": 7.9e-6, "qf": 2.7e-4, "qa": 2.7e-10}


@functools.cache
def simulate(scenario, runs=1, name="epll-ekf", noise=0.0, **options):
    drawn = SYSTEM.for_filter(name).simulate(scenario, runs, noise=noise, **options)
    return df.Runs(y=drawn.y.clone(), truth=drawn.truth)  # lets go of the rest of the block


@torch.no_grad()
def estimate(flt, runs):
    return flt(runs.y, backend="fused").mean


def rms(error, start=2000):
    return error[:, start:].square().mean().sqrt().item()


def ifl_rmse(flt, runs, start=2000):
    return rms(estimate(flt, runs)[..., 0] - runs.truth[..., 0], start)


def mean_ifl_rmse(flt, harmonics):
    """Of each case's median run: one setting below loses the frequency in about one run in a thousand."""
    cases = [simulate(case, 8, noise=0.01, harmonics=harmonics) for case in TABLE]
    errors = torch.stack([(estimate(flt, runs)[..., 0] - runs.truth[..., 0])[:, 2000:] for runs in cases])
    return errors.square().mean(dim=2).sqrt().quantile(0.5, dim=1).mean().item()


@pytest.mark.parametrize("case", TABLE)
def test_errors_of_each_case(case):
    conditions = [simulate(case), *(simulate(case, 8, noise=0.01, harmonics=h) for h in (0, 0.05))]
    tolerances = [{"abs": 5.1e-5}, {"rel": 0.02}, {"rel": 0.02}]
    for runs, expected, tolerance in zip(conditions, TABLE[case], tolerances, strict=True):
        x, truth = estimate(SYSTEM.filter(), runs), runs.truth
        found = rms(x[..., ENVELOPE] - truth[..., 0] - truth[..., 3]), rms(x[..., 0] - truth[..., 0])
        assert found == pytest.approx(expected, **tolerance)


def test_ekf_alone_takes_the_envelope():
    ekf = SYSTEM.filter("ekf")
    assert ifl_rmse(ekf, simulate("A1", name="ekf")) == pytest.approx(0.00013, abs=5e-6)
    assert ifl_rmse(ekf, simulate("A1", 64, "ekf", 0.01)) == pytest.approx(0.0023, abs=7e-5)


def test_loop_alone_is_scored_on_the_envelope():
    runs = simulate("B1", name="epll")
    x = estimate(SYSTEM.filter("epll"), runs)
    assert rms(x[..., 0] - runs.truth[..., 0]) == pytest.approx(0.0185, abs=5e-5)
    assert x[0, 2000:, 1].mean() == pytest.approx(48, abs=0.05) and (runs.truth[..., 1] == 48).all()


def test_last_sample():
    x = estimate(SYSTEM.filter(), simulate("A1"))[0, -1]
    assert x[:4].tolist() == pytest.approx([-0.0221, 0.2012, 5.0337, 1.0003], abs=5e-5)
    assert x[ENVELOPE] == pytest.approx(0.974048, abs=5e-7)


@pytest.mark.parametrize("name", ["epll-ekf", "harmonic"])
def test_float32_barely_moves_the_ifl(name):
    runs = simulate("A1")
    single = estimate(SYSTEM.filter(name).float(), runs.to(torch.float32))
    assert single.dtype == torch.float32
    assert (single - estimate(SYSTEM.filter(name), runs))[..., 0].abs().max() < 1e-4


@pytest.mark.parametrize(("case", "expected"), [("A1", 0.0033), ("C3", 0.0059)])
def test_most_of_the_error_on_a_sine_is_the_loops_delay(case, expected):
    runs = simulate(case)
    x = estimate(SYSTEM.filter(), runs)
    lead = math.tau * x[..., 2] * 0.004
    advanced = x[..., 0] * lead.cos() + x[..., 1] * lead.sin()
    assert rms(advanced - runs.truth[..., 0]) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("case", "flicker", "values", "expected", "tolerance"),
    [
        ("A3", 5, {}, 6.0, 0.05),
        ("A4", 5, {}, 7.6, 0.05),
        ("A1", 1, {}, 0.15, 0.005),
        ("C1", 5, {}, 4.40, 0.005),
        ("C1", 5, TUNED_WITHOUT_HARMONICS, 4.96, 0.01),
    ],
)
def test_mean_flicker_frequency(case, flicker, values, expected, tolerance):
    x = estimate(SYSTEM.filter(**values), simulate(case, flicker=flicker))
    assert x[0, 2000:, 2].mean() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("flicker", "expected"), [(2, 0.036), (8.8, 0.032), (15, 0.053), (25, 0.090)])
def test_error_at_other_flicker_frequencies(flicker, expected):
    assert ifl_rmse(SYSTEM.filter(), simulate("A1", flicker=flicker)) == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize(
    ("values", "clean", "distorted", "drop"),
    [
        ({}, 0.0305, 0.0316, 0.021),
        (TUNED_WITHOUT_HARMONICS, 0.0165, 0.0628, 0.093),
        (TUNED_WITH_HARMONICS, 0.0239, 0.0279, 0.061),
    ],
)
def test_tuning_on_the_cases_alone_loses_the_level(values, clean, distorted, drop):
    flt = SYSTEM.filter(**values)
    assert mean_ifl_rmse(flt, 0) == pytest.approx(clean, rel=0.02)
    assert mean_ifl_rmse(flt, 0.05) == pytest.approx(distorted, rel=0.03)  # 0.0279 counts one lost run
    assert ifl_rmse(flt, simulate("level-drop"), 6000) == pytest.approx(drop, abs=5e-4)


def test_printed_transition_halves_the_frequency():
    ekf = SYSTEM.filter("ekf")
    rotate = ekf.f

    def jacobian_times_state(x, dt):
        g, F = df.jacobian(lambda x: rotate(x, dt), x)
        return g + (F @ x - g).detach()

    ekf.f = jacobian_times_state
    assert estimate(ekf, simulate("A1", name="ekf"))[0, -1, 2] == pytest.approx(2.499, abs=1e-3)


def test_printed_measurement_row_makes_the_ifl_lag():
    cascade = SYSTEM.filter()
    ekf = cascade.second

    def rotated_again(x):
        return (df.jacobian(lambda x: ekf.f(x, ekf.dt), x)[1][0].detach() @ x + x[3])[None]

    ekf.h = rotated_again
    assert ifl_rmse(ekf, simulate("A1", name="ekf")) == pytest.approx(0.0022, abs=5e-5)
    assert ifl_rmse(cascade, simulate("A1")) == pytest.approx(0.0202, abs=5e-5)


def lock_times(**gains):
    """In ms, on A1, from four amplitudes and 72 phases."""
    starts = [[[A, 50, math.tau * k / 72] for k in range(72)] for A in (0, 0.1, 1, 2)]
    runs = simulate("A1", name="epll")
    x = df.EPLL(rate=4000, nominal=50, x0=starts, **gains)(runs.y[0, :4000]).mean
    astray = ~((x[..., 0] - runs.truth[0, :4000, 0]).abs() < 0.05)
    return (astray * torch.arange(1, 4001)).amax(dim=-1) / 4


def test_loop_locks_from_every_start():
    times = lock_times()
    assert times.max() == pytest.approx(104, abs=1)
    assert times[0, 0] == pytest.approx(14, abs=1)


@pytest.mark.parametrize(("factor", "locks"), [(3, True), (4, False)])
def test_loop_loses_lock_at_high_gains(factor, locks):
    mu, runs = factor * math.tau * 50, simulate("A1", name="epll")
    loop = df.EPLL(rate=4000, nominal=50, mu1=mu, mu2=mu**2 / 8, mu3=mu)
    assert (rms(estimate(loop, runs)[..., 0] - runs.truth[..., 0]) < 0.05) == locks


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(("peak", "works"), [(0.1, True), (5, True), (325, False)])
def test_loop_needs_a_voltage_near_one_per_unit(peak, works):
    runs = simulate("A1", name="epll")
    amplitude = SYSTEM.filter("epll")(peak * runs.y).mean[..., 0]
    assert (rms(amplitude / peak - runs.truth[..., 0]) < 0.0215) == works


def test_learning_the_harmonics_halves_the_error():
    flt = SYSTEM.filter("harmonic")
    cases = [simulate(case, 8, noise=0.01, harmonics=0.05) for case in TABLE]
    loop_alone = [rms(estimate(flt.first, runs)[..., 0] - 1 - runs.truth[..., 0]) for runs in cases]
    assert np.mean(loop_alone) == pytest.approx(0.016, abs=5e-4)
    assert mean_ifl_rmse(flt, 0.05) < 0.018
    assert ifl_rmse(flt, simulate("level-drop"), 6000) < 0.01


def test_tuned_harmonic_is_accurate_and_still_follows_frequency_and_level():
    result = tuning.tune(SYSTEM, "harmonic", test_runs=128)
    flt, cases = result.filter, [simulate(case, 8, noise=0.01, harmonics=0.05) for case in TABLE]
    assert result.change.value < 0
    assert np.mean([ifl_rmse(flt, runs) for runs in cases]) <= 0.018
    assert ifl_rmse(flt, simulate("level-drop"), 6000) < 0.01
    for flicker in (2, 8.8):
        found = estimate(flt, simulate("A1", flicker=flicker))[0, 4000:, 2].mean()
        assert found == pytest.approx(flicker, abs=0.05)


def test_warm_up_lets_the_thesis_filter_start_at_any_phase():
    time, phase = np.arange(8000) / 4000, np.linspace(0, math.tau, 24)[:, None]
    y = ((1 + 0.1 * np.sin(math.tau * 8.8 * time)) * np.sin(math.tau * 50 * time + phase))[..., None]
    flt = SYSTEM.filter()
    assert (flt(y).mean[:, -1, 2] - 8.8).abs().max() > 5
    flt.warm_up = 800
    assert (flt(y).mean[:, -1, 2] - 8.8).abs().max() < 0.2


@pytest.mark.parametrize(("rate", "nominal"), [(400, 50), (4000, 50), (15_360, 60)])
def test_harmonic_finds_frequency_and_level_from_any_phase(rate, nominal):
    time, phase = np.arange(2 * rate) / rate, np.linspace(0, math.tau, 24)[:, None]
    y = (0.95 + 0.1 * np.sin(math.tau * 8.8 * time)) * np.sin(math.tau * nominal * time + phase)
    flt = df.systems.get("flicker", rate=rate, nominal=nominal).filter("harmonic")
    x = flt(y[..., None]).mean.detach()[:, -rate // 2 :].mean(dim=1)
    np.testing.assert_allclose(x[:, 2], 8.8, atol=0.1)
    np.testing.assert_allclose(x[:, 3], 0.95, atol=0.005)


def test_tuning_scenario_varies_what_the_cases_hold_fixed():
    truth = simulate("random", 64).truth
    frequency, level, depth = truth[:, 0, 2], truth[..., 3], truth[..., 0].amax(dim=1)
    assert frequency.min() < 3 and frequency.max() > 10
    assert depth.min() < 0.1 and depth.max() > 0.25
    assert level[:, 0].std() > 0.04 and (level[:, -1] - level[:, 0]).min() < -0.05
    torch.testing.assert_close(simulate("random", 64, depth=0.03).truth[:, 0, 0], truth[:, 0, 0] / 10)


@pytest.mark.parametrize("name", SYSTEM.filters)
def test_back_ends_agree_on_estimates_and_gradients(name):
    flt, y = SYSTEM.filter(name), simulate("A1", 2, name, 0.01).y[:, :30]
    if name == "harmonic":
        flt.warm_up = 5
    results = []
    for backend in ("fused", "torch"):
        mean = flt(y, backend=backend).mean
        results.append((mean, torch.autograd.grad(mean.square().sum(), list(flt.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", SYSTEM.filters)
def test_filter_survives_saving_and_copying(name, tmp_path):
    flt = df.systems.get("flicker", rate=4100).filter(
        name, **({"qf": 0.01} if name == "ekf" else {"mu1": 600})
    )
    runs = simulate("A1", name=name)
    df.save(flt, tmp_path / "params.json")
    for twin in (df.load(tmp_path / "params.json"), copy.deepcopy(flt), pickle.loads(pickle.dumps(flt))):
        torch.testing.assert_close(estimate(twin, runs), estimate(flt, runs))


def test_impossible_options_are_refused():
    with pytest.raises(df.InputError, match="nominal"):
        df.systems.get("flicker", rate=90)
    with pytest.raises(df.InputError, match="noise"):
        SYSTEM.simulate("A1", noise=-1)
