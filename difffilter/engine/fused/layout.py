"""Tensors as the kernels take them: (*batch, time or 1, elements)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.fused import kernel
from difffilter.engine.fused.driver import Variant
from difffilter.engine.fused.routines import Routines
from difffilter.engine.fused.table import Lineup
from difffilter.engine.job import Tensors


class Layout:
    """With `lengths`, the runs of the last batch axis lie end to end in a series of `steps` samples."""

    def __init__(
        self,
        processor: kernel.Processor,
        batch: tuple[int, ...],
        steps: int,
        dtype: torch.dtype,
        lengths: np.ndarray | None = None,
    ) -> None:
        self.processor, self.batch, self.steps, self.dtype = processor, batch, steps, dtype
        self.lengths, self.longest = lengths, steps if lengths is None else int(lengths.max())
        self.lineup = Lineup(batch, steps, lengths, processor.pitch(math.prod(batch), dtype))

    def checkpoints(self, slots: int) -> Tensor:
        return self.processor.allocate((self.lineup.checkpoints, slots, self.lineup.pitch), self.dtype)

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
        variant = Variant(sizes, kernel.ELEMENT[self.dtype], self.lineup.pitch, self.lengths is not None)
        compiled = kernel.kernel_for(name, build, variant, self.processor)
        compiled.launch(self.lineup, [array for group in arrays.values() for array in group], checkpoints)

    def new(self, *shape: int) -> Tensor:
        return self.processor.allocate((*self.batch, *shape), self.dtype)

    def new_series(self, *shape: int) -> Tensor:
        batch = self.batch if self.lengths is None else (*self.batch[:-1], 1)
        return self.processor.allocate((*batch, self.steps, *shape), self.dtype)

    def by_sample(self, by_run: Tensor) -> Tensor:
        """(*batch, 1, 1), made to broadcast against a series."""
        if self.lengths is None:
            return by_run
        repeats = torch.tensor(self.lengths, device=by_run.device)
        return by_run.transpose(-3, -2).repeat_interleave(repeats, dim=-2, output_size=self.steps)

    def longest_run(self, series: Tensor) -> Tensor:
        if self.lengths is None:
            return series
        return series.narrow(-2, int(self.lengths[: self.lengths.argmax()].sum()), self.longest)

    def as_series(self, tensor: Tensor) -> Tensor:
        axes = len(self.batch) + 1
        return tensor.resolve_neg().reshape(*tensor.shape[:axes], math.prod(tensor.shape[axes:]))

    def pack(self, tensors: Tensors) -> Tensor:
        axes = len(self.batch)
        rows = [self.as_series(tensor.unsqueeze(axes)) for tensor in tensors]
        shape = [max((row.shape[axis] for row in rows), default=1) for axis in range(axes)]
        nothing = self.processor.allocate((*shape, 1, 0), self.dtype)
        return torch.cat([nothing, *(row.expand(*shape, 1, -1) for row in rows)], dim=-1)

    def unpack(self, packed: Tensor, arrays: Sequence[np.ndarray]) -> list[Tensor]:
        pieces = packed.split([nodes.size for nodes in arrays], dim=-1) if arrays else ()
        return [piece.reshape(self.batch + nodes.shape) for piece, nodes in zip(pieces, arrays, strict=True)]
