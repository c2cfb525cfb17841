"""The fused back end's own elementary functions against the C library's."""

import math

import mpmath
import numpy as np
import pytest
import torch

from difffilter.engine import scan
from difffilter.engine.fused import vector_math
from difffilter.engine.scalar.graph import MATH

NAMES = ["sin", "cos", "tan", "exp", "expm1", "log", "log1p", "tanh", "asin", "acos", "atan"]
NAMES += ["sinh", "cosh", "asinh", "acosh", "atanh"]
BINARY = ["atan2", "fmod", "pow"]
SPECIAL = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 5e-324, 1e-310, 1e308, 709.7, 710.0, -745.0]
SPECIAL += [1e-323, 0.5, -0.5, 2.0, -2.0, 3.0, -3.0, -1e308, 710.4, 711.0, 2.0**53 - 1, -(2.0**53)]
SPECIAL += [6381956970095103 * 2.0**797]  # the double nearest to a multiple of pi / 2


def step(constants, state, x):
    a, b = x.unbind()
    unary = {name: getattr(a, name)() for name in (*NAMES, "erf", "erfc")}
    return state, unary | {name: getattr(a, name)(b) for name in BINARY}


def fused(*columns):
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
    far_zeros = np.tile(np.round(10 ** rng.uniform(6, 16, 20_000)) * (math.pi / 2), (2, 1))
    near_one = 1 + rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-15, -0.3, 20_000)
    bases = np.concatenate([near_one, rng.uniform(0.5, 2, 20_000), abs(wide[0])])
    powers = np.stack([bases, rng.uniform(-745, 710, len(bases)) / np.log(bases)])  # of every size
    whole_powers = np.stack([ranges[1][0], ranges[1][1].round()])
    a, b = np.concatenate([special, wide, near_zeros, far_zeros, powers, whole_powers, *ranges], axis=1)
    return a, b, fused(a, b)


@pytest.mark.parametrize("name", [*NAMES, *BINARY])
def test_within_four_ulp_and_equal_on_special_values(evaluated, name):
    a, b, results = evaluated
    with np.errstate(all="ignore"):
        arguments = [x.astype(np.longdouble) for x in ((a, b) if name in BINARY else (a,))]
        expected = getattr(np, name)(*arguments).astype(float)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(results[name][~finite], expected[~finite])
    np.testing.assert_array_max_ulp(results[name][finite], expected[finite], 0 if name == "fmod" else 4)


@pytest.mark.parametrize("name", ["erf", "erfc"])
def test_the_error_function_within_five_ulp(name):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-1, 1, 500), rng.uniform(-7, 7, 1000), rng.uniform(0, 28, 500)])
    with mpmath.workdps(30):
        expected = [float(getattr(mpmath, name)(value)) for value in x]
    np.testing.assert_array_max_ulp(fused(x, x)[name], np.array(expected), 5)
    special = np.array(SPECIAL)
    expected = [getattr(math, name)(value) for value in SPECIAL]
    np.testing.assert_allclose(fused(special, special)[name], expected, rtol=1e-15, atol=1e-323)


def test_every_function_of_a_graph_is_an_instruction_or_written_here():
    instructions = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint"}
    assert {*instructions, "sin", "cos", *vector_math.FUNCTIONS} == set(MATH)


def test_a_lane_does_not_depend_on_its_neighbours():
    x = np.linspace(0.1, 50, 64)
    among_huge = np.where(np.arange(64) % 2, 1e300, x)
    plain, mixed = fused(x, x[::-1]), fused(among_huge, x[::-1])
    for name in plain:
        np.testing.assert_array_equal(plain[name][::2], mixed[name][::2])
