"""Filters behave as torch users expect of a module."""

import copy
import io
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from filters.small_models import (
    EVERY,
    GAUSSIAN,
    SERIES,
    assert_close,
    both_backends,
    data,
    exact,
    linear_filter,
    linear_values,
)
from torch import nn
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import difffilter as df

BUILT_IN = [(name, flt) for name in df.systems.names() for flt in df.systems.get(name).filters]
DEVICES = [
    "meta",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


def tunable(kind, seed=0):
    values = linear_values(seed)
    return linear_filter(kind, values, Q=df.Covariance(values["Q"]), R=df.Diagonal(values["R"].diagonal()))


@both_backends
@pytest.mark.parametrize("kind", ["kf", "ukf-root", "imm"])
def test_to_float32_runs_in_float32(kind, backend):
    flt, (y, u) = tunable(kind), data(6)
    expected = flt(y, u, backend="torch")
    out = flt.to(torch.float32)(y.float(), u.float(), backend=backend)
    assert {t.dtype for t in (out.mean, out.log_likelihood, *tree_leaves(out.state))} == {torch.float32}
    assert_close(out.mean, expected.mean, 1e-5)


def test_dtypes_promote_as_in_torch():
    y, u = data(2)
    single = linear_filter("kf", {name: value.float() for name, value in linear_values().items()}, gate=5.0)
    assert single(y.float(), u.float(), backend="torch").mean.dtype == torch.float32
    assert single(y, u, backend="torch").mean.dtype == torch.float64
    assert linear_filter("kf")(y.float(), u.float(), backend="torch").mean.dtype == torch.float64
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("kind", ["kf", "ukf", "imm"])
def test_a_state_dict_carries_the_whole_filter(kind):
    source, target, file = tunable(kind), tunable(kind, seed=1), io.BytesIO()
    torch.save(source.state_dict(), file)
    target.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(*(flt(*data(3), backend="torch").mean for flt in (target, source)))


def test_loading_a_state_dict_leaves_the_users_arrays_alone():
    one = np.eye(2)
    target = df.KalmanFilter(F=one, H=one, Q=df.PerStep(one[None]), R=one, x0=one[0], P0=one)
    source = df.KalmanFilter(F=2 * one, H=3 * one, Q=df.PerStep(4 * one[None]), R=5 * one, x0=[6, 7], P0=one)
    target.load_state_dict(source.state_dict())
    assert all(map(torch.equal, target.state_dict().values(), source.state_dict().values()))
    assert one.tolist() == [[1, 0], [0, 1]]


@both_backends
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda flt: pickle.loads(pickle.dumps(flt))])
def test_a_copy_is_independent_and_keeps_shared_tunables_shared(duplicate, backend):
    flt, (y, u) = tunable("imm"), data(3)
    before, other = flt(y, u, backend=backend).mean, duplicate(flt)
    assert other.modes[0].R is other.modes[1].R
    assert torch.equal(other(y, u, backend=backend).mean, before)
    other.modes[0].R.set(np.eye(2))
    assert not torch.allclose(other(y, u, backend=backend).mean, before)
    assert torch.equal(flt(y, u, backend=backend).mean, before)


def test_a_filter_that_has_run_goes_to_a_worker_and_its_result_comes_back():
    flt, y = df.systems.get("grid-frequency").filter("ekf").requires_grad_(False), data(5)[0] / 4
    expected = flt(y, keep=["variance"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        out = pool.submit(flt, y, keep=["variance"]).result()
    assert torch.equal(out.variance, expected.variance)


@both_backends
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_no_graph_is_kept_without_gradients(context, backend):
    flt, (y, u) = tunable("imm"), data(10)
    with context():
        out = flt(y, u, backend=backend)
    assert not out.mean.requires_grad
    assert_close(out.mean, flt(y, u, backend=backend).mean, 1e-13)


@both_backends
def test_changes_in_place_and_new_values_show_in_the_next_call(backend):
    values, (y, u) = linear_values(), data(4)
    kf = linear_filter("kf", values)
    kf(y, u, backend=backend)
    values["F"] *= 0.5
    values["R"] = kf.R = 3 * values["R"]
    kf.Q = df.Covariance(values["Q"])
    assert_close(kf(y, u, backend=backend).log_likelihood, exact(values, y, u)[2])
    assert list(df.tunables(kf)) == ["Q"]


@both_backends
def test_a_filter_trains_inside_a_larger_network(backend):
    values, (y, u) = linear_values(), data(5)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.ModuleList([nn.Linear(2, 2), tunable("kf"), nn.Linear(3, 1)]).double()
    encoder, kf, head = network
    found = head(kf(encoder(y), u, backend=backend).mean[-1])
    expected = head(exact(values | {"Q": kf.Q(), "R": kf.R()}, encoder(y), u)[0][-1])
    weights = list(network.parameters())
    assert len(weights) == 6
    for pair in zip(*(torch.autograd.grad(loss, weights) for loss in (found, expected)), strict=True):
        assert_close(*pair)


@pytest.mark.filterwarnings("error::difffilter.DifffilterWarning")
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    ("family", "backend"),
    [
        (df.ExtendedKalmanFilter, "auto"),
        (df.ExtendedKalmanFilter, "eager"),
        (df.UnscentedKalmanFilter, "torch"),
    ],
)
def test_a_first_call_may_be_inside_a_checkpoint(family, backend, reentrant):
    decay = 0.8 + reentrant / 10  # a step that has not been traced yet

    def likelihood(Q):
        flt = family(f=lambda x: decay * x.sin(), h=lambda x: x, Q=Q, R=[[1.0]], x0=[0.0], P0=[[1.0]])
        return flt(torch.linspace(0, 1, 40).double().reshape(2, 20, 1), backend=backend).log_likelihood.sum()

    Q = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
    checkpoint(likelihood, Q, use_reentrant=reentrant).backward()
    assert Q.grad.item() == pytest.approx(
        (likelihood(Q + 1e-6) - likelihood(Q - 1e-6)).item() / 2e-6, rel=1e-6
    )


@both_backends
def test_two_threads_may_call_one_filter(backend):
    flt, records = tunable("ekf"), [data(9, seed=seed) for seed in range(6)]

    def run(record):
        out = flt(*record, backend=backend)
        return out.mean, *torch.autograd.grad(out.log_likelihood, list(flt.parameters()))

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, records))
    assert all(map(torch.equal, tree_leaves(together), tree_leaves(list(map(run, records)))))


def log_likelihoods_by_scales(kind, backend):
    """Ours and the exact one, as functions of three factors on F, Q and R."""
    values, (y, u) = linear_values(), data(4, missing=0.2)

    def scaled(factors):
        return values | {name: factor * values[name] for name, factor in zip("FQR", factors, strict=True)}

    return (
        lambda factors: linear_filter(kind, scaled(factors))(y, u, backend=backend).log_likelihood,
        lambda factors: exact(scaled(factors), y, u)[2],
    )


@pytest.mark.parametrize("kind", ["ekf", "ukf-root", "imm"])
def test_the_torch_back_end_gives_second_derivatives(kind):
    at, functions = torch.ones(3).double(), log_likelihoods_by_scales(kind, "torch")
    assert_close(*(torch.autograd.functional.hessian(function, at) for function in functions))


def test_torch_func_transforms_choose_the_torch_back_end_themselves():
    at, functions = torch.ones(3).double(), log_likelihoods_by_scales("ekf", "auto")
    assert_close(*(torch.func.hessian(function)(at) for function in functions))


def test_the_fused_back_end_says_where_to_get_second_derivatives():
    with pytest.raises(df.CompileError, match='backend="torch"'):
        torch.autograd.functional.hessian(log_likelihoods_by_scales("kf", "fused")[0], torch.ones(3).double())


def assert_runs_on(device, flt, call, y, u):
    """With gradients. On a device that holds values, they are those of the CPU."""
    moved = copy.deepcopy(flt).to(device)
    out = call(moved, y.to(device), None if u is None else u.to(device))
    found = torch.autograd.grad(out.mean.sum(), list(moved.parameters()), materialize_grads=True)
    assert {t.device.type for t in (out.mean, out.status, *found)} == {device}
    if device != "meta":
        expected = call(flt, y, u).mean
        assert_close(out.mean.cpu(), expected)
        wanted = torch.autograd.grad(expected.sum(), list(flt.parameters()), materialize_grads=True)
        assert_close(*(torch.cat([g.cpu().flatten() for g in group]) for group in (found, wanted)), 1e-7)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", EVERY)
def test_every_kind_of_filter_runs_on_another_device(kind, device):
    values = linear_values()
    options = {"gate": 9, "state_angles": [0], "measurement_angles": [1], "input_noise": [[0.1]]}
    options |= {"Q": df.Covariance(values["Q"]), "x0": df.Bounded(values["x0"], bounds=(-9, 9))}
    flt = linear_filter(kind, R=df.PerStep([values["R"]] * 2), **options)
    calls = [lambda flt, y, u: flt(y, u, keep=SERIES), lambda flt, y, u: flt.forecast(2, u)]
    for call in calls + [lambda flt, y, u: flt.smooth(y, u)] * (kind in GAUSSIAN):
        assert_runs_on(device, flt, call, *data(2, 2))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("system", "name"), BUILT_IN)
def test_every_built_in_filter_runs_on_another_device(system, name, device):
    flt = df.systems.get(system).filter(name)
    y, u = (
        torch.full((2, 2, size), 0.2).double() if size else None
        for size in (flt.measurement_size, flt.input_size)
    )
    assert_runs_on(device, flt, lambda flt, y, u: flt(y, u), y, u)


@pytest.mark.parametrize("device", DEVICES)
def test_a_record_long_enough_to_be_replayed_runs_on_another_device(device):
    assert_runs_on(device, tunable("ekf"), lambda flt, y, u: flt(y, u), *data(10, 2))
