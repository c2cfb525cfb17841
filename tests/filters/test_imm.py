"""The interacting multiple model estimator."""

import math

import filterpy.kalman
import numpy as np
import pytest
import scipy.special
import torch
from filters.small_models import (
    SERIES,
    assert_close,
    both_backends,
    data,
    gradients,
    linear_filter,
    linear_values,
    tensor,
    with_gradients,
)

import difffilter as df

TRANSITION = tensor([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
INITIAL = tensor([0.5, 0.2, 0.3])
KEEP = ["covariance", "mode_probabilities"]


def three_modes(kinds=("kf",) * 3, transition=TRANSITION, initial=INITIAL):
    return df.IMM(
        [linear_filter(kind, linear_values(j)) for j, kind in enumerate(kinds)], transition, initial
    )


def two_modes(kind="kf", transition=((0.9, 0.1), (0.3, 0.7)), initial=None, **options):
    values = linear_values()
    return df.IMM([linear_filter(kind, Q=q * values["Q"], **options) for q in (0.1, 3)], transition, initial)


@both_backends
@pytest.mark.parametrize("kinds", [("kf", "kf", "kf"), ("ukf", "cubature", "kf-root")], ids="+".join)
def test_three_different_modes_agree_with_filterpy(kinds, backend):
    y, u = data()
    modes = [filterpy.kalman.KalmanFilter(3, 2, 1) for _ in kinds]
    for j, mode in enumerate(modes):
        mode.F, mode.B, mode.H, mode.Q, mode.R, mode.x, mode.P = (
            v.numpy() for v in linear_values(j).values()
        )
    peer = filterpy.kalman.IMMEstimator(modes, INITIAL.numpy(), TRANSITION.numpy())
    peer.cbar = INITIAL.numpy()  # filterpy takes a transition before the first sample
    rows, log_likelihood = [], 0
    for measurement, drive in zip(y.numpy(), u.numpy(), strict=True):
        prior = peer.cbar.copy()
        peer.update(measurement)
        log_likelihood += math.log(prior @ peer.likelihood)
        e = prior @ [mode.y for mode in modes]
        S = np.tensordot(prior, [mode.S + np.outer(mode.y - e, mode.y - e) for mode in modes], 1)
        rows.append((peer.x.copy(), peer.P.copy(), peer.mu.copy(), e, S))
        peer.predict(drive)

    names = [*KEEP, "innovation", "innovation_covariance"]
    out = three_modes(kinds)(y, u, backend=backend, keep=names)
    for name, expected in zip(["mean", *names], zip(*rows, strict=True), strict=True):
        assert_close(getattr(out, name), expected)
    assert_close(out.log_likelihood, log_likelihood)


@both_backends
def test_across_a_gap_probabilities_follow_the_transition_matrix_alone(backend):
    y, u = data(8)
    y[3:7] = math.nan
    out = two_modes()(y, u, backend=backend, keep=KEEP)
    for t in range(3, 7):
        assert_close(
            out.mode_probabilities[t], out.mode_probabilities[t - 1] @ tensor([[0.9, 0.1], [0.3, 0.7]])
        )


@both_backends
def test_transition_matrices_may_change_with_time(backend):
    matrices = tensor(np.random.default_rng(0).dirichlet([1, 1], (4, 2)))
    y, u = data(4, missing=1.0)
    out = two_modes(transition=df.PerStep(matrices))(y, u, backend=backend, keep=KEEP)
    assert_close(out.mode_probabilities[3], tensor([0.5, 0.5]) @ matrices[0] @ matrices[1] @ matrices[2])
    assert out.log_likelihood == 0


@both_backends
def test_without_transitions_it_is_a_bayesian_bank_of_filters(backend):
    imm, (y, u) = two_modes(transition=np.eye(2)), data(missing=0.3)
    alone = [mode(y, u, backend=backend, keep=SERIES) for mode in imm.modes]
    evidence = torch.stack([out.step_log_likelihood.cumsum(0) for out in alone], dim=1)
    out = imm(y, u, backend=backend, keep=KEEP)
    assert_close(out.mode_probabilities, evidence.softmax(1))
    assert_close(out.mean, (evidence.softmax(1)[..., None] * torch.stack([o.mean for o in alone], 1)).sum(1))
    assert_close(out.log_likelihood, scipy.special.logsumexp(evidence[-1], b=0.5))


@both_backends
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_mode_that_cannot_be_reached_changes_nothing(dtype, backend):
    y, u = (series.to(dtype) for series in data())
    leaves = with_gradients({"transition": tensor([[1, 0], [1, 0]]), "initial": tensor([1, 0]), "y": y})
    imm = two_modes(transition=leaves["transition"], initial=leaves["initial"]).to(dtype)
    out, alone = imm(leaves["y"], u, backend=backend), imm.modes[0](leaves["y"], u, backend="torch")
    tolerance = 1000 * torch.finfo(dtype).eps
    assert_close(out.mean, alone.mean, tolerance)
    found = gradients(out.log_likelihood, leaves)
    assert all(gradient.isfinite().all() for gradient in found.values())
    assert_close(found["y"], torch.autograd.grad(alone.log_likelihood, leaves["y"])[0], tolerance)


@both_backends
@pytest.mark.parametrize("transition", [[[0.9, 0.1], [0.3, 0.7]], [[0.9, 0.1], [0, 1]]])
def test_an_outlier_that_underflows_every_mode_leaves_everything_finite(transition, backend):
    y, u = data()
    y[5] = 1e6
    leaves = with_gradients({"transition": tensor(transition), "initial": tensor([0.5, 0.5]), "y": y})
    out = two_modes("kf", leaves["transition"], leaves["initial"])(leaves["y"], u, backend=backend, keep=KEEP)
    assert -math.inf < out.log_likelihood < -1e9
    assert out.mode_probabilities[5].tolist() == [0, 1]  # the wider mode explains it better
    assert out.covariance.isfinite().all()
    assert all(g.isfinite().all() for g in gradients(out.log_likelihood + out.mean.sum(), leaves).values())


@both_backends
def test_a_sample_that_every_mode_rejects_counts_as_missing(backend):
    imm, (y, u) = two_modes(gate=30), data()
    y[5] = 1e4
    out = imm(y, u, backend=backend, keep=[*KEEP, "rejected"])
    y[5] = math.nan
    expected = two_modes()(y, u, backend=backend, keep=KEEP)
    assert out.rejected.nonzero().tolist() == [[5]]
    assert_close(out.mode_probabilities, expected.mode_probabilities)
    assert_close(out.mean, expected.mean)


@both_backends
def test_gradients_by_tunables_match_finite_differences(backend):
    def mode(q):
        return df.KalmanFilter(F=[[0.9]], H=[[1], [0.5]], Q=df.Diagonal([q]), R=R, x0=[0], P0=[[1]])

    R, (y, _) = df.Covariance([[2, 0.5], [0.5, 1]]), data(100, missing=0.1)
    imm = df.IMM([mode(0.1), mode(5)], df.Stochastic([[0.9, 0.1], [0.2, 0.8]]), df.Stochastic([0.7, 0.3]))
    imm(y, backend=backend).log_likelihood.backward()
    for raw in imm.parameters():
        for index in range(len(raw)):
            ends = []
            for move in (1e-5, -2e-5, 1e-5):
                raw.data[index] += move
                ends.append(imm(y, backend="fused").log_likelihood.item())
            assert raw.grad[index].item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5)


@both_backends
def test_a_smaller_mode_equals_one_padded_with_a_state_that_is_zero(backend):
    """The small mode's state comes second here. The large mode forgets its extra state at each step."""
    y = data(missing=0.2)[0][:, :1]
    shared, transition = {"R": [[0.5]]}, [[0.8, 0.2], [0.4, 0.6]]
    large = df.KalmanFilter(
        F=[[0, 0.3], [0, 0.9]], H=[[1, 1]], Q=np.eye(2), x0=[1, 2], P0=np.eye(2), **shared
    )
    small = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[0.1]], x0=[3], P0=[[2]], **shared)
    second = np.diag([0.0, 1])
    padded = df.KalmanFilter(F=second, H=[[0, 1]], Q=0.1 * second, x0=[0, 3], P0=2 * second, **shared)
    out = df.IMM([small, large], transition, states=[[1], [0, 1]])(y, backend=backend, keep=KEEP)
    expected = df.IMM([padded, large], transition)(y, backend="torch", keep=KEEP)
    for name in ("mean", "log_likelihood", *KEEP):
        assert_close(getattr(out, name), getattr(expected, name))


@both_backends
def test_mixing_square_roots_gives_the_same_values_and_gradients(backend):
    y = data(6, missing=0.2)[0][:, :1]
    leaves = with_gradients({"R": tensor([[0.5]]), "x0": tensor([1, 2])})

    def run(backend, **form):
        small = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[0.1]], R=leaves["R"], x0=[3], P0=[[2]], **form)
        large = df.KalmanFilter(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=np.eye(2), P0=np.eye(2), **leaves, **form)
        out = df.IMM([small, large], [[0.8, 0.2], [0, 1]])(y, backend=backend, keep=KEEP)
        return out.mean, out.covariance, *gradients(out.log_likelihood, leaves).values()

    for pair in zip(run(backend, square_root=True), run("torch"), strict=True):
        assert_close(*pair)


@both_backends
def test_mixing_square_roots_keeps_their_precision_in_float32(backend):
    small, rng = 2**-13, np.random.default_rng(0)
    H = np.array([[1, 1], [1, 1 + small]])
    y = tensor(rng.normal(size=2) @ H.T + rng.normal(0, small, (100, 2))).float()
    model = {"F": np.eye(2), "H": H, "R": small**2 * np.eye(2), "x0": [0, 0], "P0": np.eye(2)}
    modes = [df.KalmanFilter(Q=q * np.eye(2), square_root=True, **model) for q in (1e-10, 1e-8)]
    imm = df.IMM(modes, [[0.9, 0.1], [0.1, 0.9]])
    expected = imm(y, backend=backend, keep=KEEP).mode_probabilities
    assert_close(imm.float()(y, backend=backend, keep=KEEP).mode_probabilities, expected, 2e-3)


@both_backends
def test_mixing_does_not_pull_a_modes_own_states_towards_zero(backend):
    still = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]], x0=[0], P0=[[1]])
    moving = df.KalmanFilter(
        F=np.eye(2), H=[[1, 0]], Q=np.zeros((2, 2)), R=[[1]], x0=[4, 7], P0=[[3, 1], [1, 5]]
    )
    state = df.IMM([still, moving], np.full((2, 2), 0.5)).forecast(1, backend=backend).state["modes"]
    assert_close(state[0]["covariance"], [[(1 + 3) / 2 + 2**2]])
    assert_close(state[1]["mean"], [2, 7])
    assert_close(state[1]["covariance"], [[6, 0.5], [0.5, 5]])
