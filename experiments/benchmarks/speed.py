"""difffilter beside its peers: python experiments/benchmarks/speed.py [--only WORK ...] [--device DEVICE]

Prints a table for each piece of work, and writes them to results/benchmarks/. Ratios are to the first row.
A WORK may be a pattern, as in "dense-*".
"""

import argparse
import dataclasses
import fnmatch
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import ours
import peers
from contest import Contender, contest
from work import Call, Size

import difffilter as df

JITTER = 1e-2  # dynamax adds 1e-9 to S, whose entries are near 3e-5

SECOND_PROCESS = """
import sys, time, torch
y, u = torch.load(sys.argv[1])
start = time.perf_counter()
import difffilter
difffilter.systems.get(sys.argv[2]).filter(sys.argv[3])(y, u)
print(time.perf_counter() - start)
"""


def works(size: Size) -> dict[str, list[Contender]]:
    resized = partial(dataclasses.replace, size)
    tuned = Contender("difffilter, as the tuner runs it", ours.as_tuned, size)
    long_run = resized(runs=1, steps=1_000_000)
    return {
        "ekf-gradient": [
            tuned,
            Contender("difffilter, one thread", ours.as_tuned, size, threads=1),
            Contender("difffilter, plain calls", ours.plain_calls, size),
            Contender("difffilter, two-mode IMM", partial(ours.as_tuned, name="imm"), size, None),
            Contender("dynamax", peers.dynamax_gradient, size, JITTER),
            Contender("torch.compile, hand-written step", peers.compiled_step_gradient, size),
        ],
        "back-ends": [
            tuned,
            *(
                Contender(f"difffilter, {b}", partial(ours.as_tuned, backend=b), size)
                for b in ("torch", "torch-compile")
            ),
        ],
        "ekf-means": [
            Contender("difffilter", ours.grid_means, size),
            Contender("dynamax", peers.dynamax_means, size, JITTER),
        ],
        "imm-means": [
            Contender("difffilter", partial(ours.grid_means, name="imm"), size),
            Contender("filterpy, 2 runs", peers.filterpy_imm_means, resized(runs=2), 1e-6),
        ],
        "linear-means": [
            Contender("difffilter", ours.linear_means, size),
            Contender("torch-kf", peers.torch_kf_means, size),
            Contender("simdkalman", peers.simdkalman_means, size),
        ],
        "long-run": [
            Contender("difffilter", ours.grid_means, long_run),
            Contender("dynamax", peers.dynamax_means, long_run, JITTER),
        ],
        "ship": [Contender("difffilter, ekf-fpn", ours.ship_means, size)],
        "memory": [
            tuned,
            Contender("ten times the runs", ours.as_tuned, resized(runs=10 * size.runs), None),
            Contender("ten times the steps", ours.as_tuned, resized(steps=10 * size.steps), None),
        ],
        "headline": [tuned],
        "live": [
            Contender("difffilter, stream()", ours.live_means, resized(runs=1)),
            Contender("filterpy", peers.filterpy_ekf_means, resized(runs=1), 1e-6),
        ],
        "evaluate": [
            Contender("filtering alone", ours.grid_means, size),
            Contender("tuning.evaluate, 20,000 runs", ours.evaluation, resized(runs=20_000), None),
        ],
        "drawing": [
            Contender(name, partial(ours.drawing, scenario=name), resized(steps=_steps_of(name)), None)
            for name in ("random", "field")
        ],
        **larger_models(size),
    }


def _steps_of(scenario: str) -> int:
    return df.systems.get("grid-frequency").simulate(scenario, 1).y.shape[1]


def larger_models(size: Size) -> dict[str, list[Contender]]:
    def dense(states: int, runs: int = 64, steps: int = 200) -> Size:
        return dataclasses.replace(size, states=states, runs=runs, steps=steps)

    def beside_dynamax(size: Size) -> list[Contender]:
        peer = Contender("dynamax", peers.dynamax_dense_gradient, size, 1e-5)
        return [Contender("difffilter", ours.dense_gradient, size), peer]

    def on_both_back_ends(work: Callable[..., Call]) -> list[Contender]:
        return [Contender(b, partial(work, backend=b), dense(24, 32, 100)) for b in ("auto", "torch")]

    kinds = ("ukf", "imm", "square-root", "smoother")
    return {
        **{f"dense-{n}": beside_dynamax(dense(n)) for n in (16, 24, 32, 64)},
        "long-48": beside_dynamax(dense(48, 1, 5000)),
        "long-150": beside_dynamax(dense(150, 1, 500)),
        **{
            f"torch-{n}": [
                Contender("plain bmm loop", peers.bmm_loop_gradient, dense(n)),
                Contender("difffilter, torch", partial(ours.dense_gradient, backend="torch"), dense(n)),
            ]
            for n in (24, 32, 64)
        },
        **{f"large-{kind}": on_both_back_ends(partial(ours.dense_gradient, kind=kind)) for kind in kinds},
        "large-ship": on_both_back_ends(ours.six_generators_gradient),
        "large-memory": [
            Contender(f"{runs} runs", ours.dense_gradient, dense(32, runs), None) for runs in (64, 256, 1024)
        ],
        "crossover": [Contender(f"{n} states", ours.dense_gradient, dense(n), None) for n in (4, 8, 12, 14)],
    }


def contest_table(contenders: list[Contender]) -> list[str]:
    timings = contest(contenders)
    first = timings[contenders[0].name]
    lines = [
        "| | ns a run-step | ratio | first call (s) | peak MB | GFLOP/s | differs by |",
        "|---" * 7 + "|",
    ]
    for name, t in timings.items():
        if t is None:
            lines.append(f"| {name} | timed out | | | | | |")
            continue
        rate = f"{t.flops / t.ns:.1f}" if t.flops else ""
        differs = "not checked" if t.difference is None else f"{t.difference:.0e}" if t.difference > 0 else ""
        cells = [
            name,
            f"{t.ns:.1f}",
            f"{t.ns / first.ns:.2f}" if first else "",
            f"{t.first_call_s:.1f}",
            f"{t.peak_mb:.0f}",
            rate,
            differs,
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def start_up_table() -> list[str]:
    import torch

    def seconds(*command: str, cache: str) -> float:
        environment = {**os.environ, "DIFFFILTER_CACHE_DIR": cache}
        return float(subprocess.check_output([sys.executable, *command], env=environment))

    lines = ["| | first process (s) | second process (s) |", "|---" * 3 + "|"]
    for name in df.systems.names():
        system = df.systems.get(name)
        for flt in system.filters:
            with tempfile.TemporaryDirectory() as folder:
                runs, path = system.for_filter(flt).simulate(runs=8), f"{folder}/runs.pt"
                torch.save([None if t is None else t[:, :100].clone() for t in (runs.y, runs.u)], path)
                cold, warm = (seconds("-c", SECOND_PROCESS, path, name, flt, cache=folder) for _ in range(2))
            lines.append(f"| {name} {flt} | {cold:.2f} | {warm:.2f} |")
    helps = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.check_output([Path(sys.executable).with_name("difffilter"), "--help"])
        helps.append(time.perf_counter() - start)
    return [*lines, f"| difffilter --help | | {statistics.median(helps):.2f} |"]


def main() -> None:
    names = [*works(Size()), "start-up"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["*"], metavar="WORK", help=", ".join(names))
    parser.add_argument("--device", default="cpu", help="a torch device; JAX and NumPy peers keep their own")
    parser.add_argument("--runs", type=int, default=Size.runs)
    arguments = parser.parse_args()
    for pattern in arguments.only:
        if not fnmatch.filter(names, pattern):
            parser.error(f"no work is called {pattern}; choose from {', '.join(names)}")
    folder = Path("results/benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    contests = works(Size(runs=arguments.runs, device=arguments.device))
    for name in (name for pattern in arguments.only for name in fnmatch.filter(names, pattern)):
        lines = start_up_table() if name == "start-up" else contest_table(contests[name])
        text = "\n".join([f"## {name}", "", *lines, ""])
        print(text, flush=True)
        (folder / f"{name}.md").write_text(text)


if __name__ == "__main__":
    main()
