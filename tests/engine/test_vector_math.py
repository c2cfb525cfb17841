"""The fused back end's own elementary functions against the C library's."""

import math

import numpy as np
import pytest
import torch

from difffilter.engine import scan

NAMES = ["sin", "cos", "tan", "exp", "expm1", "log", "log1p", "tanh", "asin", "acos", "atan"]
SPECIAL = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 5e-324, 1e-310, 1e308, 709.7, 710.0, -745.0]


def fused(*columns):
    def step(constants, state, x):
        a, b = x.unbind()
        return state, {"atan2": a.atan2(b), "fmod": a.fmod(b), **{n: getattr(a, n)() for n in NAMES}}

    x = torch.from_numpy(np.stack(columns, axis=-1))[:, None]
    outputs = scan(step, (), x.new_zeros(1), x, batch_axes=1, backend="fused").outputs
    return {name: values[:, 0].numpy() for name, values in outputs.items()}


@pytest.fixture(scope="module")
def evaluated():
    rng = np.random.default_rng(0)
    special = np.array(np.meshgrid(SPECIAL, SPECIAL)).reshape(2, -1)
    wide = rng.choice([-1, 1], (2, 20_000)) * 10 ** rng.uniform(-300, 300, (2, 20_000))
    near_zeros = np.tile(np.arange(1, 20_001) * 29 * (math.pi / 2), (2, 1))
    ranges = [rng.uniform(-size, size, (2, 20_000)) for size in (1, 10, 750, 2e6)]
    a, b = np.concatenate([special, wide, near_zeros, *ranges], axis=1)
    return a, b, fused(a, b)


@pytest.mark.parametrize("name", [*NAMES, "atan2", "fmod"])
def test_within_four_ulp_and_equal_on_special_values(evaluated, name):
    a, b, results = evaluated
    with np.errstate(all="ignore"):
        arguments = [x.astype(np.longdouble) for x in ((a, b) if name in ("atan2", "fmod") else (a,))]
        expected = getattr(np, name)(*arguments).astype(float)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(results[name][~finite], expected[~finite])
    np.testing.assert_array_max_ulp(results[name][finite], expected[finite], 0 if name == "fmod" else 4)


def test_a_lane_does_not_depend_on_its_neighbours():
    x = np.linspace(0.1, 50, 64)
    among_huge = np.where(np.arange(64) % 2, 1e300, x)
    plain, mixed = fused(x, x[::-1]), fused(among_huge, x[::-1])
    for name in plain:
        np.testing.assert_array_equal(plain[name][::2], mixed[name][::2])
