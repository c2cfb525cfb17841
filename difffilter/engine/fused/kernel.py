"""A compiled kernel: finding or building it, and launching it on threads."""

import logging
import math
import struct
from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from difffilter.engine import disk_cache, forks
from difffilter.engine.fused import driver, jit, threads
from difffilter.engine.fused.routines import Routines

_log = logging.getLogger("difffilter")

REMEMBERED_KERNELS = 256
_ELEMENT = {torch.float64: "double", torch.float32: "float"}
_HEADER = struct.Struct("<qq")  # before the object file: a thread's scratch bytes, and operations a step
_LOOP_OPERATIONS = 100  # about what moving a sample in and out costs
_WORK_WORTH_A_THREAD = 1_000_000  # vector operations; starting a thread takes as long as a tenth of these


class Kernel:
    def __init__(self, entry: bytes, lanes: int) -> None:
        self._scratch_bytes, self._flops = _HEADER.unpack_from(entry)
        self._loaded = jit.LoadedKernel(entry[_HEADER.size :])
        self._function = threads.NativeFunction(self._loaded.function)
        self._lanes = lanes

    def launch(
        self, arrays: Sequence[Tensor], batch: tuple[int, ...], steps: int, checkpoints: Tensor | None
    ) -> None:
        """Run on `arrays`, each (*batch or ones, time or 1, elements), in the order it was built for."""
        offsets = [_run_offsets(array, batch) for array in arrays]
        runs = len(offsets[0])
        blocks = math.ceil(runs / self._lanes)
        block_work = steps * (self._flops + _LOOP_OPERATIONS)
        worthwhile = blocks * block_work // _WORK_WORTH_A_THREAD
        count = max(1, min(torch.get_num_threads(), blocks, worthwhile))
        scratch = np.empty(count * self._scratch_bytes + driver.ALIGNMENT, dtype=np.uint8)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % driver.ALIGNMENT
        entries = [0, 0, runs, steps, 0 if checkpoints is None else checkpoints.data_ptr(), aligned]
        for array, offset in zip(arrays, offsets, strict=True):
            strides = [stride * array.element_size() for stride in array.stride()[-2:]]
            entries += [array.data_ptr(), offset.ctypes.data, *strides]
        table = np.array(entries, dtype=np.int64)
        in_use = (self, scratch, offsets, arrays, checkpoints)
        self._function.run(table, count, math.ceil(blocks / count) * block_work, in_use)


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


def kernel_for(
    name: str, build: Callable[[], Routines], arrays: driver.Arrays, lanes: int, dtype: torch.dtype
) -> Kernel:
    """The kernel of the routines that `build` gives. `name` must tell them from any others."""
    key = f"{name} {lanes} {dtype}"
    with forks.LOCK:
        if key not in _kernels:
            entry = disk_cache.read(key + jit.target_name())
            if entry is None:
                entry = _compile(build(), arrays, lanes, _ELEMENT[dtype])
                disk_cache.write(key + jit.target_name(), entry)
            _kernels[key] = Kernel(entry, lanes)
            if len(_kernels) > REMEMBERED_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def _compile(routines: Routines, arrays: driver.Arrays, lanes: int, element: str) -> bytes:
    backward, flops = "adjoint" in routines.by_name, routines.flops()
    direction = "backward" if backward else "forward"
    _log.info(
        "Compiling a %s kernel of %d lanes and %d floating-point operations a step", direction, lanes, flops
    )
    source = (driver.backward_source if backward else driver.forward_source)(routines, arrays, lanes, element)
    return _HEADER.pack(source.scratch_bytes, flops) + jit.compile_source(source.text)
