"""The child process that vouches for a GPU, and what `auto` does without its word."""

import sys
from pathlib import Path

import pytest
from engine.cuda.stand_in import StandIn

import difffilter as df
from difffilter.engine.cuda import self_check, trial
from difffilter.engine.fused import kernel

CHILD_WITH_STAND_IN = """
import runpy, sys
from difffilter.engine.cuda import gpu, library
from engine.cuda.stand_in import StandIn
library.PATH, gpu.gpu_at = sys.argv.pop(1), StandIn
runpy.run_module("difffilter.engine.cuda.trial", run_name="__main__")
"""


@pytest.fixture
def child(stand_in, monkeypatch, tmp_path):
    """Sets what the child does, in a new process of ours. Returns a function that counts the children."""
    monkeypatch.setenv("DIFFFILTER_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(self_check, "gpu_at", lambda index: stand_in)
    tally = tmp_path / "tally"
    tally.touch()

    def set_code(code):
        monkeypatch.setattr(self_check, "_trusted", {})
        command = [sys.executable, "-S", "-c", f"open({str(tally)!r}, 'a').write('.')\n{code}"]
        monkeypatch.setattr(self_check, "COMMAND", command)
        return lambda: len(tally.read_text())

    return set_code


def test_the_real_child_passes_a_sound_gpu(gpu, request, monkeypatch):
    if isinstance(gpu, StandIn):
        built = request.getfixturevalue("stand_in_library")
        monkeypatch.syspath_prepend(Path(__file__).parents[2])
        monkeypatch.setattr(self_check, "COMMAND", [sys.executable, "-c", CHILD_WITH_STAND_IN, built])
        monkeypatch.setattr(self_check, "gpu_at", lambda index: gpu)
    lines, passed = self_check.report(gpu.index)
    assert passed, lines
    assert gpu.driver.name in lines[0]


def test_the_trial_notices_wrong_arithmetic(stand_in, monkeypatch):
    load = StandIn.load
    monkeypatch.setattr(StandIn, "load", lambda s, code, *a: load(s, code.replace(b"sub.rn", b"add.rn"), *a))
    monkeypatch.setattr(kernel, "_kernels", type(kernel._kernels)())
    assert "differ from the CPU's" in trial.first_mismatch(stand_in)


def test_a_pass_is_kept_for_that_gpu_and_driver(child, stand_in, monkeypatch):
    for _ in range(2):
        children = child("print('a greeting'); print('\"\"')")
        assert self_check.gpu_for(1, checked=True) is stand_in
    assert children() == 1
    monkeypatch.setattr(stand_in.driver, "version", 99000)
    child("print('\"\"')")
    self_check.gpu_for(1, checked=True)
    assert children() == 2


@pytest.mark.parametrize(
    ("code", "message", "kept"),
    [
        ("print('\"its values differ\"')", "its values differ", True),
        ("import os; os.kill(os.getpid(), 9)", "ended with code", False),
        (
            "import os, resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); os.abort()",
            "ended with code",
            True,
        ),
        ("raise RuntimeError('an illegal memory access')", "illegal memory access", True),
        ("raise RuntimeError('CUDA error: out of memory')", "out of memory", False),
        ("pass", "no answer", False),
    ],
)
def test_a_failure_is_one_error_and_is_kept_unless_it_may_pass(child, code, message, kept):
    children, errors = child(code), []
    for _ in range(2):
        with pytest.raises(df.CompileError, match=message) as caught:
            self_check.gpu_for(1, checked=True)
        errors.append(caught.value)
    assert errors[0] is errors[1]
    child(code)
    with pytest.raises(df.CompileError, match=message):
        self_check.gpu_for(1, checked=True)
    assert children() == (1 if kept else 2)


def test_a_child_that_hangs_is_ended(child, monkeypatch):
    child("import time; time.sleep(60)")
    monkeypatch.setattr(self_check, "PATIENCE_SECONDS", 0.1)
    with pytest.raises(df.CompileError, match="did not end"):
        self_check.gpu_for(1, checked=True)


def test_a_report_checks_afresh_and_replaces_the_answer(child, stand_in):
    child("print('\"its values differ\"')")
    lines, passed = self_check.report(1)
    assert not passed
    assert "FAILED, as its values differ" in lines[-1]
    children = child("print('\"\"')")
    assert self_check.report(1)[1]
    assert self_check.gpu_for(1, checked=True) is stand_in
    assert children() == 2
