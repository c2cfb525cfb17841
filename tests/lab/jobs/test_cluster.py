import dataclasses
import os
import socket

import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart
from tuning.jobs import cluster

distributed = pytest.importorskip("distributed")

VARY = {"Q[1,1]": [0.01, 0.1], "noise": [1, 2, 3]}


def test_local_workers_give_the_numbers_of_one_process_on_a_model_file():
    arguments = {"system": f"{cart.__file__}:system", "method": "optuna", "trials": 33}
    alone, shared = tuning.tune(**arguments), tuning.tune(**arguments, workers=2)
    assert (shared.history, shared.values, shared.scenarios) == (alone.history, alone.values, alone.scenarios)


def test_a_sweep_on_a_joined_cluster_survives_the_loss_of_a_worker(tmp_path):
    marker, parent = tmp_path / "died", os.getpid()

    def fatal(runs, rng, noise=1.0):
        if noise == 2 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return cart.simulate(runs, rng, noise)

    system = dataclasses.replace(cart.system, scenarios={"calm": fatal})
    with cluster.local_cluster(2) as local:
        joined = tuning.sweep(system, VARY, scheduler=local.scheduler_address)
    assert marker.exists() and joined.points == tuning.sweep(system, VARY).points


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(df.InputError, match="Cannot join the Dask scheduler"):
            tuning.sweep(cart.system, VARY, scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")


@pytest.fixture(scope="module")
def threaded_worker():
    with cluster.local_cluster(1, threads=3) as local:
        yield local.scheduler_address


@pytest.mark.parametrize("kind", [TimeoutError, FileNotFoundError, ImportError, df.InputError])
def test_a_simulators_own_exception_on_a_worker_arrives_as_itself(threaded_worker, kind):
    parent = os.getpid()

    def failing(runs, rng):
        if os.getpid() != parent:
            raise kind("profile.csv")
        return cart.simulate(runs, rng)

    system = dataclasses.replace(cart.system, scenarios={"calm": failing})
    with pytest.raises(kind, match=r"^profile\.csv$"):
        tuning.sweep(system, {"Q[1,1]": [0.1]}, scheduler=threaded_worker)


def test_a_worker_with_several_threads_gives_the_numbers_of_one_process(threaded_worker):
    def on_the_global_generator(runs, rng, noise=1.0):
        truth = torch.stack([torch.randn(runs, 2, dtype=torch.float64) for _ in range(200)], dim=1)
        return df.Runs(y=truth + noise * torch.randn_like(truth), truth=truth)

    system = dataclasses.replace(cart.system, scenarios={"calm": on_the_global_generator})
    assert tuning.sweep(system, VARY, scheduler=threaded_worker).points == tuning.sweep(system, VARY).points
