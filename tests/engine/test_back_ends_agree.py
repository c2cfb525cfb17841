"""Fused equals torch, for random models and any batch, and gradients equal finite differences."""

import gc

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.multiprocessing.reductions import StorageWeakRef

import difffilter as df
from difffilter.engine import forks, scan
from difffilter.engine.fused import driver, jit, runner, threads
from difffilter.engine.stepped import loop

UNARY = [torch.sin, torch.cos, torch.tanh, torch.atan, torch.sigmoid, lambda x: (1 + x * x).log(), torch.abs]
BINARY = [torch.add, torch.sub, torch.mul, torch.maximum, lambda a, b: a.atan2(2 + b * b)]


def leaves(seed, n, m, batch=(), steps=20):
    generator = torch.Generator().manual_seed(seed)
    shapes = {"A": (n, n), "Q": (n, n), "R": (m, m), "P0": (n, n), "x0": (n,)}
    shapes |= {"y": (*batch, steps, m), "u": (*batch, steps, 1)}
    return {
        name: torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_()
        for name, shape in shapes.items()
    }


def run(values, backend, recipe=((0, 0), (2, 2))):
    def mix(x):
        for unary, binary in recipe:
            x = BINARY[binary](UNARY[unary](values["A"] @ x), 0.5 * x.roll(1))
        return x

    def definite(root):
        return 0.1 * root @ root.mT + 0.1 * torch.eye(root.shape[-1], dtype=root.dtype)

    m = values["R"].shape[-1]
    ekf = df.ExtendedKalmanFilter(
        f=lambda x, u: 0.5 * x + 0.2 * mix(x) + u,
        h=lambda x, u: (x + 0.1 * mix(x)).repeat(m)[:m],
        x0=values["x0"],
        **{name: definite(values[name]) for name in ("Q", "R", "P0")},
    )
    out = ekf(values["y"], values["u"], backend=backend, keep=["covariance"])
    return out.mean, out.covariance, out.log_likelihood, out.state["covariance"]


def loss(results):
    return sum(
        (result * result.detach().new_tensor(range(result.numel())).cos().view_as(result)).sum()
        for result in results
    )


def assert_back_ends_agree(values, other="torch", **options):
    fused, reference = run(values, "fused", **options), run(values, other, **options)
    torch.testing.assert_close(fused, reference, rtol=1e-9, atol=1e-9)
    gradients = [
        torch.autograd.grad(loss(results), list(values.values()), materialize_grads=True)
        for results in (fused, reference)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-7)


@settings(max_examples=8)
@given(
    st.integers(0, 1000),
    st.integers(1, 4),
    st.integers(1, 3),
    st.lists(
        st.tuples(st.integers(0, len(UNARY) - 1), st.integers(0, len(BINARY) - 1)), min_size=1, max_size=2
    ),
)
def test_random_models(seed, n, m, recipe):
    assert_back_ends_agree(leaves(seed, n, m, batch=(3,)), recipe=recipe)


@pytest.mark.parametrize(
    ("batch", "steps"),
    [((), 1), ((1,), 64), ((7,), 65), ((8,), 2), ((9,), 129), ((2, 3), 3), ((3, 1, 6), 20)],
)
def test_any_batch_shape_and_length(batch, steps):
    assert_back_ends_agree(leaves(0, 2, 2, batch, steps))


def test_candidates_broadcast_against_strided_runs():
    values = leaves(1, 2, 2, (5,))
    values["Q"] = leaves(2, 2, 2, (3, 1), steps=2)["y"]
    values["y"] = values["y"].detach().permute(2, 1, 0).contiguous().permute(2, 1, 0).requires_grad_()
    values["u"] = values["u"].detach()[0].requires_grad_()
    assert_back_ends_agree(values)
    alone = run({**values, "Q": values["Q"][2, 0], "y": values["y"][4]}, "fused")
    torch.testing.assert_close(
        [result[2, 4] for result in run(values, "fused")], alone, rtol=1e-12, atol=1e-12
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_gradients_match_finite_differences_over_many_steps(backend, monkeypatch):
    monkeypatch.setattr(loop, "RECOMPUTE_ABOVE", 0)
    values = leaves(3, 2, 2, (2,), steps=150)
    gradients = torch.autograd.grad(loss(run(values, backend)), list(values.values()))
    directions = leaves(4, 2, 2, (2,), steps=150)
    for (name, value), gradient in zip(values.items(), gradients, strict=True):
        with torch.no_grad():
            up, down = (
                loss(run({**values, name: value + h * directions[name]}, "fused")) for h in (1e-6, -1e-6)
            )
        assert (gradient * directions[name]).sum().item() == pytest.approx(
            (up - down).item() / 2e-6, rel=1e-5
        )


@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
def test_every_lane_width_gives_the_bits_of_a_single_run(vector_bytes, monkeypatch):
    monkeypatch.setattr(jit, "vector_bytes", lambda: vector_bytes)
    values = leaves(6, 2, 2, (11,))
    assert_back_ends_agree(values)
    alone = run({**values, "y": values["y"][10], "u": values["u"][10]}, "fused")
    torch.testing.assert_close([result[10] for result in run(values, "fused")], alone, rtol=0, atol=0)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_float32_stays_near_float64(backend):
    values = leaves(7, 2, 2, (19,))
    single = run({name: value.float() for name, value in values.items()}, backend)
    double = run(values, "fused")
    assert {result.dtype for result in single} == {torch.float32}
    torch.testing.assert_close(single, double, rtol=1e-4, atol=1e-4, check_dtype=False)
    gradients = [torch.autograd.grad(loss(results), values["A"]) for results in (single, double)]
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("own_threads", [False, True])
def test_threads_follow_torch_and_change_nothing(own_threads, monkeypatch):
    counts, run_on_threads = [], threads.NativeFunction.run
    monkeypatch.setattr(threads.NativeFunction, "run", lambda *a: (counts.append(a[2]), run_on_threads(*a)))
    if own_threads:
        monkeypatch.setattr(forks, "_parallel", None)
    values, results = leaves(8, 2, 2, (100,), steps=2000), []
    for count in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        outputs = run(values, "fused")
        results.append((outputs, torch.autograd.grad(outputs[2].sum(), list(values.values()))))
    assert counts == [1, 1, 3, 3]
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_data_is_freed_without_the_garbage_collector():
    values = leaves(8, 2, 2, (3,))
    run(values, "fused")  # tracing and compiling may leave cycles
    gc.disable()
    try:
        values["y"] = values["y"].detach().clone()
        results = run(values, "fused")
        results[2].sum().backward()
        memories = [StorageWeakRef(t.untyped_storage()) for t in (values.pop("y"), results[0])]
        del results
        assert [memory.expired() for memory in memories] == [True, True]
    finally:
        gc.enable()


def test_the_compiled_torch_step_gives_the_same_numbers(monkeypatch):
    compile_step, compiled = torch.compile, []

    def without_a_c_compiler(step, **options):
        compiled.append(step)
        return compile_step(step, backend="eager", fullgraph=True, **options)

    monkeypatch.setattr(torch, "compile", without_a_c_compiler)
    for seed in (9, 10):
        assert_back_ends_agree(leaves(seed, 2, 1, (3,), steps=4), other="torch-compile", recipe=())
    assert len(compiled) == 1


@pytest.mark.parametrize("target", ["loss", "state", "both"])
@pytest.mark.parametrize("steps", [1, 70, driver.ONE_PASS_STEPS])
def test_a_folded_loss_has_the_same_gradient_in_one_pass_as_in_two(target, steps, monkeypatch):
    values = leaves(11, 2, 2, (9,), steps)
    gain, start, y = values["A"], values["x0"], values["y"].detach()
    y[4, 0] = torch.inf

    def step(constants, state, y):
        x = (gain @ state["x"]).tanh() / 9 + y
        return {"x": x, "sums": state["sums"] + torch.stack([y[0], x @ x])}, ()

    def gradients():
        state = scan(step, (), {"x": start[None], "sums": y.new_zeros(1, 2)}, y, batch_axes=1).state
        parts = {"loss": [state["sums"]], "state": [state["x"]], "both": list(state.values())}[target]
        return state, torch.autograd.grad(loss(parts), [gain, start])

    chosen, scalar_accumulator = [], runner.scalar_accumulator
    monkeypatch.setattr(
        runner, "scalar_accumulator", lambda *a: chosen.append(scalar_accumulator(*a)) or chosen[-1]
    )
    in_one_pass = gradients()
    assert chosen == [(1, 1)]
    assert all(gradient.isfinite().all() for gradient in in_one_pass[1])
    monkeypatch.setattr(runner, "ONE_PASS_STEPS", 0)
    torch.testing.assert_close(in_one_pass, gradients(), rtol=1e-11, atol=0, equal_nan=True)
