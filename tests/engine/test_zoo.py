"""However a model is written, each back end gives eager's numbers or says why it cannot."""

import copy
import re
import warnings

import pytest
import torch
from engine.zoo import DOUBLE, MODELS, REFUSED, linear

import difffilter as df
from difffilter.engine import routes, scan
from difffilter.engine.stepped import loop

Y = torch.randn(2, 4, 2, dtype=DOUBLE, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def mechanisms_alone(monkeypatch):
    """The automatic check would hide a fault, and a record this short would not be replayed."""
    monkeypatch.setattr(routes, "mismatch_of", lambda job, route: "")
    monkeypatch.setattr(loop, "RECORD_ABOVE", 0)


def weight():
    return torch.tensor([0.8, -0.3], dtype=DOUBLE, requires_grad=True)


def run(function, backend):
    def step(constants, x, y):
        value, J = df.jacobian(function, x + y)
        return value.tanh(), J

    return scan(step, (), Y.new_zeros(1, 2), Y, batch_axes=1, backend=backend)[:2]


def outcome(make, backend):
    """The state, the Jacobians and the gradient, and the back end that a warning names."""
    torch.manual_seed(0)
    w = weight()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state, J = run(make(w), backend)
    named = re.findall(r"slower (\w+) back end", " ".join(str(warning.message) for warning in caught))
    return (state, J, torch.autograd.grad(state.sum() + J.square().sum(), w)), named[-1] if named else "fused"


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_the_eager_result(name):
    make, runs_on = MODELS[name]
    expected, _ = outcome(make, "eager")
    found, chosen = outcome(make, "auto")
    assert chosen == runs_on
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-12)
    if runs_on == "fused":
        found, chosen = outcome(make, "torch")
        assert chosen != "eager"
        torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-12)
    else:
        with pytest.raises(df.CompileError, match="The step cannot be"):
            run(make(weight()), "fused")


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", REFUSED)
def test_a_model_whose_calls_differ_is_refused_and_runs_on_eager(name, backend):
    make, words = REFUSED[name]
    with pytest.raises(df.InputError, match=words):
        run(make(weight()), backend)
    assert run(make(weight()), "eager")[0].isfinite().all()


def test_an_iterator_is_not_taken_for_a_steady_function_with_the_same_calls():
    def filtered(R):
        return df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1]], R=R, x0=[0], P0=[[1]])(Y[..., :1])

    noises = [torch.full((1, 1), 1.0 + t, dtype=DOUBLE) for t in range(9)]
    filtered(lambda x: noises[0])
    with pytest.raises(df.InputError, match="each time it is called"):
        filtered(lambda x: noises.pop())


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_cholesky_factor_that_does_not_exist_makes_the_run_diverge(backend, runs):
    def step(constants, x, y):
        return x + torch.linalg.cholesky(y.diag()).diagonal(), ()

    y = torch.full((runs, 4, 2), 4.0, dtype=DOUBLE)
    y[0, 2, 1] = -1
    scanned = scan(step, (), y.new_zeros(1, 2), y, batch_axes=1, backend=backend)
    assert scanned.diverged.tolist() == [True, False][:runs]
    assert (scanned.state[1:] == 8).all()


def test_the_standard_librarys_variables_are_not_taken_for_the_users():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(lambda x: copy.deepcopy(torch.ones(2, dtype=DOUBLE)) * x, "torch")
    assert not [warning for warning in caught if "each time it is called" in str(warning.message)]


def test_a_count_that_matters_only_later_is_named():
    calls = [0]

    def f(x):
        calls[0] += 1
        return x * (1 if calls[0] < 1000 else 2)

    with pytest.warns(df.DifffilterWarning, match=r"changes calls\[0\]"):
        run(f, "torch")


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_layer_is_left_holding_a_real_weight(backend):
    with warnings.catch_warnings(action="ignore"):
        layer = torch.nn.utils.weight_norm(linear())
    run(layer, backend)
    gradient = torch.autograd.grad(layer.weight.square().sum(), layer.weight_g)[0]
    torch.testing.assert_close(gradient, 2 * layer.weight_g)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_cached_view_follows_its_weight(backend):
    w, held = weight(), {}

    def f(x):
        return held.setdefault("view", w[:]) * x

    run(f, backend)
    with torch.no_grad():
        w *= 2
    torch.testing.assert_close(run(f, backend), run(lambda x: w * x, "eager"))


def test_a_tensor_computed_unseen_is_not_taken_for_an_outside_one():
    gain = weight().detach()
    with warnings.catch_warnings(action="ignore"):
        scripted = torch.jit.trace(torch.sin, gain)
    run(lambda x: x * gain, "fused")
    torch.testing.assert_close(run(lambda x: x * scripted(x), "fused"), run(lambda x: x * x.sin(), "eager"))
