"""The kernel for live use: one sample of one run, with no loop and nothing to move in or out."""

import ctypes
import functools
from collections.abc import Callable, Mapping

import numpy as np
import torch

from difffilter.engine import disk_cache, forks
from difffilter.engine.fused import jit
from difffilter.engine.fused.emit import buffers_of, emit_routine
from difffilter.engine.fused.ir import Module
from difffilter.engine.fused.kernel import ELEMENT
from difffilter.engine.fused.routines import one_sample_routines
from difffilter.engine.scalar.program import Program

# The kernel's table holds the number of a routine, and then the address of each buffer.
_ROUTINES = ("step", "prepare")
_BUFFERS = ("constant", "invariant", "state", "input", "next", "output")

# Letting go of the GIL would take longer than the step, and getting it back can take milliseconds.
_HOLDING_THE_GIL = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)


class OneSample:
    """`constants` holds every element of the program's constants."""

    def __init__(self, program: Program, constants: np.ndarray, dtype: torch.dtype) -> None:
        with forks.LOCK:
            self._kernel, invariants = _compiled(program, ELEMENT[dtype])
        self._function = _HOLDING_THE_GIL(ctypes.cast(self._kernel.function, ctypes.c_void_p).value or 0)  # type: ignore[arg-type]
        self._fixed = {"constant": constants, "invariant": np.empty(invariants, constants.dtype)}
        self._call("prepare", {})()

    def step(self, **buffers: np.ndarray) -> Callable[[], None]:
        """A call that takes `state` and `input` to `next` and `output`, each a vector of all its elements."""
        return self._call("step", buffers)

    def _call(self, routine: str, buffers: Mapping[str, np.ndarray]) -> Callable[[], None]:
        buffers = {**self._fixed, **buffers}
        addresses = [buffers[name].ctypes.data if name in buffers else 0 for name in _BUFFERS]
        table = np.array([_ROUTINES.index(routine), *addresses], dtype=np.int64)
        call = functools.partial(self._function, ctypes.c_void_p(table.ctypes.data))
        call.in_use = self, table, buffers  # type: ignore[attr-defined]
        return call


@functools.lru_cache(maxsize=64)
def _compiled(program: Program, element: str) -> tuple[jit.LoadedKernel, int]:
    """The kernel, and the size of its buffer of invariants."""
    key = f"{program.digest} one sample {element} {jit.target_name()}"
    entry = disk_cache.read(key)
    if entry is None:
        routines, m = one_sample_routines(program), Module(1)
        for name in _ROUTINES:
            emit_routine(m, name, routines.by_name[name], element)
        with m.function("void @kernel(ptr %table) nounwind"):
            buffers = {name: m.entry("%table", 1 + i, "ptr") for i, name in enumerate(_BUFFERS)}
            for number, name in enumerate(_ROUTINES):
                with m.when(m.value(f"icmp eq i64 {m.entry('%table', 0)}, {number}")):
                    pointers = (f"ptr {buffers[buffer]}" for buffer in buffers_of(routines.by_name[name]))
                    m.emit(f"call void @{name}({', '.join(pointers)})")
        entry = routines.slots["invariant"].to_bytes(8) + jit.compile_source(m.text())
        disk_cache.write(key, entry)
    return jit.LoadedKernel(entry[8:]), int.from_bytes(entry[:8])
