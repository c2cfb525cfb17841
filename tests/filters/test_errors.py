"""What cannot be used gets an error that says what was expected."""

import re

import numpy as np
import pytest
import torch
from filters.small_models import both_backends, data, linear_filter, pendulum, pendulum_data
from torch import nn

import difffilter as df


def refused(message):
    return pytest.raises(df.InputError, match=re.escape(message))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": np.eye(2)}, "F has shape (2, 2); expected (..., 3, 3)"),
        ({"H": np.ones((3, 2))}, "R has shape (2, 2); expected (..., 3, 3)"),
        ({"H": np.ones((2, 4))}, "H has shape (2, 4); expected (..., 2, 3)"),
        ({"H": np.ones(3)}, "H has shape (3,); expected (..., m, n)"),
        ({"B": np.ones((2, 1))}, "B has shape (2, 1); expected (..., 3, 1)"),
        ({"Q": 0.1}, "Q has shape (); expected (..., 3, 3)"),
        ({"Q": np.ones(3)}, "Q has shape (3,); expected (..., 3, 3)"),
        ({"Q": df.Diagonal([1, 1])}, "Q has shape (2, 2); expected (..., 3, 3)"),
        ({"Q": df.PerStep(np.eye(3))}, "PerStep Q has shape (3, 3); expected (..., any, 3, 3)"),
        ({"Q": None}, "Q is None"),
        ({"x0": np.zeros((3, 1))}, "expected (..., n), not a column"),
        ({"x0": [0, np.nan, 0]}, "x0 holds NaN"),
        ({"x0": ["a", "b", "c"]}, "x0 must be a tensor, an array or nested lists of real numbers"),
        ({"F": lambda dt: dt}, "F is a function"),
        ({"R": [[1, 0.5], [0, 1]]}, "R is not symmetric; expected a symmetric positive semi-definite"),
        ({"R": [[1, 2], [2, 1]]}, "R has a negative eigenvalue"),
        ({"R": [[1e-18, 2], [2, 1e18]]}, "R has a negative eigenvalue"),
        ({"R": [np.eye(2), -np.eye(2)]}, "R has the negative variance -1"),
        ({"P0": -1e-30 * np.eye(3)}, "P0 has the negative variance"),
        ({"gate": 0}, "gate is 0; expected a number above zero"),
        ({"state_angles": [3]}, "expected a list of indexes from 0 to 2"),
        ({"measurement_angles": 1}, "expected a list of indexes from 0 to 1"),
        ({"dt": 0.1}, "dt reaches only functions"),
        ({"B": None, "input_noise": [[1]]}, "input_noise reaches the state through B"),
    ],
)
def test_a_bad_value(changes, message):
    with refused(message):
        linear_filter("kf", **changes)


def test_a_bad_new_value_leaves_the_old_one():
    kf = linear_filter("kf", R=np.eye(2))
    with refused("R has a negative eigenvalue"):
        kf.R = [[1, 2], [2, 1]]
    assert kf.R.tolist() == [[1, 0], [0, 1]]


def test_an_unknown_option():
    with pytest.raises(TypeError, match=r"'gates'. Expected one of: .*gate"):
        linear_filter("ekf", gates=3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.ones(4)}, "y has shape (4,); expected (..., time, 2)"),
        ({"y": np.ones((2, 4))}, "y has shape (2, 4); expected (..., time, 2)"),
        ({"y": torch.ones(4, 2) * 1j}, "y must be real"),
        ({"u": None}, "needs inputs: pass u of shape (..., time, 1)"),
        ({"u": np.ones((2, 4))}, "pass u[..., None]"),
        ({"u": np.ones((3, 1))}, "u has 3 samples; expected 4"),
        ({"y": np.ones((2, 4, 2)), "u": np.ones((3, 4, 1))}, "do not broadcast"),
        ({"keep": ["gains"]}, "Unknown series 'gains'. Expected one of: covariance,"),
        ({"backend": "jax"}, "Unknown back end 'jax'. Expected one of: auto, fused, torch"),
        ({"state": torch.zeros(3)}, "state must be the `.state` of an earlier result"),
        ({"state": {"mean": torch.zeros(3)}}, "state does not fit this filter"),
        ({"state": {"mean": torch.zeros(2), "covariance": torch.eye(2)}}, "state does not fit this filter"),
    ],
)
def test_a_bad_call(changes, message):
    with refused(message):
        linear_filter("kf")(**dict(zip("yu", data(4), strict=True)) | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": None}, "this filter takes no input"),
        (
            {"Q": df.PerStep([np.eye(3)] * 3)},
            "PerStep Q has 3 entries; expected one for each of the 4 samples",
        ),
        ({"P0": df.PerStep([np.eye(3)] * 4)}, "cannot be PerStep"),
    ],
)
def test_a_filter_that_does_not_fit_the_call(changes, message):
    with refused(message):
        linear_filter("kf", **changes)(*data(4))


@both_backends
@pytest.mark.parametrize("build", [df.ExtendedKalmanFilter, df.UnscentedKalmanFilter])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": np.eye(2)}, "f is a ndarray; expected a function"),
        ({"f": lambda x: x[:1]}, "f returns shape (1,); expected (2,)"),
        ({"f": lambda x: [x[0], x[1]]}, "f returns a list; expected a tensor"),
        ({"f": lambda x, u: x}, "f is called as f(x) and does not take those arguments"),
        ({"dt": 0.1}, "f is called as f(x, dt)"),
        ({"h": lambda x: x[:1]}, "h returns shape (1,); expected (2,), like y"),
        ({"h": lambda x: x[0]}, "h returns shape (); expected (m,)"),
        ({"h": nn.Linear(2, 2)}, "h mixes dtypes"),
        ({"Q": lambda x: x}, "Q returns shape (2,); expected (2, 2)"),
        ({"R": lambda x: x.diag(), "measurement_angles": [2]}, "indexes from 0 to 1"),
        ({"f": lambda x: torch.tensor([x[0], x[1]])}, "torch.stack"),
    ],
)
def test_a_bad_function(build, changes, message, backend):
    with refused(message):
        pendulum(build, **changes)(pendulum_data(2), backend=backend)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "expected alpha above 0"),
        ({"kappa": -2}, "kappa above -2"),
        ({"cubature": True, "alpha": 0.5}, "sets alpha, beta and kappa itself"),
        ({"square_root": True, "alpha": 1e-3}, "needs weights of zero or more"),
    ],
)
def test_bad_sigma_points(options, message):
    with refused(message):
        pendulum(df.UnscentedKalmanFilter, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": [[0.9, 0.2], [0.1, 0.8]]}, "expected each row to sum to 1"),
        ({"transition": [[1.1, -0.1], [0, 1]]}, "transition has the negative entry -0.1"),
        ({"transition": np.eye(3)}, "transition has shape (3, 3); expected (..., 2, 2)"),
        ({"initial": [1, 1]}, "A row of initial sums to 2"),
        ({"initial": df.PerStep([[1, 0]] * 2)}, "cannot be PerStep"),
        ({"modes": []}, "one or more Kalman-type filters"),
        (
            {"modes": [linear_filter("kf"), linear_filter("kf", H=np.eye(3), R=np.eye(3))]},
            "[2, 3] measurements",
        ),
        ({"modes": [linear_filter("kf"), linear_filter("imm")]}, "IMM cannot be a mode of an IMM"),
        ({"states": [[0, 1, 2], [0, 1, 4]]}, "without a gap"),
        ({"states": [[0, 1, 2], [0, 1, 1, 2]]}, "[3, 3] distinct places"),
        ({"states": [0, 1]}, "[3, 3] distinct places"),
    ],
)
def test_a_bad_imm(changes, message):
    with refused(message):
        df.IMM(**{"modes": [linear_filter("kf")] * 2, "transition": np.eye(2)} | changes)(*data(2))


@pytest.mark.parametrize("steps", [-1, 2.5])
def test_a_bad_horizon(steps):
    with refused("expected a whole number of samples"):
        linear_filter("kf", B=None).forecast(steps)


def test_a_numpy_matrix_in_a_model_is_explained():
    ekf = df.ExtendedKalmanFilter(
        f=lambda x: np.eye(1) @ x, h=lambda x: x, Q=[[1]], R=[[1]], x0=[0], P0=[[1]]
    )
    with pytest.raises(df.InputError, match=r"torch\.as_tensor"):
        ekf([[1.0]])
