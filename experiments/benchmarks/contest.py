"""Timing contenders on one piece of work: each in a new process, and only once their results agree.

They take turns, so that a machine whose speed drifts slows them alike.
"""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import torch
from work import Call, Size

TURNS, TURN_SECONDS = 15, 0.2  # a turn is one call, or as many as fill that time
PAUSE = 0.3  # seconds before a turn: JAX keeps the cores busy for a while after it has returned
ENOUGH_SECONDS = 40.0  # of timed calls, after which a contender gets no more turns
TIME_OUT = 240.0  # seconds for a first call, and for each turn


@dataclass(frozen=True)
class Contender:
    name: str
    prepare: Callable[[Size], Call]
    size: Size
    tolerance: float | None = 1e-7  # against the first contender, relative to its scale; None: other work
    threads: int | None = None


@dataclass
class Timing:
    first_call_s: float
    flops: int  # a run-step, where difffilter compiled kernels
    ns: float = np.nan  # a run-step, the median
    peak_mb: float = np.nan  # beyond the inputs, compiling included
    difference: float | None = np.nan  # None: the first contender gave no result to compare with
    repeats: list[float] = field(default_factory=list)


def _megabytes(entry: str) -> float:
    status = Path("/proc/self/status")
    return int(re.search(rf"{entry}:\s+(\d+)", status.read_text())[1]) / 1024 if status.exists() else np.nan


def _serve(contender: Contender, cache: str, pipe) -> None:
    os.environ["DIFFFILTER_CACHE_DIR"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    if contender.threads:
        torch.set_num_threads(contender.threads)
    kernels, log = [], logging.getLogger("difffilter")
    call = contender.prepare(contender.size)
    log.setLevel(logging.INFO)
    log.addFilter(lambda record: kernels.extend([record.args[1:]] if "lanes" in record.msg else []))

    def timed():
        start = time.perf_counter()
        result = call()
        if contender.size.device != "cpu":
            torch.accelerator.synchronize()
        return result, time.perf_counter() - start

    if (peak := Path("/proc/self/clear_refs")).exists():
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # or freed memory would hide what the work takes
        peak.write_text("5")  # forget the peak that making the inputs left
    before = _megabytes("VmRSS")
    result, seconds = timed()
    widest = max((lanes for lanes, _ in kernels), default=0)  # a narrower kernel does shared work, once
    timing = Timing(seconds, sum(flops for lanes, flops in kernels if lanes == widest))
    sample = np.array((result.cpu() if isinstance(result, torch.Tensor) else result)[:8])
    del result
    pipe.send(sample)
    while pipe.recv():
        until = time.perf_counter() + TURN_SECONDS
        while time.perf_counter() < until:
            timing.repeats.append(timed()[1])
        timing.ns = statistics.median(timing.repeats) / (contender.size.runs * contender.size.steps) * 1e9
        timing.peak_mb = _megabytes("VmHWM") - before
        pipe.send(timing)


@contextlib.contextmanager
def _process_of(contender: Contender) -> Iterator[Connection]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with tempfile.TemporaryDirectory() as cache:
        process = context.Process(target=_serve, args=(contender, cache, theirs), daemon=True)
        process.start()
        theirs.close()
        try:
            yield ours
        finally:
            process.kill()
            process.join()


class _Entrant:
    """A contender's process. One that runs out of time is stopped, and has no timing."""

    def __init__(self, contender: Contender, stack: contextlib.ExitStack) -> None:
        self.name, self.timing = contender.name, None
        self._process = stack.enter_context(contextlib.ExitStack())
        self._pipe = self._process.enter_context(_process_of(contender))
        self.sample = self._answer()

    def take_turn(self) -> None:
        if not self._stopped and (self.timing is None or sum(self.timing.repeats) < ENOUGH_SECONDS):
            time.sleep(PAUSE)
            self._pipe.send("your turn")
            self.timing = self._answer()

    def _answer(self):
        self._stopped = not self._pipe.poll(TIME_OUT)
        if self._stopped:
            self._process.close()
            return None
        try:
            return self._pipe.recv()
        except EOFError:
            raise SystemExit(f'{self.name} failed. Peers need: pip install ".[bench]"') from None


def contest(contenders: list[Contender]) -> dict[str, Timing | None]:
    """None for a contender that ran out of time."""
    with contextlib.ExitStack() as stack:
        entrants = [_Entrant(contender, stack) for contender in contenders]
        differences = [
            None if entrant.sample is None else _difference(contender, entrant.sample, entrants[0].sample)
            for contender, entrant in zip(contenders, entrants, strict=True)
        ]
        for entrant in entrants * TURNS:
            entrant.take_turn()
    return {
        entrant.name: entrant.timing and replace(entrant.timing, difference=difference)
        for entrant, difference in zip(entrants, differences, strict=True)
    }


def _difference(contender: Contender, sample: np.ndarray, reference: np.ndarray | None) -> float | None:
    if contender.tolerance is None:
        return np.nan
    if reference is None:
        return None
    expected = reference[: len(sample)]
    scale = np.abs(expected).max(axis=tuple(range(expected.ndim - 1)))  # of each state or number
    difference = (np.abs(sample - expected) / scale).max()
    if not difference <= contender.tolerance:
        raise SystemExit(f"{contender.name} differs by {difference:.1e} from the first contender.")
    return difference
