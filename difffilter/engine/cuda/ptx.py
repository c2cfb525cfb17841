"""A kernel as PTX, NVIDIA's portable assembly language: one thread a run, with the time loop inside.

The 32 threads of a warp execute together. Their slots lie side by side, in scratch and in checkpoints, so
that a warp's load is one access to memory.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import llvmlite
import llvmlite.binding as llvm

from difffilter.engine.fused.ir import Module
from difffilter.engine.fused.ordering import thrifty
from difffilter.engine.fused.routines import Routine
from difffilter.engine.fused.table import Entry

WARP = 32
BLOCK = 64  # threads; few, so that a small batch spreads over many multiprocessors
OLDEST = "sm_60"  # a driver compiles PTX for any later GPU, so all get the same text
MOST_UNROLLED = 20_000  # scalar operations in a step; past that, a driver would compile for minutes
TARGET_NAME = f"{llvmlite.__version__} PTX {OLDEST}"
_TRIPLE = "nvptx64-nvidia-cuda"
# Told that one block at a time will do, the driver gives a thread all the registers that it can use.
_LIMITS = f"""!nvvm.annotations = !{{!0, !1}}
!0 = !{{ptr @kernel, !"maxntidx", i32 {BLOCK}}}
!1 = !{{ptr @kernel, !"minctasm", i32 1}}"""


class GridStride:
    """Thread i of n takes the runs i, i + n, i + 2 n, and so on."""

    def module(self, pitch: int) -> Module:
        return Module(lanes=1, pitch=pitch)

    def ordered(self, routine: Routine) -> Routine:
        return thrifty(routine)

    @contextmanager
    def blocks(self, m: Module, scratch_bytes: int, element_bytes: int) -> Iterator[str]:
        def register(name: str) -> str:
            function = f"@llvm.nvvm.read.ptx.sreg.{name}.x"
            m.preamble[function] = f"declare i32 {function}()"
            return m.value(f"zext i32 {m.value(f'call i32 {function}()')} to i64")

        m.preamble["limits"] = _LIMITS
        with m.function("ptx_kernel void @kernel(ptr align 8 %table) nounwind"):
            thread = m.integer("add", m.integer("mul", register("ctaid"), BLOCK), register("tid"))
            threads = m.integer("mul", register("nctaid"), BLOCK)
            warp, lane = m.integer("udiv", thread, WARP), m.integer("urem", thread, WARP)
            of_warp = m.offset(m.entry("%table", Entry.SCRATCH, "ptr"), warp, scratch_bytes)
            m.emit(f"%scratch = getelementptr i8, ptr {of_warp}, i64 {m.integer('mul', lane, element_bytes)}")
            remaining = m.integer("sub", m.entry("%table", Entry.RUNS), thread)
            turns = m.integer("udiv", m.integer("add", remaining, m.integer("sub", threads, 1)), threads)
            with m.loop(turns) as turn:
                yield m.integer("add", thread, m.integer("mul", turn, threads))

    def poll(self, m: Module) -> None:
        """A launch is only queued, so there is nobody to stop it."""


def compile_source(text: str) -> bytes:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(cpu=OLDEST, opt=2)
    # All data are in global memory. Saying so spares each access the test of where its address points.
    text = re.sub(r"\bptr\b(?! @kernel)", "ptr addrspace(1)", text)
    text = text.replace("= internal constant", "= internal addrspace(1) constant")
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_assembly(module).encode()
