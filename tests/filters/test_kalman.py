"""Linear models, for which every filter has one right answer."""

import math

import filterpy.kalman
import numpy as np
import pytest
import torch
from filters.small_models import (
    EVERY,
    SERIES,
    assert_close,
    both_backends,
    covariance,
    data,
    exact,
    gradients,
    linear_filter,
    linear_values,
    tensor,
    with_gradients,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.utils._pytree import tree_leaves

import difffilter as df


@both_backends
def test_three_steps_worked_on_paper_pin_the_timing_of_inputs(backend):
    # t  prior x, P      y   S    e    corrected x, P
    # 0  0, 1            2   2    2    1, 1/2
    # 1  2*1 + 10, 3     16  4    4    15, 3/4
    # 2  2*15 + 20, 4    45  5    -5   46, 4/5       and then the prior 2*46 + 30, 4*4/5 + 1
    kf = df.KalmanFilter(F=[[2]], B=[[10]], H=[[1]], Q=[[1]], R=[[1]], x0=[0], P0=[[1]])
    out = kf([[2], [16], [45]], [[1], [2], [3]], backend=backend, keep=["variance", "innovation"])
    assert_close(out.mean[:, 0], [1, 15, 46])
    assert_close(out.variance[:, 0], [1 / 2, 3 / 4, 4 / 5])
    assert_close(out.innovation[:, 0], [2, 4, -5])
    assert_close(out.log_likelihood, -(4 / 2 + 16 / 4 + 25 / 5 + math.log(math.tau**3 * 2 * 4 * 5)) / 2)
    assert_close(out.state["mean"], [122])
    assert_close(out.state["covariance"], [[4.2]])


@both_backends
@pytest.mark.parametrize("kind", EVERY)
def test_every_filter_and_series_agrees_with_filterpys_kalman_filter(kind, backend):
    values, (y, u) = linear_values(), data()
    peer = filterpy.kalman.KalmanFilter(3, 2, 1)
    peer.F, peer.B, peer.H, peer.Q, peer.R, peer.x, peer.P = (value.numpy() for value in values.values())
    rows = []
    for measurement, drive in zip(y.numpy(), u.numpy(), strict=True):
        peer.update(measurement)
        rows.append(
            (peer.x, peer.P, peer.P.diagonal(), peer.y, peer.S, peer.mahalanobis**2, peer.log_likelihood)
        )
        peer.predict(drive)

    out = linear_filter(kind)(y, u, backend=backend, keep=SERIES)
    for name, expected in zip(["mean", *SERIES], zip(*rows, strict=True), strict=True):
        assert_close(getattr(out, name), expected)
    assert_close(out.log_likelihood, sum(row[-1] for row in rows))
    assert out.status == df.Status.OK


@both_backends
@pytest.mark.parametrize("square_root", [False, True])
def test_time_varying_filter_and_smoother_agree_with_statsmodels(square_root, backend):
    rng, values, (y, u) = np.random.default_rng(3), linear_values(), data(missing=0.3)
    varying = {
        name: values[name] + 0.2 * tensor(rng.normal(size=(12, *values[name].shape))) for name in "FBH"
    }
    varying |= {"Q": covariance(rng, 3, 12), "R": covariance(rng, 2, 12)}
    peer = KalmanSmoother(2, 3)
    peer.bind(y.numpy())
    for name, own in {"transition": "F", "design": "H", "state_cov": "Q", "obs_cov": "R"}.items():
        peer[name] = varying[own].movedim(0, -1).numpy()
    peer["selection"], peer["state_intercept"] = np.eye(3), (varying["B"] @ u[..., None])[..., 0].T.numpy()
    peer.initialize_known(values["x0"].numpy(), values["P0"].numpy())
    expected = peer.smooth()

    kf = df.KalmanFilter(**values | {k: df.PerStep(v) for k, v in varying.items()}, square_root=square_root)
    out, smoothed = kf(y, u, backend=backend, keep=SERIES), kf.smooth(y, u, backend=backend)
    assert_close(out.mean, expected.filtered_state.T)
    assert_close(out.covariance, expected.filtered_state_cov.T)
    assert_close(out.step_log_likelihood, expected.llf_obs)
    assert_close(smoothed.mean, expected.smoothed_state.T)
    assert_close(smoothed.covariance, expected.smoothed_state_cov.T)

    first = kf(y[:5], u[:5], backend=backend, keep=SERIES)
    assert_close(kf(y[5:], u[5:], first.state, backend, keep=SERIES).mean, expected.filtered_state.T[5:])


@pytest.mark.parametrize(("backend", "examples"), [("fused", 6), ("torch", 2)])
@pytest.mark.parametrize("kind", EVERY)
def test_values_and_gradients_are_exact_whatever_is_missing(kind, backend, examples):
    @settings(max_examples=examples)
    @given(seed=st.integers(0, 10_000))
    def check(seed):
        y, u = data(7, seed=seed, missing=0.3)
        y[seed % 7] = math.nan
        leaves = with_gradients({**linear_values(seed), "y": y, "u": u})
        values = {name: leaf for name, leaf in leaves.items() if name not in "yu"}
        out = linear_filter(kind, values)(leaves["y"], leaves["u"], backend=backend)
        means, _, log_likelihood = exact(values, leaves["y"], leaves["u"])
        assert_close(out.mean[-1], means[-1])
        assert_close(out.log_likelihood, log_likelihood)
        found = gradients(out.log_likelihood + out.mean[-1].sum(), leaves)
        for name, expected in gradients(log_likelihood + means[-1].sum(), leaves).items():
            assert_close(found[name], expected, 1e-8)

    check()


@both_backends
def test_series_mark_what_is_missing(backend):
    y, u = data(3)
    y[0, 1] = y[1] = math.nan
    masked = np.ma.masked_invalid(y.numpy())
    out = linear_filter("kf")(masked, u, backend=backend, keep=[*SERIES, "observed"])
    assert out.observed.tolist() == [1, 0, 2]
    assert torch.equal(out.innovation.isnan(), y.isnan())
    assert out.innovation_covariance[0].isnan().tolist() == [[False, True], [True, True]]
    assert out.nis[1] == out.step_log_likelihood[1] == 0


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root", "imm"])
def test_filtering_in_pieces_equals_filtering_at_once(kind, backend):
    flt, (y, u) = linear_filter(kind), data(7, missing=0.2)
    whole = flt(y, u, backend=backend, keep=SERIES)
    for sizes in ([3, 0, 4], [1] * 7):
        state, pieces = None, []
        for piece in zip(y.split(sizes), u.split(sizes), strict=True):
            pieces.append(flt(*piece, state, backend, keep=SERIES))
            state = pieces[-1].state
        assert torch.equal(torch.cat([piece.mean for piece in pieces]), whole.mean)
        assert all(map(torch.equal, tree_leaves(state), tree_leaves(whole.state)))
        assert_close(sum(piece.log_likelihood for piece in pieces), whole.log_likelihood, 1e-14)


@both_backends
def test_gradients_flow_through_a_carried_state(backend):
    values, (y, u) = with_gradients(linear_values()), data(6)
    kf = linear_filter("kf", values)
    first = kf(y[:2], u[:2], backend=backend)
    total = first.log_likelihood + kf(y[2:], u[2:], first.state, backend).log_likelihood
    found = gradients(total, values)
    for name, expected in gradients(exact(values, y, u)[2], values).items():
        assert_close(found[name], expected)


@both_backends
def test_batch_length_and_state_size_may_all_be_equal(backend):
    rng, values, (y, u) = np.random.default_rng(4), linear_values(), data(3, 3)
    Q, x0 = covariance(rng, 3, 3), tensor(rng.normal(size=(3, 3)))
    out = linear_filter("kf", Q=Q, x0=x0)(y, u, backend=backend, keep=SERIES)
    for run in range(3):
        means, _, log_likelihood = exact(values | {"Q": Q[run], "x0": x0[run]}, y[run], u[run])
        assert_close(out.mean[run, -1], means[-1])
        assert_close(out.log_likelihood[run], log_likelihood)
    in_time = linear_filter("kf", Q=df.PerStep(Q), x0=x0)(y, u, backend=backend)
    assert_close(in_time.mean[0, :2], out.mean[0, :2])  # both start with Q[0]
    assert not torch.allclose(in_time.mean[0, 2], out.mean[0, 2])


@both_backends
def test_candidates_broadcast_against_runs(backend):
    values, (y, u) = linear_values(), data(5, 3)
    R = covariance(np.random.default_rng(5), 2, 2, 1).requires_grad_()
    out = linear_filter("kf", R=R)(y, u[0], backend=backend)
    expected = [[exact(values | {"R": candidate[0]}, run, u[0])[2] for run in y] for candidate in R]
    expected = torch.stack([torch.stack(row) for row in expected])
    assert out.mean.shape == (2, 3, 5, 3)
    assert_close(out.log_likelihood, expected)
    assert_close(*(gradients(total.sum(), {"R": R})["R"] for total in (out.log_likelihood, expected)))


@both_backends
def test_a_batch_of_states_continues_from_one_series(backend):
    kf, (y, u) = linear_filter("kf"), data(6, 3)
    y[:, 4:], u[:, 4:] = y[0, 4:].clone(), u[0, 4:].clone()
    state = kf(y[:, :4], u[:, :4], backend=backend, keep=SERIES).state
    continued = kf(y[0, 4:], u[0, 4:], state, backend, keep=SERIES)
    assert_close(continued.mean, kf(y, u, backend=backend, keep=SERIES).mean[:, 4:])


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root", "imm"])
@pytest.mark.parametrize(("batch", "steps"), [((), 0), ((2,), 0), ((0,), 4), ((), 1)])
def test_empty_and_one_sample_inputs(kind, batch, steps, backend):
    y, u = data(steps, *batch)
    out = linear_filter(kind)(y, u, backend=backend, keep=SERIES)
    assert out.mean.shape == (*batch, steps, 3)
    assert out.covariance.shape == (*batch, steps, 3, 3)
    assert_close(out.log_likelihood, exact(linear_values(), y, u)[2] if y.numel() else np.zeros(batch))
    assert torch.equal(out.status, torch.zeros(batch, dtype=torch.int64))


def test_only_the_series_asked_for_are_kept():
    out = linear_filter("kf")(*data(2), backend="torch", keep="nis")
    assert out.nis.shape == (2,)
    with pytest.raises(AttributeError, match=r"keep=\['covariance'\]"):
        _ = out.covariance


@both_backends
def test_input_noise_and_relative_noise_add_to_q_and_r(backend):
    values, (y, u) = linear_values(), data(missing=0.2)
    relative, known = tensor([[0.04, 0.01], [0.01, 0.09]]), y.nan_to_num()
    Q = values["Q"] + 0.7 * values["B"] @ values["B"].T
    R = values["R"] + known.diag_embed() @ relative @ known.diag_embed()
    expected = linear_filter("kf", Q=Q, R=df.PerStep(R))(y, u, backend="torch")
    for kind in ("kf", "ukf-root"):
        out = linear_filter(kind, input_noise=[[0.7]], relative_noise=relative)(y, u, backend=backend)
        assert_close(out.mean, expected.mean)
        assert_close(out.log_likelihood, expected.log_likelihood)
