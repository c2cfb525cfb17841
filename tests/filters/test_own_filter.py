"""A user's own subclass of `Filter` gets batches, gradients and streaming."""

import numpy as np
import pytest
import scipy.signal
import torch
from filters.small_models import assert_close, both_backends, data, tensor
from torch import nn

import difffilter as df


class Smoother(df.Filter):
    def __init__(self, gain, start=(0.0, 0.0)):
        super().__init__()
        self.declare("gain", gain, (), kind="positive")
        self.declare("start", start, (2,))

    def initial_state(self):
        return {"level": self.start, "history": [torch.zeros_like(self.start)]}

    def step(self, state, y, u):
        level = state["level"] + self.gain * (y - state["level"])
        return {"level": level, "history": [y]}, {"mean": level, "previous": state["history"][0]}


def smoothed(y, gain):
    return scipy.signal.lfilter([gain], [1, gain - 1], y, axis=-2)


@both_backends
def test_it_runs_candidates_against_a_batch_and_continues(backend):
    y, flt = data(10, 3)[0], Smoother(tensor([[0.2], [0.7]]))
    first = flt(y[:, :4], backend=backend, keep=["previous"])
    second = flt(y[:, 4:], state=first.state, backend=backend, keep=["previous"])
    assert_close(torch.cat([first.mean, second.mean], dim=-2), [smoothed(y, 0.2), smoothed(y, 0.7)])
    assert torch.equal(second.previous[1], y[:, 3:-1])
    assert second.log_likelihood is None


@both_backends
@pytest.mark.parametrize("holder", [nn.Parameter, lambda gain: df.Bounded(gain, bounds=(0, 1))])
def test_gradients_reach_its_values(holder, backend):
    y, flt = data(10)[0], Smoother(holder(tensor(0.3)))
    flt(y, backend=backend).mean.sum().backward()
    (parameter,) = flt.parameters()
    assert_close(parameter.grad.sum(), (smoothed(y, 0.3 + 1e-6) - smoothed(y, 0.3 - 1e-6)).sum() / 2e-6, 1e-7)


@both_backends
def test_its_values_may_be_per_step(backend):
    y = data(10)[0]
    out = Smoother(df.PerStep(1 / np.arange(1, 11)))(y, backend=backend)
    assert_close(out.mean, y.cumsum(0) / torch.arange(1, 11)[:, None])


@both_backends
def test_it_needs_no_declared_values_and_may_have_a_likelihood(backend):
    class RandomWalk(df.Filter):
        def initial_state(self):
            return {"last": torch.zeros(2)}

        def step(self, state, y, u):
            return {"last": y}, {"mean": y, "log_likelihood": -(y - state["last"]).square().sum()}

    y = data(5, 2)[0]
    expected = -y.diff(dim=1, prepend=0 * y[:, :1]).square().sum(dim=(1, 2))
    assert_close(RandomWalk()(y, backend=backend).log_likelihood, expected)


@both_backends
@pytest.mark.parametrize(
    ("method", "faulty", "message"),
    [
        ("initial_state", lambda: torch.zeros(2), "must return a dict of tensors"),
        ("initial_state", lambda: {"level": 0.0}, "must return a dict of tensors"),
        ("step", lambda state, y, u: state, r"must return \(state, outputs\)"),
        ("step", lambda state, y, u: (state, y), r"must return \(state, outputs\)"),
        ("step", lambda state, y, u: (state, {"estimate": y}), 'with a "mean"'),
        ("step", lambda state, y, u: ({"other": y}, {"mean": y}), "laid out like the one it got"),
        ("step", lambda state, y, u: (state | {"level": y[:1]}, {"mean": y}), "must keep the shape"),
        ("step", lambda state, y, u: (state, {"mean": y if y[0] > 0 else -y}), "torch.where"),
    ],
)
def test_mistakes_in_it_are_explained(method, faulty, message, backend):
    flt = Smoother(0.5)
    setattr(flt, method, faulty)
    with pytest.raises(df.InputError, match=message):
        flt(data(2)[0], backend=backend)
