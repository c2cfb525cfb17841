import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import difffilter as df

F, H, B = np.array([[1, 0.1], [-0.1, 0.95]]), np.array([[1.0, 0]]), np.array([[0], [0.1]])


def test_matches_its_state_space_form():
    rng, L = np.random.default_rng(0), np.array([[0.4], [0.3]])
    y, u, keep = rng.normal(size=(30, 1)), rng.normal(size=(30, 1)), np.eye(2) - L @ H
    system = (F @ keep, np.hstack([F @ L, B]), keep, np.hstack([L, 0 * B]), 1)
    _, expected, _ = signal.dlsim(system, np.hstack([y, u]), x0=[1, 2])
    result = df.LuenbergerObserver(F=F, H=H, B=B, L=L, x0=[1, 2])(y, u, backend="fused")
    np.testing.assert_allclose(result.mean, expected, atol=1e-12)
    assert result.log_likelihood is None


def test_missing_channel_corrects_nothing_and_leaves_gradients_finite():
    L = df.Bounded([[0.5, 0.25]], bounds=(-1, 1))
    mean = df.LuenbergerObserver(F=[[1]], H=[[1], [1]], L=L, x0=[0])([[math.nan, 4], [3, math.nan]]).mean
    assert mean.flatten().tolist() == [1, 2]
    assert torch.autograd.grad(mean[-1, 0], L.raw)[0].tolist() == [4, 4]  # 2 each, over bounds 2 wide


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000), n=st.integers(1, 5), m=st.integers(1, 3), decay=st.floats(0.01, 20))
def test_pole_shift_scales_every_eigenvalue(seed, n, m, decay):
    rng = np.random.default_rng(seed)
    F, H = np.eye(n) + 0.2 * rng.normal(size=(n, n)), rng.normal(size=(m, n))
    L = df.PoleShift(F=F, H=H, decay=decay, dt=0.1)().numpy()
    np.testing.assert_allclose(np.poly(F - L @ H @ F), np.poly(F * math.exp(-decay * 0.1)), atol=1e-7)


def test_pole_shift_copes_with_a_repeated_sensor_and_a_short_step():
    F = df.discretize(np.eye(3, k=1), dt=1e-4).F.numpy()
    H = np.array([[1.0, 0, 0], [2, 0, 0]])
    L = df.PoleShift(F=F, H=H, decay=10, dt=1e-4)().numpy()
    np.testing.assert_allclose((np.linalg.eigvals(F - L @ H @ F) - 1) / 1e-4, -10, atol=0.1)


def test_decay_takes_a_batch_and_a_gradient():
    y = np.random.default_rng(2).normal(size=(20, 1))

    def estimates(decay):
        return df.LuenbergerObserver(F=F, H=H, L=df.PoleShift(F=F, H=H, decay=decay), x0=[0, 0])(y).mean

    decays = torch.tensor([0.1, 0.5], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(estimates(decays)[1], estimates(0.5))
    assert torch.autograd.gradcheck(lambda decay: estimates(decay).sum(), decays)


def test_bad_design_is_refused():
    with pytest.raises(df.InputError, match="only 1 of the 2 states"):
        df.PoleShift(F=np.eye(2), H=H, decay=1)
    with pytest.raises(df.InputError, match="above zero"):
        df.PoleShift(F=F, H=H, decay=-1)
    with pytest.raises(df.InputError, match="L has shape"):
        df.LuenbergerObserver(F=F, H=H, L=[[1, 2]], x0=[0, 0])
