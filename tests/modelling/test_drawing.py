import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.modelling.drawing import BLOCK, DeviceGenerator, self_contained, standard_normal

SMALL = {"grid-frequency": {}, "flicker": {"rate": 500}, "microgrid": {"rate": 2000}, "ship-dc": {"rate": 20}}


def level():
    return df.KalmanFilter(F=[[0.5]], H=[[1]], Q=[[0.75]], R=[[4]], x0=[0], P0=[[1]])


def system_of(simulator):
    return df.System(filters={"kf": level}, scenarios={"s": simulator})


def noise(runs, rng):
    return df.Runs(y=standard_normal(rng, runs, 5, 1), u=np.arange(5.0)[:, None])


def test_threads_draw_the_runs_that_one_thread_draws():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        together = system_of(self_contained(lambda n, rng: noise(n, rng))).simulate(runs=300, first=50)
        assert torch.get_num_threads() == ThreadPoolExecutor(1).submit(torch.get_num_threads).result() == 3
    finally:
        torch.set_num_threads(threads)
    in_turn = system_of(noise).simulate(runs=300, first=50)
    assert torch.equal(together.y, in_turn.y) and torch.equal(together.u, in_turn.u)


def test_random_jumps_are_those_of_a_plain_loop():
    system = df.systems.get("grid-frequency")
    drawn = system.simulate("random", BLOCK + 3, seed=7)
    rng = np.random.default_rng([1, 0, 7])  # the second block of the unnamed stream
    start = 60 + rng.uniform(-1, 1, BLOCK)
    size = rng.choice([-1, 1], BLOCK) * rng.uniform(0.2, 4, BLOCK)
    at = rng.integers(300, 900, BLOCK)
    errors = rng.normal(0, 0.01 / math.sqrt(3), (BLOCK, 1200, 2))
    theta, expected = 0.0, []
    for t in range(1200):
        a, b, c = np.array([1, 1.2, 0.8]) * np.cos(theta + np.arange(3) * math.pi / 3)
        expected.append([(2 * a - b - c) / 3, (b - c) / math.sqrt(3)])
        theta += math.tau / 1200 * (start[2] + size[2] * (t >= at[2]))
    np.testing.assert_allclose(drawn.y[BLOCK + 2], expected + errors[2], atol=1e-12)


def test_a_simulator_on_the_global_generators_repeats_on_several_threads():
    def walk(runs, rng):
        steps = [torch.randn(runs, 1, dtype=torch.float64) + np.random.normal() for _ in range(200)]
        return df.Runs(y=torch.stack(steps, dim=1))

    def draw(seed):
        return system_of(walk).simulate(runs=200, seed=seed).y

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(draw, range(4)))
    assert all(torch.equal(y, draw(seed)) for seed, y in enumerate(together))


@pytest.mark.parametrize("name", SMALL)
def test_runs_drawn_on_the_device_are_others_of_the_same_distribution(name):
    system = df.systems.get(name, **SMALL[name])
    usual, there = (system.simulate(runs=256, draw_on_device=flag) for flag in (False, True))
    assert usual.y.shape == there.y.shape and not torch.equal(usual.y[:, 1:], there.y[:, 1:])
    roughness = [float(runs.y[:, 1:].diff(dim=1).square().mean()) for runs in (usual, there)]
    assert roughness[1] == pytest.approx(roughness[0], rel=0.05)
    again = system.simulate(runs=6, first=250, draw_on_device=True)
    assert torch.equal(again.y[:, 1:], there.y[250:, 1:])


def test_a_gaussian_scenario_on_the_device_has_its_stationary_variance():
    drawn = system_of(df.GaussianScenario(level(), 100)).simulate(runs=512, draw_on_device=True)
    assert float(drawn.truth.var()) == pytest.approx(1, rel=0.03)
    assert float((drawn.y - drawn.truth).var()) == pytest.approx(4, rel=0.03)


def test_noise_comes_from_the_generator_of_the_device():
    rng = DeviceGenerator([1], torch.device("cpu"))
    before = rng.bit_generator.state
    standard_normal(rng, 10)
    assert rng.bit_generator.state == before


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("rate", [1e9, 1e29, 1e308])
def test_a_run_past_the_limit_is_refused(name, rate):
    for scenario in list(df.systems.get(name).scenarios)[:4]:
        with pytest.raises(df.InputError, match=r"the limit is 5,000,000|too large"):
            df.systems.get(name, rate=rate).simulate(scenario)


def test_a_gaussian_scenario_past_the_limit_is_refused():
    with pytest.raises(df.InputError, match="the limit is"):
        df.GaussianScenario(level(), 10**10)


@pytest.mark.parametrize("argument", ["runs", "seed", "first"])
def test_a_count_or_a_seed_must_be_whole(argument):
    with pytest.raises(df.InputError, match=f"{argument} is 1.5; expected an integer"):
        df.systems.get("grid-frequency").simulate(**{argument: 1.5})


@pytest.mark.parametrize("scenario", ["random", "paper", "wobble"])
def test_a_block_drawn_straight_into_the_result_is_the_block_drawn_alone(scenario):
    system = df.systems.get("grid-frequency", rate=600)
    together = system.simulate(scenario, 3 * BLOCK, first=5)  # a part, two whole blocks and a part
    for first in (5, BLOCK, 2 * BLOCK, 3 * BLOCK):
        alone, part = system.simulate(scenario, 5, first=first), together[first - 5 : first]
        for name in ("y", "truth", "transient"):
            torch.testing.assert_close(getattr(part, name), getattr(alone, name), rtol=0, atol=0)


def test_the_transient_is_the_tenth_of_a_second_after_the_jump():
    drawn = df.systems.get("grid-frequency").simulate("random", 2 * BLOCK)
    for frequency, transient in zip(drawn.truth[..., 4], drawn.transient[..., 0], strict=True):
        jump, marked = int((frequency != frequency[0]).nonzero()[0]), transient.nonzero()[:, 0].tolist()
        assert marked in (list(range(jump, jump + 120)), list(range(jump, jump + 121)))  # as the time rounds
        assert transient.sum() == len(marked)
