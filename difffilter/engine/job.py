"""What a back end is asked to do, with every container flattened."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from difffilter import _torch_private as private

Tensors = Sequence[Tensor]
FlatStep = Callable[[Tensors, Tensors, Tensors], tuple[Tensors, Tensors]]


@dataclass(frozen=True)
class Job:
    """`step(constants, state, inputs) -> (state, outputs)` for one run, and the batch to run it on.

    Every tensor starts with `len(batch)` axes, each of the batch's size or of size 1.
    The inputs have time next. All tensors share one dtype and one device.
    """

    step: FlatStep
    constants: Tensors
    state: Tensors
    inputs: Tensors
    batch: tuple[int, ...]

    @property
    def runs(self) -> int:
        return math.prod(self.batch)

    @property
    def steps(self) -> int:
        return self.inputs[0].shape[len(self.batch)]

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.constants, *self.state, *self.inputs]

    def example(self) -> tuple[Tensors, Tensors, Tensors]:
        """Detached copies of the step's arguments at the first sample of the first run."""

        def first(tensor: Tensor, axes: int) -> Tensor:
            if 0 in tensor.shape[:axes]:
                return tensor.new_ones(tensor.shape[axes:])
            return tensor.detach()[(0,) * axes].clone(memory_format=torch.contiguous_format)

        axes = len(self.batch)
        return (
            [first(tensor, axes) for tensor in self.constants],
            [first(tensor, axes) for tensor in self.state],
            [first(tensor, axes + 1) for tensor in self.inputs],
        )

    def diverged(self, final_state: Tensors) -> Tensor:
        """Which runs ended in a state that is not finite; shape `batch`."""
        entries = [t.detach().reshape(self.runs, math.prod(t.shape[len(self.batch) :])) for t in final_state]
        return ~torch.cat(entries, dim=1).isfinite().all(dim=1).reshape(self.batch)


def under_transforms() -> bool:
    """Whether the caller is inside a torch.func transform or forward-mode differentiation."""
    return private.transforms_active() or private.in_forward_mode()
