"""Filters on whole arrays, against the eager back end. Sizes are not multiples of a vector's length."""

import math

import pytest
import torch

import difffilter as df
from difffilter.engine.arrays import runner

pytestmark = pytest.mark.usefixtures("whole")


class Dense:
    def __init__(self, n=11, m=9, batch=(2,), steps=4, dtype=torch.float64):
        random = torch.Generator().manual_seed(n)

        def normal(*shape, scale=1.0):
            return (scale * torch.randn(shape, generator=random, dtype=torch.float64)).to(dtype)

        self.n, self.y = n, normal(*batch, steps, m)
        self.y[..., 1, 0] = math.nan
        self.A, self.C, self.x0 = normal(n, n, scale=0.7 / n**0.5), normal(m, n), normal(n)
        self.q, self.r, self.p = normal(n, n, scale=0.1), normal(m, m, scale=0.1), normal(n, n, scale=0.2)
        self.tuned = [t.requires_grad_() for t in (self.A, self.C, self.x0, self.q, self.r, self.p, self.y)]

    def arguments(self, **changes):
        Q, R, P0 = (a @ a.mT + 0.1 * torch.eye(len(a), dtype=a.dtype) for a in (self.q, self.r, self.p))
        f, h = lambda x: self.A @ (x + 0.1 * x.sin()), lambda x: self.C @ (x + 0.1 * x.cos())
        return {"f": f, "h": h, "Q": Q, "R": R, "x0": self.x0, "P0": P0} | changes

    def ekf(self, **changes):
        return df.ExtendedKalmanFilter(**self.arguments(**changes))

    def measured(self, results):
        loss = sum((result * result.detach().cos()).sum() for result in results)
        return [*results, *torch.autograd.grad(loss, self.tuned, materialize_grads=True)]

    def assert_agrees(self, run, tolerance=1e-10):
        found, expected = (self.measured(run(backend)) for backend in ("fused", "eager"))
        for a, b in zip(found, expected, strict=True):
            torch.testing.assert_close(a, b, rtol=0, atol=tolerance * b.abs().max().item())

    def assert_filters_alike(self, build, tolerance=1e-10):
        def run(backend):
            out = build()(self.y, backend=backend, keep=["covariance"])
            return out.log_likelihood, out.mean, out.covariance

        self.assert_agrees(run, tolerance)


@pytest.mark.parametrize("options", [{}, {"square_root": True}, {"gate": 3.5}], ids=str)
def test_extended(options):
    model = Dense()
    model.assert_filters_alike(lambda: model.ekf(**options))


def test_rows_of_several_panels():
    model = Dense(n=67, m=35, batch=(), steps=3)
    model.assert_filters_alike(model.ekf)


def test_float32():
    model = Dense(n=19, dtype=torch.float32)
    model.assert_filters_alike(model.ekf, 2e-4)


def test_unscented():
    model = Dense(n=5, m=3, batch=())
    model.assert_filters_alike(lambda: df.UnscentedKalmanFilter(**model.arguments(), state_angles=[1]))


def test_imm():
    model = Dense(batch=())
    modes = lambda: [model.ekf(), model.ekf(Q=model.arguments()["P0"])]  # noqa: E731
    model.assert_filters_alike(lambda: df.IMM(modes(), [[0.9, 0.1], [0.2, 0.8]]))


@pytest.mark.parametrize("square_root", [False, True])
def test_smoothing_with_a_state_that_is_known_exactly(square_root):
    model = Dense(batch=(), steps=3)
    free = (torch.arange(model.n) != 2).double()

    def run(backend):
        given = model.arguments()
        singular = {name: given[name] * free.outer(free) for name in ("Q", "P0")}
        flt = model.ekf(f=lambda x: given["f"](x) * free, square_root=square_root, **singular)
        out = flt.smooth(model.y, backend=backend)
        return out.mean, out.covariance

    model.assert_agrees(run, 1e-9)


def test_a_channel_that_is_undefined_while_it_is_missing():
    model = Dense(batch=())
    model.y.data[:, 0] = math.nan

    def run(backend):
        offsets = torch.tensor([-99 if backend == "fused" else 99] + [99] * 8, dtype=torch.float64)
        out = model.ekf(h=lambda x: (model.C @ x + offsets).sqrt())(model.y, backend=backend)
        return out.log_likelihood, out.mean

    model.assert_agrees(run)


def test_a_diverged_run_adds_nothing_to_the_gradient():
    model = Dense()

    def gradient(y):
        return torch.autograd.grad(model.ekf()(y, backend="fused").log_likelihood.sum(), model.A)[0]

    spoiled = model.y.detach().clone()
    spoiled[1, 2, 3] = 1e308
    with pytest.warns(df.DifffilterWarning):
        both = gradient(spoiled)
    assert torch.equal(both, gradient(spoiled[:1]))


@pytest.mark.parametrize("checkpoint_bytes", [0, 2**30])
def test_the_gradient_is_the_same_however_time_and_runs_are_cut(monkeypatch, checkpoint_bytes):
    model = Dense(batch=(2, 3), steps=7)

    def measured():
        out = model.ekf()(model.y, backend="fused", keep=["covariance"])
        return model.measured([out.log_likelihood, out.mean, out.covariance])

    uncut = measured()
    monkeypatch.setattr(runner, "CHECKPOINT_BYTES", checkpoint_bytes)
    monkeypatch.setattr(runner, "TAPE_BYTES", 50_000)
    assert all(map(torch.equal, measured(), uncut))


@pytest.mark.parametrize("missing", [False, True])
def test_runs_share_a_linear_filters_covariance_unless_their_gaps_differ(missing):
    model = Dense(batch=(runner.LEAST_RUNS_TO_SHARE,))
    given, y = model.arguments(), model.y.detach().nan_to_num()
    y[1, 2, 3] = math.nan if missing else 0
    flt = df.KalmanFilter(F=model.A, H=model.C, **{name: given[name] for name in ("Q", "R", "x0", "P0")})
    runner.machine_for.cache_clear()
    with torch.no_grad():
        together = flt(y, backend="fused", keep=["covariance"])
        assert runner.machine_for.cache_info().currsize == (1 if missing else 2)  # a leader and a follower
        few = flt(y[:2], backend="fused", keep=["covariance"])
    for name in ("mean", "covariance", "log_likelihood"):
        assert torch.equal(getattr(together, name)[:2], getattr(few, name))
    assert torch.equal(together.state["covariance"][:2], few.state["covariance"])
