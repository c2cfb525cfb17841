"""Runs of unequal length give what one call for each run gives."""

import re

import numpy as np
import pytest
import torch
from filters.logged_models import by_hand, cart, close, logs

import difffilter as df

COUNTS = [7, 1, 131, 64, 2, 65, 7, 20, 3, 128, 11]


def level(**changes):
    values = {"F": [[1.0]], "H": [[1.0]], "Q": df.Diagonal([0.3]), "R": [[0.5]], "x0": [0.0], "P0": [[2.0]]}
    return df.KalmanFilter(**values | changes)


@pytest.mark.parametrize(("backend", "counts"), [("fused", COUNTS), ("torch", [5, 1, 6]), ("eager", [3, 2])])
def test_each_run_is_filtered_as_if_alone(backend, counts):
    y, u, time = logs(counts)
    result = cart()(y, u, time=time, backend=backend)
    for run, log in enumerate(zip(y, u, time, strict=True)):
        mean, _, likelihood = by_hand(*log)
        close(result.mean[run], mean)
        close(result.log_likelihood[run], likelihood)


@pytest.mark.parametrize("gaps", [False, True])
def test_each_state_is_that_at_the_runs_own_end(gaps):
    y = [run if gaps else np.nan_to_num(run) for run in logs(COUNTS * 8)[0]]
    with torch.no_grad():
        result = level()(y, keep=["variance"])
        for run in range(len(COUNTS)):
            alone = level()(y[run], keep=["variance"])
            close(result.variance[run], alone.variance)
            for name in ("mean", "covariance"):
                close(result.state[name][run], alone.state[name])


def test_gradients_are_the_sums_of_each_runs():
    y = [torch.tensor(run, requires_grad=True) for run in logs(COUNTS)[0]]
    x0 = torch.linspace(0, 1, len(y), dtype=torch.float64)[:, None].requires_grad_()
    Q = torch.tensor([[0.3]], dtype=torch.float64, requires_grad=True)

    def loss(mean, result):
        return mean.square().sum() + result.log_likelihood.sum() + result.state["covariance"].sum()

    together = level(Q=Q, x0=x0)(y)
    alone = [level(Q=Q, x0=start)(run) for run, start in zip(y, x0, strict=True)]
    found = torch.autograd.grad(loss(torch.cat(together.mean), together), [Q, x0, *y])
    expected = torch.autograd.grad(sum(loss(one.mean, one) for one in alone), [Q, x0, *y])
    for pair in zip(found, expected, strict=True):
        close(*pair)


def test_nothing_after_a_runs_end_reaches_the_gradient():
    """The level falls by 1 a step, so its root exists for just as long as the short run lasts."""
    fall = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    flt = df.ExtendedKalmanFilter(
        f=lambda x: x - fall, h=torch.sqrt, Q=[[0.0]], R=[[1.0]], x0=[[2.5], [40.0]], P0=[[1e-6]]
    )
    y = [np.ones(3), np.full(20, 5.0)]
    (slope,) = torch.autograd.grad(flt(y).log_likelihood.sum(), fall)
    sides = []
    for value in (1 + 1e-6, 1 - 1e-6):
        fall.data.fill_(value)
        sides.append(flt(y).log_likelihood.sum().item())
    assert slope.item() == pytest.approx((sides[0] - sides[1]) / 2e-6, rel=1e-6)


def test_a_run_that_diverges_adds_nothing():
    y, flt = logs([9, 5, 14])[0], level()
    y[1][-1] = np.inf
    with pytest.warns(df.DifffilterWarning, match="1 of 3 runs diverged"):
        result = flt(y)
    assert result.status.tolist() == [0, 1, 0]
    (found,) = torch.autograd.grad(sum(mean.square().sum().sqrt() for mean in result.mean), flt.Q.raw)
    (expected,) = torch.autograd.grad(sum(flt(y[i]).mean.square().sum().sqrt() for i in (0, 2)), flt.Q.raw)
    close(found, expected)


def test_candidates_keep_their_axis():
    y, Q = logs([4, 9, 2])[0], np.array([0.1, 2.0]).reshape(2, 1, 1, 1)
    result = level(Q=Q)(y)
    assert result.log_likelihood.shape == (2, 3)
    close(result.mean[1][1], level(Q=[[2.0]])(y[1]).mean)


@pytest.mark.parametrize("shared", [True, False])
def test_per_step_values_go_on_where_each_run_stopped(shared):
    y, rng = logs([9, 5, 12])[0], np.random.default_rng(1)
    R = (
        [rng.uniform(0.1, 1, (12, 1, 1))] * 3
        if shared
        else [rng.uniform(0.1, 1, (len(run), 1, 1)) for run in y]
    )
    flt, cuts = level(R=df.PerStep(R[0] if shared else R)), [2, 4, 7]
    first = flt([run[:cut] for run, cut in zip(y, cuts, strict=True)])
    second = flt([run[cut:] for run, cut in zip(y, cuts, strict=True)], state=first.state)
    for run in range(3):
        close(torch.cat([first.mean[run], second.mean[run]]), level(R=df.PerStep(R[run]))(y[run]).mean)


def test_a_per_step_list_is_not_read_past_a_runs_entries():
    flt = level(R=df.PerStep([np.ones((5, 1, 1)), np.ones((3, 1, 1))]))
    with pytest.raises(df.InputError, match="has 3 entries; expected one for each of the 4 samples of run 1"):
        flt([np.ones(5), np.ones(4)])


def test_a_list_of_equal_runs_is_one_tensor():
    y = logs([6, 6])[0]
    close(level()(y).mean, level()(np.stack(y)).mean)
    close(level()([run[:, 0] for run in y]).mean, level()(np.stack(y)).mean)


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        ([np.ones((3, 1)), np.ones((0, 1))], None, "y[1] has shape (0, 1)"),
        ([np.ones((3, 1)), np.ones((4, 2))], None, "expected the same channels in each run"),
        ([np.ones((3, 2)), np.ones((4, 2))], None, "The runs in y have 2 channel(s); expected 1"),
        ([np.ones(3), np.ones(4)], [np.ones(3), np.ones(5)], "u[1] has 5 samples; expected 4"),
        ([np.ones(3), np.ones(4)], np.ones(7), "expected a list of 2 runs"),
        (np.ones((2, 4, 1)), [np.ones(3), np.ones(4)], "u lists 2 runs of unequal length"),
    ],
)
def test_lists_that_do_not_fit(y, u, message):
    with pytest.raises(df.InputError, match=re.escape(message)):
        level(B=None if u is None else [[1.0]])(y, u)
