"""An x0 that is a function of each run's first measurement."""

import re

import numpy as np
import pytest
import torch
from filters.logged_models import by_hand, cart, close, logs

import difffilter as df

Y, U, TIME = logs([9, 4, 6])


@pytest.mark.parametrize(
    "x0",
    [
        lambda y, u: torch.cat([y, 2 * u]),
        lambda y, u: [y[0], 2 * u[0]],
        lambda y, u: torch.tensor([y[0], 2 * u[0]]),
        lambda y, u: np.array([np.interp(float(y[0]), [-9, 9], [-9, 9]), 2 * float(u[0])]),
        lambda y, u: [y[0] if y[0] > -9 else 0, 2 * u[0]],
    ],
)
def test_each_run_starts_from_its_own_first_sample(x0):
    result = cart(x0=x0)(Y, U, time=TIME)
    for run, (y, u, time) in enumerate(zip(Y, U, TIME, strict=True)):
        close(result.mean[run], by_hand(y, u, time, [y[0, 0], 2 * u[0, 0]])[0])


def test_the_smoother_takes_lists_time_and_a_start_function():
    result = cart(x0=lambda y: [y[0], 0]).smooth(Y, U, time=TIME)
    for run, (y, u, time) in enumerate(zip(Y, U, TIME, strict=True)):
        close(result.mean[run], by_hand(y, u, time, [y[0, 0], 0])[1])


def pair(x0):
    return df.KalmanFilter(F=np.eye(2), H=np.eye(2), Q=np.eye(2), R=np.eye(2), x0=x0, P0=np.eye(2))


@pytest.mark.parametrize("counts", [(4, 4), (4, 3)])
def test_a_slow_channel_gives_its_first_sample(counts):
    runs = np.array([[[1, np.nan], [2, np.nan], [3, 7], [4, 8]], [[np.nan, 5], [6, 0], [0, 0], [0, 0]]])
    y = [run[:count] for run, count in zip(runs, counts, strict=True)]
    close(pair(lambda y: y)(y).log_likelihood, pair([[1, 7], [6, 5]])(y).log_likelihood)


def test_a_channel_without_a_sample_is_no_silent_nan():
    y = np.ones((3, 5, 2))
    y[2, :, 1] = np.nan
    with pytest.raises(df.InputError, match="x0 gives NaN or infinity for run 2"):
        pair(lambda y: y)(y)
    assert pair(lambda y: y.nan_to_num(0.0))(y).mean.isfinite().all()


def test_a_continued_run_does_not_start_again():
    flt = cart(x0=lambda y: [y[0], 0])
    first = flt(Y[0][:3], U[0][:3])
    assert flt([[np.nan]], U[0][:1], first.state).mean[0].equal(first.state["mean"])


def test_gradients_reach_what_the_function_reads():
    gain = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    y = torch.tensor([[[1.0, 2.0]], [[3.0, -1.0]]], dtype=torch.float64)
    pair(lambda y: gain * y)(y).log_likelihood.sum().backward()
    close(
        gain.grad, (1 - 0.5) * y.square().sum() / 2
    )  # the likelihood is -|y - gain y|^2 / (2 S), with S = 2


def test_modes_of_an_imm_and_both_filters_of_a_cascade():
    y, chain = np.array([[4.0, -2.0], [3.0, 0.0]]), [[0.9, 0.1], [0.1, 0.9]]
    by_function = df.IMM([pair(lambda y: y), pair(lambda y: -y)], chain)
    close(by_function(y).mean, df.IMM([pair(y[0]), pair(-y[0])], chain)(y).mean)
    by_function = df.Cascade(pair(lambda y: 3 * y), pair(lambda z: z), feed=(1, 0))
    close(by_function(y).mean, df.Cascade(pair(3 * y[0]), pair(2 * y[0, ::-1]), feed=(1, 0))(y).mean)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair(lambda y: y[0])(np.ones((3, 2))), "x0 returns shape (1,); expected (2,)"),
        (lambda: pair(lambda y, u: y)(np.ones((3, 2))), "so u is needed"),
        (lambda: pair(lambda y, u, dt: y)(np.ones((3, 2))), "x0(y) or x0(y, u), and takes neither"),
        (lambda: pair(lambda y: y).forecast(3), "here there is none"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(df.InputError, match=re.escape(message)):
        call()
