"""The torch back end's replayed step gives autograd what the plain loop does, however autograd is used."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import difffilter as df
from difffilter.engine.stepped import backward, loop, tape
from difffilter.engine.stepped.replay import written_out

pytestmark = pytest.mark.filterwarnings("error::difffilter.DifffilterWarning")  # no falling back on eager

STEPS = loop.RECORD_ABOVE + 2


@pytest.fixture(params=["runs last", "runs first", "runs last, recomputed", "runs first, recomputed"])
def replayed(request, monkeypatch):
    if "first" in request.param:
        monkeypatch.setattr(loop, "LARGE_MATRIX", 0)
    if "recomputed" in request.param:
        monkeypatch.setattr(loop, "RECOMPUTE_ABOVE", 0)


def drawn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def filtered(logs, backend, y=None):
    A, C = 0.4 * drawn(3, 3, seed=1), drawn(2, 3, seed=2)
    flt = df.ExtendedKalmanFilter(
        f=lambda x: A @ (x + 0.1 * x.sin()),
        h=lambda x: C @ (x + 0.1 * x.cos()),
        Q=logs[0].exp() * torch.eye(3).double(),
        R=logs[1].exp() * torch.eye(2).double(),
        x0=torch.zeros(3).double(),
        P0=torch.eye(3).double(),
    )
    out = flt(drawn(2, STEPS, 2) if y is None else y, backend=backend, keep=["variance"])
    return torch.stack([out.log_likelihood.sum(), out.mean.square().sum(), out.variance.sum()])


def start():
    return torch.tensor([-1.0, -0.5], dtype=torch.float64, requires_grad=True)


@pytest.fixture(scope="module")
def slopes():
    return jacobian(lambda logs: filtered(logs, "eager"), start())


@pytest.fixture(scope="module")
def curvature():
    """By central differences of the plain loop's gradient."""

    def gradient(logs):
        return torch.autograd.grad(filtered(logs, "eager").sum(), logs)[0]

    return torch.stack(
        [(gradient(start() + h) - gradient(start() - h)) / 2e-5 for h in 1e-5 * torch.eye(2).double()]
    )


@pytest.mark.parametrize("vectorize", [False, True])
def test_one_graph_gives_each_results_gradient(replayed, slopes, vectorize):
    found = jacobian(lambda logs: filtered(logs, "torch"), start(), vectorize=vectorize)
    torch.testing.assert_close(found, slopes, rtol=1e-10, atol=0)


def test_second_derivatives_take_the_path_that_first_ones_leave_out(replayed, curvature):
    found = hessian(lambda logs: filtered(logs, "torch").sum(), start())
    torch.testing.assert_close(found, curvature, rtol=1e-6, atol=0)


def test_a_buffer_that_is_filled_again_never_gives_the_gradient_of_its_new_samples(replayed, slopes):
    logs, y = start(), drawn(2, STEPS, 2)
    total = filtered(logs, "torch", y).sum()
    y.copy_(drawn(2, STEPS, 2, seed=3))
    if loop.RECOMPUTE_ABOVE:
        torch.testing.assert_close(torch.autograd.grad(total, logs)[0], slopes.sum(dim=0), rtol=1e-10, atol=0)
    else:
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            total.backward()


def test_a_state_that_would_fill_the_memory_is_recomputed_even_on_few_run_steps(monkeypatch):
    stretches, recomputed = [], backward.recomputed
    monkeypatch.setattr(backward, "recomputed", lambda *given: stretches.append(0) or recomputed(*given))
    y = drawn(2, 100, 2)
    filtered(start(), "torch", y)
    assert not stretches
    monkeypatch.setattr(loop, "MOST_KEPT", 100)
    filtered(start(), "torch", y)
    assert len(stretches) == 10


def twice_read(a, b, c):
    product = a @ b
    return (product + c) * product


def through_a_view(a, b, c):
    product = a @ b
    return (product.mT + c).mT + product.diagonal()


WEIGHTS = drawn(3, 3, seed=4)
SUMS_AND_PRODUCTS = {
    "one reader": lambda a, b, c: c + (a @ b * 2 + c) * WEIGHTS,
    "two readers": twice_read,
    "a view": through_a_view,
    "a square": lambda a, b, c: (lambda product: product * product + product)(a @ b),
    "broadcast": lambda a, b, c: a[:1] @ b + c,
    "promoted": lambda a, b, c: a.float() @ b.float() + c,
    "scaled": lambda a, b, c: torch.add(c, a @ b, alpha=3),
    "kept for the gradient": lambda a, b, c: (a @ b).exp() + c,
    "arguments": lambda a, b, c: (a + b) * c + a,
}


@pytest.mark.parametrize("name", SUMS_AND_PRODUCTS)
def test_writing_over_a_spare_result_changes_no_value_and_no_gradient(name):
    function, arguments = SUMS_AND_PRODUCTS[name], [drawn(3, 3, seed=i).requires_grad_() for i in range(3)]
    recording = tape.record(lambda tensors: [function(*tensors)], [drawn(3, 3, seed=5)] * 3)
    replay = written_out(recording)
    assert name != "one reader" or ("add_" in replay.code and "mul_" in replay.code)
    (found,), expected = replay(*recording.outside().values(), *arguments), function(*arguments)
    assert torch.equal(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(t.sin().sum(), arguments, allow_unused=True) for t in (found, expected))
    )


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8])
def test_channels_that_nearly_repeat_each_other_lose_no_more_digits_than_in_the_plain_loop(noise):
    """The exact covariance comes from the information form, turned so that it is diagonal."""
    turn, mixing = torch.linalg.qr(drawn(12, 12))[0], torch.linalg.qr(drawn(6, 6, seed=1))[0]
    gains = torch.logspace(0, -6, 6, dtype=torch.float64)
    eye = torch.eye(12).double()
    H = mixing * gains @ turn[:6]
    kf = df.KalmanFilter(F=eye, H=H, Q=0 * eye, R=noise * eye[:6, :6], x0=0 * eye[0], P0=eye)
    variances = 1 / (1 + STEPS * torch.cat([gains, 0 * gains]).square() / noise)

    def error(backend):
        P = kf(torch.zeros(2, STEPS, 6).double(), backend=backend, keep=["covariance"]).covariance[0, -1]
        return ((turn @ P @ turn.mT).diagonal() / variances - 1).abs().max()

    assert error("torch") < 10 * error("eager") + 1e-12 < 0.1
