"""What a back end is asked to do, with every container flattened."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter.errors import CompileError

Tensors = Sequence[Tensor]
FlatStep = Callable[[Tensors, Tensors, Tensors], tuple[Tensors, Tensors]]


class EagerOnly(CompileError):
    """No trace can stand for the step, so only the eager back end runs it."""

    def __init__(self, construct: str) -> None:
        super().__init__(construct)
        self.construct = construct

    def __str__(self) -> str:
        return f"The step cannot be traced: {self.construct}."

    @classmethod
    def from_failure(cls, error: Exception) -> "EagerOnly":
        return cls(f'torch says "{str(error).strip().splitlines()[0].partition(". ")[0].rstrip(".")}"')


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What one run of a step showed."""

    notes: tuple  # its torch calls
    captured: Tensors  # the floating-point and complex tensors that it closes over
    hidden: tuple[int, ...]  # marks tensors that it computes unseen, and that look like outside ones
    users_own: bool  # whether any of its code is not ours
    dtypes: frozenset[torch.dtype]  # the floating-point ones that it computes in
    reads_values: bool  # whether its own Python looks at the values of a tensor

    @property
    def key(self) -> tuple:
        """Equal for steps that compute the same."""
        return self.notes, self.hidden


@dataclass(frozen=True)
class Job:
    """`step(constants, state, inputs) -> (state, outputs)` for one run, and the batch to run it on.

    Every tensor starts with `len(batch)` axes, each of the batch's size or of size 1.
    The inputs have time next. All tensors share one dtype and one device.

    With `lengths`, the runs along the last batch axis have that many samples each, and lie end to end along
    time: inputs and outputs have 1 in place of that axis, and `steps` counts the samples of all those runs.
    """

    step: FlatStep
    constants: Tensors
    state: Tensors
    inputs: Tensors
    batch: tuple[int, ...]
    lengths: np.ndarray | None = None
    fingerprint: Fingerprint | None = None  # once the step has been rehearsed

    @property
    def runs(self) -> int:
        return math.prod(self.batch)

    @property
    def steps(self) -> int:
        return self.inputs[0].shape[len(self.batch)]

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.constants, *self.state, *self.inputs]

    def one_run(self, index: tuple[int, ...]) -> "Job":
        """The run at `index` in the batch, as a job without batch axes."""

        def own(tensors: Tensors) -> Tensors:
            return [
                t[tuple(i if n > 1 else 0 for i, n in zip(index, t.shape, strict=False))] for t in tensors
            ]

        inputs = own(self.inputs)
        if self.lengths is not None:
            start = int(self.lengths[: index[-1]].sum())
            inputs = [t[start : start + int(self.lengths[index[-1]])] for t in inputs]
        return Job(self.step, own(self.constants), own(self.state), inputs, (), None, self.fingerprint)

    def example(self, differentiable: bool = False) -> tuple[Tensors, Tensors, Tensors]:
        """Copies of the step's arguments at the first sample of the first run.

        They are detached, apart from the constants if `differentiable`.
        """

        def first(tensor: Tensor, axes: int) -> Tensor:
            if 0 in tensor.shape[:axes]:
                return tensor.new_ones(tensor.shape[axes:])
            return tensor[(0,) * axes].clone(memory_format=torch.contiguous_format)

        axes = len(self.batch)
        return (
            [first(tensor if differentiable else tensor.detach(), axes) for tensor in self.constants],
            [first(tensor.detach(), axes) for tensor in self.state],
            [first(tensor.detach(), axes + 1) for tensor in self.inputs],
        )

    def first_sample(self) -> "Job":
        constants, state, inputs = self.example(differentiable=True)
        return Job(self.step, constants, state, [t[None] for t in inputs], ())

    def diverged(self, final_state: Tensors) -> Tensor:
        """Which runs ended in a state that is not finite; shape `batch`."""
        entries = [t.detach().reshape(self.runs, math.prod(t.shape[len(self.batch) :])) for t in final_state]
        return ~torch.cat(entries, dim=1).isfinite().all(dim=1).reshape(self.batch)


def own_dtype(device: torch.device) -> contextlib.AbstractContextManager:
    """Switches autocast off: a filter's algebra does not survive 16 bits."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def unshared(tensor: Tensor) -> Tensor:
    """A copy, if NumPy can reach its memory: autograd would not notice a change before the backward pass."""
    if private.is_transformed(tensor) or tensor.untyped_storage().resizable():
        return tensor
    return tensor.clone()


def under_transforms() -> bool:
    """Whether the caller is inside a torch.func transform or forward-mode differentiation."""
    return private.transforms_active() or private.in_forward_mode()
