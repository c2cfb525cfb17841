import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import difffilter as df


def draw(model, steps=60, runs=1000, u=None, **options):
    return df.GaussianScenario(model, steps, u=u)(runs, np.random.default_rng(0), **options)


def test_correlated_noises_offsets_and_feedthrough_are_simulated():
    flt = df.KalmanFilter(
        F=[[0.5]],
        B=[[2]],
        H=[[1]],
        D=[[3]],
        Q=[[1]],
        R=[[4]],
        x0=[0],
        P0=[[1]],
        cross_covariance=[[1.2]],
        state_offset=[0.3],
        measurement_offset=[-1],
    )
    drawn = draw(flt, u=np.ones((60, 1)), process_noise=2, measurement_noise=0.5)
    x, y = drawn.truth[..., 0].numpy(), drawn.y[..., 0].numpy()
    w, v = x[:, 1:] - 0.5 * x[:, :-1] - 2.3, (y - x - 2)[:, :-1]
    np.testing.assert_allclose([w.mean(), v.mean()], 0, atol=0.03)
    np.testing.assert_allclose(np.cov(w.ravel(), v.ravel()), [[4, 1.2], [1.2, 1]], rtol=0.03)
    assert x[:, 0].var() == pytest.approx(1, rel=0.15)


def test_a_quaternion_takes_its_noise_as_a_rotation_vector():
    variances = [1e-2, 4e-2, 9e-2]
    flt = df.ExtendedKalmanFilter(
        f=torch.clone,
        h=lambda x: x[1:],
        Q=np.diag(variances),
        R=np.eye(3),
        x0=[1, 0, 0, 0],
        P0=np.eye(3),
        state_quaternions=[0],
    )
    q = draw(flt, runs=300).truth.numpy()
    np.testing.assert_allclose(np.linalg.norm(q, axis=-1), 1, atol=1e-12)
    before, after = (Rotation.from_quat(p.reshape(-1, 4), scalar_first=True) for p in (q[:, :-1], q[:, 1:]))
    np.testing.assert_allclose((before.inv() * after).as_rotvec().var(axis=0), variances, rtol=0.04)


@pytest.mark.parametrize("start", [{"x0": [0], "P0": df.Diffuse()}, {"x0": lambda y: y, "P0": [[1]]}])
def test_a_start_that_is_no_distribution_is_refused(start):
    with pytest.raises(df.InputError, match="plain x0 and P0"):
        df.GaussianScenario(df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1]], R=[[1]], **start), 10)
