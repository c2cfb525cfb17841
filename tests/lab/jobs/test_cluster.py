import dataclasses
import os
import socket

import pytest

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
