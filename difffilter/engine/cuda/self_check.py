"""Whether to trust kernels on a GPU. A child process tries them once, and its answer is kept on disk."""

import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import llvmlite
import torch

from difffilter.engine import disk_cache, forks
from difffilter.engine.cuda.gpu import Gpu, gpu_at
from difffilter.engine.cuda.library import DriverError

_log = logging.getLogger("difffilter")

COMMAND = [sys.executable, "-P", "-m", "difffilter.engine.cuda.trial"]
PATIENCE_SECONDS = 300
_DRIVER_BUILD = Path("/proc/driver/nvidia/version")  # on Linux; the library tells only its version of CUDA
# What a child says of a GPU that other work has filled or reserved. It may be free next time.
_PASSING_TROUBLES = ("out of memory", "out_of_memory", "busy or unavailable", "device_unavailable")
_ENDED_FROM_OUTSIDE = (-1, -2, -9, -15)  # by SIGHUP, SIGINT, SIGKILL or SIGTERM


class Verdict(NamedTuple):
    fault: str  # empty if the kernels agree with the CPU's
    lasting: bool = True  # another try would give the same


def description(gpu: Gpu) -> list[str]:
    """All that a verdict holds for, apart from difffilter's version."""
    driver = gpu.driver
    try:
        build = _DRIVER_BUILD.read_text().splitlines()[:1]
    except OSError:
        build = []
    return [
        f"{driver.name}, compute capability {driver.capability[0]}.{driver.capability[1]}, "
        f"{driver.multiprocessors} multiprocessors, {driver.memory_bytes / 2**30:.0f} GiB",
        f"Driver for CUDA {driver.version // 1000}.{driver.version % 1000 // 10}",
        *build,
        f"torch {torch.__version__}, llvmlite {llvmlite.__version__}",
    ]


def _try_in_a_child(index: int) -> Verdict:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        child = subprocess.run(
            [*COMMAND, str(index)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env=environment,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return Verdict(f"it did not end in {PATIENCE_SECONDS} s", lasting=False)
    except OSError as error:
        return Verdict(f"it did not start: {error}", lasting=False)
    if child.returncode == 0:
        try:
            return Verdict(str(json.loads(child.stdout.splitlines()[-1])))
        except (IndexError, ValueError):
            return Verdict("it gave no answer", lasting=False)
    _log.info("The check of the GPU wrote:\n%s", child.stderr)
    errors = [line for line in child.stderr.splitlines() if "Error: " in line]
    passing = child.returncode in _ENDED_FROM_OUTSIDE or any(
        trouble in child.stderr.lower() for trouble in _PASSING_TROUBLES
    )
    return Verdict(": ".join([f"it ended with code {child.returncode}", *errors[-1:]]), lasting=not passing)


def fault_of(gpu: Gpu, afresh: bool = False) -> str:
    """Why the GPU's kernels cannot be trusted, or "" if they can."""
    key = f"self-check {description(gpu)}"
    if not afresh and (stored := disk_cache.read(key)) is not None:
        return stored.decode()
    _log.info("Checking kernels on %s against the CPU", gpu.driver.name)
    verdict = _try_in_a_child(gpu.index)
    if verdict.lasting:
        disk_cache.write(key, verdict.fault.encode())
    return verdict.fault


_trusted: dict[int, Gpu | DriverError] = {}


def gpu_for(index: int, checked: bool) -> Gpu:
    """If `checked`, a GPU that fails the check raises one and the same error at every call."""
    if not checked:
        return gpu_at(index)
    with forks.LOCK:
        if index not in _trusted:
            try:
                gpu = gpu_at(index)
                if fault := fault_of(gpu):
                    raise DriverError(
                        f"its check failed, as {fault} (`difffilter check --device cuda` repeats it)"
                    )
                _trusted[index] = gpu
            except DriverError as error:
                _trusted[index] = error
    if isinstance(outcome := _trusted[index], DriverError):
        raise outcome.with_traceback(None)
    return outcome


def report(index: int) -> tuple[list[str], bool]:
    """Check afresh. Returns lines for a bug report, and whether the GPU passed."""
    _trusted.pop(index, None)
    try:
        gpu = gpu_at(index)
    except DriverError as error:
        return [str(error)], False
    fault = fault_of(gpu, afresh=True)
    outcome = f"FAILED, as {fault}" if fault else "values and gradients agree with the CPU's"
    return [*description(gpu), f"GPU kernels: {outcome}"], not fault
