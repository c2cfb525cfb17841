import math

import numpy as np
import pytest
import torch

import difffilter as df

rng = np.random.default_rng(0)
Y, U = rng.normal(size=(3, 12, 1)), rng.normal(size=(3, 12, 1))


def stages():
    first = df.LuenbergerObserver(F=[[1, 0.1], [0, 1]], H=[[1, 0]], B=[[0], [1]], L=[[0.5], [0.2]], x0=[0, 0])
    return first, df.KalmanFilter(F=[[0.9]], H=[[1]], Q=[[0.1]], R=[[1]], x0=[0], P0=[[1]])


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_equals_one_filter_after_the_other(backend):
    first, second = stages()
    early = first(Y, U, keep=["innovation"])
    late = second(early.mean[..., 1:], keep=["variance"])
    both = df.Cascade(first, second, feed=[1])(Y, U, backend=backend, keep=["variance", "first_innovation"])
    torch.testing.assert_close(both.mean, torch.cat([late.mean, early.mean], dim=-1))
    torch.testing.assert_close((both.variance, both.first_innovation), (late.variance, early.innovation))
    assert both.log_likelihood is None


def test_second_filter_skips_gaps_and_the_warm_up():
    first, second = stages()
    y = Y.copy()
    y[:, [1, 8]] = math.nan
    between = first(y, U).mean[..., :1].clone()
    between[:, [0, 1, 2, 3, 8]] = math.nan  # the gap at 1 does not count towards the three samples
    found = df.Cascade(first, second, warm_up=3)(y, U).mean
    torch.testing.assert_close(found[..., :1], second(between).mean)


def test_continues_exactly():
    cascade = df.Cascade(*stages(), warm_up=5)
    start = cascade(Y[:, :3], U[:, :3])
    assert torch.equal(cascade(Y[:, 3:], U[:, 3:], state=start.state).mean, cascade(Y, U).mean[:, 3:])


def test_reads_no_value_on_the_host():
    cascade = df.systems.get("flicker").filter("harmonic").to("meta")
    assert cascade(torch.empty(2, 3, 1, dtype=torch.float64, device="meta")).mean.shape == (2, 3, 14)


@pytest.mark.parametrize("feed", [[], [2], [0, 1], 0])
def test_feed_must_fit_both_filters(feed):
    with pytest.raises(df.InputError, match="feed"):
        df.Cascade(*stages(), feed=feed)
