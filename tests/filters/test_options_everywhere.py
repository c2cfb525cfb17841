"""Each option on every back end, with gradients, in exported C and in the tuner; and what is refused."""

import math
import re

import numpy as np
import pytest
import torch
from export.compiled import Compiled
from filters.small_models import assert_close, linear_filter, pendulum, swing, tensor

import difffilter as df
import tuning


def linear(q, **changes):
    model = {"F": [[1, 0.5], [0, 0.9]], "H": [[1, 0], [1, 0.5]], "R": np.diag([0.5, 1]), "Q": q, "x0": [0, 0]}
    return df.KalmanFilter(**model | {"P0": np.eye(2)} | changes)


def diffuse(q):
    gates, offsets = df.SensorGates(5), {"state_offset": [0, 0.1], "measurement_offset": [1, 0]}
    return linear(q, P0=df.Diffuse(), cross_covariance=0.05 * np.eye(2), D=[[1], [0]], gate=gates, **offsets)


def iterated(q):
    functions = {"f": lambda x, u: swing(x), "h": lambda x, u: x + 0.1 * x**3}
    return pendulum(
        df.ExtendedKalmanFilter, **functions, Q=q, iterations=2, constrain=lambda x: x.clamp(max=0.5)
    )


def attitude(q):
    return df.ExtendedKalmanFilter(
        f=lambda x, u: x + 0.1 * u * torch.stack([-x[3], x[2], -x[1], x[0]]),
        h=lambda x, u: 2 * torch.stack([x[1] * x[3] - x[0] * x[2], x[0] * x[1] + x[2] * x[3]]),
        Q=q,
        R=np.eye(2),
        x0=[1, 0, 0, 0],
        P0=0.1 * np.eye(3),
        state_quaternions=[0],
    )


def modes(q):
    return df.IMM([linear(q, B=[[0], [1]]), linear(np.eye(2), B=[[1], [0]])], [[0.9, 0.1], [0.3, 0.7]])


SIZES = {diffuse: 2, iterated: 2, attitude: 3, modes: 2}


def samples(*shape):
    rng = np.random.default_rng(0)
    y = tensor(rng.normal(size=(*shape, 2)))
    y[..., 0, 1] = math.nan
    return y, tensor(rng.normal(size=(*shape, 1)))


@pytest.mark.parametrize("build", SIZES)
def test_the_back_ends_agree_and_the_gradient_is_right(build):
    y, u = samples(3)

    def results(q, backend):
        flt = build(q * torch.eye(SIZES[build], dtype=q.dtype))
        out = flt.smooth(y, u, backend) if build is modes else flt(y, u, None, backend, keep=["variance"])
        return out, out.log_likelihood + out.mean.sum() + out.variance[-1].sum()

    q = tensor(0.2).requires_grad_()
    with torch.no_grad():
        (expected, above), (_, below) = results(q + 1e-6, "eager"), results(q - 1e-6, "eager")
    for backend in ("fused", "torch", "eager"):
        out, loss = results(q, backend)
        assert_close(out.mean, expected.mean, 1e-5)
        assert_close(torch.autograd.grad(loss, q)[0], (above - below) / 2e-6, 1e-6)


@pytest.mark.parametrize("build", [diffuse, iterated, attitude])
def test_exported_c_gives_the_same_series(build, tmp_path):
    flt, (y, u), keep = build(0.2 * np.eye(SIZES[build])), samples(6), ["gain", "variance"]
    found = Compiled(*df.export_c(flt, tmp_path, keep=keep, inputs=1))(y, u)
    expected = flt(y, u, backend="eager", keep=keep)
    assert not found["status"].any()
    for name in ("mean", *keep):
        np.testing.assert_allclose(found[name], getattr(expected, name), atol=1e-12)


def test_the_tuner_raises_the_likelihood_after_a_diffuse_start():
    def level(q):
        return df.KalmanFilter(F=[[1]], H=[[1], [1]], Q=q, R=np.eye(2), x0=[0], P0=df.Diffuse())

    y, _ = samples(5, 40)
    tuned = tuning.tune(lambda: level(df.Diagonal([5.0])), data=df.Runs(y=y), steps=5, starts=1)
    assert tuned.tuned.diverged == 0
    assert tuned.filter(y).log_likelihood.sum() > level([[5]])(y).log_likelihood.sum() + 20


def turning(**changes):
    model = {"Q": np.eye(3), "R": np.eye(4), "x0": [1, 0, 0, 0], "P0": np.eye(3), "state_quaternions": [0]}
    return df.ExtendedKalmanFilter(f=abs, h=abs, **model | changes)


def pair(first, second, **options):
    return df.IMM([first, second], np.eye(2), **options)


UNIT, ZEROS = np.eye(2), np.zeros((2, 2))
REFUSALS = {
    "Q has 4 rows; expected 3": lambda: turning(Q=np.eye(4)),
    "must lie among the 4 of x": lambda: turning(state_quaternions=[1]),
    "be no angle": lambda: turning(state_angles=[2]),
    "a quaternion of zeros": lambda: turning(x0=np.zeros(4)),
    "is not linear": lambda: linear(UNIT, state_quaternions=[0]),
    "the same state_quaternions": lambda: pair(
        turning(), turning(state_quaternions=[], Q=np.eye(4), P0=np.eye(4))
    ),
    "same four places in a row": lambda: pair(turning(), turning(), states=[[0, 1, 2, 3], [1, 2, 3, 0]]),
    "Only KalmanFilter has a diffuse start": lambda: turning(P0=df.Diffuse()),
    "others= of shape (1, 1)": lambda: linear(UNIT, P0=df.Diffuse([0])),
    "indexes from 0 to 1": lambda: linear(UNIT, P0=df.Diffuse([2])),
    "cannot have a diffuse start": lambda: pair(linear(UNIT), linear(UNIT, P0=df.Diffuse())),
    "cannot have a cross_covariance": lambda: pair(linear(UNIT), linear(UNIT, cross_covariance=ZEROS)),
    "give cross_covariance=B C D'": lambda: linear_filter("kf", D=[[1], [1]], input_noise=[[1]]),
    "constrain returns shape (1,)": lambda: linear(UNIT, constrain=lambda x: x[:1])(ZEROS),
    "none twice": lambda: df.SensorGates(3, [[0], [0, 1]]),
    "each of the 2 channels": lambda: linear(UNIT, gate=df.SensorGates([3, 3, 3]))(ZEROS),
    "the same sensors in each": lambda: pair(linear(UNIT, gate=3), linear(UNIT, gate=df.SensorGates(3)))(
        ZEROS
    ),
    "Q changes from sample to sample": lambda: linear(df.PerStep([UNIT])).steady_state(),
    "no stable steady state": lambda: linear(UNIT, H=[[0, 1], [0, 1]]).steady_state(),
    "must have process noise": lambda: linear(ZEROS).steady_state(),
    "smooths only if its modes": lambda: pair(
        linear(UNIT),
        df.FictitiousProcessNoise(linear(UNIT), Q=UNIT, threshold=3, hold=1, trigger="innovation"),
    ).smooth(ZEROS, backend="eager"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_done_is_refused(message):
    with pytest.raises(df.InputError, match=re.escape(message)):
        REFUSALS[message]()
