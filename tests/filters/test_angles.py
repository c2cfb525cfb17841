"""Declared angles. Turning a whole problem towards the cut at pi must only turn its answer."""

import functools
import math

import numpy as np
import pytest
import torch
from filters.small_models import assert_close, both_backends, tensor

import difffilter as df
import tuning

ANGLES = {"state_angles": [0], "measurement_angles": [0]}


def wrapped(angle):
    return torch.atan2(angle.sin(), angle.cos())


def turning(kind, spread=0.1, q=0.01, **angles):
    """A heading and its rate of turn. With angles, f and h wrap their results, as users' own often do."""
    values = {"Q": q * np.eye(2), "R": [[0.04]], "x0": [3, 0.5], "P0": np.diag([spread**2, 0.1]), **angles}
    if kind == "imm":
        inner = ("ukf", "kf") if angles else ("kf", "kf")
        modes = [turning(own, spread, q, **angles) for own, q in zip(inner, (0.001, 0.1), strict=True)]
        return df.IMM(modes, [[0.9, 0.1], [0.2, 0.8]])
    if kind == "kf" or not angles:
        return df.KalmanFilter(F=[[1, 1], [0, 1]], H=[[1, 0]], **values)
    build = df.ExtendedKalmanFilter if kind == "ekf" else df.UnscentedKalmanFilter
    return build(f=lambda x: torch.stack([wrapped(x[0] + x[1]), x[1]]), h=lambda x: wrapped(x[:1]), **values)


def headings():
    """They cross the cut three times, and stay close to it once."""
    path = 3.1 + np.concatenate([[0, 0.2, 0.1, 0, 0.1], 0.3 + 0.9 * np.arange(15)])
    return tensor(path + np.random.default_rng(0).normal(0, 0.1, 20))[:, None]


def assert_equal_but_for_whole_turns(out, expected):
    assert out.mean[:, 0].abs().max() <= math.pi < expected.mean[:, 0].max()
    assert_close(out.mean[:, 0], wrapped(expected.mean[:, 0]))
    assert_close(out.mean[:, 1], expected.mean[:, 1])
    assert_close(out.covariance, expected.covariance)
    assert_close(out.log_likelihood, expected.log_likelihood)


def slope(out, y):
    return torch.autograd.grad(out.log_likelihood + out.mean.sum(), y)[0]


@functools.cache
def unwrapped(kind):
    """The result of the filter that knows of no angles, and its slope."""
    y = headings().requires_grad_()
    out = turning(kind)(y, backend="torch", keep=["covariance"])
    return out, slope(out, y)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "imm"])
def test_wrapped_measurements_give_the_estimates_of_unwrapped_ones(kind, backend):
    y = headings().requires_grad_()
    out = turning(kind, **ANGLES)(wrapped(y), backend=backend, keep=["covariance"])
    expected, expected_slope = unwrapped("imm" if kind == "imm" else "kf")
    assert_equal_but_for_whole_turns(out, expected)
    assert_close(slope(out, y), expected_slope)


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf"])
def test_smoothing_crosses_the_cut(kind, backend):
    out = turning(kind, **ANGLES).smooth(wrapped(headings()), backend=backend)
    assert_equal_but_for_whole_turns(out, turning(kind).smooth(headings(), backend="torch"))


@both_backends
@pytest.mark.parametrize("spread", [2.5, math.tau / math.sqrt(2), 100])
def test_an_unknown_heading_does_not_fold_the_sigma_points_over(spread, backend):
    y = headings()[:6] + 1
    out = turning("ukf", spread, **ANGLES)(wrapped(y), backend=backend, keep=["covariance"])
    assert_equal_but_for_whole_turns(out, turning("kf", spread)(y, backend="torch", keep=["covariance"]))


@both_backends
def test_an_unlikely_mode_that_points_the_other_way_does_not_split_the_likely_ones(backend):
    values = {"F": [[1]], "H": [[1]], "Q": [[0]], "R": [[1]], "P0": [[0.01]], **ANGLES}
    modes = [df.KalmanFilter(x0=[start], **values) for start in (0, math.pi - 0.1, 0.3 - math.pi)]
    out = df.IMM(modes, np.eye(3), [0, 0.5, 0.5]).forecast(1, backend=backend)
    assert_close(out.mean, [[0.1 - math.pi]])
    assert_close(out.variance, [[0.01 + 0.2**2]])


def test_the_loss_wraps_the_error_of_an_angle():
    flt, y = turning("kf", **ANGLES), headings()[None]
    system = df.System(name="turn", filters={"kf": lambda: flt}, quantities=[df.Quantity("heading", (0,))])
    found = tuning.evaluate(system, data=df.Runs(y=wrapped(y), truth=y), loss="rmse").loss.value
    errors = turning("kf")(y, backend="torch").mean[..., :1] - y
    assert found == pytest.approx(errors.square().mean().sqrt().item())
