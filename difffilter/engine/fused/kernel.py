"""A compiled kernel: finding or building it, and launching it on threads."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from difffilter.engine import disk_cache
from difffilter.engine.fused import driver, jit, routines, threads
from difffilter.engine.fused.routines import StateSlots, Wanted
from difffilter.engine.scalar.program import Program

_log = logging.getLogger("difffilter")

REMEMBERED_KERNELS = 256
_ELEMENT = {torch.float64: "double", torch.float32: "float"}
_WORK_WORTH_A_THREAD = 2_000_000  # vector operations; starting a thread takes as long as a tenth of these


class Kernel:
    def __init__(self, entry: bytes, lanes: int, operations: int) -> None:
        self._scratch_bytes = int.from_bytes(entry[:8], "little")
        self._loaded = jit.LoadedKernel(entry[8:])
        self._lanes, self._operations = lanes, operations

    def launch(
        self, arrays: Sequence[Tensor], batch: tuple[int, ...], steps: int, checkpoints: Tensor | None
    ) -> None:
        """Run on `arrays`, each (*batch or ones, time or 1, elements), in the order it was built for."""
        offsets = [_run_offsets(array, batch) for array in arrays]
        runs = len(offsets[0])
        blocks = -(-runs // self._lanes)
        worthwhile = blocks * steps * self._operations // _WORK_WORTH_A_THREAD
        count = max(1, min(torch.get_num_threads(), blocks, worthwhile))
        scratch = np.empty(count * self._scratch_bytes + driver.ALIGNMENT, dtype=np.uint8)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % driver.ALIGNMENT
        entries = [0, runs, steps, 0 if checkpoints is None else checkpoints.data_ptr(), aligned]
        for array, offset in zip(arrays, offsets, strict=True):
            strides = [stride * array.element_size() for stride in array.stride()[-2:]]
            entries += [array.data_ptr(), offset.ctypes.data, *strides]
        table = np.array(entries, dtype=np.int64)
        threads.run(
            self._loaded.function,
            table.ctypes.data,
            count,
            in_use=(self, table, scratch, offsets, arrays, checkpoints),
        )


def _run_offsets(array: Tensor, batch: tuple[int, ...]) -> np.ndarray:
    offsets = np.zeros((), dtype=np.int64)
    for size, own_size, stride in zip(batch, array.shape, array.stride(), strict=False):
        offsets = offsets[..., None] + np.arange(size) * (
            stride * array.element_size() if own_size > 1 else 0
        )
    return offsets.ravel()


def lanes_for(runs: int, dtype: torch.dtype) -> int:
    return 1 if runs == 1 else jit.vector_bytes() // dtype.itemsize


_kernels: OrderedDict[str, Kernel] = OrderedDict()
_lock = threading.Lock()


def kernel_for(
    program: Program,
    slots: StateSlots,
    wanted: Wanted | None,
    arrays: driver.Arrays,
    lanes: int,
    dtype: torch.dtype,
) -> Kernel:
    """The forward kernel, or with `wanted` the backward one."""
    key = f"{program.digest} {wanted} {lanes} {dtype}"
    with _lock:
        if key not in _kernels:
            entry = disk_cache.read(key + jit.target_name())
            if entry is None:
                entry = _compile(program, slots, wanted, arrays, lanes, _ELEMENT[dtype])
                disk_cache.write(key + jit.target_name(), entry)
            _kernels[key] = Kernel(entry, lanes, len(program.graph.nodes) * (1 if wanted is None else 4))
            if len(_kernels) > REMEMBERED_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def _compile(
    program: Program,
    slots: StateSlots,
    wanted: Wanted | None,
    arrays: driver.Arrays,
    lanes: int,
    element: str,
) -> bytes:
    """The size of the kernel's scratch memory, then its object file."""
    if wanted is None:
        direction, parts = "forward", routines.forward_routines(program, slots)
        source = driver.forward_source(parts, arrays, lanes, element)
    else:
        direction, parts = "backward", routines.backward_routines(program, slots, wanted)
        source = driver.backward_source(parts, arrays, lanes, element)
    _log.info("Compiling a %s kernel: %d floating-point operations a step", direction, parts.flops())
    return source.scratch_bytes.to_bytes(8, "little") + jit.compile_source(source.text)
