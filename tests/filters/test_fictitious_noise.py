import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import difffilter as df

F = torch.tensor([[1.0, 0.1], [0.0, 0.9]]).double()
Q, EXTRA = np.diag([1e-3, 1e-2]), np.array([[0.5, 0.1], [0.1, 0.3]])
REST = {"R": [[0.04]], "x0": [0.0, 0.0], "P0": np.eye(2)}
SWITCHING = [[0.9, 0.1], [0.2, 0.8]]
STEPS = 10
Y = np.random.default_rng(0).normal(0, 0.2, (STEPS, 1))
U = (np.arange(STEPS) >= 3)[:, None] + 5.0
ACTIVE = np.isin(np.arange(STEPS), [3, 4])  # the steps that start at the jump of U, for a hold of 2


def linear(Q, **options):
    return df.KalmanFilter(F=F, H=[[1.0, 0.0]], B=[[0.0], [0.0]], Q=Q, **REST, **options)


def nonlinear(kind):
    return lambda Q: kind(f=lambda x, u: F @ x.sin(), h=lambda x, u: x[:1], Q=Q, **REST)


def wrapped(inner, **changes):
    return df.FictitiousProcessNoise(inner, **({"Q": EXTRA, "threshold": 0.5, "hold": 2} | changes))


def scheduled(active):
    return df.PerStep(Q + np.asarray(active)[:, None, None] * EXTRA)


def assert_same_estimates(found, expected, y=Y, u=U):
    a, b = (
        found(y, u, backend="fused", keep=["covariance"]),
        expected(y, u, None, "torch", keep=["covariance"]),
    )
    assert_close((a.mean, a.covariance, a.log_likelihood), (b.mean, b.covariance, b.log_likelihood))


KINDS = {
    "kf": linear,
    "square-root": lambda Q: linear(Q, square_root=True),
    "ekf": nonlinear(df.ExtendedKalmanFilter),
    "ukf": nonlinear(df.UnscentedKalmanFilter),
    "imm": lambda Q: df.IMM([linear(Q), nonlinear(df.ExtendedKalmanFilter)(Q)], SWITCHING),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_equals_the_filter_with_a_larger_q_after_the_jump(kind):
    y = Y.copy()
    y[[0, 4]] = np.nan
    assert_same_estimates(wrapped(KINDS[kind](Q)), KINDS[kind](scheduled(ACTIVE)), y)


def test_it_can_be_a_mode_of_an_imm():
    found, expected = ([mode, linear(Q)] for mode in (wrapped(linear(Q)), linear(scheduled(ACTIVE))))
    assert_same_estimates(df.IMM(found, SWITCHING), df.IMM(expected, SWITCHING))


@settings(max_examples=40)
@given(st.lists(st.sampled_from([0.0, 0.4, 1.0, np.nan]), min_size=2, max_size=12), st.integers(0, 4))
def test_the_noise_is_held_after_each_jump_between_inputs_that_were_seen(inputs, hold):
    seen = [t for t, value in enumerate(inputs) if not np.isnan(value)]
    jumps = [t for before, t in itertools.pairwise(seen) if abs(inputs[t] - inputs[before]) > 0.5]
    expected = [any(jump < t <= jump + hold for jump in jumps) for t in range(len(inputs))]
    flt = wrapped(df.KalmanFilter(F=F, H=[[1.0, 0.0]], Q=Q, **REST), hold=hold)
    result = flt(np.zeros((len(inputs), 1)), np.array(inputs)[:, None], keep=["inflated"])
    assert result.inflated.tolist() == expected
    assert not result.status.any()


def test_a_large_innovation_triggers_it_and_a_missing_sample_does_not():
    y = np.where(np.arange(STEPS) >= 5, 3.0, 0.0)[:, None]
    y[[2, 6]] = np.nan
    flt = wrapped(linear(Q), trigger="innovation", threshold=4.0, hold=3)
    assert flt(y, U, keep=["inflated"]).inflated.tolist() == [0] * 6 + [1, 1, 1, 0]
    assert_same_estimates(flt, linear(scheduled(np.isin(np.arange(STEPS), [5, 6, 7]))), y)


def test_the_innovation_threshold_is_in_standard_deviations():
    flt = wrapped(linear(Q), trigger="innovation", threshold=[2.99, 3.01])
    y = [[3 * np.sqrt(1 + 0.04)], [np.nan]]
    assert flt(y, U[:2], keep=["inflated"]).inflated[:, 1].tolist() == [1, 0]


def test_only_the_chosen_inputs_are_watched():
    inner, u = nonlinear(df.ExtendedKalmanFilter)(Q), np.hstack([np.zeros_like(U), U])
    counts = [wrapped(inner, inputs=[i])(Y, u, keep=["inflated"]).inflated.sum() for i in (0, 1)]
    assert counts == [0, 2]
    with pytest.raises(df.InputError, match=r"inputs=\[0, 1\]"):
        wrapped(inner)(Y, u)


def test_a_jump_between_two_calls_is_seen():
    flt = wrapped(linear(Q))
    first = flt(Y[:3], U[:3])
    assert_close(flt(Y[3:], U[3:], first.state).mean, flt(Y, U).mean[3:])


@pytest.mark.parametrize("square_root", [False, True])
def test_the_gradient_of_the_covariance_matches_finite_differences(square_root):
    def loss(variances):
        flt = wrapped(linear(Q, square_root=square_root), Q=variances.diag())
        return flt(Y, U, backend="fused").log_likelihood

    assert torch.autograd.gradcheck(loss, torch.tensor([0.5, 0.3], dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trigger": "jump"}, "Unknown trigger"),
        ({"hold": 0.1}, "hold is 0.1; expected a whole number"),
        ({"threshold": 0}, "threshold is 0"),
        ({"Q": np.eye(3)}, "Q has shape"),
        ({"inputs": [1]}, "inputs="),
        ({"inputs": [0], "trigger": "innovation"}, "only with"),
    ],
)
def test_mistakes_are_explained(changes, message):
    with pytest.raises(df.InputError, match=message):
        wrapped(linear(Q), **changes)


def test_the_input_trigger_asks_for_inputs():
    with pytest.raises(df.InputError, match="needs inputs"):
        wrapped(df.KalmanFilter(F=F, H=[[1.0, 0.0]], Q=Q, **REST))(Y)
