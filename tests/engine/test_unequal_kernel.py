"""A kernel on runs of unequal length, against one call a run."""

import numpy as np
import pytest
import torch

from difffilter.engine.fused import runner, sharing
from difffilter.engine.job import Job

LENGTHS = np.array([3, 130, 1, 64, 65, 2, 128, 7, 7, 40, 1])


def step(constants, state, inputs):
    (gain,), (x, variance, total), (u,) = constants, state, inputs
    for _ in range(12):  # common to all runs, and worth sharing
        variance = (gain * variance).sin() + 1
    x = (x + u * variance).sqrt()  # NaN if a negative last sample is repeated
    return [x, variance, total + x * x], [x * u]


def loss_alone(*arguments):
    return step(*arguments)[0], []


def operands(lengths, gains):
    u = torch.rand(1, 1, lengths.sum(), dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 1
    u[..., lengths.cumsum() - 1] = -0.4
    x = torch.linspace(1, 2, len(lengths), dtype=torch.float64)[None]
    return u.new_tensor(gains)[:, None], x, u


def together(step, lengths, gain, x, u):
    state = [x, x.new_ones(1, 1), x.new_zeros(1, 1)]
    return runner.run(Job(step, [gain], state, [u], (len(gain), len(lengths)), lengths))


def one_by_one(step, lengths, gain, x, u):
    states, outputs = zip(
        *(
            runner.run(
                Job(step, [gain], [x[:, [i]], x.new_ones(1, 1), x.new_zeros(1, 1)], [own], (len(gain), 1)),
            )
            for i, own in enumerate(u.split(lengths.tolist(), dim=2))
        ),
        strict=True,
    )
    return (
        [torch.cat(parts, dim=1) for parts in zip(*states, strict=True)],
        [torch.cat(parts, dim=2) for parts in zip(*outputs, strict=True)],
    )


@pytest.mark.parametrize("diverging", [False, True])
def test_values_and_gradients(diverging):
    gain, x, u = operands(LENGTHS, [0.3, 0.5])
    u[..., 10] = -100 if diverging else 1
    leaves = [tensor.requires_grad_() for tensor in (gain, x, u)]

    def results(run):
        state, outputs = run(step, LENGTHS, *leaves)
        return state, outputs, torch.autograd.grad(sum(t.sin().sum() for t in (*state, *outputs)), leaves)

    found = results(together)
    torch.testing.assert_close(found, results(one_by_one), rtol=1e-12, atol=1e-12, equal_nan=True)
    assert all(gradient.isfinite().all() for gradient in found[2])
    assert found[0][0].isnan().sum() == 2 * diverging


def test_a_loss_and_its_gradient_in_one_pass():
    gain, x, u = operands(LENGTHS, [0.3, 0.5])

    def results(run):
        state, _ = run(loss_alone, LENGTHS, gain.requires_grad_(), x, u)
        return state, torch.autograd.grad(state[2].sqrt().sum(), gain)

    torch.testing.assert_close(results(together), results(one_by_one), rtol=1e-12, atol=1e-12)


def test_work_common_to_all_runs_is_shared(monkeypatch):
    share, shared = sharing.share, []
    arguments = (step, LENGTHS, *operands(LENGTHS, [0.3]))
    expected = one_by_one(*arguments)
    monkeypatch.setattr(sharing, "LEAST_RUNS", 2)
    monkeypatch.setattr(sharing, "share", lambda *given: shared.append(share(*given)) or shared[-1])
    torch.testing.assert_close(together(*arguments), expected, rtol=0, atol=0)
    assert shared[0] is not None
