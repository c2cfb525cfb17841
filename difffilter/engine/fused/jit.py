"""LLVM IR to machine code for this processor, by way of the cache on disk."""

import ctypes
import functools
from collections.abc import Callable

import llvmlite
import llvmlite.binding as llvm

from difffilter.engine import forks


@functools.cache
def _processor() -> tuple[str, str]:
    with forks.LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system
            features = ""
        return llvm.get_host_cpu_name(), features


def target_name() -> str:
    """Everything that machine code depends on, apart from its source."""
    return " ".join((llvmlite.__version__, llvm.get_process_triple(), *_processor()))


def vector_bytes() -> int:
    """The width of this processor's SIMD registers: AVX-512, AVX, or SSE and NEON."""
    features = _processor()[1].split(",")
    if "+avx512f" in features:
        return 64
    return 32 if "+avx" in features else 16


def _machine() -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


def compile_source(text: str) -> bytes:
    """An object file. The graph is already simplified, so only LLVM's code generator runs."""
    machine = _machine()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


class LoadedKernel:
    """`function(table)`, valid while this object lives. Calling it releases the GIL."""

    def __init__(self, object_file: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        self.function: Callable[[int], None] = signature(self._engine.get_function_address("kernel"))
