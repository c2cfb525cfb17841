"""One GPU as the processor of fused kernels. Torch owns all memory, and its stream orders the work."""

import contextlib
import functools
import math
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor

from difffilter.engine.cuda import ptx
from difffilter.engine.cuda.library import Driver, DriverError
from difffilter.engine.fused.driver import Schedule
from difffilter.engine.fused.table import Lineup

SCRATCH_SHARE = 1 / 4  # the most of a GPU's memory that a launch takes for its threads


class Gpu:
    schedule: Schedule = ptx.GridStride()
    has_large_threads = False

    def __init__(self, index: int) -> None:
        self.index, self.device, self.driver = index, torch.device("cuda", index), Driver(index)

    def pitch(self, runs: int, dtype: torch.dtype) -> int:
        return ptx.WARP

    def allocate(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.device)

    def target_name(self) -> str:
        return ptx.TARGET_NAME

    def compile(self, text: str) -> bytes:
        return ptx.compile_source(text)

    def load(self, code: bytes, scratch_bytes: int, flops: int) -> "_Kernel":
        return _Kernel(self, code, scratch_bytes)

    def stream(self) -> int:
        return torch.cuda.current_stream(self.device).cuda_stream

    def address(self, tensor: Tensor) -> int:
        if tensor.device != self.device:  # one stray address would end all of this process's work on the GPU
            raise DriverError(f"it was given a tensor on {tensor.device} for a kernel on {self.device}")
        return tensor.data_ptr()


@functools.cache
def gpu_at(index: int) -> Gpu:
    return Gpu(index)


class _Kernel:
    def __init__(self, gpu: Gpu, code: bytes, scratch_bytes: int) -> None:
        self._gpu, self._block_bytes = gpu, scratch_bytes * (ptx.BLOCK // ptx.WARP)
        module, self._function = gpu.driver.load(code)
        weakref.finalize(self, _unload, gpu.driver, module).atexit = False
        affordable = int(SCRATCH_SHARE * gpu.driver.memory_bytes) // self._block_bytes
        self._most_blocks = max(1, min(gpu.driver.resident_blocks(self._function, ptx.BLOCK), affordable))

    def launch(self, lineup: Lineup, arrays: Sequence[Tensor], checkpoints: Tensor | None) -> None:
        """Torch may reuse the scratch and the table on return, but only for later work on the same stream."""
        gpu = self._gpu
        scratch = self._scratch(min(math.ceil(lineup.runs / ptx.BLOCK), self._most_blocks))
        entries = lineup.table(arrays, checkpoints, gpu.address(scratch), gpu.address)
        table = torch.from_numpy(entries).to(gpu.device)
        gpu.driver.launch(self._function, len(scratch), ptx.BLOCK, gpu.stream(), gpu.address(table))

    def _scratch(self, blocks: int) -> Tensor:
        """A row for each block of threads. If memory is short, there are fewer, and each takes more runs."""
        while blocks > 1:
            with contextlib.suppress(torch.cuda.OutOfMemoryError):
                return self._gpu.allocate((blocks, self._block_bytes), torch.uint8)
            blocks //= 2
        return self._gpu.allocate((1, self._block_bytes), torch.uint8)


def _unload(driver: Driver, module: int) -> None:
    with contextlib.suppress(DriverError):  # as in a forked child, which has no context
        driver.unload(module)
