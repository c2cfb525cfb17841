"""Tensors as the kernels take them: (*batch, time or 1, elements)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.fused import kernel
from difffilter.engine.fused.driver import CHUNK
from difffilter.engine.fused.routines import Routines
from difffilter.engine.job import Tensors


@dataclass(frozen=True)
class Layout:
    batch: tuple[int, ...]
    steps: int
    dtype: torch.dtype

    @property
    def lanes(self) -> int:
        return kernel.lanes_for(math.prod(self.batch), self.dtype)

    def checkpoints(self, slots: int) -> Tensor:
        blocks = math.ceil(math.prod(self.batch) / self.lanes)
        chunks = math.ceil(self.steps / CHUNK)
        return allocate((blocks, chunks, slots, self.lanes), self.dtype)

    def launch(
        self,
        name: str,
        build: Callable[[], Routines],
        arrays: dict[str, list[Tensor]],
        checkpoints: Tensor | None = None,
    ) -> None:
        """Run the kernel called `name`, which `build` defines. `arrays` are by the names of its buffers."""
        arrays = dict(sorted(arrays.items()))
        sizes = [(buffer, array.shape[-1]) for buffer, group in arrays.items() for array in group]
        compiled = kernel.kernel_for(name, build, sizes, self.lanes, self.dtype)
        compiled.launch(
            [array for group in arrays.values() for array in group], self.batch, self.steps, checkpoints
        )

    def new(self, *shape: int) -> Tensor:
        return allocate((*self.batch, *shape), self.dtype)

    def as_series(self, tensor: Tensor) -> Tensor:
        axes = len(self.batch) + 1
        return tensor.resolve_neg().reshape(*tensor.shape[:axes], math.prod(tensor.shape[axes:]))

    def pack(self, tensors: Tensors) -> Tensor:
        axes = len(self.batch)
        rows = [self.as_series(tensor.unsqueeze(axes)) for tensor in tensors]
        shape = [max((row.shape[axis] for row in rows), default=1) for axis in range(axes)]
        return torch.cat(
            [allocate((*shape, 1, 0), self.dtype), *(r.expand(*shape, 1, -1) for r in rows)], dim=-1
        )

    def unpack(self, packed: Tensor, arrays: Sequence[np.ndarray]) -> list[Tensor]:
        pieces = packed.split([nodes.size for nodes in arrays], dim=-1) if arrays else ()
        return [piece.reshape(self.batch + nodes.shape) for piece, nodes in zip(pieces, arrays, strict=True)]


def allocate(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """NumPy asks for huge pages, which makes the first write to a large array several times faster."""
    return torch.from_numpy(np.empty(shape, dtype=np.float64 if dtype == torch.float64 else np.float32))
