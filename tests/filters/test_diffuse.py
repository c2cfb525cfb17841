"""The exact diffuse start, against statsmodels."""

import math

import numpy as np
import pytest
import torch
from filters.small_models import assert_close, data, linear_filter, linear_values, tensor
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

import difffilter as df


def reference(y, F, H, Q, R, diffuse, others=None):
    """The first `diffuse` states are diffuse."""
    n = len(F)
    smoother, start = KalmanSmoother(k_endog=y.shape[1], k_states=n), Initialization(n)
    smoother.bind(np.array(y))
    matrices = {"transition": F, "design": H, "state_cov": Q, "obs_cov": R, "selection": np.eye(n)}
    for name, value in matrices.items():
        smoother[name] = np.array(value, dtype=float)
    start.set((0, diffuse), "diffuse")
    if others is not None:
        start.set((diffuse, n), "known", constant=np.zeros(n - diffuse), stationary_cov=np.array(others))
    smoother.initialize(start)
    return smoother.smooth()


def dense(**changes):
    return {name: linear_values()[name].numpy() for name in "FHQR"} | changes


SEASONAL = np.array([[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]])
TREND = {"F": [[1, 1], [0, 1]], "Q": np.diag([0.3, 0.1])}
MODELS = {
    "two correlated channels": (dense(), 3, None),
    "some states": (dense(), 1, [[2, 0.5], [0.5, 1]]),
    "two sensors on one state": (TREND | {"H": [[1, 0], [0.7, 0]], "R": np.diag([1, 2])}, 2, None),
    "no measurement noise": (TREND | {"H": [[1, 0]], "R": [[0]]}, 2, None),
    "seasons": ({"F": SEASONAL, "H": [[1, 0, 1, 0, 0]], "Q": np.diag([1, 1, 1, 0, 0]), "R": [[1]]}, 5, None),
}


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_estimates_smoother_and_likelihood(name, square_root):
    model, count, others = MODELS[name]
    y = data(12)[0][:, : len(model["H"])]
    y[0], y[2, 0], y[7, -1] = math.nan, math.nan, math.nan
    expected = reference(y, **model, diffuse=count, others=others)
    P0 = df.Diffuse() if others is None else df.Diffuse(range(count), others)
    kf = df.KalmanFilter(**model, x0=np.zeros(len(model["F"])), P0=P0, square_root=square_root)

    out, settled = kf(y, backend="eager", keep=["covariance", "step_log_likelihood"]), expected.nobs_diffuse
    assert out.status == df.Status.OK
    assert_close(out.mean, expected.filtered_state.T)
    assert_close(out.step_log_likelihood, expected.llf_obs)
    assert_close(out.covariance[settled - 1 :], expected.filtered_state_cov.T[settled - 1 :])
    assert out.covariance[: settled - 1].isinf().flatten(1).any(dim=1).all()
    smoothed = kf.smooth(y, backend="eager")
    assert_close(smoothed.mean, expected.smoothed_state.T)
    assert_close(smoothed.covariance, expected.smoothed_state_cov.T, 1e-8)


def test_the_maximum_likelihood_fit():
    rng = np.random.default_rng(0)
    y = 100 + (rng.normal(0, 0.2, 150).cumsum() + rng.normal(0, 1, 150)).cumsum() + rng.normal(0, 2, 150)
    y[[1, 40, 41]] = np.nan
    fit = UnobservedComponents(y, "lltrend", use_exact_diffuse=True).fit(disp=False, pgtol=1e-10, factr=10)
    Q, R = df.Diagonal([1.0, 1.0]), df.Diagonal([1.0])
    kf = df.KalmanFilter(F=TREND["F"], H=[[1, 0]], Q=Q, R=R, x0=[0, 0], P0=df.Diffuse())
    optimiser = torch.optim.LBFGS(kf.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -kf(y[:, None]).log_likelihood
        value.backward()
        return value

    optimiser.step(loss)
    assert_close(-loss(), fit.llf, 1e-8)
    np.testing.assert_allclose(torch.cat([R()[0], Q().diagonal()]).detach(), fit.params, rtol=2e-3)


def test_it_is_the_limit_of_a_wide_start_with_every_other_option():
    y, u = data(8, missing=0.2)
    options = {"D": [[1], [2]], "cross_covariance": 0.1 * np.ones((3, 2)), "gate": df.SensorGates(20)}
    y[5, 0] = 1e4
    diffuse = linear_filter("kf", P0=df.Diffuse([2, 0], others=[[3]]), **options)
    wide = linear_filter("kf-root", P0=np.diag([1e10, 3, 1e10]), **options)
    found, expected = (flt(y, u, backend="eager", keep=["gain", "nis"]) for flt in (diffuse, wide))
    assert_close(found.log_likelihood, expected.log_likelihood + math.log(1e10), 1e-7)
    assert_close(found.gain, expected.gain, 1e-6)
    assert_close(found.nis[:5], expected.nis[:5], 1e-6)
    assert_close(diffuse.smooth(y, u, "eager").mean, wide.smooth(y, u, "eager").mean, 1e-6)


def test_a_state_that_is_never_seen_stays_unknown():
    kf = df.KalmanFilter(F=np.eye(2), H=[[1, 0]], Q=np.zeros((2, 2)), R=[[1]], x0=[0, 0], P0=df.Diffuse())
    y = tensor([[1], [3]])
    first = kf(y[:1], backend="eager", keep=["innovation_covariance"])
    assert first.innovation_covariance.item() == math.inf
    assert_close(kf(y[1:], state=first.state, backend="eager").mean, [[2, 0]])
    torch.testing.assert_close(kf.smooth(y, backend="eager").variance, tensor([[0.5, math.inf]] * 2))
    assert kf.forecast(1, state=first.state, backend="eager").variance.tolist() == [[1, math.inf]]


@pytest.mark.parametrize("gate", [4, df.SensorGates(4)])
def test_a_gate_does_not_start_from_an_infinite_sample(gate):
    kf = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=[[1]], x0=[0], P0=df.Diffuse(), gate=gate)
    out = kf([[math.inf], [100], [102]], backend="eager", keep=["rejected"])
    assert out.rejected.flatten().tolist() == [1, 0, 0]
    assert_close(out.mean[1:], [[100], [101]])


@pytest.mark.parametrize("square_root", [False, True])
def test_a_regression_is_right_or_flagged_in_any_unit(square_root):
    y, scales = data(5)[0][:, :1], 10.0 ** np.array([-11, -8, -7, 0, 7, 8, 11])
    regressors = np.vander(np.arange(1.0, 6), 2)
    H = np.stack([regressors * [scale, 1] for scale in scales])[:, :, None]
    start = {"x0": [0, 0], "P0": df.Diffuse(), "square_root": square_root}
    kf = df.KalmanFilter(F=np.eye(2), H=df.PerStep(H), Q=np.zeros((2, 2)), R=[[1]], **start)
    with pytest.warns(df.DifffilterWarning, match="choose units"):
        out = kf(y, backend="eager")
    assert out.status.tolist() == [df.Status.LOST_PRECISION] * 2 + [0] * 3 + [df.Status.LOST_PRECISION] * 2
    assert_close(out.mean[2:5, -1, 0] * tensor(scales[2:5]), [np.polyfit(range(5), y[:, 0], 1)[0]] * 3, 1e-6)


def test_rounding_in_h_is_not_taken_for_a_unit():
    H = [[math.sin(math.pi / 2), math.cos(math.pi / 2)]]
    kf = df.KalmanFilter(F=np.eye(2), H=H, Q=np.eye(2), R=[[1]], x0=[0, 0], P0=df.Diffuse())
    assert kf([[1], [2]], backend="eager").status == df.Status.OK


def test_a_mask_is_not_taken_for_indexes():
    for mask in ([True, False], np.array([True, False]), torch.tensor([True, False])):
        with pytest.raises(df.InputError, match="indexes"):
            df.Diffuse(mask)
