"""float32 against float64 on the CPU, and the sizing of a device's work with stand-ins for its memory."""

import copy
import pickle
import types

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart
from tuning.data import hardware, sources
from tuning.objective import problem
from tuning.objective.measure_set import MeasureSet

GIB = 2**30


@pytest.fixture
def launches(monkeypatch):
    """The candidates, the runs and the dtype of each pass of the engine."""
    made, sums = [], MeasureSet.sums

    def counted(*arguments):
        found = sums(*arguments)
        made.append((*found.shape[:2], found.dtype))
        return found

    monkeypatch.setattr(MeasureSet, "sums", counted)
    return made


def with_memory(monkeypatch, size):
    monkeypatch.setattr(hardware, "_memory_of", lambda device: size)


def test_float32_tunes_to_the_values_of_float64_and_leaves_the_filter_its_digits(launches):
    flt = cart.tunable()
    before = copy.deepcopy(flt.state_dict())
    single = tuning.tune(cart.system, flt, freeze="R", starts=1, dtype="float32")
    assert {dtype for *_, dtype in launches} == {torch.float32}
    double = tuning.tune(cart.system, freeze="R", starts=1)
    torch.testing.assert_close(single.filter.Q(), double.filter.Q(), rtol=0.02, atol=0)
    assert all(tensor.equal(before[name]) for name, tensor in flt.state_dict().items() if name != "Q.raw")


def test_a_float32_sum_over_a_long_log_keeps_its_accuracy(launches):
    y = np.random.default_rng(0).normal(size=(20, 100_000, 2))
    single, double = (
        tuning.evaluate(cart.true_filter, data=df.Runs(y=y), dtype=dtype).loss.value
        for dtype in (torch.float32, None)
    )
    assert launches[0][-1] == torch.float32 and single == pytest.approx(double, rel=3e-7)


def test_a_sweep_runs_in_float32(launches):
    single, double = (tuning.sweep(cart.system, {"Q[0,0]": [0.01, 1]}, dtype=d) for d in ("float32", None))
    assert [dtype for *_, dtype in launches] == [torch.float32, torch.float64]
    assert single.points[0].evaluation.loss == pytest.approx(double.points[0].evaluation.loss, rel=1e-5)


def test_a_device_without_float64_gets_float32(monkeypatch):
    monkeypatch.setattr(hardware, "_refusal", lambda device, dtype: "no" if dtype == torch.float64 else None)
    assert hardware.hardware_for("cpu").dtype == torch.float32
    with pytest.raises(df.InputError, match="--dtype float32"):
        hardware.hardware_for("cpu", "float64")
    with pytest.raises(df.InputError, match="Unknown dtype"):
        hardware.hardware_for("cpu", torch.float16)


def test_memory_is_what_is_free_or_cached_rounded_down(monkeypatch):
    cuda = types.SimpleNamespace(
        mem_get_info=lambda device: (15 * GIB, 80 * GIB),
        memory_reserved=lambda device: 5 * GIB,
        memory_allocated=lambda device: 2 * GIB,
    )
    with monkeypatch.context() as patch:
        patch.setattr(torch, "cuda", cuda)
        found = [hardware._memory_of(torch.device(name)) for name in ("cuda", "cpu")]
    assert found == [16 * GIB, None]


@pytest.mark.parametrize("memory", [GIB, 16 * GIB])
def test_a_chunk_fills_a_good_part_of_the_memory_and_no_more(monkeypatch, memory):
    with_memory(monkeypatch, memory)
    source = sources.source_of(cart.system, None, None, 0, hardware.hardware_for("cpu"))
    found = problem.Problem(cart.system, cart.tunable(), source, None)
    first, *_ = found.tasks(found.training_measures, found.space.start[None], source.part("train", 10**7))
    assert memory / 32 < first.chunk.size * cart.STEPS * 5 * 8 < memory / 8


def test_a_device_takes_all_candidates_in_one_launch_and_keeps_its_training_runs(monkeypatch, launches):
    expected = tuning.tune(cart.system, runs=200, steps=3, starts=3)
    for module, name in ((problem, "CHUNK_SAMPLES"), (problem, "LANES"), (sources, "KEPT_BYTES")):
        monkeypatch.setattr(module, name, 1)  # the host's sizes play no part
    monkeypatch.setattr(sources, "DRAWN_SAMPLES", 128 * cart.STEPS)
    with_memory(monkeypatch, GIB)
    drawn, simulate = [], df.System.simulate

    def counted(system, name, runs, **where):
        drawn.append((where["stream"], runs))
        return simulate(system, name, runs, **where)

    monkeypatch.setattr(df.System, "simulate", counted)
    launches.clear()
    found = tuning.tune(cart.system, runs=200, steps=3, starts=3)
    assert found.tuned.loss == pytest.approx(expected.tuned.loss, rel=1e-9)
    assert launches.count((3, 200, torch.float64)) >= 3
    assert drawn.count(("train", 128)) == drawn.count(("train", 72)) == 1
    launches.clear()
    tuning.sweep(cart.system, {"Q[0,0]": np.linspace(0.1, 1, 100)}, runs=200)
    assert launches == [(100, 200, torch.float64)]


def test_runs_drawn_on_the_device_are_others_of_the_same_kind():
    host, device = (
        tuning.evaluate("grid-frequency", "ekf", runs=64, draw_on_device=d) for d in (False, True)
    )
    assert device.score.value != host.score.value
    assert device.score.value == pytest.approx(host.score.value, rel=0.03)


def test_the_copy_that_a_worker_gets_computes_in_float32_too(launches):
    source = sources.source_of(cart.system, None, None, 0, hardware.hardware_for("cpu", "float32"))
    sent = pickle.loads(pickle.dumps(problem.Problem(cart.system, cart.tunable(), source, None)))
    sent.costs(sent.space.start[None], source.part("train", 8))
    assert launches == [(1, 8, torch.float32)]


def test_the_command_takes_the_dtype_and_draws_on_the_device(command, launches):
    command(f"sweep {cart.__file__}:system --vary Q[0,0]=1,2 --runs 8 --dtype float32 --draw-on-device")
    assert launches[-1] == (2, 8, torch.float32)
