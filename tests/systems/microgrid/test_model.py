import copy
import functools
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import difffilter as df

SYSTEM = df.systems.get("microgrid")
TUNED = {"qv": 6.1e-3, "qi": 3.9e-5, "qo": 1.5e-3}


@functools.cache
def simulate(scenario, runs=1, rate=50_000, noise=0.0):
    return df.systems.get("microgrid", rate=rate).simulate(scenario, runs, noise=noise)


@torch.no_grad()
def errors(flt, runs):
    return flt(runs.y, runs.u, backend="fused").mean - runs.truth


def rmse(flt, runs, skip=0.2):
    """Of the voltage, the inverter current and the load current, without the first `skip` of the samples."""
    error = errors(flt, runs)
    return error[:, round(skip * error.shape[1]) :].square().mean((0, 1)).view(3, 2).mean(1).sqrt().tolist()


def final_gain(kf):
    runs = simulate("steps")
    P = kf(runs.y, runs.u, keep=["covariance"]).covariance[0, -1].detach()
    return P[:, :2] / 100  # K = P H' inv(R), with the corrected P


def test_plant_starts_in_its_steady_state():
    expected = [252.2725, 248.6462, 0.9306, 3.2609, 2.1023, 2.0721]
    for sample in (0, 2499):
        assert simulate("steps").truth[0, sample].tolist() == pytest.approx(expected, abs=6e-5)


def test_own_plant_obeys_its_circuit_equations():
    r, L, C, w, u = 0.5, 1e-3, 4e-5, math.tau * 60, 300 + 20j
    system = df.systems.get(
        "microgrid",
        rate=10_000,
        nominal=60,
        resistance=r,
        inductance=L,
        capacitance=C,
        voltage=(300, 20),
        loads=(10, 50),
    )
    truth = system.simulate("steps").truth[0, 500:600].numpy().view(complex)  # the load has stepped to 20 ohm

    def circuit(_, x):
        v, i = x
        return [-1j * w * v + (i - v / 20) / C, -1j * w * i + (u - v - r * i) / L]

    time = np.arange(100) / 10_000
    solved = solve_ivp(circuit, (0, time[-1]), truth[0, :2], t_eval=time, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(truth[:, :2], solved, atol=1e-6)
    np.testing.assert_allclose(truth[:, 2], solved[:, 0] / 20, atol=1e-6)


def test_transition_and_final_gain():
    kf = SYSTEM.filter()
    row = [0.994433, 0.0062483, 1.3297309, 0.0083551, -1.3308579, -0.0041772]
    assert kf.F[0].tolist() == pytest.approx(row, abs=6e-8)
    column = [0.1071974, 0, -0.0005364, 0.0045812, -0.0050557, 0.0043680]
    assert final_gain(kf)[:, 0].tolist() == pytest.approx(column, abs=6e-8)


def test_luenberger_gain():
    entries = [0.0089596, -0.0009790 + 0.0037020j, -0.0009954 + 0.0036879j]
    expected = np.vstack([[[g.real, -g.imag], [g.imag, g.real]] for g in entries])
    np.testing.assert_allclose(SYSTEM.filter("luenberger").L().detach(), expected, atol=6e-8)


def test_unloaded_poles_and_the_steps_at_which_euler_turns_unstable():
    euler = df.systems.get("microgrid", discretization="euler").filter().F.numpy()
    A = (euler - np.eye(6)) * 50_000
    poles = np.linalg.eigvals(A[:4, :4])
    assert poles.real == pytest.approx([-41.67] * 4, abs=0.005)
    assert np.sort(poles.imag) == pytest.approx([-5584, -4956, 4956, 5584], abs=0.6)
    for load, microseconds in ((math.inf, 2.67), (120, 20.5), (40, 55.9)):
        poles = np.linalg.eigvals(A[:4, :4] + A[:4, 4:] @ np.eye(2, 4) / load)
        assert 1e6 * min(-2 * poles.real / abs(poles) ** 2) == pytest.approx(microseconds, rel=3e-3)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [("steps", [0.877229, 0.433235, 0.454195]), ("sine", [0.137972, 0.210049, 0.219187])],
)
def test_noise_free_errors(scenario, expected):
    assert rmse(SYSTEM.filter(), simulate(scenario)) == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize(
    ("name", "values", "table"),
    [
        ("kf", {}, [[2.71, 0.752, 0.741], [2.57, 0.646, 0.622], [2.98, 0.965, 0.975]]),
        ("kf", TUNED, [[2.20, 0.752, 0.744], [1.63, 0.594, 0.581], [3.06, 1.054, 1.056]]),
        ("luenberger", {}, [[2.60, 0.813, 0.794], [0.68, 0.597, 0.595], [4.58, 1.187, 1.148]]),
    ],
)
def test_errors_with_noise(name, values, table):
    for scenario, expected in zip(("steps", "sine", "fast-steps"), table, strict=True):
        runs = simulate(scenario, 128, noise=10.0)
        assert rmse(SYSTEM.filter(name, **values), runs) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("microseconds", "settling_ms", "percent_left", "exact", "euler"),
    [
        (10, 15.4, 2.3, 2.53, 2.58),
        (20, 17.8, 3.6, 2.71, 2.91),
        (50, 30.6, 13.6, 2.91, 4.13),
        (100, 50, 36.8, 3.13, 6.55),
    ],
)
def test_a_longer_time_step_settles_later(microseconds, settling_ms, percent_left, exact, euler):
    rate = 1_000_000 // microseconds
    runs, step = simulate("steps", rate=rate), rate // 20
    change = (runs.truth[0, 2 * step - 1, 4:] - runs.truth[0, 0, 4:]).norm()
    left = (
        errors(df.systems.get("microgrid", rate=rate).filter(), runs)[0, step : 2 * step, 4:].norm(dim=1)
        / change
    )
    assert ((left > 0.05).nonzero().max() + 1) / rate * 1e3 == pytest.approx(settling_ms, abs=0.06)
    assert 100 * left[rate // 50] == pytest.approx(percent_left, abs=0.06)
    for method, expected in (("exact", exact), ("euler", euler)):
        kf = df.systems.get("microgrid", rate=rate, discretization=method).filter()
        assert rmse(kf, simulate("steps", 16, rate, 10.0))[0] == pytest.approx(expected, rel=0.03)


def test_misreadings_of_the_paper_cost_accuracy():
    runs = simulate("steps", 128, noise=10.0)[:32]
    hertz_for_radians = df.systems.get("microgrid", nominal=50 / math.tau).filter()
    assert rmse(hertz_for_radians, runs)[2] == pytest.approx(13.3, rel=0.03)
    assert rmse(SYSTEM.filter(Q=5e-3 * 20e-6 * np.eye(6)), runs)[2] == pytest.approx(1.72, rel=0.03)
    assert rmse(SYSTEM.filter(), runs, skip=0)[2] == pytest.approx(1.56, rel=0.03)


def test_a_slow_load_is_followed_milliseconds_late():
    runs = simulate("sine")
    truth, estimate = runs.truth[0, :, 4:], (errors(SYSTEM.filter(), runs) + runs.truth)[0, 2000:, 4:]
    misfit = [(estimate - truth[2000 - lag : 10_000 - lag]).square().sum() for lag in range(400)]
    assert np.argmin(misfit) * 0.02 == pytest.approx(4.1, abs=0.06)


def test_final_kalman_gain_as_a_fixed_gain_scores_the_same():
    kf, runs = SYSTEM.filter(), simulate("steps", 128, noise=10.0)[:32]
    fixed = df.LuenbergerObserver(F=kf.F, B=kf.B, H=kf.H, x0=kf.x0, L=final_gain(kf))
    assert rmse(fixed, runs) == pytest.approx(rmse(kf, runs), rel=1e-3)


@pytest.mark.parametrize(
    ("offset", "gain", "inductance", "bias"),
    [(1, 1, 2.4e-3, 1.28), (0, 1.01, 2.4e-3, 4.5), (0, 1, 2.64e-3, 0.46)],
)
def test_small_sensor_and_model_errors_bias_the_load_current(offset, gain, inductance, bias):
    runs = df.systems.get("microgrid", loads=(80, 80), inductance=inductance).simulate("steps", noise=0)
    misread = df.Runs(y=gain * runs.y + torch.tensor([offset, 0]), u=runs.u, truth=runs.truth)
    assert errors(SYSTEM.filter(), misread)[0, -1, 4:].norm() == pytest.approx(bias, rel=0.015)


def test_random_loads_differ_and_stay_in_range():
    truth = SYSTEM.simulate(runs=16).truth
    load = truth[..., 0] / truth[..., 4]
    assert 40 - 1e-9 <= load.min() < 45 and 115 < load.max() <= 120 + 1e-9
    assert len(load[:, 0].unique()) > 12


@pytest.mark.parametrize("name", SYSTEM.filters)
def test_back_ends_agree_on_estimates_and_gradients(name):
    flt, runs = SYSTEM.filter(name), simulate("steps", 128, noise=10.0)[:3]
    results = []
    for backend in ("fused", "torch"):
        mean = flt(runs.y[:, :40], runs.u[:, :40], backend=backend).mean
        results.append((mean, torch.autograd.grad(mean[..., 4:].square().sum(), list(flt.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", SYSTEM.filters)
def test_filter_survives_saving_and_copying(name, tmp_path):
    system = df.systems.get("microgrid", rate=20_000, nominal=60, loads=(10, 30), discretization="euler")
    flt, runs = system.filter(name, **({"qo": 0.1} if name == "kf" else {"decay": 300})), simulate("steps")
    df.save(flt, tmp_path / "params.json")
    for twin in (df.load(tmp_path / "params.json"), copy.deepcopy(flt), pickle.loads(pickle.dumps(flt))):
        torch.testing.assert_close(errors(twin, runs), errors(flt, runs))


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 0},
        {"inductance": 0},
        {"capacitance": math.nan},
        {"resistance": -1},
        {"voltage": 250},
        {"loads": (120, 40)},
        {"discretization": "rk4"},
    ],
)
def test_impossible_plant_is_refused(options):
    with pytest.raises(df.InputError, match=next(iter(options))):
        df.systems.get("microgrid", **options)


def test_park_makes_a_balanced_set_constant():
    angle = torch.linspace(0, 20, 50, dtype=torch.float64)
    phases = 3 * (angle[:, None] + 0.4 - torch.arange(3).double() * math.tau / 3).cos() + 7
    expected = torch.tensor([3 * math.cos(0.4), 3 * math.sin(0.4)], dtype=torch.float64)
    torch.testing.assert_close(df.park(phases, angle), expected.expand(50, 2))
    with pytest.raises(df.InputError, match="angle has shape"):
        df.park(phases, angle[:7])
