"""A quaternion is scored by its rotation angle."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import difffilter as df
import tuning


def attitude_filter(q=1e-3):
    """A drifting number, then an attitude that walks at random. Two of its axes are measured."""

    def h(state):
        w, x, y, z = state[1:]
        axes = [w * w + x * x - y * y - z * z, 2 * (x * y + w * z), 2 * (x * z - w * y)]
        return torch.stack([state[0], *axes, 2 * (x * z + w * y), 2 * (y * z - w * x)])

    return df.ExtendedKalmanFilter(
        f=lambda x: x,
        h=h,
        Q=df.Diagonal([q] * 4, tied=True),
        R=0.01 * np.eye(6),
        x0=[0, 1, 0, 0, 0],
        P0=0.01 * np.eye(4),
        state_quaternions=[1],
    )


@pytest.fixture(scope="module")
def runs():
    """With the sign of each true quaternion drawn at random, and some unknown."""
    rng = np.random.default_rng(0)
    drawn = df.GaussianScenario(attitude_filter(), 60)(20, rng)
    truth = drawn.truth.clone()
    truth[..., 1:] *= torch.from_numpy(rng.choice([-1, 1], (20, 60, 1)))
    truth[:, 7, 3] = torch.nan
    return df.Runs(y=drawn.y, truth=truth)


def test_the_error_and_nees_are_those_of_scipys_rotations(runs):
    flt, known = attitude_filter(), np.arange(60) != 7
    out = flt(runs.y, keep=["covariance"])
    estimate, truth = (
        Rotation.from_quat(x.detach()[:, known, 1:].reshape(-1, 4), scalar_first=True)
        for x in (out.mean, runs.truth)
    )
    errors = (estimate.inv() * truth).as_rotvec()
    angles, P = np.linalg.norm(errors, axis=1), out.covariance.detach()[:, known, 1:, 1:].reshape(-1, 3, 3)
    assert tuning.evaluate(flt, data=runs).errors["attitude"].value == pytest.approx(
        np.sqrt(np.mean(angles**2))
    )
    system = df.System(filters={"ekf": attitude_filter}, quantities=[df.Quantity("tilt", (1, 2, 3, 4))])
    found = tuning.evaluate(system, data=runs, loss="mae")
    assert found.loss.value == pytest.approx(angles.mean())
    nees = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(P), errors).mean() / 3
    assert found.nees.ratio.value == pytest.approx(nees)


@pytest.mark.parametrize("loss", ["rmse", "mae", "nees"])
def test_the_gradient_is_finite_where_the_truth_is_unknown_and_ignores_its_sign(runs, loss):
    flt, y, truth = attitude_filter(), runs.y[:2, :9], runs.truth[:2, :9]
    system, slopes = df.System(filters={"ekf": attitude_filter}), []
    for sign in (1, -1):
        signed = df.Runs(y=y, truth=truth * torch.tensor([1, sign, sign, sign, sign]))
        slopes += torch.autograd.grad(
            tuning.loss_of(system, flt, signed, loss=loss, backend="eager"), flt.Q.raw
        )
    assert slopes[0].abs() > 0 and slopes[0].allclose(slopes[1])


def test_the_sign_of_the_truth_misleads_neither_the_tuner_nor_the_plots(runs):
    result = tuning.tune(attitude_filter(q=0.1), data=runs)
    assert 0.5e-3 < result.values["Q"].after < 2e-3 and result.units["attitude"] == "rad"
    track = result._traces.tracks[1]
    assert np.nanmax(track.miss[1]) < 0.3 and np.nanmax(abs(track.mean[1] - track.truth)) < 0.3
    assert result.bound is None


def test_the_bound_refuses_quaternions(runs):
    with pytest.raises(df.InputError, match="not with quaternions"):
        tuning.cramer_rao_bound(attitude_filter(), runs)
