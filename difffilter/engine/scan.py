"""`scan`: a step, run through time for a whole batch, on the back end that suits it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter._torch_private import no_saved_tensor_hooks
from difffilter.engine import routes
from difffilter.engine.job import Job, Tensors, own_dtype
from difffilter.errors import InputError, unknown_name

BACKENDS = ("auto", "fused", "torch", "torch-compile", "eager")

Tree = Any  # tensors in nested dicts, lists and tuples
Step = Callable[[Tree, Tree, Tree], tuple[Tree, Tree]]


class Scanned(NamedTuple):
    state: Tree  # after the last sample; (*batch, ...)
    outputs: Tree  # (*batch, time, ...)
    diverged: Tensor  # (*batch,): the final state is not finite


def scan(
    step: Step,
    constants: Tree,
    state: Tree,
    inputs: Tree,
    *,
    batch_axes: int,
    backend: str = "auto",
    lengths: np.ndarray | None = None,
) -> Scanned:
    """Run `state, outputs[t] = step(constants, state, inputs[t])` for every sample and every run.

    `step` is written for one run and has no side effects. Every tensor passed here is floating point and
    starts with `batch_axes` axes that broadcast; `inputs` have time next. Gradients reach all three, and
    any tensor that `step` closes over. A run that diverges adds nothing to any gradient. For runs of unequal
    `lengths`, see `Job`.
    """
    check_backend(backend)
    flat = Flattened(step, constants, state, inputs, batch_axes, lengths)
    job = flat.job
    # A caller's checkpoint expects every call to save the same tensors, but a first one also traces.
    with own_dtype(job.inputs[0].device), no_saved_tensor_hooks():
        if job.runs == 0 or job.steps == 0:
            final_state, outputs = _run_nothing(job)
        else:
            final_state, outputs = routes.run(job, backend)
    return Scanned(
        pytree.tree_unflatten(final_state, flat.state_layout),
        pytree.tree_unflatten(outputs, flat.output_layout),
        job.diverged(final_state),
    )


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise unknown_name("back end", backend, BACKENDS)


class Flattened:
    """A step on nested containers as a `Job` on lists. `output_layout` is known once the step has run."""

    output_layout: pytree.TreeSpec

    def __init__(
        self,
        step: Step,
        constants: Tree,
        state: Tree,
        inputs: Tree,
        batch_axes: int,
        lengths: np.ndarray | None = None,
    ) -> None:
        self._step = step
        flat_constants, self._constant_layout = pytree.tree_flatten(constants)
        flat_state, self.state_layout = pytree.tree_flatten(state)
        flat_inputs, self._input_layout = pytree.tree_flatten(inputs)
        shapes = [t.shape[:batch_axes] for t in flat_constants + flat_state + flat_inputs]
        if lengths is not None:
            shapes.append(torch.Size([1] * (batch_axes - 1) + [len(lengths)]))
        batch = broadcast_batch(shapes)
        if len(steps := {tensor.shape[batch_axes] for tensor in flat_inputs}) > 1:
            raise InputError(f"The series have {sorted(steps)} samples; expected equally many in each.")
        self._operands = (flat_constants, flat_state, flat_inputs, batch, lengths)

    @property
    def job(self) -> Job:
        return Job(self._flat_step, *self._operands)  # if stored, a reference cycle would keep the data alive

    def _flat_step(self, constants: Tensors, state: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
        next_state, outputs = self._step(
            pytree.tree_unflatten(constants, self._constant_layout),
            pytree.tree_unflatten(state, self.state_layout),
            pytree.tree_unflatten(inputs, self._input_layout),
        )
        try:
            flat_state = self.state_layout.flatten_up_to(next_state)
        except ValueError as error:
            raise InputError(f"A step must return a state laid out like the one it got: {error}") from None
        for old, new in zip(state, flat_state, strict=True):
            if old.shape != new.shape:
                raise InputError(
                    f"A step turned a state of shape {tuple(old.shape)} into one of shape "
                    f"{tuple(new.shape)}. It must keep the shape."
                )
        flat_outputs, self.output_layout = pytree.tree_flatten(outputs)
        dtype = state[0].dtype
        return [t.to(dtype) for t in flat_state], [t.to(dtype) for t in flat_outputs]


def broadcast_batch(shapes: list[torch.Size]) -> tuple[int, ...]:
    """The common shape of batch shapes that have equally many axes."""
    sizes = [set(axis) - {1} for axis in zip(*shapes, strict=True)]
    if any(len(axis) > 1 for axis in sizes):
        found = ", ".join(str(shape) for shape in sorted({tuple(shape) for shape in shapes}))
        raise InputError(
            f"The batch shapes {found} do not broadcast. The leading axes of the data, the parameters and "
            "the state must match or be 1; give candidates an axis of their own, as in Q[:, None]."
        )
    return tuple(axis.pop() if axis else 1 for axis in sizes)


def _run_nothing(job: Job) -> tuple[Tensors, Tensors]:
    _, outputs = job.step(*job.example())
    axes = len(job.batch)
    return (
        [tensor.expand(*job.batch, *tensor.shape[axes:]) if axes else tensor for tensor in job.state],
        [tensor.new_empty(*job.batch, job.steps, *tensor.shape) for tensor in outputs],
    )
