"""`check` finds a fault that is planted in the engine, and takes no rounding for one."""

import warnings
from collections import OrderedDict

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.engine import agreement, verdicts
from difffilter.engine.fused import kernel
from difffilter.engine.scalar import derivatives, program
from difffilter.engine.stepped import batching
from difffilter.filters.checking import model_digest, require_agreement

DOUBLE = torch.float64
Y = torch.linspace(0.1, 0.9, 16, dtype=DOUBLE).reshape(2, 8, 1)


def build(f, **changes):
    model = {"Q": [[0.1]], "R": [[1.0]], "x0": [0.3], "P0": [[1.0]]} | changes
    return df.ExtendedKalmanFilter(f=f, h=lambda x: x, **model)


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """Nothing remembered from other tests, or for them, and no time limit on a busy machine."""
    monkeypatch.setenv("DIFFFILTER_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(program, "_known", OrderedDict())
    monkeypatch.setattr(verdicts, "_verdicts", {})
    monkeypatch.setattr(verdicts, "CHECK_EAGER_SECONDS", 60)


@pytest.fixture
def wrong_slope(fresh, monkeypatch):
    monkeypatch.setitem(derivatives._SLOPES, "asinh", lambda x, y: 1.001 / (x * x + 1).apply("sqrt"))


def test_a_wrong_jacobian_is_found_and_auto_falls_back(wrong_slope):
    flt = build(lambda x: x.asinh())
    with pytest.warns(df.DifffilterWarning, match="the state's covariance is .* where eager has"):
        assert not df.check(flt, Y)
    with pytest.raises(df.InputError, match="other numbers on the fused back end"):
        require_agreement(flt, Y)
    with pytest.raises(df.CompileError, match="differ from eager"):
        flt(Y, backend="fused")
    with pytest.warns(df.DifffilterWarning, match="values on the fused back end differ.*slower torch"):
        torch.testing.assert_close(flt(Y).mean, flt(Y, backend="eager").mean)


def test_a_wrong_gradient_alone_is_found_and_named(wrong_slope):
    w = torch.tensor([0.5], dtype=DOUBLE, requires_grad=True)
    flt = build(lambda x: w.asinh() * x)
    with pytest.warns(df.DifffilterWarning):
        [difference] = df.check(flt, Y).differences
    assert "gradient by a closed-over tensor of shape (1,)" in difference
    with pytest.raises(df.CompileError, match="gradients"):
        flt(Y, backend="fused")


def test_a_fault_of_the_torch_back_end_leads_to_eager(fresh, monkeypatch):
    monkeypatch.setitem(batching._MENDED, "asinh", torch.sin)
    flt = build(lambda x: x.asinh())
    with pytest.warns(df.DifffilterWarning, match="torch back end differ.*slower eager"):
        assert torch.equal(flt(Y, backend="torch").mean, flt(Y, backend="eager").mean)


def test_the_automatic_check_runs_once_and_only_on_a_users_step(fresh, monkeypatch):
    checks, differences = [], agreement.differences
    monkeypatch.setattr(agreement, "differences", lambda *a: checks.append(1) or differences(*a))
    built_in = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1]], R=[[1]], x0=[0], P0=[[1]])
    built_in(Y)
    require_agreement(built_in, Y)
    assert not checks
    for _ in range(2):
        build(lambda x: x.sin())(Y)
        verdicts._verdicts.clear()  # as in a second process
    assert len(checks) == 1


@pytest.mark.parametrize("dtype", [DOUBLE, torch.float32])
def test_chaos_is_no_mismatch(dtype):
    flt = build(lambda x: (300 * x).sin(), R=[[1e4]], P0=[[1e-6]]).to(dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        require_agreement(flt, Y.to(dtype))
        assert df.check(flt, Y.to(dtype), backend="torch").samples == 16


def test_a_lookup_is_checked_without_compiling(monkeypatch):
    monkeypatch.setattr(kernel, "kernel_for", lambda *_: pytest.fail("It asked for a kernel."))
    table = torch.linspace(0, 1, 7, dtype=DOUBLE).square().requires_grad_()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        require_agreement(build(lambda x: x * table[(6 * x[0]).long().clamp(0, 6)] + 0.3), Y)


def test_the_digest_follows_the_step_and_every_value_that_it_reads():
    def digest(gain=0.5, number=2.0, weight=0.3, array=0.1, function=torch.sin, y=Y, **changes):
        tensor, layer = torch.tensor([0, gain], dtype=DOUBLE), torch.nn.Linear(1, 1, False, dtype=DOUBLE)
        torch.nn.init.constant_(layer.weight, weight)
        offset = np.array([array])
        f = lambda x: function(layer(x) * tensor[1] / number) + torch.from_numpy(offset)  # noqa: E731
        return model_digest(build(f, **changes), y)

    assert digest() == digest() == digest(y=2 * Y[:1])
    changes = [{name: 0.7} for name in ("gain", "number", "weight", "array")]
    changes += [{"gain": 0.5 + 1e-15}, {"function": torch.lgamma}, {"Q": [[0.2]]}, {"x0": [0.4]}, {"gate": 3}]
    assert len({digest(), *(digest(**change) for change in changes)}) == len(changes) + 1


def test_the_digest_sees_a_branch_that_is_not_taken():
    def digest(limit):
        return model_digest(build(lambda x: x if x[0] < 99 else limit * x), Y)

    assert digest(1.0) == digest(1.0) != digest(2.0)
