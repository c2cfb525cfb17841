"""Timing contenders on one piece of work: each in a new process, and only once their results agree."""

import ctypes
import logging
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from work import Call, Size

LEAST_REPEATS, LEAST_SECONDS = 3, 2.0
ENOUGH_SECONDS = 6.0  # of timed calls, even if those are fewer
TIME_OUT = 240.0  # seconds for a first call, and again for the timed ones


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
    pipe.recv()
    while sum(timing.repeats) < (ENOUGH_SECONDS if len(timing.repeats) < LEAST_REPEATS else LEAST_SECONDS):
        timing.repeats.append(timed()[1])
    timing.ns = statistics.median(timing.repeats) / (contender.size.runs * contender.size.steps) * 1e9
    timing.peak_mb = _megabytes("VmHWM") - before
    pipe.send(timing)


def contest(contenders: list[Contender]) -> dict[str, Timing | None]:
    """None for a contender that ran out of time."""
    context, timings, reference = multiprocessing.get_context("spawn"), {}, None
    for contender in contenders:
        ours, theirs = context.Pipe()
        with tempfile.TemporaryDirectory() as cache:
            process = context.Process(target=_serve, args=(contender, cache, theirs), daemon=True)
            process.start()
            theirs.close()
            try:
                sample = _received(ours)
                if contender is contenders[0]:
                    reference = sample
                difference = _difference(contender, sample, reference)
                ours.send("time it")
                timings[contender.name] = replace(_received(ours), difference=difference)
            except EOFError:
                raise SystemExit(f'{contender.name} failed. Peers need: pip install ".[bench]"') from None
            except TimeoutError:
                timings[contender.name] = None
            finally:
                process.kill()
                process.join()
    return timings


def _received(pipe):
    if not pipe.poll(TIME_OUT):
        raise TimeoutError
    return pipe.recv()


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
