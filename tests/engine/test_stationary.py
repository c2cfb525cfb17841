"""`stationary` leaves out a path of the gradient only where no second derivative can need it."""

import pytest
import torch
from engine.samplewise import at_each

import difffilter as df
from difffilter.engine.transforms import stationary


def least_value(a):
    """The minimum over k of (k - a)^2 + a k, which is 3 a^2 / 4 at k = a / 2."""
    k = stationary(a / 2)
    return (k - a) ** 2 + a * k


def on(backend, function, a):
    return at_each(function, a, backend, batch_axes=0)


@pytest.fixture
def a():
    return torch.linspace(1, 3, 20, dtype=torch.float64)[:, None].requires_grad_()


@pytest.mark.parametrize("backend", ["fused", "torch", "eager"])
def test_the_first_derivative_and_that_of_a_jacobian(a, backend):
    (slope,) = torch.autograd.grad(on(backend, least_value, a).outputs.sum(), a)
    torch.testing.assert_close(slope, 1.5 * a)
    slopes = on(backend, lambda a: df.jacobian(least_value, a)[1], a).outputs
    torch.testing.assert_close(torch.autograd.grad(slopes.sum(), a)[0], torch.full_like(a, 1.5))


@pytest.mark.parametrize("backend", ["torch", "eager"])
def test_the_second_derivative(a, backend):
    (slope,) = torch.autograd.grad(on(backend, least_value, a).outputs.sum(), a, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(slope.sum(), a)[0], torch.full_like(a, 1.5))


@pytest.mark.parametrize("prior", [1.0, 1e12])
def test_the_gradient_of_a_corrected_variance_survives_a_wide_prior(prior):
    """P = 1 / (1 / P0 + 1 / R), so dP/dR = (P / R)^2 and dP/dP0 = (P / P0)^2."""
    P0, R = (torch.tensor([[value]], dtype=torch.float64, requires_grad=True) for value in (prior, 0.3))
    kf = df.KalmanFilter(F=[[1.0]], H=[[1.0]], Q=[[0.0]], R=R, x0=[0.0], P0=P0)
    P = kf(torch.ones(1, 1, dtype=torch.float64), keep=["covariance"], backend="fused").covariance.sum()
    exact = 1 / (1 / prior + 1 / 0.3)
    by_P0, by_R = torch.autograd.grad(P, (P0, R))
    assert by_R.item() == pytest.approx((exact / 0.3) ** 2, rel=1e-9)
    assert by_P0.item() == pytest.approx((exact / prior) ** 2, rel=1e-2, abs=0)
