"""A forked child can filter, and Ctrl-C stops a kernel."""

import multiprocessing
import os
import signal
import threading
import time

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.engine import forks, scan
from difffilter.engine.fused import threads

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]
PATIENCE = 60  # seconds; only a hang takes so long


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def loss_and_gradient(backend="fused", samples=300):
    flt = df.KalmanFilter(
        F=[[1, 0.1], [0, 1]], H=[[1, 0]], Q=df.Diagonal([1, 2]), R=[[1.0]], x0=[0, 0], P0=np.eye(2)
    )
    y = torch.linspace(0, 50, 256 * 300, dtype=torch.float64).sin().reshape(256, 300, 1)  # on torch's pool
    loss = flt(y[:, :samples], backend=backend).log_likelihood.sum()
    return [loss.item(), *torch.autograd.grad(loss, list(flt.parameters()))[0].tolist()]


def holds_in_a_child(claim):
    child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE)
            os._exit(0 if claim() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(("backend", "samples"), [("fused", 300), ("torch", 4)])
def test_a_child_and_its_child_get_the_parents_numbers(backend, samples):
    expected = pytest.approx(loss_and_gradient(backend, samples), rel=1e-12)

    def agrees():
        return loss_and_gradient(backend, samples) == expected

    assert holds_in_a_child(lambda: agrees() and holds_in_a_child(agrees))
    assert agrees()
    assert torch.get_num_threads() == 2


def test_a_pool_of_forked_workers():
    expected = pytest.approx(loss_and_gradient(), rel=1e-12)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(loss_and_gradient, ["fused"] * 2).get(PATIENCE) == [expected] * 2


def test_a_child_where_openmp_cannot_end_its_pool(monkeypatch):
    monkeypatch.setattr(forks, "_pause", None)
    expected = pytest.approx(loss_and_gradient(), rel=1e-12)
    assert holds_in_a_child(lambda: loss_and_gradient() == expected)


def test_a_fork_while_another_thread_compiles():
    expected, holding = pytest.approx(loss_and_gradient(), rel=1e-12), threading.Event()

    def compile_slowly():
        with forks.LOCK:
            holding.set()
            time.sleep(0.2)

    threading.Thread(target=compile_slowly).start()
    holding.wait()
    assert holds_in_a_child(lambda: loss_and_gradient() == expected)


def pendulum(runs, steps):
    def step(gain, x, u):
        for _ in range(8):
            x = (gain * x + u).sin()
        return x, ()

    gain = torch.full((1,), 0.9, dtype=torch.float64, requires_grad=True)
    u = gain.new_ones(1, 1).expand(1, steps)
    return gain, scan(step, gain, gain.new_zeros(runs), u, batch_axes=1, backend="fused").state.sum()


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(("runs", "steps"), [(1, 2_000_000), (8192, 2000)])
def test_ctrl_c_leaves_a_kernel_unfinished_and_the_next_call_right(monkeypatch, runs, steps, backward):
    def brief():
        gain, total = pendulum(runs, 10)
        return total.item(), torch.autograd.grad(total, gain)[0].item()

    expected = brief()
    gain, total = pendulum(runs, steps) if backward else (None, None)
    run, results = threads.NativeFunction.run, []

    def run_and_interrupt(self, table, count, operations, in_use):
        arrays = in_use[2]
        results.append(arrays[1].fill_(np.nan))  # "final" or "constant_bar": written when a run ends
        threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        run(self, table, count, operations, in_use)

    with monkeypatch.context() as patch:
        patch.setattr(threads, "_BRIEF_SECONDS", 0.02)
        patch.setattr(threads.NativeFunction, "run", run_and_interrupt)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            torch.autograd.grad(total, gain) if backward else pendulum(runs, steps)
        signal.signal(signal.SIGINT, handler)
    assert results[0][-1].isnan().all()
    assert brief() == expected
