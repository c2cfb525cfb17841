"""The fused kernels as one differentiable torch operation."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter.engine.fused import sharing
from difffilter.engine.fused.cpu import CPU
from difffilter.engine.fused.driver import ONE_PASS_STEPS
from difffilter.engine.fused.kernel import Processor
from difffilter.engine.fused.layout import Layout
from difffilter.engine.fused.routines import (
    Routines,
    StateSlots,
    Wanted,
    backward_routines,
    forward_routines,
    scalar_accumulator,
    whole_step,
)
from difffilter.engine.job import Job, Tensors, unshared
from difffilter.engine.scalar.program import Program, program_for
from difffilter.errors import CompileError

_state_slots = functools.lru_cache(maxsize=128)(StateSlots)


def run(job: Job, processor: Processor = CPU) -> tuple[Tensors, Tensors]:
    return run_program(job, *program_for(job), processor)


def run_program(
    job: Job, program: Program, captured: Tensors, processor: Processor = CPU
) -> tuple[Tensors, Tensors]:
    """`captured` are the tensors that the step closes over, which are moved to the processor."""
    dtype, ones = job.inputs[0].dtype, (1,) * len(job.batch)
    captured = [tensor.to(processor.device, dtype).reshape(ones + tensor.shape) for tensor in captured]
    tensors = [*job.constants, *captured, *job.state, *job.inputs]
    layout = Layout(processor, job.batch, job.steps, dtype, job.lengths)
    results = FusedScan.apply(_Call(program, layout, tensors), *tensors)
    return results[: len(job.state)], results[len(job.state) :]


class FusedScan(torch.autograd.Function):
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
        if any(
            private.is_batched_gradient(g) or private.is_transformed(g) for g in gradients if g is not None
        ):
            raise CompileError(
                "The fused back end takes one gradient at a time. For vectorize=True or "
                'is_grads_batched=True, call the filter with backend="torch".'
            )
        return None, *ctx.call.backward(ctx.saved_tensors, gradients)


def _split(items: Sequence, *groups: Sequence) -> list[tuple]:
    """`items` in pieces as long as the groups."""
    remaining = iter(items)
    return [tuple(itertools.islice(remaining, len(group))) for group in groups]


Arrays = dict[str, list[Tensor]]  # by the name of a kernel's buffer


class _Call:
    """Chooses and launches the kernels of one scan and of its gradient."""

    def __init__(self, program: Program, layout: Layout, tensors: Tensors) -> None:
        self.program, self.slots, self.layout = program, _state_slots(program), layout
        self.shapes = [tensor.shape for tensor in tensors]
        self.needs = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
        self.wanted = constants, state, inputs = self._by_role(self.needs)
        self.loss = None  # where the state holds a loss whose gradient is taken in the forward pass
        fits = layout.processor.has_large_threads and layout.longest <= ONE_PASS_STEPS
        if fits and any(self.needs) and not any(inputs) and not program.outputs:
            self.loss = scalar_accumulator(program, self.slots, constants, state)

    def forward(self, tensors: Tensors) -> tuple[tuple[Tensor, ...], list[Tensor | None]]:
        program, slots, layout = self.program, self.slots, self.layout
        constants, state, inputs = self._by_role(tensors)
        packed = layout.pack(constants)
        start = layout.pack(state)[..., slots.elements]
        if any(self.needs) and self.loss is None:  # the backward pass reads them again
            inputs = tuple(map(unshared, inputs))
        series = [layout.as_series(tensor) for tensor in inputs]
        final = layout.new(1, len(slots.elements))
        outputs = [layout.new_series(*nodes.shape) for nodes in program.outputs]
        arrays = {"constant": [packed], "state": [start], "input": series, "final": [final]}
        arrays["output"] = [layout.as_series(tensor) for tensor in outputs]
        checkpoints, unit_bars = None, []
        if self.loss is not None:
            unit_bars = self._adjoint(arrays, self._unit_seed(*self.loss), [], None)
        elif any(self.needs):
            checkpoints = self._advance_with_checkpoints(arrays)
        elif not self._lead_and_follow(arrays):
            self._advance(arrays)
        final_state = [t.clone() for t in layout.unpack(final[..., slots.of_element], program.state)]
        for_backward = [packed, start, final, checkpoints, *series, *unit_bars] if any(self.needs) else []
        return (*final_state, *outputs), for_backward

    def backward(self, saved: Tensors, given: Sequence[Any]) -> list[Tensor | None]:
        program, slots, layout = self.program, self.slots, self.layout
        packed, start, final, checkpoints, *rest = saved
        series, unit_bars = rest[: len(program.inputs)], rest[len(program.inputs) :]
        arrays = {"constant": [packed], "input": series}
        if self.loss is not None and [i for i, bar in enumerate(given) if bar is not None] == [self.loss[0]]:
            scale = given[self.loss[0]].reshape(*layout.batch, 1, -1)[..., self.loss[1], None]
            bars = [scale * bar for bar in unit_bars]
        else:
            if checkpoints is None:  # the gradient is not that of the loss after all
                if any(unshared(tensor) is not tensor for tensor in series):
                    raise CompileError(
                        "This gradient reads the data again, and NumPy may have changed it. Pass a copy."
                    )
                again = {"state": [start], "final": [torch.empty_like(final)]}
                checkpoints = self._advance_with_checkpoints(arrays | again)
            final_bars, output_bars = _split(given, program.state, program.outputs)
            bars = self._adjoint(arrays, final_bars, output_bars, checkpoints)
        diverged = ~final.isfinite().all(dim=-1, keepdim=True)
        constant_bar, slot_bar, *input_bars = bars
        if not diverged.is_cpu or diverged.any():  # to ask a GPU would be to wait for it
            constant_bar.masked_fill_(diverged, 0)
            slot_bar.masked_fill_(diverged, 0)
            for bar in input_bars:
                bar.masked_fill_(layout.by_sample(diverged), 0)

        state_bar = slot_bar.new_zeros(*slot_bar.shape[:-1], len(slots.of_element))
        state_bar[..., slots.elements] = slot_bar
        constants, _, inputs = self._wanted_nodes()
        found = itertools.chain(
            layout.unpack(constant_bar, constants),
            itertools.compress(layout.unpack(state_bar, program.state), self.wanted[1]),
            (
                bar.reshape(bar.shape[:-1] + nodes.shape)
                for bar, nodes in zip(input_bars, inputs, strict=True)
            ),
        )
        return [
            next(found).sum_to_size(s) if need else None
            for need, s in zip(self.needs, self.shapes, strict=True)
        ]

    def _by_role(self, items: Sequence) -> list[tuple]:
        return _split(items, self.program.constants, self.program.state, self.program.inputs)

    def _wanted_nodes(self) -> list[list]:
        groups = (self.program.constants, self.program.state, self.program.inputs)
        return [list(itertools.compress(*pair)) for pair in zip(groups, self.wanted, strict=True)]

    def _advance(self, arrays: Arrays, checkpoints: Tensor | None = None) -> None:
        def build() -> Routines:
            return forward_routines(self.program, self.slots, whole_step(self.program, self.slots))

        self.layout.launch(f"{self.program.digest} forward", build, arrays, checkpoints)

    def _advance_with_checkpoints(self, arrays: Arrays) -> Tensor:
        checkpoints = self.layout.checkpoints(len(self.slots.elements))
        self._advance(arrays, checkpoints)
        return checkpoints

    def _lead_and_follow(self, arrays: Arrays) -> bool:
        """Advance, doing once the work that all runs share. If there is too little, do nothing."""
        program, slots, layout = self.program, self.slots, self.layout
        if math.prod(layout.batch) < sharing.LEAST_RUNS or not layout.processor.has_large_threads:
            return False
        common = sharing.Common(
            *self._by_role([set(shape[: len(layout.batch)]) <= {1} for shape in self.shapes])
        )
        if layout.lengths is not None:
            common = common._replace(inputs=(False,) * len(common.inputs))
        shared = sharing.share(program, slots, common)
        if shared is None or any(tensor.sum().isnan() for tensor in arrays["input"]):
            return False
        one_run = Layout(layout.processor, (1,) * len(layout.batch), layout.longest, layout.dtype)
        common_slots = sorted(set(shared.leader.slots) - set(shared.follower.slots))
        recorded = [] if layout.lengths is None else common_slots  # each run ends at another of their values
        handed, history = one_run.new_series(len(shared.leader.outputs)), one_run.new_series(len(recorded))
        leader_final = one_run.new(1, len(slots.elements))
        name = f"{program.digest} {common}"
        build = functools.partial(forward_routines, program, slots)

        def leader() -> Routines:
            _, next_state = slots.nodes(program)
            return build(
                shared.leader._replace(outputs=shared.leader.outputs + [next_state[s] for s in recorded])
            )

        inputs = [layout.longest_run(series) for series in arrays["input"]]
        one_run.launch(
            f"{name} leader",
            leader,
            arrays | {"input": inputs, "final": [leader_final], "output": [handed, history]},
        )
        layout.launch(
            f"{name} follower", lambda: build(shared.follower), arrays | {"input": [*arrays["input"], handed]}
        )
        if layout.lengths is None:
            ends = leader_final[..., common_slots]
        else:
            ends = history.flatten(end_dim=-2)[layout.lengths - 1, None]
        arrays["final"][0][..., common_slots] = ends
        return True

    def _unit_seed(self, tensor: int, element: int) -> list[Tensor | None]:
        nodes = self.program.state[tensor]
        seed = torch.eye(nodes.size, dtype=self.layout.dtype, device=self.layout.processor.device)[element]
        shape = (1,) * len(self.layout.batch) + nodes.shape
        return [seed.reshape(shape) if i == tensor else None for i in range(len(self.program.state))]

    def _adjoint(
        self,
        arrays: Arrays,
        final_bars: Sequence[Any],
        output_bars: Sequence[Any],
        checkpoints: Tensor | None,
    ) -> list[Tensor]:
        """Each run's gradients by the packed constants, the state's slots and the inputs.

        Without checkpoints, the kernel makes the forward pass too.
        """
        program, slots, layout = self.program, self.slots, self.layout
        supplied = (tuple(bar is not None for bar in bars) for bars in (final_bars, output_bars))
        wanted = Wanted(*self.wanted, *supplied)
        one_pass = checkpoints is None
        zeros, ones = arrays["constant"][0].new_zeros, (1,) * len(layout.batch)
        pairs = zip(final_bars, program.state, strict=True)
        final_bar = layout.pack([zeros(ones + nodes.shape) if bar is None else bar for bar, nodes in pairs])
        by_slot = zeros(*final_bar.shape[:-1], len(slots.elements))
        constants, _, inputs = self._wanted_nodes()
        results = {
            "constant_bar": [layout.new(1, sum(nodes.size for nodes in constants))],
            "state_bar": [layout.new(1, len(slots.elements))],
            "input_bar": [layout.new_series(nodes.size) for nodes in inputs],
        }
        seeds = {
            "final_bar": [
                by_slot.index_add_(-1, torch.tensor(slots.of_element, device=by_slot.device), final_bar)
            ],
            "output_bar": [layout.as_series(bar) for bar in output_bars if bar is not None],
        }
        build = functools.partial(backward_routines, program, slots, wanted, one_pass)
        layout.launch(f"{program.digest} {wanted} {one_pass}", build, arrays | seeds | results, checkpoints)
        return [bar for group in results.values() for bar in group]
