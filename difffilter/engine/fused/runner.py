"""The fused kernels as one differentiable torch operation."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.fused import kernel, sharing
from difffilter.engine.fused.driver import CHUNK
from difffilter.engine.fused.routines import (
    Routines,
    StateSlots,
    Wanted,
    backward_routines,
    forward_routines,
    whole_step,
)
from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar.program import Program, program_for
from difffilter.errors import CompileError

_state_slots = functools.lru_cache(maxsize=128)(StateSlots)


def run(job: Job, operation_limit: int | None) -> tuple[Tensors, Tensors]:
    program, captured = program_for(job, operation_limit)
    dtype, ones = job.inputs[0].dtype, (1,) * len(job.batch)
    if any(tensor.device.type != "cpu" for tensor in captured):
        raise CompileError("The step cannot be compiled: it reads a tensor that is not on the CPU.")
    captured = [tensor.to(dtype).reshape(ones + tensor.shape) for tensor in captured]
    tensors = [*job.constants, *captured, *job.state, *job.inputs]
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    results = _FusedScan.apply(_Call(program, job, needs_gradient), *tensors)
    return results[: len(job.state)], results[len(job.state) :]


class _FusedScan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: "_Call", *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        results, for_backward = call.forward(tensors)
        ctx.save_for_backward(*for_backward)
        return results

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise CompileError(
                "The fused back end gives first derivatives only. For second derivatives "
                '(create_graph=True), call the filter with backend="torch".'
            )
        return None, *ctx.call.backward(ctx.saved_tensors, ctx.needs_input_grad[1:], gradients)


def _split(items: Sequence, *groups: Sequence) -> list[tuple]:
    """`items` in pieces as long as the groups."""
    remaining = iter(items)
    return [tuple(itertools.islice(remaining, len(group))) for group in groups]


class _Call:
    """Moves tensors into and out of the kernels' layout, (*batch, time or 1, elements)."""

    def __init__(self, program: Program, job: Job, needs_gradient: bool) -> None:
        self.program, self.slots, self.needs_gradient = program, _state_slots(program), needs_gradient
        self.batch, self.steps, self.dtype = job.batch, job.steps, job.inputs[0].dtype
        self.lanes = kernel.lanes_for(job.runs, self.dtype)

    def forward(self, tensors: Tensors) -> tuple[tuple[Tensor, ...], list[Tensor | None]]:
        program, slots = self.program, self.slots
        constants, state, inputs = _split(tensors, program.constants, program.state, program.inputs)
        self.shapes = [tensor.shape for tensor in tensors]
        packed = self._pack(constants)
        series = [self._as_series(tensor) for tensor in inputs]
        final = self._new(1, len(slots.elements))
        outputs = [self._new(self.steps, *nodes.shape) for nodes in program.outputs]
        checkpoints = None
        if self.needs_gradient:
            blocks, chunks = -(-math.prod(self.batch) // self.lanes), -(-self.steps // CHUNK)
            checkpoints = _allocate((blocks, chunks, len(slots.elements), self.lanes), self.dtype)
        arrays = {
            "constant": [packed],
            "state": [self._pack(state)[..., slots.elements]],
            "input": series,
            "final": [final],
            "output": [self._as_series(tensor) for tensor in outputs],
        }
        common = sharing.Common(
            *(tuple(set(t.shape[: len(self.batch)]) <= {1} for t in g) for g in (constants, state, inputs))
        )
        worth_asking = not self.needs_gradient and math.prod(self.batch) >= sharing.LEAST_RUNS
        shared = sharing.share(program, slots, common) if worth_asking else None
        if shared is None or any(tensor.sum().isnan() for tensor in series):
            build = functools.partial(forward_routines, program, slots, whole_step(program, slots))
            self._launch("forward", build, arrays, self.batch, checkpoints)
        else:
            self._lead_and_follow(shared, str(common), arrays)
        diverged = ~final.isfinite().all(dim=-1, keepdim=True)
        final_state = [t.clone() for t in self._unpack(final[..., slots.of_element], program.state)]
        for_backward = [packed, checkpoints, diverged, *series] if self.needs_gradient else []
        return (*final_state, *outputs), for_backward

    def _lead_and_follow(self, shared: sharing.Sharing, name: str, arrays: dict[str, list[Tensor]]) -> None:
        one_run, count = (1,) * len(self.batch), len(self.slots.elements)
        handed = _allocate((*one_run, self.steps, len(shared.leader.outputs)), self.dtype)
        led = _allocate((*one_run, 1, count), self.dtype)
        build = functools.partial(forward_routines, self.program, self.slots)
        leading = {**arrays, "final": [led], "output": [handed]}
        self._launch(f"leader {name}", lambda: build(shared.leader), leading, one_run)
        following = {**arrays, "input": [*arrays["input"], handed]}
        self._launch(f"follower {name}", lambda: build(shared.follower), following, self.batch)
        common_slots = sorted(set(range(count)) - set(shared.follower.slots))
        arrays["final"][0][..., common_slots] = led[..., common_slots]

    def backward(
        self, saved: Tensors, needs: Sequence[bool], given: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        program, slots = self.program, self.slots
        packed, checkpoints, diverged, *series = saved
        final_bars, output_bars = _split(given, program.state, program.outputs)
        wanted = Wanted(
            *_split(needs, program.constants, program.state, program.inputs),
            *(tuple(bar is not None for bar in bars) for bars in (final_bars, output_bars)),
        )
        constants = list(itertools.compress(program.constants, wanted.constants))
        ones = (1,) * len(self.batch)
        final_bar = self._pack(
            [
                packed.new_zeros(ones + nodes.shape) if bar is None else bar
                for bar, nodes in zip(final_bars, program.state, strict=True)
            ]
        )
        by_slot = final_bar.new_zeros(*final_bar.shape[:-1], len(slots.elements))
        constant_bar = self._new(1, sum(nodes.size for nodes in constants))
        slot_bar = self._new(1, len(slots.elements))
        input_bars = [
            self._new(self.steps, *n.shape) for n in itertools.compress(program.inputs, wanted.inputs)
        ]
        arrays = {
            "constant": [packed],
            "input": series,
            "final_bar": [by_slot.index_add_(-1, torch.tensor(slots.of_element, device="cpu"), final_bar)],
            "output_bar": [self._as_series(bar) for bar in output_bars if bar is not None],
            "constant_bar": [constant_bar],
            "state_bar": [slot_bar],
            "input_bar": [self._as_series(bar) for bar in input_bars],
        }
        self._launch(
            str(wanted), lambda: backward_routines(program, slots, wanted), arrays, self.batch, checkpoints
        )
        if diverged.any():
            for bar in (constant_bar, slot_bar, *arrays["input_bar"]):
                bar.masked_fill_(diverged, 0)
        state_bar = slot_bar.new_zeros(*slot_bar.shape[:-1], len(slots.of_element))
        state_bar[..., slots.elements] = slot_bar
        state_bars = itertools.compress(self._unpack(state_bar, program.state), wanted.state)
        bars = iter([*self._unpack(constant_bar, constants), *state_bars, *input_bars])
        return [
            next(bars).sum_to_size(s) if need else None for need, s in zip(needs, self.shapes, strict=True)
        ]

    def _launch(
        self,
        name: str,
        build: Callable[[], Routines],
        arrays: dict[str, list[Tensor]],
        batch: tuple[int, ...],
        checkpoints: Tensor | None = None,
    ) -> None:
        layout = [(buffer, array.shape[-1]) for buffer, group in arrays.items() for array in group]
        lanes = kernel.lanes_for(math.prod(batch), self.dtype)
        compiled = kernel.kernel_for(f"{self.program.digest} {name}", build, layout, lanes, self.dtype)
        compiled.launch(
            [array for group in arrays.values() for array in group], batch, self.steps, checkpoints
        )

    def _new(self, *shape: int) -> Tensor:
        return _allocate((*self.batch, *shape), self.dtype)

    def _as_series(self, tensor: Tensor) -> Tensor:
        axes = len(self.batch) + 1
        return tensor.resolve_neg().reshape(*tensor.shape[:axes], math.prod(tensor.shape[axes:]))

    def _pack(self, tensors: Tensors) -> Tensor:
        axes = len(self.batch)
        rows = [self._as_series(tensor.unsqueeze(axes)) for tensor in tensors]
        shape = [max((row.shape[axis] for row in rows), default=1) for axis in range(axes)]
        return torch.cat(
            [_allocate((*shape, 1, 0), self.dtype), *(r.expand(*shape, 1, -1) for r in rows)], dim=-1
        )

    def _unpack(self, packed: Tensor, arrays: Sequence[np.ndarray]) -> list[Tensor]:
        pieces = packed.split([nodes.size for nodes in arrays], dim=-1) if arrays else ()
        return [piece.reshape(self.batch + nodes.shape) for piece, nodes in zip(pieces, arrays, strict=True)]


def _allocate(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """NumPy asks for huge pages, which makes the first write to a large array several times faster."""
    return torch.from_numpy(np.empty(shape, dtype=np.float64 if dtype == torch.float64 else np.float32))
