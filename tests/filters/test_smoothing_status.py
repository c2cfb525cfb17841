"""The pass back needs more digits than the filter. Its variances are right, or its status says otherwise."""

import numpy as np
import pytest
import torch
from filters.small_models import linear_filter, tensor
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.sarimax import SARIMAX

import difffilter as df

pytestmark = pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
DECAYING = TURN @ np.diag([1, 0.5]) @ TURN.T
R = 0.1


def without_process_noise(F, H, p0=1.0, kind="kf"):
    n = len(F)
    values = {"F": F, "B": np.zeros((n, 1)), "H": H, "Q": np.zeros((n, n)), "R": [[R]], "x0": np.zeros(n)}
    values["P0"] = np.multiply.outer(p0, np.eye(n))
    return linear_filter(kind, {name: tensor(value) for name, value in values.items()})


def least_squares(F, H, steps, p0=1.0):
    """The variances of the first state, given all samples."""
    rows = np.concatenate([H @ np.linalg.matrix_power(F, t) for t in range(steps)])
    information = np.multiply.outer(1 / np.asarray(p0), np.eye(len(F))) + rows.T @ rows / R
    return np.linalg.inv(information).diagonal(axis1=-2, axis2=-1)


def quiet(steps):
    return np.zeros((steps, 1)), np.zeros((steps, 1))


@pytest.mark.parametrize("kind", ["kf", "ukf"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wide_start(kind, dtype):
    F, H, widths = np.eye(3) + np.eye(3, k=1), np.eye(1, 3), np.logspace(0, 18, 73)
    flt = without_process_noise(F, H, widths, kind).to(dtype)
    y, u = (tensor(series).to(dtype) for series in quiet(12))
    out = flt.smooth(y, u, backend="torch")
    errors = abs(out.variance[:, 0].numpy() / least_squares(F, H, 12, widths) - 1).max(axis=1)
    assert errors[out.status == df.Status.OK].max() < 0.1
    assert not out.status[widths * torch.finfo(dtype).eps < 1e-6].any()


@pytest.mark.parametrize("backend", ["fused", "torch", "eager"])
def test_a_mode_that_decays_is_flagged_by_the_smoother_alone_and_for_its_own_run(backend):
    H, (y, u) = np.eye(1, 2), zip(quiet(15), quiet(40), strict=True)
    flt = without_process_noise(DECAYING, H)
    assert not flt(list(y), list(u), backend=backend).status.any()
    with pytest.warns(df.DifffilterWarning, match="1 of 2 runs lost the digits.*where a mode decays"):
        out = flt.smooth(list(y), list(u), backend=backend)
    assert out.status.tolist() == [df.Status.OK, df.Status.LOST_PRECISION]
    np.testing.assert_allclose(out.variance[0][0], least_squares(DECAYING, H, 15), rtol=1e-6)


def test_the_square_root_form_follows_a_decay_until_it_underflows():
    H = np.ones((1, 2))
    out = without_process_noise(DECAYING, H, kind="kf-root").smooth(*quiet(100))
    assert out.status == df.Status.OK
    np.testing.assert_allclose(out.variance[0], least_squares(DECAYING, H, 100), rtol=1e-3)
    underflowing = without_process_noise(np.diag([1, 0.5]), H, kind="kf-root")
    assert underflowing.smooth(*quiet(1500)).status == df.Status.LOST_PRECISION


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("diffuse", [False, True])
def test_the_square_root_form_takes_noise_that_misses_the_mode_that_decays(backend, diffuse):
    """Two coupled temperatures with a common disturbance. The gain itself reaches 1e8."""
    F, H, Q = np.array([[0.9, 0.1], [0.05, 0.95]]), np.eye(1, 2), np.full((2, 2), 0.01)
    y = np.random.default_rng(0).normal(0, 0.3, (300, 1))
    peer = KalmanSmoother(1, 2, design=H, transition=F, selection=np.eye(2), state_cov=Q, obs_cov=[[R]])
    peer.bind(y)
    if diffuse:
        peer.initialize_diffuse()
    else:
        peer.initialize_known(np.zeros(2), np.eye(2))
    expected, P0 = peer.smooth(), df.Diffuse() if diffuse else np.eye(2)
    flt = df.KalmanFilter(F=F, H=H, Q=Q, R=[[R]], x0=[0, 0], P0=P0, square_root=True)
    out = flt.smooth(y, backend=backend)
    assert out.status == df.Status.OK
    np.testing.assert_allclose(out.variance, expected.smoothed_state_cov.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(out.mean, expected.smoothed_state.T, atol=1e-3)


def test_an_imm_reports_its_modes():
    modes = [without_process_noise(DECAYING, np.eye(1, 2)) for _ in range(2)]
    imm = df.IMM(modes, transition=[[1, 0], [0, 1]])
    assert imm.smooth(*quiet(15)).status == df.Status.OK
    assert imm.smooth(*quiet(40)).status == df.Status.LOST_PRECISION


def test_mixing_with_a_noisy_mode_keeps_the_digits():
    values = {"F": DECAYING, "H": np.eye(1, 2), "R": [[R]], "x0": [0, 0], "P0": np.eye(2)}
    modes = [df.KalmanFilter(Q=q * np.eye(2), **values) for q in (0, 0.1)]
    assert df.IMM(modes, transition=[[0.95, 0.05], [0.05, 0.95]]).smooth(quiet(300)[0]).status == df.Status.OK


@pytest.mark.parametrize(
    ("order", "coefficients", "square_root", "status"),
    [
        ((2, 0, 0), [0.5, 0.2, 1], False, df.Status.OK),
        ((1, 0, 1), [0.7, 0.4, 1], False, df.Status.LOST_PRECISION),
        ((1, 0, 1), [0.7, 0.4, 1], True, df.Status.OK),
    ],
)
def test_arma_models_without_measurement_noise(order, coefficients, square_root, status):
    y = np.random.default_rng(0).normal(size=(120, 1))
    y[[30, 31, 70]] = np.nan
    model = SARIMAX(y, order=order)
    expected, space = model.smooth(coefficients).smoother_results, model.ssm
    Q = space["selection"] @ space["state_cov"] @ space["selection"].T
    values = {"F": space["transition"], "H": space["design"], "Q": Q, "P0": expected.initial_state_cov}
    out = df.KalmanFilter(**values, R=[[0]], x0=[0, 0], square_root=square_root).smooth(y)
    assert out.status == status
    if status == df.Status.OK:
        np.testing.assert_allclose(out.variance, expected.smoothed_state_cov.diagonal(), atol=1e-7)


def test_a_wide_state_that_is_measured_directly_raises_no_alarm():
    walk = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1]], R=[[1]], x0=[0], P0=[[1e20]])
    out = walk.smooth([[np.nan], [np.nan], [0.0]])
    assert out.status == df.Status.OK
    np.testing.assert_allclose(out.variance[:, 0], [3, 2, 1], rtol=1e-6)
