"""Kernels on the CPU: a SIMD lane a run, and threads that take blocks of runs from a shared counter."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.fused import driver, jit, threads
from difffilter.engine.fused.ir import Module
from difffilter.engine.fused.routines import Routine
from difffilter.engine.fused.table import Entry, Lineup

_LOOP_OPERATIONS = 100  # about what moving a sample in and out costs
_WORK_WORTH_A_THREAD = 1_000_000  # vector operations; starting a thread takes as long as a tenth of these


class _SharedCounter:
    def module(self, pitch: int) -> Module:
        return Module(pitch)

    def ordered(self, routine: Routine) -> Routine:
        return routine

    @contextmanager
    def blocks(self, m: Module, scratch_bytes: int, element_bytes: int) -> Iterator[str]:
        def take(entry: Entry, amount: int) -> str:
            return m.value(f"atomicrmw add ptr {m.offset('%table', entry, 8)}, i64 {amount} monotonic")

        with m.function("void @kernel(ptr %table) nounwind"):
            m.emit(f"%scratch = inttoptr i64 {take(Entry.SCRATCH, scratch_bytes)} to ptr")
            m.emit("br label %take")
            m.start("take")
            first_run = m.integer("mul", take(Entry.NEXT_BLOCK, 1), m.lanes)
            with m.when(m.value(f"icmp slt i64 {first_run}, {m.entry('%table', Entry.RUNS)}")):
                yield first_run
                m.emit("br label %take")
                m.start("unreached")

    def poll(self, m: Module) -> None:
        m.return_if_set(m.offset("%table", Entry.STOP, 8))


class _Kernel:
    def __init__(self, code: bytes, scratch_bytes: int, flops: int) -> None:
        self._scratch_bytes, self._operations = scratch_bytes, flops + _LOOP_OPERATIONS
        self._loaded = jit.LoadedKernel(code)
        self._function = threads.NativeFunction(self._loaded.function)

    def launch(self, lineup: Lineup, arrays: Sequence[Tensor], checkpoints: Tensor | None) -> None:
        blocks = lineup.group_lengths
        longest, total = int(blocks[0]) * self._operations, int(blocks.sum()) * self._operations
        count = max(1, min(torch.get_num_threads(), len(blocks), total // _WORK_WORTH_A_THREAD))
        scratch = np.empty(count * self._scratch_bytes + driver.ALIGNMENT, dtype=np.uint8)
        table = lineup.table(
            arrays, checkpoints, scratch.ctypes.data + -scratch.ctypes.data % driver.ALIGNMENT
        )
        self._function.run(table, count, max(longest, total / count), (self, scratch, arrays, checkpoints))


def allocate(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """NumPy asks for huge pages, which makes the first write to a large array several times faster."""
    return torch.from_numpy(np.empty(shape, dtype=np.float64 if dtype == torch.float64 else np.float32))


class _Cpu:
    device = torch.device("cpu")
    schedule: driver.Schedule = _SharedCounter()
    has_large_threads = True
    allocate = staticmethod(allocate)

    def pitch(self, runs: int, dtype: torch.dtype) -> int:
        return 1 if runs == 1 else jit.vector_bytes() // dtype.itemsize

    def target_name(self) -> str:
        return jit.target_name()

    def compile(self, text: str) -> bytes:
        return jit.compile_source(text)

    def load(self, code: bytes, scratch_bytes: int, flops: int) -> _Kernel:
        return _Kernel(code, scratch_bytes, flops)


CPU = _Cpu()
