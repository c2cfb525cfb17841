"""A scan with whole arrays as one differentiable torch operation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.engine import forks
from difffilter.engine.arrays.machine import Arrays, Leg, Machine
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.arrays.routines import backward_routines, forward_routines
from difffilter.engine.arrays.sharing import share
from difffilter.engine.fused.cpu import allocate
from difffilter.engine.fused.routines import Wanted
from difffilter.engine.fused.runner import FusedScan
from difffilter.engine.fused.sharing import Common
from difffilter.engine.job import Job, Tensors

CHECKPOINT_BYTES = 64 * 2**20  # past this, the gradient filters the runs again, a group at a time
TAPE_BYTES = 2**19  # a thread's tape should stay in cache
LEAST_RUNS_TO_SHARE, HANDED_BYTES = 8, 256 * 2**20


@functools.lru_cache(maxsize=64)
def machine_for(program: ArrayProgram, dtype: torch.dtype, wanted: Wanted | None = None) -> Machine:
    """The forward machine, or the backward one for the gradients that are `wanted`."""
    with forks.LOCK:
        return Machine(backward_routines(program, wanted) if wanted else forward_routines(program), dtype)


def run(job: Job, program: ArrayProgram, captured: Tensors) -> tuple[Tensors, Tensors]:
    """`captured` are the tensors that the step closes over."""
    dtype, ones = job.inputs[0].dtype, (1,) * len(job.batch)
    captured = [tensor.to("cpu", dtype).reshape(ones + tensor.shape) for tensor in captured]
    tensors = [*job.constants, *captured, *job.state, *job.inputs]
    if shared := _lead_and_follow(job, program, captured):
        return shared
    results = FusedScan.apply(_Call(program, job, tensors), *tensors)
    return results[: len(job.state)], results[len(job.state) :]


def _lead_and_follow(job: Job, program: ArrayProgram, captured: Tensors) -> tuple[Tensors, Tensors] | None:
    """Without gradients, do once the work that all runs share. None if there is too little."""
    axes, constants = len(job.batch), [*job.constants, *captured]
    groups = (constants, job.state, job.inputs)
    if job.runs < LEAST_RUNS_TO_SHARE or (
        torch.is_grad_enabled() and any(t.requires_grad for g in groups for t in g)
    ):
        return None
    with forks.LOCK:
        shared = share(
            program, Common(*(tuple(set(t.shape[:axes]) <= {1} for t in group) for group in groups))
        )
    if shared is None or any(tensor.sum().isnan() for tensor in job.inputs):
        return None
    handed_bytes = (
        job.steps * sum(cells.size for cells in shared.leader.outputs) * job.inputs[0].element_size()
    )
    if handed_bytes > HANDED_BYTES:
        return None

    def scan(part: ArrayProgram, job: Job, tensors: Tensors) -> tuple[Iterator[Tensor], Tensors]:
        results, _ = _Call(part, job, tensors).forward(tensors)
        return iter(results[: len(part.state)]), results[len(part.state) :]

    own_state = list(itertools.compress(job.state, shared.own_state))
    common_state = [tensor for tensor, own in zip(job.state, shared.own_state, strict=True) if not own]
    first_run = [tensor[(slice(1),) * axes] for tensor in (*constants, *common_state, *job.inputs)]
    common, handed = scan(shared.leader, dataclasses.replace(job, batch=(1,) * axes), first_run)
    own, outputs = scan(shared.follower, job, [*constants, *own_state, *job.inputs, *handed])
    final = [next(own if flag else common) for flag in shared.own_state]
    return [tensor.expand(job.batch + tensor.shape[axes:]).contiguous() for tensor in final], outputs


class _Call:
    """Launches the machines of one scan and of its gradient."""

    def __init__(self, program: ArrayProgram, job: Job, tensors: Tensors) -> None:
        self.program, self.batch, self.steps, self.dtype = program, job.batch, job.steps, job.inputs[0].dtype
        self.shapes = [tensor.shape for tensor in tensors]
        self.needs = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
        groups = {"constant": program.constants, "state": program.state, "input": program.inputs}
        self.names = [(role, i) for role, group in groups.items() for i in range(len(group))]
        self.ahead = machine_for(program, self.dtype)
        state_bytes = max(self.ahead.checkpoint, 1) * self.dtype.itemsize
        # A step's tape is some ten states long. For a long run, tape and checkpoints are made about equal.
        self.stretch = min(max(TAPE_BYTES // (10 * state_bytes), math.isqrt(self.steps // 10), 1), self.steps)
        self.starts = range(0, self.steps, self.stretch)
        self.runs_a_group = max(CHECKPOINT_BYTES // (len(self.starts) * state_bytes), torch.get_num_threads())

    def forward(self, tensors: Tensors) -> tuple[tuple[Tensor, ...], list[Tensor | None]]:
        given = [
            self._rows(tensor, role == "input") for (role, _), tensor in zip(self.names, tensors, strict=True)
        ]
        final = [self._new(*cells.shape) for cells in self.program.next_state]
        outputs = [self._new(self.steps, *cells.shape) for cells in self.program.outputs]
        arrays = dict(zip(self.names, given, strict=True))
        arrays |= {("final", i): self._rows(tensor) for i, tensor in enumerate(final)}
        arrays |= {("output", i): self._rows(tensor, True) for i, tensor in enumerate(outputs)}
        checkpoints = None
        if any(self.needs) and math.prod(self.batch) <= self.runs_a_group:
            checkpoints = self._new(len(self.starts), self.ahead.checkpoint)
        self._advance(arrays, self.batch, checkpoints)
        if not any(self.needs):
            return (*final, *outputs), []
        sound = torch.cat([self._rows(tensor).isfinite() for tensor in final], dim=-1).all(
            dim=-1, keepdim=True
        )
        return (*final, *outputs), [checkpoints, sound, *given]

    def backward(self, saved: Tensors, supplied: Sequence[Any]) -> list[Tensor | None]:
        checkpoints, sound, *given = saved
        arrays = dict(zip(self.names, given, strict=True))
        count = len(self.program.state)
        final_bars, output_bars = supplied[:count], supplied[count:]
        arrays |= {("final_bar", i): self._rows(bar) for i, bar in enumerate(final_bars) if bar is not None}
        output_series = [self._rows(bar, True) for bar in output_bars if bar is not None]
        arrays |= {("output_bar", i): series for i, series in enumerate(output_series)}
        flags, bars = [], []
        for role in ("constant", "state", "input"):
            names = [name for name in self.names if name[0] == role]
            flags.append(tuple(self.needs[self.names.index(name)] for name in names))
            for i, name in enumerate(itertools.compress(names, flags[-1])):
                bars.append(self._new(*arrays[name].shape[-2:]).zero_())
                arrays[f"{role}_bar", i] = bars[-1]
        flags += [tuple(bar is not None for bar in group) for group in (final_bars, output_bars)]
        machine = machine_for(self.program, self.dtype, Wanted(*flags))

        if checkpoints is not None:
            self._go_back(machine, arrays, self.batch, checkpoints)
        else:
            self._go_back_in_groups(machine, arrays)
        found = iter(bars if sound.all() else [bar.masked_fill_(~sound, 0) for bar in bars])
        axes = len(self.batch)
        return [
            next(found).reshape(self.batch + shape[axes:]).sum_to_size(shape) if need else None
            for need, shape in zip(self.needs, self.shapes, strict=True)
        ]

    def _advance(self, arrays: Arrays, batch: tuple[int, ...], checkpoints: Tensor | None) -> None:
        legs = [Leg("step", repeats=self.steps)]
        if checkpoints is not None:
            legs = []
            for slot, start in enumerate(self.starts):
                legs += [Leg("checkpoint", slot=slot), Leg("step", start, repeats=self._length(start))]
            arrays = {**arrays, ("checkpoint", 0): checkpoints}
        self.ahead.run([Leg("begin"), Leg("start"), *legs, Leg("end")], arrays, batch)

    def _go_back(self, machine: Machine, arrays: Arrays, batch: tuple[int, ...], checkpoints: Tensor) -> None:
        legs = [Leg("begin")]
        for slot, start in reversed(list(enumerate(self.starts))):
            length = self._length(start)
            legs += [Leg("restore", slot=slot), Leg("step", start, 0, length)]
            legs += [Leg("adjoint", start + length - 1, length - 1, length, direction=-1)]
        machine.run([*legs, Leg("end")], {**arrays, ("checkpoint", 0): checkpoints}, batch, self.stretch)

    def _go_back_in_groups(self, machine: Machine, arrays: Arrays) -> None:
        room = allocate((self.runs_a_group, len(self.starts), self.ahead.checkpoint), self.dtype)
        results = [("final", i) for i in range(len(self.program.next_state))]
        results += [("output", i) for i in range(len(self.program.outputs))]
        for part in _groups(self.batch, self.runs_a_group):
            group = {name: array.expand(*self.batch, -1, -1)[part] for name, array in arrays.items()}
            batch = tuple(group["input", 0].shape[:-2])
            checkpoints = room[: math.prod(batch)].view(*batch, *room.shape[1:])
            self._advance(group | dict.fromkeys(results, self._nowhere(batch)), batch, checkpoints)
            self._go_back(machine, group, batch, checkpoints)

    def _length(self, start: int) -> int:
        return min(self.stretch, self.steps - start)

    def _new(self, *shape: int) -> Tensor:
        return allocate((*self.batch, *shape), self.dtype)

    def _nowhere(self, batch: tuple[int, ...]) -> Tensor:
        """An array whose rows and elements are all one place for each run, for results that nobody wants."""
        return allocate((*batch, 64), self.dtype)[..., :1, None].expand(*batch, 2, 2)

    def _rows(self, tensor: Tensor, has_time: bool = False) -> Tensor:
        """(*batch or ones, time or 1, elements)"""
        axes = len(self.batch) + 1
        tensor = tensor.resolve_neg() if has_time else tensor.resolve_neg().unsqueeze(axes - 1)
        return tensor.reshape(*tensor.shape[:axes], math.prod(tensor.shape[axes:]))


def _groups(batch: tuple[int, ...], most: int) -> Iterator[tuple]:
    """Indexes that cut the batch into parts of at most so many runs."""
    axis = next(axis for axis in range(len(batch)) if math.prod(batch[axis + 1 :]) <= most)
    length = most // math.prod(batch[axis + 1 :])
    for outer in np.ndindex(batch[:axis]):
        for start in range(0, batch[axis], length):
            yield (*outer, slice(start, start + length))
