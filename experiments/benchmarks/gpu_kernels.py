"""The GPU kernels of each system's default filter: python experiments/benchmarks/gpu_kernels.py --out DIR

Writes the forward and adjoint kernels as PTX, and prints what NVIDIA's assembler makes of them. It needs no
GPU and runs no kernel. `ptxas` comes from the wheel nvidia-cuda-nvcc, or from a CUDA toolkit on the PATH.
"""

import argparse
import os
import re
import shutil
import subprocess
import tempfile
import time
from importlib import metadata
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch

import difffilter as df
from difffilter.engine.cuda import ptx
from difffilter.engine.cuda.gpu import Gpu
from difffilter.engine.fused import runner
from difffilter.engine.fused.layout import Layout

COLUMNS = [
    *("System", "Filter", "Kernel", "PTX instructions", "Registers", "Spill stores, bytes"),
    *("Spill loads, bytes", "Scratch a thread, KB", "LLVM, s", "ptxas, s"),
]


class Compiled(NamedTuple):
    code: bytes
    scratch_bytes: int  # a warp
    seconds: float


class Collector(Gpu):
    """Compiles as for a GPU, and keeps each kernel in place of launching it."""

    def __init__(self) -> None:
        self.device, self.kernels = torch.device("cpu"), []

    def allocate(self, shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
        return torch.zeros(shape, dtype=dtype)  # no kernel will fill it

    def compile(self, text: str) -> bytes:
        began = time.process_time()
        code = super().compile(text)
        self.seconds = time.process_time() - began
        return code

    def load(self, code: bytes, scratch_bytes: int, flops: int) -> mock.Mock:
        self.kernels.append(Compiled(code, scratch_bytes, self.seconds))
        return mock.Mock()


def kernels_of(system: df.System, name: str, dtype: torch.dtype) -> list[Compiled]:
    """Those of the filter's means, and of their gradient by all that is tunable."""
    flt, collector = system.filter(name).to(dtype), Collector()
    y, u = (
        torch.ones(2, 2, size, dtype=dtype) if size else None
        for size in (flt.measurement_size, flt.input_size)
    )
    with mock.patch.object(runner, "Layout", lambda _, *arguments: Layout(collector, *arguments)):
        flt(y, u, backend="fused").mean.sum().backward()
    return collector.kernels


def find_ptxas() -> str | None:
    try:
        files = metadata.files("nvidia-cuda-nvcc") or []
    except metadata.PackageNotFoundError:
        files = []
    return next((str(file.locate()) for file in files if file.stem == "ptxas"), shutil.which("ptxas"))


def assemble(ptxas: str, path: Path, architecture: str) -> tuple[int, int, int, float]:
    """A thread's registers, the bytes of spill stores and loads in all functions together, and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        command = [ptxas, "--verbose", f"-arch={architecture}", str(path), "-o", f"{folder}/kernel.cubin"]
        began = os.times().children_user
        finished = subprocess.run(command, capture_output=True, text=True, check=False)
        seconds = os.times().children_user - began
    if finished.returncode:
        raise SystemExit(f"ptxas refused {path}:\n{finished.stderr}")
    registers, stores, loads = (
        sum(map(int, re.findall(rf"(\d+) {words}", finished.stderr)))
        for words in ("registers", "bytes spill stores", "bytes spill loads")
    )
    return registers, stores, loads, seconds


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where the .ptx files go")
    parser.add_argument("--only", nargs="+", choices=df.systems.names(), help="some of the systems")
    parser.add_argument("--arch", default="sm_80", help="the GPU to assemble for (default: sm_80, the A100)")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parser.parse_args()
    if (ptxas := find_ptxas()) is None:
        parser.error("ptxas is missing: pip install nvidia-cuda-nvcc")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must name a folder: {error}")
    os.environ["DIFFFILTER_CACHE_DIR"] = ""  # so that every kernel is compiled, and timed

    print(f"{options.dtype}, assembled for {options.arch}. No kernel is run; times are of the processor.\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for system_name in options.only or df.systems.names():
        system = df.systems.get(system_name)
        name = next(iter(system.filters))
        kernels = kernels_of(system, name, getattr(torch, options.dtype))
        for direction, kernel in zip(("forward", "adjoint"), kernels, strict=True):
            path = options.out / f"{system_name}-{name}-{direction}.ptx"
            path.write_bytes(kernel.code)
            instructions = len(re.findall(rb"^\t[@a-z][^;]*;", kernel.code, re.MULTILINE))
            *counts, seconds = assemble(ptxas, path, options.arch)
            cells = [system_name, name, direction, instructions, *counts]
            cells += [
                f"{number:.1f}" for number in (kernel.scratch_bytes / ptx.WARP / 1e3, kernel.seconds, seconds)
            ]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
