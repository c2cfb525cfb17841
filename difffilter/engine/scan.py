"""`scan`: a step, run through time for a whole batch, on the back end that suits it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine import eager
from difffilter.engine.job import Job, Tensors, under_transforms
from difffilter.engine.scalar.graph import GraphTooLarge
from difffilter.engine.stepped import loop
from difffilter.errors import CompileError, DifffilterWarning, InputError, unknown_name

BACKENDS = ("auto", "fused", "torch", "torch-compile", "eager")

# The most scalar operations in a step that `auto` compiles. A large job repays a longer wait.
AUTO_OPERATION_LIMIT, LARGE_JOB_OPERATION_LIMIT = 60_000, 200_000
LARGE_JOB = 250_000  # run-steps
TORCH_LEAST_RUNS = 64  # fewer runs take the torch back end hardly less time

Tree = Any  # tensors in nested dicts, lists and tuples
Step = Callable[[Tree, Tree, Tree], tuple[Tree, Tree]]


class Scanned(NamedTuple):
    state: Tree  # after the last sample; (*batch, ...)
    outputs: Tree  # (*batch, time, ...)
    diverged: Tensor  # (*batch,): the final state is not finite


def scan(
    step: Step, constants: Tree, state: Tree, inputs: Tree, *, batch_axes: int, backend: str = "auto"
) -> Scanned:
    """Run `state, outputs[t] = step(constants, state, inputs[t])` for every sample and every run.

    `step` is written for one run and has no side effects. Every tensor passed here is floating point and
    starts with `batch_axes` axes that broadcast; `inputs` have time next. Gradients reach all three, and
    any tensor that `step` closes over. A run that diverges adds nothing to any gradient.
    """
    if backend not in BACKENDS:
        raise unknown_name("back end", backend, BACKENDS)
    flat = Flattened(step, constants, state, inputs, batch_axes)
    final_state, outputs = _run(flat.job, backend)
    return Scanned(
        pytree.tree_unflatten(final_state, flat.state_layout),
        pytree.tree_unflatten(outputs, flat.output_layout),
        flat.job.diverged(final_state),
    )


class Flattened:
    """A step on nested containers as a `Job` on lists. `output_layout` is known once the step has run."""

    output_layout: pytree.TreeSpec

    def __init__(self, step: Step, constants: Tree, state: Tree, inputs: Tree, batch_axes: int) -> None:
        self._step = step
        flat_constants, self._constant_layout = pytree.tree_flatten(constants)
        flat_state, self.state_layout = pytree.tree_flatten(state)
        flat_inputs, self._input_layout = pytree.tree_flatten(inputs)
        batch = broadcast_batch([t.shape[:batch_axes] for t in flat_constants + flat_state + flat_inputs])
        if len(lengths := {tensor.shape[batch_axes] for tensor in flat_inputs}) > 1:
            raise InputError(f"The series have {sorted(lengths)} samples; expected equally many in each.")
        self._operands = (flat_constants, flat_state, flat_inputs, batch)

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


def _run(job: Job, backend: str) -> tuple[Tensors, Tensors]:
    if job.runs == 0 or job.steps == 0:
        return _run_nothing(job)
    if backend == "eager":
        return eager.run(job)
    obstacle = _obstacle_to_fusing(job)
    if obstacle and backend == "fused":
        raise CompileError(f'The fused back end does not run {obstacle}. Use backend="torch".')
    if obstacle or backend in ("torch", "torch-compile"):
        return loop.run(job, compiled=backend == "torch-compile")

    from difffilter.engine.fused import runner  # loads LLVM, which the torch back end does without

    large = max(job.runs, TORCH_LEAST_RUNS) * job.steps >= LARGE_JOB
    limit = LARGE_JOB_OPERATION_LIMIT if large else AUTO_OPERATION_LIMIT
    try:
        return runner.run(job, limit if backend == "auto" else None)
    except GraphTooLarge:
        pass
    except CompileError as error:
        if backend == "fused":
            raise
        if not getattr(error, "reported", False):  # the tracer raises one error object for one step
            error.reported = True  # type: ignore[attr-defined]
            warnings.warn(f"{error} It runs on the slower torch back end.", DifffilterWarning, stacklevel=2)
    return loop.run(job)


def _obstacle_to_fusing(job: Job) -> str | None:
    tensor = job.inputs[0]
    if tensor.device.type != "cpu":
        return f"on the {tensor.device.type} device"
    if tensor.dtype not in (torch.float32, torch.float64):
        return f"in {tensor.dtype}"
    if any(other.dtype != tensor.dtype for other in (*job.constants, *job.state, *job.inputs)):
        return "on arguments of different dtypes"
    if under_transforms():
        return "under torch.func transforms or forward-mode differentiation"
    return None


def _run_nothing(job: Job) -> tuple[Tensors, Tensors]:
    _, outputs = job.step(*job.example())
    axes = len(job.batch)
    return (
        [tensor.expand(*job.batch, *tensor.shape[axes:]) if axes else tensor for tensor in job.state],
        [tensor.new_empty(*job.batch, job.steps, *tensor.shape) for tensor in outputs],
    )
