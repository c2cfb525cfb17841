"""Eager is right by closed forms, and the other back ends equal it where they once did not."""

import math
import random
import subprocess
import sys

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.engine import map_rows, routes, scan
from difffilter.engine.stepped import loop

DOUBLE = torch.float64
every_backend = pytest.mark.parametrize("backend", ["eager", "fused", "torch"])


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=DOUBLE, generator=torch.Generator().manual_seed(seed))


def level(R, f=lambda x: x):
    return df.ExtendedKalmanFilter(f=f, h=lambda x: x, Q=[[0.0]], R=R, x0=[0.0], P0=[[1.0]])


def test_eager_gives_the_closed_form_and_its_gradient():
    R, y = torch.tensor([[0.7]], dtype=DOUBLE, requires_grad=True), noise(2, 5, 1)
    out = level(R)(y, backend="eager")
    exact = torch.distributions.MultivariateNormal(y.new_zeros(5), 1 + R * torch.eye(5)).log_prob(y[..., 0])
    torch.testing.assert_close(out.mean[:, -1], y.sum(1) / (5 + R[0]))
    torch.testing.assert_close(out.log_likelihood, exact)
    torch.testing.assert_close(*(torch.autograd.grad(ll.sum(), R) for ll in (out.log_likelihood, exact)))


def test_eager_calls_the_step_once_a_sample_on_real_values():
    seen = []

    def f(x):
        seen.append(x.item())
        return x if x[0] > 0 else -x

    out = level([[1.0]], f)(noise(2, 3, 1), backend="eager")
    assert seen == out.mean.flatten().tolist() and not out.mean.requires_grad


@pytest.mark.parametrize("seed", range(4))
def test_random_steps_equal_eager(seed, monkeypatch):
    monkeypatch.setattr(routes, "mismatch_of", lambda job, route: "")
    monkeypatch.setattr(loop, "RECORD_ABOVE", 0)
    w, y, gain = (noise(*shape, seed=seed).requires_grad_() for shape in ((3, 3), (2, 4, 3), (2, 1, 3)))
    pieces = [
        lambda x: w @ x,
        lambda x: x.flip(0) * w.diagonal(),
        lambda x: torch.where(x > 0, x.sin(), x * x),
        lambda x: x.cumsum(0).softmax(0),
        lambda x: x.detach() * x,
        lambda x: x.clone().index_fill_(0, torch.tensor(1), 0.5).mul_(2),
        lambda x: torch.linalg.solve(w @ w.T + torch.eye(3), x),
        lambda x: x / x.norm(),
    ]
    recipe = random.Random(seed).sample(pieces, 4)

    def f(x):
        for piece in recipe:
            x = piece(x) + 0.3 * x
        return x.tanh()

    def outcome(backend):
        step = lambda gain, x, y: df.jacobian(f, gain * x + y)  # noqa: E731
        x, J, _ = scan(step, gain, y.new_ones(1, 1, 3), y[None], batch_axes=2, backend=backend)
        return x, J, torch.autograd.grad(x.sum() + J.sin().sum(), (w, y, gain), materialize_grads=True)

    expected = outcome("eager")
    for backend in ("fused", "torch"):
        torch.testing.assert_close(outcome(backend), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("gaps", [False, True])
def test_large_matrices_on_the_torch_back_end_equal_eager(gaps, monkeypatch):
    monkeypatch.setattr(loop, "RECORD_ABOVE", 0)
    A, C, q, y = noise(12, 12) / 4, noise(3, 12), noise(2, 1, 12).exp(), noise(2, 3, 3)
    y[0, 1, 2] = math.nan if gaps else 0
    wanted = [t.requires_grad_() for t in (A, q, y)]

    def outcome(backend):
        model = {"f": lambda x: A @ x.sin(), "h": lambda x: C @ (2 + x.cos()).sqrt(), "x0": noise(12)}
        flt = df.ExtendedKalmanFilter(**model, Q=q.diag_embed(), R=np.eye(3), P0=np.eye(12))
        out = flt(y, backend=backend, keep=["covariance"])
        return out.mean, out.covariance, torch.autograd.grad(out.log_likelihood.sum(), wanted)

    torch.testing.assert_close(outcome("torch"), outcome("eager"), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("reads_whole", [False, True])
def test_a_large_state_that_starts_unsymmetric_is_mirrored_as_the_step_says(reads_whole, monkeypatch):
    monkeypatch.setattr(routes, "mismatch_of", lambda job, route: "")
    monkeypatch.setattr(loop, "RECORD_ABOVE", 0)
    start, y, lower = noise(1, 11, 11).requires_grad_(), noise(2, 3, 11), torch.ones(11, 11).tril() > 0

    def step(constants, P, y):
        new = (torch.where(lower, P, P.mT) * y).sin()
        return torch.where(lower, new, new.mT), (P if reads_whole else new)[0]

    def outcome(backend):
        P, rows, _ = scan(step, (), start, y, batch_axes=1, backend=backend)
        return P, rows, torch.autograd.grad(P.exp().sum() + rows.sum(), start)

    torch.testing.assert_close(outcome("torch"), outcome("eager"))


UNDEFINED = {
    "root": lambda x, w: w * x.sqrt(),
    "cusp": lambda x, w: w * (x + 2).square().sqrt(),
    "quotient": lambda x, w: (w / (x + 2)).sin() * x,
    "direction": lambda x, w: w * (x + 2) / (x + 2).norm(),
}


@every_backend
@pytest.mark.parametrize("name", UNDEFINED)
def test_an_unused_entry_spoils_no_derivative(name, backend):
    w, x = torch.tensor([3.0], dtype=DOUBLE, requires_grad=True), torch.full((1, 1), -2.0, dtype=DOUBLE)

    def step(constants, state, x):
        h, used = lambda x: torch.cat([w * x**3, UNDEFINED[name](x, w)]), torch.cat([x < 0, x > 0])
        return state, (*df.jacobian(h, x, used), map_rows(h, x[None], used))

    value, J, rows = scan(step, (), x[0], x.requires_grad_(), batch_axes=0, backend=backend).outputs
    assert [t.flatten().tolist() for t in (value, J, rows)] == [[-24, 0], [36, 0], [-24, 0]]
    gradients = torch.autograd.grad(value.sum() + J.sum() + rows.sum(), (w, x))
    assert [g.item() for g in gradients] == [-8 + 12 - 8, 36 - 36 + 36]


@every_backend
def test_a_used_entry_that_is_undefined_stays_so(backend):
    def step(constants, state, x):
        value, J = df.jacobian(lambda x: torch.cat([x.sqrt(), x]), x, torch.cat([x < 0, x > 0]))
        return value[:1], (value, J)

    x = torch.full((1, 1), -2.0, dtype=DOUBLE)
    value, J = scan(step, (), x[0], x, batch_axes=0, backend=backend).outputs
    assert value[0, 0].isnan() and J[0, 0].isnan()


@every_backend
def test_a_numpy_buffer_may_be_refilled_before_the_backward_pass(backend, monkeypatch):
    monkeypatch.setattr(loop, "RECOMPUTE_ABOVE", 0)
    monkeypatch.setattr(loop, "RECORD_ABOVE", 0)
    R, buffer = torch.ones(1, 1, dtype=DOUBLE, requires_grad=True), noise(2, 4, 1).numpy()
    expected = torch.autograd.grad(level(R)(buffer, backend="eager").log_likelihood.sum(), R)
    total = level(R)(buffer, backend=backend).log_likelihood.sum()
    buffer[:] = 9
    torch.testing.assert_close(torch.autograd.grad(total, R), expected)


@every_backend
def test_a_filter_keeps_its_dtype_under_autocast(backend):
    with torch.autocast("cpu"):
        mean = level([[1.0]]).float()(torch.full((9, 1), 301.0), backend=backend).mean
    assert mean[-1].item() == pytest.approx(301 * 9 / 10, rel=1e-6)


@every_backend
def test_a_closed_over_weight_gets_a_zero_gradient_when_every_run_diverges(backend):
    w = torch.tensor(0.9, dtype=DOUBLE, requires_grad=True)
    with pytest.warns(df.DifffilterWarning, match="diverged"):
        out = level([[1.0]], lambda x: w * x)(noise(2, 2, 1) * math.inf, backend=backend)
    assert torch.autograd.grad(out.log_likelihood[out.status == 0].sum(), w)[0] == 0


def test_a_closed_over_tensor_on_another_device_is_named():
    dynamics, y = torch.eye(1, dtype=DOUBLE), noise(3, 1).to("meta")
    with pytest.raises(df.InputError, match=r"data is on meta.*\(1, 1\) \(dynamics\).*CPU"):
        level([[1.0]], lambda x: dynamics @ x).to("meta")(y)
    assert level([[1.0]], lambda x: dynamics.to(x.device) @ x).to("meta")(y).mean.is_meta


def test_without_torchs_private_names_it_warns_once_and_uses_eager():
    script = """
import warnings, torch, torch.utils._python_dispatch as dispatch
del torch._C._DisableTorchDispatch, torch._C._functorch.is_legacy_batchedtensor, dispatch.TorchDispatchMode
import difffilter as df
flt = df.ExtendedKalmanFilter(f=lambda x: x, h=lambda x: x, Q=[[0]], R=[[1]], x0=[0], P0=[[1]])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    means = [flt([[3.0], [3.0]], backend=backend).mean[-1].item() for backend in ("auto", "fused", "torch")]
assert all(abs(mean - 2) < 1e-12 for mean in means), means
[warning] = caught
assert "_DisableTorchDispatch" in str(warning.message) and "eager" in str(warning.message)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert finished.returncode == 0, finished.stderr
