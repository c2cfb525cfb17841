import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import difffilter as df
import tuning
from difffilter.filters.algebraic import Constraint
from difffilter.systems.ship_dc.plant import Constants, Plant

SHIP = df.systems.get("ship-dc")
H = 0.005
STATES = [8, 2, 6]  # E, I1, I2


def reference_rates(x, P, repetitions=20):
    """The plant written again, with its angles, and with plain repetition for the algebraic loop."""
    (Ed, Eq, current, xi), E = x[:8].reshape(2, 4).T, x[8]
    s = np.array([1, 4])
    j, id_, iq = s * current, 0, 0
    for _ in range(repetitions):
        a, b = Ed + 0.156 * iq, Eq - 0.036 * id_
        V, delta = np.hypot(a, b), np.arctan2(a, b)
        m = np.clip(2 * 0.072 * j / (np.sqrt(3) * V), 1e-9, 1)
        mu = np.arccos(1 - m)
        ip, ir = np.sqrt(3) / np.pi * j * (2 - m), 3 * V / (2 * np.pi * 0.072) * (mu - np.sin(2 * mu) / 2)
        id_, iq = ip * np.sin(delta) + ir * np.cos(delta), ip * np.cos(delta) - ir * np.sin(delta)
    error, n = 1.02 * 6000 / 5656.9 - E - 0.0425 * j, 2 - 3 * mu / (2 * np.pi)
    drive = 3 * np.sqrt(3) / np.pi * V - (3 * 0.072 / np.pi + n * 0.051 + 0.03) * j - E
    machines = [
        (1.692 * iq - Ed) / 0.85,
        (5 * error + 4 * xi - 2.292 * id_ - Eq) / 0.491,
        100 * np.pi * drive / (s * (0.3 + n * 0.072)),
        error,
    ]
    return np.append(np.transpose(machines), (3 * current.sum() - 4.5 * P / E - E) / 0.034)


def linearized(plant, x, P):
    """f and its derivative by [x, P], after four Newton steps from no stator current."""
    constraint = Constraint(plant.g, x.new_tensor([P]), x.new_zeros(2 * plant.generators), iterations=4)
    f, total = constraint.linearize(plant.f, x)
    assert constraint.failures == 0
    return f.numpy(), total.numpy()


def eigenvalues(P, **constants):
    plant = Plant(Constants(**constants))
    return np.linalg.eigvals(linearized(plant, plant.steady_state(P)[0], P)[1][:, :-1])


def noise_free(shape="rectangular", system=SHIP, **options):
    return system.simulate(shape, 2, noise=0, load_noise=0, **options)


def closest(name):
    """The reading of the paper's settings that comes nearest to its tables."""
    flt = SHIP.filter(name)
    ekf = getattr(flt, "filter", flt)
    ekf.Q = H**2 * 1e-6 * np.diag([1, 1, 1, 1, 1, 1, 1 / 16, 1, 101])
    ekf.R, ekf.relative_noise, ekf.input_noise = np.zeros((5, 5)), 1e-4 * np.eye(5), None
    if flt is not ekf:
        flt.Q = 1e-3 * np.diag([0, 0, 1, 1, 0, 0, 1 / 16, 1, 1])
    return flt


def score(flt, runs):
    result = flt(runs.y, runs.u, backend="fused")
    assert not result.status.any()
    return ((result.mean - runs.truth).abs() / runs.error_scale)[:, 1:, STATES].mean()


@pytest.mark.parametrize(
    ("P", "states", "derived"),
    [
        (
            0.125,
            [0.440008, 0.512874, 0.424686, 0.106172, 0.350444, 1.063815],
            [0.692725, 0.766681, 0.387828, 0.260052, 0.320650, 1.401776],
        ),
        (
            0.5,
            [0.535832, 0.468188, 0.852652, 0.213163, 0.621149, 1.045627],
            [0.730100, 0.929935, 0.879760, 0.316685, 0.444313, 2.484598],
        ),
    ],
)
def test_steady_state(P, states, derived):
    """`states` are Ed, Eq, I1, I2, xi and E; `derived` are V, delta, id, iq, mu and Ef."""
    plant = Plant(Constants())
    x, y = plant.steady_state(P)
    a, b = (part[0] for part in plant._voltages(x[0], x[1], y[0], y[1]))
    mu = plant._bridge(a.hypot(b), x[2]).overlap[0]
    assert_allclose(x[[0, 1, 2, 6, 3, 8]], states, atol=6e-7)
    assert_allclose(torch.stack([a.hypot(b), a.atan2(b), *y[:2], mu, plant.h(x)[0]]), derived, atol=6e-7)
    assert_allclose(reference_rates(x.numpy(), P), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("P", "upper_half", "radius"),
    [
        (0.125, [-54.53 + 284.98j, -53.32 + 33.10j, -12.04, -3.25, -2.91, -0.72, -0.06], 1.600),
        (0.5, [-88.83, -49.04 + 278.63j, -48.65, -6.18 + 2.64j, -4.93, -0.92, -0.06], 1.584),
    ],
)
def test_eigenvalues_make_euler_unstable_at_the_sampling_step(P, upper_half, radius):
    found = eigenvalues(P)
    assert_allclose(np.sort(found[found.imag >= 0]), upper_half, atol=0.0071)
    assert abs(1 + H * found).max() == pytest.approx(radius, abs=5e-4)


def test_euler_needs_a_step_below_1_22_ms():
    found = np.append(eigenvalues(0.125), eigenvalues(0.5))
    assert abs(1 + 1.22e-3 * found).max() < 1 < abs(1 + 1.23e-3 * found).max()


def test_the_plant_is_unstable_if_the_link_equation_is_read_in_seconds():
    fastest = np.sort(eigenvalues(0.5, frequency=1 / math.tau))[-1]
    assert fastest == pytest.approx(18.6 + 12.0j, abs=0.071)


def test_the_bus_collapses_if_the_droops_are_read_as_per_unit():
    with pytest.raises(df.InputError, match=r"bus voltage collapses at 5\.36"):
        df.systems.get("ship-dc", droops=[0.085, 0.340]).simulate("rectangular", pulse=0.45)


@pytest.mark.parametrize("seed", range(3))
def test_rates_and_jacobian_match_the_reference_away_from_equilibrium(seed):
    plant = Plant(Constants())
    x = plant.steady_state(0.3)[0].numpy() * np.random.default_rng(seed).uniform(0.8, 1.2, 9)
    f, total = linearized(plant, torch.tensor(x), 0.4)
    assert_allclose(f, reference_rates(x, 0.4), atol=1e-11)
    differences = [
        (reference_rates(x + d[:9], 0.4 + d[9]) - reference_rates(x - d[:9], 0.4 - d[9])) / 2e-5
        for d in 1e-5 * np.eye(10)
    ]
    assert_allclose(total, np.transpose(differences), atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "figures"),
    [
        ("rectangular", [[1.043141, 0.853378], [1.211905, 0.559069], [1.174687, 0.254430]]),
        ("triangular", [[1.016357, 0.861353], [1.189891, 0.559647], [1.152248, 0.247096]]),
    ],
)
def test_truth_after_the_drop(shape, figures):
    runs = noise_free(shape)
    assert runs.y.shape == (2, 4001, 5)
    assert_allclose(runs.truth[0, 2000:2003, [8, 2]], figures, atol=1e-6)
    assert runs.u[0, 2000] == 0.125 < runs.u[0, 1999]
    assert runs.transient[0, 1990:2030, 0].nonzero()[[0, -1], 0].tolist() == [10, 30]


def test_lowest_bus_voltage():
    lowest, sample = noise_free().truth[0, :, 8].min(dim=0)
    assert (lowest.item(), sample.item() * H) == pytest.approx((0.820848, 5.27), abs=1e-6)


def test_truth_agrees_with_a_stiff_solver():
    truth = noise_free().truth[0, 2000:2061].numpy()
    times, tight = H * np.arange(61), {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
    exact = solve_ivp(
        lambda t, x: reference_rates(x, 0.125, 12), (0, 0.3), truth[0], t_eval=times, **tight
    ).y.T
    assert abs(truth - exact).max() < 3e-7
    for substeps, error in {10: 3e-6, 5: 5e-5, 1: 0.03}.items():
        step = df.Integrator(lambda x: torch.tensor(reference_rates(x.numpy(), 0.125, 12)), substeps=substeps)
        coarse = list(itertools.accumulate([H] * 60, step, initial=torch.tensor(truth[0])))
        assert abs(torch.stack(coarse).numpy() - exact).max() == pytest.approx(error, rel=0.17)


def test_one_euler_step_misses_the_drop():
    truth = noise_free().truth[0]
    flt = SHIP.filter("ekf")
    flt.x0 = truth[2000]
    predicted = flt.forecast(2, np.full((2, 1), 0.125), backend="torch").mean[1].detach()
    assert_allclose((predicted - truth[2001]).abs()[STATES], [0.069, 0.294, 0.074], atol=5e-4)


@pytest.mark.parametrize(
    ("build", "name", "figures"),
    [
        (SHIP.filter, "ekf", [1.211982, 0.668703, 0.185533]),
        (SHIP.filter, "ekf-fpn", [1.216223, 0.582527, 0.145968]),
        (closest, "ekf", [1.248106, 0.609766, 0.152414]),
        (closest, "ekf-fpn", [1.218631, 0.566702, 0.141676]),
    ],
)
def test_estimate_one_sample_after_the_drop(build, name, figures):
    runs = noise_free()
    mean = build(name)(runs.y, runs.u, backend="fused").mean.detach()
    assert_allclose(mean[0, 2001, STATES], figures, atol=1e-6)


def test_error_indexes_match_an_independent_monte_carlo():
    runs = SHIP.simulate("rectangular", 128)
    with torch.no_grad():
        means = [SHIP.filter(name)(runs.y, runs.u).mean for name in ("ekf", "ekf-fpn")]
    found = 1e4 * df.ship_error_indexes(runs, *means).mean(dim=0).numpy()
    expected = np.array([[83, 25, 25, 181, 74], [52, 55, 50, 1311, 230], [13, 21, 19, 617, 61]])
    assert_allclose(found[:, :3], expected[:, :3], atol=0.8)
    assert_allclose(found[:, 3:], expected[:, 3:], rtol=0.2)
    with pytest.raises(df.InputError, match="with_fpn must be"):
        df.ship_error_indexes(runs, means[0], means[1][:1])


def test_the_trigger_fires_at_each_edge_and_nowhere_else():
    runs = SHIP.simulate(runs=16)
    inflated = SHIP.filter()(runs.y, runs.u, keep=["inflated"]).inflated
    edges = runs.transient[..., 0].diff(prepend=torch.zeros(16, 1)) > 0
    assert torch.equal(inflated, runs.transient[..., 0] * ~edges)
    assert inflated.sum(dim=1).tolist() == [60, 20] * 8


@pytest.mark.parametrize(("name", "expected"), [("ekf-fpn", 0.91), ("ekf", 0.98), ("ekf-rk4", 0.72)])
def test_baseline_score(name, expected):
    with torch.no_grad():
        assert score(SHIP.filter(name), SHIP.simulate("rectangular", 32)) == pytest.approx(expected, abs=0.01)


def test_the_tuning_scenario_has_both_shapes_with_and_without_a_first_sample():
    runs = SHIP.simulate(runs=4)
    shapes = [noise_free(shape).truth[0] for shape in ("rectangular", "triangular")]
    assert torch.equal(runs.truth, torch.stack(shapes * 2))
    assert runs.y.isnan().sum(dim=(1, 2)).tolist() == [5, 5, 0, 0]


def test_gradient_of_the_score_matches_finite_differences():
    runs, flt = SHIP.simulate(runs=4), SHIP.filter()
    score(flt, runs).backward()
    for name in ("Q", "R", "input_noise", "FPN"):
        raw, ends = df.tunables(flt)[name].raw, []
        direction = torch.linspace(1, -0.5, len(raw)).double()
        with torch.no_grad():
            for move in (1e-6, -2e-6, 1e-6):
                raw += move * direction
                ends.append(score(flt, runs))
        assert (raw.grad @ direction).item() == pytest.approx((ends[0] - ends[1]).item() / 2e-6, rel=1e-4)


def test_a_short_tuning_nearly_halves_the_score_and_survives_a_wrong_start():
    flt = tuning.tune(SHIP, runs=8, test_runs=8, steps=20).filter
    fresh = SHIP.simulate(runs=16, seed=1)
    late = df.Runs(*(series[:, 1400:] for series in (fresh.y, fresh.u, fresh.truth)), fresh.error_scale)
    with torch.no_grad():
        assert score(flt, fresh) < 0.53
        assert score(flt, late) < 0.7


@pytest.mark.parametrize("name", SHIP.filters)
def test_back_ends_agree_across_the_drop(name):
    runs, flt = SHIP.simulate(runs=2), SHIP.filter(name)
    state = flt(runs.y[:, :1999], runs.u[:, :1999]).state
    fused, looped = (flt(runs.y[:, 1999:2003], runs.u[:, 1999:2003], state, b) for b in ("fused", "torch"))
    torch.testing.assert_close(fused.mean, looped.mean, rtol=1e-10, atol=0)
    torch.testing.assert_close(fused.log_likelihood, looped.log_likelihood, rtol=1e-9, atol=0)


def test_it_follows_its_dtype_and_device_and_survives_copying():
    runs, flt = SHIP.simulate(runs=2), SHIP.filter()
    y, u = runs.y[:, :3], runs.u[:, :3]
    single = pickle.loads(pickle.dumps(flt)).float()(y.float(), u.float(), backend="torch")
    assert not single.status.any()
    torch.testing.assert_close(single.mean, flt(y, u).mean.float(), rtol=1e-4, atol=0)
    assert copy.deepcopy(flt).to("meta")(y.to("meta"), u.to("meta")).mean.shape == (2, 3, 9)


def test_splitting_a_generator_in_two_changes_nothing():
    system = df.systems.get("ship-dc", ratings=[0.5, 0.25, 0.5])
    three, two = noise_free(system=system).truth[0], noise_free().truth[0]
    assert_allclose(
        three[:, [12, 2, 6, 10]], two[:, [8, 2, 6, 2]] * torch.tensor([1, 0.5, 1, 0.5]), atol=1e-9
    )
    assert [quantity.states for quantity in system.quantities] == [(12,), (2,), (6,), (10,)]


def test_a_ship_with_its_own_constants_is_filtered_and_saved(tmp_path):
    system = df.systems.get("ship-dc", ratings=[1.25], kp=[6.0], rate=400)
    df.save(system.filter(hold=7), tmp_path / "params.json")
    flt, runs = df.load(tmp_path / "params.json"), system.simulate(runs=2)
    error = (flt(runs.y, runs.u, backend="fused").mean - runs.truth).abs() / runs.error_scale
    assert error.shape == (2, 8001, 5)
    assert error[..., [4, 2]].mean() < 0.8
    assert flt.hold() == 7


def test_unequal_generators_rest_at_their_steady_state():
    plant = Plant(Constants(ratings=[1, 0.3, 0.6], droops=[0.04, 0.1, 0.09], xq=[1.9, 1.5, 1.7], r=0))
    assert_allclose(linearized(plant, plant.steady_state(0.4)[0], 0.4)[0], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"ratings": []}, "ratings is"),
        ({"kp": [1, 2, 3]}, "one for each of the ratings"),
        ({"R": [3, 3]}, "expected one number"),
        ({"xt": 0}, "above 0"),
        ({"rate": 0}, "rate is 0"),
        ({"base_load": 50}, "cannot carry"),
        ({"mass": 1}, "Unknown option of ship-dc 'mass'.*ratings"),
    ],
)
def test_bad_constants_are_explained(constants, message):
    with pytest.raises(df.InputError, match=message):
        df.systems.get("ship-dc", **constants)
