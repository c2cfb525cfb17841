"""`interp` and `interp2d` against NumPy and SciPy, by themselves and in filters."""

import numpy as np
import pytest
import torch
from engine.samplewise import at_each
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import difffilter as df

BACKENDS = ["eager", "torch", "fused"]
SOC = np.linspace(0, 1, 11) ** 1.5
OCV = 3 + np.sqrt(SOC) + 0.1 * np.sin(9 * SOC)
ODD = [np.nan, np.inf, -np.inf, 1e300]


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000), n=st.integers(2, 12), options=st.sampled_from(range(3)))
def test_equals_numpy_with_repeated_knots_and_beyond_the_ends(seed, n, options):
    rng = np.random.default_rng(seed)
    xp, fp = np.sort(rng.integers(-4, 5, n)) / 3, rng.normal(size=n)
    options = [{}, {"left": -7.0, "right": np.nan}, {"period": 2.9}][options]
    if "period" in options:
        xp = rng.permutation(xp + rng.uniform(0, 0.1, n))
    x = np.concatenate([rng.uniform(-4, 4, 20), xp, ODD[: 1 if "period" in options else 4]])
    np.testing.assert_allclose(df.interp(x, xp, fp, **options), np.interp(x, xp, fp, **options), atol=1e-13)


def test_knots_give_their_own_values_even_beside_a_hole():
    assert df.interp(SOC, SOC, OCV).tolist() == OCV.tolist()
    found = df.interp([-1, 0, 0.5, 1, 2, 3], [0, 1, 2], [5, np.nan, 7])
    np.testing.assert_array_equal(found, [5, 5, np.nan, np.nan, 7, 7])
    assert df.interp([[0, 1, 2]], [1], [4]).tolist() == [[4, 4, 4]]


@pytest.mark.parametrize("backend", BACKENDS)
def test_values_and_slopes_in_a_step(backend):
    x = torch.tensor(np.concatenate([SOC, [-0.2, 0.3, 0.77, 1.4], ODD]))[None, :, None].repeat(3, 1, 1)
    value, slope = at_each(lambda x: df.jacobian(lambda x: df.interp(x, SOC, OCV), x), x, backend).outputs
    np.testing.assert_allclose(value, np.interp(x, SOC, OCV), rtol=1e-14)
    slopes = np.diff(OCV) / np.diff(SOC)
    np.testing.assert_allclose(slope[0, :, 0, 0], [*slopes, slopes[-1], 0, slopes[4], slopes[8], *[0] * 5])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_table_for_each_run_and_periodic_knots_that_are_not_known_beforehand(backend):
    rng = np.random.default_rng(0)
    xp, fp = np.sort(rng.uniform(0, 6, (2, 3, 7)))
    x = rng.uniform(-9, 9, (3, 17, 1))
    found = at_each(
        lambda x, xp, fp: [df.interp(x, xp, fp), df.interp(x, xp.flip(0), fp, period=7)],
        torch.tensor(x),
        backend,
        [torch.tensor(xp), torch.tensor(fp)],
    ).outputs
    for run in range(3):
        np.testing.assert_allclose(found[0][run], np.interp(x[run], xp[run], fp[run]))
        np.testing.assert_allclose(found[1][run], np.interp(x[run], xp[run, ::-1], fp[run], period=7))


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_dimensions_equal_scipy(backend):
    rng = np.random.default_rng(1)
    yp, fp = np.array([-10.0, 0, 25, 45]), rng.normal(size=(len(SOC), 4))
    points = rng.uniform([-0.2, -20], [1.2, 55], (2, 17, 2))
    found = at_each(lambda p: df.interp2d(p[0], p[1], SOC, yp, fp), torch.tensor(points), backend).outputs
    expected = RegularGridInterpolator((SOC, yp), fp)(points.clip([0, -10], [1, 45]))
    np.testing.assert_allclose(found, expected, atol=1e-14)


def battery(h):
    return df.ExtendedKalmanFilter(f=lambda x: x - 0.04, h=h, Q=[[1e-4]], R=[[1e-3]], x0=[0.93], P0=[[0.01]])


def voltages(runs, steps):
    truth = np.interp(0.9 - 0.04 * np.arange(steps), SOC, OCV)
    y = truth[:, None] + np.random.default_rng(2).normal(0, 0.03, (runs, steps, 1))
    y[0, 3] = np.nan
    return y


TABLES = {
    "as given": lambda x, xp, fp, w: df.interp(x * w, xp, fp),
    "computed": lambda x, xp, fp, w: df.interp(x, xp * w, torch.cat([fp[:1], fp.diff().abs()]).cumsum(0)),
    "from another table": lambda x, xp, fp, w: df.interp(x, xp, df.interp(xp * w, xp, fp.square()).sqrt()),
    "varying": lambda x, xp, fp, w: df.interp(x, xp + 0.01 * x, fp + w * x / 9),
    "two-dimensional": lambda x, xp, fp, w: df.interp2d(x, w - x, xp, [0, 0.4, 1], fp.outer(1 + xp[:3])),
}


@pytest.mark.parametrize(
    ("kind", "backend"), [*((kind, "fused") for kind in TABLES), ("as given", "eager"), ("as given", "torch")]
)
def test_gradient_of_an_ekf_by_the_table_matches_finite_differences(kind, backend):
    leaves = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (SOC, OCV, 0.97)]
    flt, y = battery(lambda x: TABLES[kind](x, *leaves)), voltages(1 if backend == "eager" else 3, 18)
    gradients = torch.autograd.grad(flt(y, backend=backend).log_likelihood.sum(), leaves)
    generator = torch.Generator().manual_seed(0)
    for leaf, gradient in zip(leaves, gradients, strict=True):
        change, ends = 1e-7 * torch.randn(leaf.shape, generator=generator, dtype=torch.float64), []
        with torch.no_grad():
            for sign in (1, -2):
                leaf += sign * change
                ends.append(flt(y, backend="fused").log_likelihood.sum())
            leaf += change
        torch.testing.assert_close((gradient * change).sum(), (ends[0] - ends[1]) / 2, rtol=1e-5, atol=0)


def test_gradient_through_checkpoints_and_in_float32_is_that_of_the_torch_back_end():
    fp = torch.tensor(OCV, requires_grad=True)
    flt, y = battery(lambda x: df.interp(x, SOC, fp.log().exp())), np.tile(voltages(9, 18), (1, 4, 1))
    flt.f = lambda x: 0.98 * x
    expected = torch.autograd.grad(flt(y, backend="torch").mean.square().sum(), fp)
    torch.testing.assert_close(torch.autograd.grad(flt(y, backend="fused").mean.square().sum(), fp), expected)
    single = flt.float()(y.astype(np.float32), backend="fused").mean
    torch.testing.assert_close(torch.autograd.grad(single.square().sum(), fp), expected, rtol=2e-3, atol=1e-3)


def test_a_table_changed_in_place_is_read_afresh():
    table, y = OCV.copy(), voltages(1, 8)
    flt = battery(lambda x: df.interp(x, SOC, table))
    before = flt(y).mean
    table += 0.1
    torch.testing.assert_close(flt(y + 0.1).mean, before)


@pytest.mark.parametrize("backend", BACKENDS)
def test_knots_out_of_order_are_refused_or_diverge(backend):
    with pytest.raises(df.InputError, match="increasing knots"):
        battery(lambda x: df.interp(x, SOC[::-1], OCV))(voltages(1, 4), backend=backend)
    if backend != "eager":
        xp = torch.tensor(np.stack([SOC, SOC[::-1]]))
        found = at_each(
            lambda x, xp: df.interp(x, xp, OCV), xp.new_full((2, 1, 1), 0.5), backend, [xp]
        ).outputs
        assert found.isnan().flatten().tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: df.interp(0, [], []), "one knot or more"),
        (lambda: df.interp(0, [[0, 1]], [0, 1]), "xp has shape"),
        (lambda: df.interp(0, [0, 1], [0, 1, 2]), r"expected \(2,\)"),
        (lambda: df.interp(0, [0, np.nan], [0, 1]), "xp holds NaN"),
        (lambda: df.interp(0, [0, 1], [0, 1], period=0), "period is 0"),
        (lambda: df.interp(0, [0, 1], [0, 1], left=[1, 2]), "one number"),
        (lambda: df.interp2d(0, 0, [0, 1], [0, 1, 2], np.ones((3, 2))), r"expected \(2, 3\)"),
        (lambda: df.interp2d([0, 1], [0, 1, 2], [0, 1], [0, 1], np.eye(2)), "must broadcast"),
    ],
)
def test_bad_table_is_refused(call, message):
    with pytest.raises(df.InputError, match=message):
        call()


def test_a_float32_table_does_not_round_a_float64_point():
    times, values = 1.7e9 + np.array([0, 60]), torch.tensor([0.0, 1.0], dtype=torch.float32)
    assert df.interp(times[:1] + 30, times, values).item() == 0.5
    assert df.interp2d(1.7e9 + 30, 0, times, [0], values[:, None]).item() == 0.5
