"""Whatever a step reads may change between calls, and new tensors cost no new trace."""

import types
import warnings

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.engine import scan
from difffilter.engine.arrays import choice
from difffilter.engine.fused import jit
from difffilter.engine.scalar import program

Y = torch.linspace(0, 1, 40, dtype=torch.float64).reshape(2, 20, 1)
GLOBAL_GAIN = 0.5


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


def build(f, Q=((0.1,),)):
    return df.ExtendedKalmanFilter(f=f, h=lambda x: x, Q=Q, R=[[1.0]], x0=[1.0], P0=[[1.0]])


def assert_gain(flt, gain, backend="fused", Q=0.1):
    """Against the scalar Kalman filter, by hand."""
    x, P, means = 1.0, 1.0, []
    for y in Y[1, :, 0].tolist():
        x, P = x + P / (P + 1) * (y - x), P / (P + 1)
        means.append(x)
        x, P = gain * x, gain * P * gain + Q
    assert flt(Y, backend=backend).mean[1, :, 0].tolist() == pytest.approx(means, rel=1e-12)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("kind", [float, tensor, lambda gain: np.array([gain])])
def test_a_rebound_attribute_shows(kind, backend):
    settings = types.SimpleNamespace(deep={"gain": kind(0.5)})
    flt = build(lambda x: x * torch.as_tensor(settings.deep["gain"], dtype=x.dtype))
    assert_gain(flt, 0.5, backend)
    settings.deep = {"gain": kind(0.9)}
    assert_gain(flt, 0.9, backend)


@pytest.mark.parametrize(
    "read",
    [
        lambda gain: gain,
        lambda gain: gain.item(),
        lambda gain: torch.tensor([gain[0]], dtype=torch.float64),
        lambda gain: torch.from_numpy(gain.numpy()),
        lambda gain: torch.func.grad(lambda g: (g * g).sum() / 2)(gain),
    ],
)
def test_a_change_in_place_shows(read):
    gain = tensor([0.5])
    flt = build(lambda x: x * read(gain))
    assert_gain(flt, 0.5)
    gain.data[0] = 0.9
    assert_gain(flt, 0.9)


def test_a_rebound_global_function_or_index_shows(monkeypatch):
    gains, index, combine = tensor([0.3, 0.7]), torch.tensor([0]), torch.mul
    flt = build(lambda x: combine(x, gains[index]) * GLOBAL_GAIN)
    assert_gain(flt, 0.15)
    monkeypatch.setitem(globals(), "GLOBAL_GAIN", 0.7)
    assert_gain(flt, 0.21)
    index[0] = 1
    assert_gain(flt, 0.49)
    combine = torch.div
    assert_gain(flt, 1.0)


def test_an_optimiser_step_and_a_new_value_show():
    gain, Q = torch.nn.Parameter(tensor(0.5)), torch.nn.Parameter(tensor([[0.1]]))
    flt = build(lambda x: gain * x, Q)
    (-flt(Y).log_likelihood.sum()).backward()
    torch.optim.SGD([gain, Q], lr=1e-3).step()
    assert gain.item() != 0.5 and Q.item() != 0.1
    assert_gain(flt, gain.item(), Q=Q.item())
    flt.Q = [[0.4]]
    assert_gain(flt, gain.item(), Q=0.4)


def test_aliases_of_one_tensor_keep_their_own_gradients():
    gain = tensor([0.5, 0.2]).requires_grad_()

    def gradient(backend):
        first, fixed = gain[:1], gain.detach()
        flt = build(lambda x: x * first * fixed[0] + gain[1])
        return torch.autograd.grad(flt(Y, backend=backend).mean.sum(), gain)

    torch.testing.assert_close(gradient("fused"), gradient("torch"))


def test_rebuilding_with_new_tensors_neither_traces_nor_compiles(monkeypatch):
    def iteration(value):
        gain, Q = tensor(value).requires_grad_(), tensor([[value]]).requires_grad_()
        flt = build(lambda x: gain * x, Q)
        flt(Y).mean.sum().backward()
        assert gain.grad != 0 and Q.grad != 0
        assert_gain(flt, value, Q=value)

    iteration(0.5)
    for module, name in ((program, "_trace"), (jit, "compile_source"), (jit, "LoadedKernel")):
        monkeypatch.setattr(module, name, None)
    iteration(0.8)


def test_a_step_with_its_own_torch_func_transform_compiles():
    stiffness = tensor(0.3).requires_grad_()
    flt = build(lambda x: x - torch.func.grad(lambda x: stiffness * x.cos().sum())(x))
    for _ in range(2):
        means = [flt(Y, backend=backend).mean for backend in ("fused", "torch")]
        torch.testing.assert_close(*means)
        torch.testing.assert_close(*(torch.autograd.grad(mean.sum(), stiffness) for mean in means))
        stiffness = tensor(0.6).requires_grad_()


def test_a_step_that_cannot_be_compiled_warns_once_and_runs_on_torch():
    flt = build(lambda x: (x * x + 2).lgamma())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        means = [flt(Y).mean for _ in range(3)]
    assert [(w.category, "lgamma" in str(w.message)) for w in caught] == [(df.DifffilterWarning, True)]
    torch.testing.assert_close(means[2], flt(Y, backend="torch").mean, rtol=0, atol=0)
    with pytest.raises(df.CompileError, match="lgamma"):
        flt(Y, backend="fused")


class StraightThrough(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.round())
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = staticmethod(lambda ctx, gradient: gradient)


def test_a_custom_derivative_is_kept():
    x = Y.clone().requires_grad_()
    with pytest.warns(df.DifffilterWarning, match="autograd.Function"):
        total = scan(
            lambda c, s, x: (s + StraightThrough.apply(x), ()), (), x.new_zeros(1, 1), x, batch_axes=1
        )
    assert torch.equal(torch.autograd.grad(total.state.sum(), x)[0], torch.ones_like(x))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("f", [lambda x: x if x[0] > 0 else -x, lambda x: torch.tensor([x[0] / 2])])
def test_reading_the_state_in_python_is_explained(f, backend):
    with pytest.raises(df.InputError, match=r"torch\.where"):
        build(f)(Y, backend=backend)


def test_auto_leaves_a_very_large_step_to_torch_without_a_warning(monkeypatch):
    monkeypatch.setattr(choice, "MOST_UNROLLED", 10)
    monkeypatch.setattr(choice, "array_program_for", lambda job: None)
    monkeypatch.setattr(jit, "LoadedKernel", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_gain(build(lambda x: 0.123 * x), 0.123, "auto")
