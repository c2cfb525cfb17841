"""However a model is written, each back end gives the numbers of a plainly written twin, or says why not."""

import itertools

import pytest
import torch

import difffilter as df
from difffilter.engine import scan
from difffilter.engine.stepped.loop import RECORD_ABOVE

DOUBLE = torch.float64
Y = torch.randn(2, RECORD_ABOVE + 1, 2, dtype=DOUBLE, generator=torch.Generator().manual_seed(0))
TABLE = torch.tensor([0.3, -0.2], dtype=DOUBLE)
SPARSE = Y[0].to_sparse()
CONVOLUTION = torch.tensor([[[0.5, 0.25]]], dtype=DOUBLE)


def mapped(function, backend, x=Y):
    """The function's values and Jacobians at each sample, and the gradient of their sum."""
    x = x.clone().requires_grad_()
    step = lambda constants, state, x: (state, df.jacobian(function, x))  # noqa: E731
    value, J = scan(step, (), x.new_zeros(1, 1), x, batch_axes=1, backend=backend).outputs
    return value, J, torch.autograd.grad(value.sum() + J.sum(), x)


def assigned(x):
    F = torch.eye(2, dtype=x.dtype)
    F[0, 1] = x[0]
    return F @ x


def through_a_row_of_the_identity(x):
    return (torch.eye(4, dtype=x.dtype)[1].view(2, 2) @ x.outer(x))[0]


class Reversed(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.view_as(x))
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = staticmethod(lambda ctx, gradient: -gradient)


# name: the function, its plain twin, and what the warning names if it does not compile
TWINS = {
    "item assignment": (assigned, lambda x: torch.stack([x[0] + x[0] * x[1], x[1]]), None),
    "not the identity": (through_a_row_of_the_identity, lambda x: x[1] * x, None),
    "empty start": (lambda x: torch.cat([torch.empty(0), x.outer(x)])[0], lambda x: x[0] * x, None),
    "keyword data": (lambda x: x * torch.tensor(data=[2.0]), lambda x: 2 * x, None),
    "max with dim": (
        lambda x: x.outer(x).max(dim=1).values * x.min(0).indices,
        lambda x: x.outer(x).amax(1) * (x[1] < x[0]),
        None,
    ),
    "computed index": (
        lambda x: x * TABLE[(x[0] > 0).long()],
        lambda x: x * torch.where(x[0] > 0, TABLE[1], TABLE[0]),
        None,
    ),
    "convolution": (
        lambda x: torch.conv1d(x[None], CONVOLUTION)[0],
        lambda x: 0.5 * x[:1] + 0.25 * x[1:],
        "conv1d",
    ),
    "identity with its own derivative": (Reversed.apply, lambda x: 2 * x.detach() - x, "autograd.Function"),
    "autograd inside": (
        lambda x: torch.autograd.functional.jacobian(torch.sin, x, create_graph=True).diagonal(),
        torch.cos,
        "autograd",
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_model_equals_its_plain_twin(name):
    function, twin, obstacle = TWINS[name]
    expected = mapped(twin, "fused")
    torch.testing.assert_close(mapped(function, "torch"), expected)
    if obstacle:
        with pytest.raises(df.CompileError, match=obstacle):
            mapped(function, "fused")
    else:
        torch.testing.assert_close(mapped(function, "fused"), expected)


def test_a_branch_that_is_not_taken_leaves_fused_gradients_finite():
    def turn(w):
        return torch.where(w.abs() < 1e-6, w / 2, (1 - w.cos()) / w)

    value, J, (gradient,) = mapped(turn, "fused", torch.zeros(1, 1, 1, dtype=DOUBLE))
    assert (value.item(), J.item(), gradient.item()) == (0, 0.5, 0.5)


def test_sinc_has_its_derivatives_at_and_near_zero():
    x = torch.tensor([0, 1e-9, 0.15, 0.17, -2.5], dtype=DOUBLE).reshape(1, -1, 1)
    value, J, (gradient,) = mapped(torch.sinc, "fused", x)
    torch.testing.assert_close(value, x.sinc(), rtol=1e-14, atol=0)
    up, down = (x + 1e-4).sinc(), (x - 1e-4).sinc()
    slope, curvature = (up - down) / 2e-4, (up - 2 * x.sinc() + down) / 1e-8
    torch.testing.assert_close((J[..., 0], gradient), (slope, slope + curvature), rtol=0, atol=1e-6)


def unscented(f, **options):
    return df.UnscentedKalmanFilter(f=f, h=lambda x: x, Q=[[0.1]], R=[[1]], x0=[1], P0=[[1]], **options)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_model_may_overwrite_its_time_step(backend):
    def f(x, dt):
        dt /= 2
        return x - dt * x

    found = unscented(f, dt=0.2)(Y[..., :1], backend=backend)
    torch.testing.assert_close(found.mean, unscented(lambda x: 0.9 * x)(Y[..., :1]).mean)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_step_may_overwrite_its_arguments(backend):
    def step(gain, total, x):
        gain *= 2
        total += gain * x
        return total, total

    gain, start = Y.new_ones(1, 2), Y.new_zeros(1, 2)
    found = scan(step, gain, start, Y[:1], batch_axes=1, backend=backend).outputs
    torch.testing.assert_close(found, 2 * Y[:1].cumsum(1))
    assert (gain == 1).all() and not start.any()


def test_a_tensor_that_torch_reads_as_a_number_does_not_go_stale():
    gain = torch.tensor(0.5, dtype=DOUBLE)
    for value in (0.5, 0.9):
        gain.fill_(value)
        found = mapped(lambda x: x * torch.full((2,), gain, dtype=DOUBLE), "fused")[0]
        torch.testing.assert_close(found, value * Y)


def test_the_default_dtype_does_not_go_stale():
    try:
        for dtype in (DOUBLE, torch.float32):
            torch.set_default_dtype(dtype)
            assert torch.equal(mapped(lambda x: x * torch.tensor([0.7]), "fused")[0], Y * torch.tensor([0.7]))
    finally:
        torch.set_default_dtype(torch.float32)


def test_gradients_reach_a_complex_tensor():
    pole = torch.tensor(0.5 + 0.2j, dtype=torch.complex128, requires_grad=True)
    value = scan(lambda c, s, x: (s, x * pole.real), (), Y[0, 0], Y[0], batch_axes=0, backend="fused").outputs
    torch.testing.assert_close(torch.autograd.grad(value.sum(), pole)[0].real, Y[0].sum())


def test_a_model_that_counts_its_calls_is_refused():
    clock = itertools.count()
    with pytest.raises(df.InputError, match="each time it is called"):
        mapped(lambda x: x + 0.125 * next(clock), "auto")


@pytest.mark.parametrize(
    ("function", "remedy"),
    [(lambda x: (2 * x).detach_(), r"\.detach\(\)"), (lambda x: SPARSE @ x, "to_dense")],
)
def test_what_no_back_end_takes_is_refused_with_a_remedy(function, remedy):
    with pytest.raises(df.InputError, match=remedy):
        mapped(function, "auto")


def test_a_single_number_on_the_cpu_serves_another_device():
    gain = torch.tensor(0.5, dtype=DOUBLE)
    assert unscented(lambda x: gain * x).to("meta")(Y[..., :1].to("meta")).mean.shape == Y[..., :1].shape


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_gradients_are_zero_when_every_run_diverges(backend):
    x = Y[:, :2].clone().requires_grad_()
    found = scan(
        lambda c, s, x: ((s + x - 9).log(), ()), (), Y.new_zeros(1, 2), x, batch_axes=1, backend=backend
    )
    assert found.diverged.all() and not torch.autograd.grad(found.state.nansum(), x)[0].any()


def test_series_of_different_lengths_are_refused():
    with pytest.raises(df.InputError, match="equally many"):
        scan(lambda c, s, x: (s + x[0] + x[1], ()), (), Y[:, 0], (Y, Y[:, :3]), batch_axes=1)
