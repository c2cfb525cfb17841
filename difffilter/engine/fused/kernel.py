"""Finding or building a compiled kernel, for any processor."""

import logging
import struct
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from difffilter.engine import disk_cache, forks
from difffilter.engine.fused import driver
from difffilter.engine.fused.routines import Routines
from difffilter.engine.fused.table import Lineup

_log = logging.getLogger("difffilter")

REMEMBERED_KERNELS = 256
ELEMENT = {torch.float64: "double", torch.float32: "float"}
_HEADER = struct.Struct("<qq")  # before the code: the scratch bytes of a group of runs, and operations a step


class Kernel(Protocol):
    def launch(self, lineup: Lineup, arrays: Sequence[Tensor], checkpoints: Tensor | None) -> None: ...


class Processor(Protocol):
    """Where kernels run: the CPU, or one GPU."""

    device: torch.device
    schedule: driver.Schedule
    # Whether a thread is fast and has much memory, so that it can lead the others or hold a whole run.
    has_large_threads: bool

    def pitch(self, runs: int, dtype: torch.dtype) -> int:
        """How many runs have their slots side by side."""

    def allocate(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor: ...

    def target_name(self) -> str:
        """Everything that code depends on, apart from its source."""

    def compile(self, text: str) -> bytes: ...

    def load(self, code: bytes, scratch_bytes: int, flops: int) -> Kernel: ...


_kernels: OrderedDict[tuple[str, Processor], Kernel] = OrderedDict()


def kernel_for(
    name: str, build: Callable[[], Routines], variant: driver.Variant, processor: Processor
) -> Kernel:
    """The kernel of the routines that `build` gives. `name` must tell them from any others."""
    name = f"{name} {variant}"
    key = name, processor
    with forks.LOCK:
        if key not in _kernels:
            entry = disk_cache.read(name + processor.target_name())
            if entry is None:
                entry = _compile(build(), variant, processor)
                disk_cache.write(name + processor.target_name(), entry)
            _kernels[key] = processor.load(entry[_HEADER.size :], *_HEADER.unpack_from(entry))
            if len(_kernels) > REMEMBERED_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def _compile(routines: Routines, variant: driver.Variant, processor: Processor) -> bytes:
    direction, flops = "backward" if "adjoint" in routines.by_name else "forward", routines.flops()
    _log.info(
        "Compiling a %s kernel of %d lanes and %d floating-point operations a step",
        *(direction, variant.pitch, flops),
    )
    source = driver.source_of(routines, variant, processor.schedule)
    return _HEADER.pack(source.scratch_bytes, flops) + processor.compile(source.text)
