"""`difffilter check` passes here, and fails when a back end is wrong."""

import pytest
import torch
import typer

import difffilter as df
from difffilter.engine.stepped import batching
from tuning.cli import check_models
from tuning.cli.check import check


@pytest.fixture
def one_filter(monkeypatch):
    case = check_models.cases()["EPLL"]
    monkeypatch.setattr(check_models, "cases", lambda: {"EPLL": case})


def test_it_describes_the_machine_and_passes(one_filter, capsys):
    check()
    printed = capsys.readouterr().out
    for words in (
        torch.__version__.partition("+")[0],
        "SIMD width",
        "Threads",
        "fused agrees   torch agrees",
    ):
        assert words in printed


def test_a_mismatch_is_shown_and_fails_the_command(one_filter, monkeypatch, capsys):
    true_vmap = batching.torch.vmap

    def slightly_off(*arguments):
        return lambda *own: [1.001 * t for t in true_vmap(*arguments)(*own)]

    monkeypatch.setattr(batching.torch, "vmap", slightly_off)
    with pytest.raises(typer.Exit) as stopped:
        check()
    printed = capsys.readouterr().out
    assert stopped.value.exit_code == 1 and "torch FAILS" in printed and "where eager has" in printed


@pytest.mark.parametrize("device", ["gpu", "cuda:x", "cuda:99"])
def test_a_device_that_is_not_there_is_refused(device):
    with pytest.raises(df.InputError, match="--device"):
        check(device)
