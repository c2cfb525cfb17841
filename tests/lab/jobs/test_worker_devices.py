"""There is no GPU in these tests: the CPU stands for the caller's device, and "meta" for a worker's."""

import pytest
import torch

from tests.lab import cart
from tuning.jobs import worker_devices

CPU, META, CUDA = map(torch.device, ("cpu", "meta", "cuda"))


def test_workers_that_see_the_same_devices_take_them_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    seen = {"a1": ("a", None), "a2": ("a", None), "a3": ("a", None), "b1": ("b", "0,1"), "b2": ("b", "1,0")}
    ranks = worker_devices.ranks_of(seen)
    assert [worker_devices.own_device(CUDA, ranks[name]).index for name in seen] == [0, 1, 0, 0, 0]
    assert worker_devices.own_device(torch.device("cuda:1"), 0).index == 1


def test_all_that_was_on_the_callers_device_arrives_on_the_workers():
    flt = cart.tunable()
    sent = worker_devices.dumps({"filter": flt, "again": flt.Q.raw, "device": CPU}, CPU)
    arrived = worker_devices.loads(sent, META)
    assert arrived["device"] == META and arrived["again"] is arrived["filter"].Q.raw
    assert {tensor.device for tensor in arrived["filter"].state_dict().values()} == {META}
    y = torch.ones(5, 2, dtype=torch.float64)
    same = worker_devices.loads(sent, CPU)["filter"](y, backend="eager").log_likelihood
    assert same.requires_grad and same.item() == pytest.approx(flt(y, backend="eager").log_likelihood.item())
