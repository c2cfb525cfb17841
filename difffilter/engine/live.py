"""A step taken one sample at a time, on NumPy buffers, with the values that it reads fixed once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from difffilter import _torch_private as private
from difffilter import _trees as pytree
from difffilter.engine import eager, routes
from difffilter.engine.arrays.choice import best_program
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.job import Fingerprint, Job, Tensors, own_dtype
from difffilter.engine.scalar.rehearsal import rehearsed
from difffilter.errors import CompileError, InputError

Copies = Mapping[int, tuple[Tensor, Tensor]]  # by the id of a tensor: itself, and the values to read for it
Shapes = Sequence[tuple[int, ...]]
StepOn = Callable[..., Callable[[], None]]  # from the vectors state, input, next and output, the step on them


def copies_of(tensors: Tensors) -> Copies:
    return {id(tensor): (tensor, tensor.detach().clone()) for tensor in tensors}


class Stepper:
    """For a job without batch axes, whose inputs hold one example of a sample.

    `states` and `inputs` have two rows, each with its tensors' elements end to end. `steps[i]()` takes row i
    of both to the other row of `states`, and to `outputs`. A step that does not compile runs on eager, which
    for a single sample is no slower than the torch back end.
    """

    def __init__(self, job: Job, backend: str, copies: Copies) -> None:
        with torch.no_grad(), own_dtype(job.inputs[0].device):
            self._job, route = routes.choose(job, backend)
            seen = self._job.fingerprint or _fingerprint_if_any(job)
            self.copies = {**copies_of(seen.captured if seen else []), **copies}
            step_on, shapes = self._compiled() if route.backend == "fused" else self._interpreted()
            self.states, self.inputs = (
                np.tile(as_vector(group), (2, 1)) for group in (job.state, job.inputs)
            )
            output = np.full(sum(map(math.prod, shapes)), np.nan, self.states.dtype)
            self.outputs = _parts(output, shapes)
            self.steps = [
                step_on(state=self.states[i], input=self.inputs[i], next=self.states[1 - i], output=output)
                for i in (0, 1)
            ]

    def _compiled(self) -> tuple[StepOn, Shapes]:
        from difffilter.engine.arrays.runner import machine_for  # these load LLVM
        from difffilter.engine.fused.one_sample import OneSample

        job, dtype = self._job, self._job.inputs[0].dtype
        program, captured = best_program(job, at_any_cost=True)
        constants = [*job.constants, *(self.copies.get(id(t), (t, t))[1].to(dtype) for t in captured)]
        vector = as_vector([job.state[0].new_zeros(0), *constants])
        shapes = [result.shape for result in program.outputs]
        if not isinstance(program, ArrayProgram):
            return OneSample(program, vector, dtype).step, shapes

        def step_on(**buffers: np.ndarray) -> Callable[[], None]:
            roles = {
                "constant": _parts(vector, [t.shape for t in constants]),
                "state": _parts(buffers["state"], [t.shape for t in job.state]),
                "input": _parts(buffers["input"], [t.shape for t in job.inputs]),
                "final": _parts(buffers["next"], [t.shape for t in job.state]),
                "output": _parts(buffers["output"], shapes),
            }
            arrays = {
                (role, i): torch.from_numpy(part.reshape(1, part.size))
                for role, parts in roles.items()
                for i, part in enumerate(parts)
            }
            return machine_for(program, dtype).stepper(arrays)

        return step_on, shapes

    def _interpreted(self) -> tuple[StepOn, Shapes]:
        job, reading = self._job, Reading(self.copies)

        def run(state: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
            with torch.no_grad(), own_dtype(inputs[0].device), reading:
                return eager.run(dataclasses.replace(job, state=state, inputs=inputs))

        def step(**buffers: np.ndarray) -> None:
            results = run(as_tensors(buffers["state"], job.state), as_tensors(buffers["input"], job.inputs))
            buffers["next"][:], buffers["output"][:] = map(as_vector, results)

        shapes = [series.shape[1:] for series in run(job.state, job.inputs)[1]]
        return lambda **buffers: functools.partial(step, **buffers), shapes


def as_vector(tensors: Tensors) -> np.ndarray:
    return torch.cat([tensor.detach().reshape(-1).cpu() for tensor in tensors]).numpy()


def as_tensors(vector: np.ndarray, models: Tensors) -> list[Tensor]:
    """Copies of the vector's parts, with the shapes and the device of `models`."""
    parts = _parts(vector, [model.shape for model in models])
    return [torch.tensor(part, device=model.device) for part, model in zip(parts, models, strict=True)]


def _parts(vector: np.ndarray, shapes: Shapes) -> list[np.ndarray]:
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [vector[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]


def _fingerprint_if_any(job: Job) -> Fingerprint | None:
    try:
        return None if private.MISSING else rehearsed(job).fingerprint
    except (CompileError, InputError):  # only eager runs this step
        return None


class Reading(TorchFunctionMode):
    """Gives each torch function the copies in place of their originals."""

    def __init__(self, copies: Copies) -> None:
        super().__init__()
        self._copy = functools.partial(pytree.tree_map, lambda leaf: copies.get(id(leaf), (None, leaf))[1])

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._copy(args), **self._copy(kwargs or {}))
