"""Compiling an exported filter, and calling it from Python."""

import ctypes
import math
import re
import shutil
import subprocess

import numpy as np
import pytest

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = [
    "-std=c99",
    "-Wall",
    "-Wextra",
    "-Werror",
    "-pedantic",
    "-Wdouble-promotion",
    "-Wconversion",
    "-Wshadow",
]


def run_compiler(*arguments):
    if COMPILER is None:
        pytest.skip("no C compiler")
    return subprocess.run([COMPILER, *STRICT, *map(str, arguments)], capture_output=True, text=True)


def compile_strictly(*arguments):
    done = run_compiler(*arguments)
    assert done.returncode == 0, done.stderr[:2000]


class Compiled:
    """Knows of the filter only what its header declares."""

    def __init__(self, header, source, optimization="-O0"):
        library = source.with_suffix(".so")
        compile_strictly(optimization, "-shared", "-fPIC", source, "-o", library, "-lm")
        self.library, self.name = ctypes.CDLL(str(library)), header.stem
        declared = re.findall(r"^    (double|float) (\w+)((?:\[\d+\])*);$", header.read_text(), re.MULTILINE)
        self.dtype = np.dtype(np.float64 if declared[0][0] == "double" else np.float32)
        self.shapes = {name: tuple(map(int, re.findall(r"\d+", sizes))) for _, name, sizes in declared}
        self.starts_from_a_sample = f"int {self.name}_init(" in header.read_text()
        self.state = np.full(self.shapes.pop("carried"), np.nan, self.dtype)

    def __call__(self, y, u=None, dt=None):
        """Each series, and "status", for one run from a fresh state."""
        inputs = [np.ascontiguousarray(series, self.dtype) for series in (y, u) if series is not None]
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        rows = np.empty((len(y), sum(sizes)), self.dtype)
        first = [series.ctypes for series in inputs] if self.starts_from_a_sample else []
        self.init_status = getattr(self.library, f"{self.name}_init")(self.state.ctypes, *first)
        real = np.ctypeslib.as_ctypes_type(self.dtype)
        step = getattr(self.library, f"{self.name}_step")
        status = [
            step(
                self.state.ctypes,
                *(a[k].ctypes for a in inputs),
                *([] if dt is None else [real(dt[k])]),
                row.ctypes,
            )
            for k, row in enumerate(rows)
        ]
        columns = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
        series = {n: c.reshape(-1, *s) for (n, s), c in zip(self.shapes.items(), columns, strict=True)}
        return series | {"status": np.array(status)}
