"""The routines of a scan and of its gradient, as lists of instructions.

Forward: `begin` and `start` once a run, `step` once a sample, `checkpoint` now and then, and `end`.
Backward: `begin`; then for each stretch of time from the last, `restore` its checkpoint, `step` through it
while writing a tape, and walk back through the tape with `adjoint`; then `end`. A bar is a gradient.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from difffilter.engine.arrays import elementwise
from difffilter.engine.arrays.derivatives import Adjoints, differentiable_sources
from difffilter.engine.arrays.graph import (
    ArrayGraph,
    Cells,
    Operation,
    View,
    ancestors,
    descendants,
    in_order,
    zeros,
)
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.arrays.schedule import Instruction, Memory, Routine, Transfer, used_of
from difffilter.engine.fused.routines import Wanted
from difffilter.engine.scalar.graph import Varies

Carried = dict[Operation, Cells]  # for each input that a routine renews, its next value


class Routines(NamedTuple):
    by_name: dict[str, Routine]
    numbers: list[float]  # what memory starts with
    memory: int  # in elements, as are the rest
    checkpoint: int
    tape: int = 0  # for one sample


def forward_routines(program: ArrayProgram) -> Routines:
    graph = program.graph
    state = _carried(graph, zip(program.state, program.next_state, strict=True))
    outputs = [graph.in_a_row(cells) for cells in program.outputs]
    results = [*state.values(), *outputs]
    memory = Memory(graph, results, given=set(program.inputs))
    assert {o for o in memory.live if not o.sources} <= {*program.constants, *program.state, *program.inputs}
    checkpoint = memory.reserve(program.state)
    invariants, varying = _by_variation(memory.live.difference(program.inputs))
    memory.reserve([*program.constants, *program.inputs, *invariants])
    routines: dict[str, Routine] = {
        "begin": [*_loads(memory, "constant", program.constants), *memory.compute(invariants)],
        "start": _loads(memory, "state", program.state),
        "step": [
            *_loads(memory, "input", program.inputs, "sample"),
            *memory.compute(varying, results),
            *_stores(memory, "output", outputs, "sample"),
            *_renew(memory, state),
        ],
        "checkpoint": [Transfer("store", ("checkpoint", 0), *checkpoint, "slot")],
        "end": _stores(memory, "final", [operation.cells for operation in program.state]),
    }
    return Routines(routines, list(graph.numbers), memory.size, checkpoint[1])


class _Gradient:
    """The graph of a step's gradient. What is the same at every step is differentiated once, at the end."""

    def __init__(self, program: ArrayProgram, wanted: Wanted) -> None:
        graph = self._graph = program.graph
        active = _active(program, wanted)
        outputs = list(itertools.compress(program.outputs, wanted.outputs))
        moving = [i for i, operation in enumerate(program.state) if operation in active]
        self.next_bars = {i: self._input_like(program.state[i].cells) for i in moving}
        for i, bar in self.next_bars.items():
            if not wanted.final_state[i]:  # what no step reads, such as a triangle of P, has no gradient
                graph.set_zero(bar, ~used_of(program.state[i], program.used))
        self.output_bars = [self._input_like(cells) for cells in outputs]
        seeds = [(program.next_state[i], bar) for i, bar in self.next_bars.items()]
        seeds += zip(outputs, self.output_bars, strict=True)

        results = [owner for cells, _ in seeds for owner in graph.owners(cells)]
        self._adjoints = adjoints = Adjoints(graph, active, results)
        for cells, bar in seeds:
            adjoints.add(cells, bar.cells)
        adjoints.sweep(o for o in adjoints.active if o.varies == Varies.BY_STEP)
        self.input_bars = self._bars(itertools.compress(program.inputs, wanted.inputs))
        state_bars = self._bars(program.state[i] for i in moving)
        self.sums = [self._sum_over_time(o) for o in in_order(adjoints.bars) if o.varies < Varies.BY_STEP]
        self.carried = _carried(graph, [*zip(self.next_bars.values(), state_bars, strict=True), *self.sums])
        adjoints.sweep(o for o in adjoints.active if o.varies < Varies.BY_STEP)
        self.constant_bars = self._bars(itertools.compress(program.constants, wanted.constants))

    def _input_like(self, cells: Cells) -> Operation:
        return self._graph.input(cells.shape, Varies.BY_STEP)

    def _bars(self, inputs: Iterable[Operation]) -> list[Cells]:
        return [self._graph.in_a_row(self._adjoints.bars.get(o, zeros(*o.cells.shape))) for o in inputs]

    def _sum_over_time(self, operation: Operation) -> tuple[Operation, Cells]:
        """Put a running sum in place of the operation's bar. Returns the sum, and its next value."""
        bar = self._adjoints.bars[operation]
        filled = self._graph.filled(bar)
        part = filled if filled.mean() < 0.25 else np.s_[:]
        running = self._input_like(bar[part])
        self._adjoints.bars[operation] = summed = zeros(*bar.shape)
        summed[part] = running.cells.reshape(bar[part].shape)
        return running, elementwise.apply(self._graph, "add", summed[part], bar[part])


def backward_routines(program: ArrayProgram, wanted: Wanted) -> Routines:
    graph, gradient = program.graph, _Gradient(program, wanted)
    state = _carried(graph, zip(program.state, program.next_state, strict=True))
    each_step = [*gradient.carried.values(), *gradient.input_bars]
    memory = _memory_for_replay(graph, state, [*each_step, *gradient.constant_bars])
    state = {operation: cells for operation, cells in state.items() if operation in memory.live}

    def behind(results: Sequence[Cells], known: Iterable[Operation] = ()) -> set[Operation]:
        among = memory.live.difference(known)
        owners = [owner for cells in results for owner in graph.owners(cells) if owner in among]
        return set(_by_variation(ancestors(owners, lambda o: among.intersection(o.sources)))[1])

    replayed = behind(list(state.values()))
    adjoint = behind(each_step, replayed)
    read = {source for o in adjoint for source in o.sources}.union(*map(graph.owners, each_step))
    invariants, _ = _by_variation(memory.live)

    start, checkpoint = memory.reserve(program.state)
    tape = checkpoint + memory.reserve([*program.inputs, *in_order(replayed & read)])[1]
    memory.reserve([*program.constants, *invariants, *gradient.carried, *gradient.output_bars])
    state_bars = [
        gradient.next_bars[i].cells if i in gradient.next_bars else zeros(0)
        for i in itertools.compress(itertools.count(), wanted.state)
    ]
    final_bars = {i: bar for i, bar in gradient.next_bars.items() if wanted.final_state[i]}
    routines: dict[str, Routine] = {
        "begin": [
            *_loads(memory, "constant", program.constants),
            *memory.compute(invariants),
            *(_fill(memory, operation, View(0, 1, operation.size, 0, 0)) for operation in gradient.carried),
            *(Transfer("load", ("final_bar", i), memory.start_of(o), o.size) for i, o in final_bars.items()),
        ],
        "restore": [Transfer("load", ("checkpoint", 0), start, checkpoint, "slot")],
        "step": [
            *_loads(memory, "input", program.inputs, "sample"),
            *memory.compute(replayed, list(state.values())),
            Transfer("store", ("tape", 0), start, tape, "slot"),
            *_renew(memory, state),
        ],
        "adjoint": [
            Transfer("load", ("tape", 0), start, tape, "slot"),
            *_loads(memory, "output_bar", gradient.output_bars, "sample"),
            *memory.compute(adjoint, each_step),
            *_stores(memory, "input_bar", gradient.input_bars, "sample"),
            *_renew(memory, gradient.carried),
        ],
        "end": [
            *memory.compute(behind(gradient.constant_bars), gradient.constant_bars),
            *_stores(memory, "constant_bar", gradient.constant_bars),
            *_stores(memory, "state_bar", state_bars),
        ],
    }
    return Routines(routines, list(graph.numbers), memory.size, checkpoint, tape)


def _memory_for_replay(graph: ArrayGraph, state: Carried, results: list[Cells]) -> Memory:
    """Of the next state, a replay computes what the results read, now or in a later step."""
    read = {operation: np.zeros(operation.size, dtype=bool) for operation in state}
    while True:
        memory = Memory(graph, [*results, *(state[o].ravel()[cells] for o, cells in read.items())])
        before, read = read, {operation: used_of(operation, memory.used).ravel() for operation in state}
        if all(np.array_equal(before[operation], read[operation]) for operation in state):
            return memory


def _active(program: ArrayProgram, wanted: Wanted) -> set[Operation]:
    """The operations between a wanted gradient and a supplied one, in one step or by way of several."""
    graph, groups = program.graph, (program.constants, program.state, program.inputs)
    following = dict(zip(program.state, map(graph.owners, program.next_state), strict=True))

    def sources(operation: Operation) -> list[Operation]:
        return following.get(operation) or differentiable_sources(operation)

    supplied = [
        o for cells in itertools.compress(program.outputs, wanted.outputs) for o in graph.owners(cells)
    ]
    influencing = ancestors([*supplied, *itertools.compress(program.state, wanted.final_state)], sources)
    asked = [
        o for group, flags in zip(groups, wanted, strict=False) for o in itertools.compress(group, flags)
    ]
    return {o for o in descendants(asked, influencing, sources) & influencing if o.size}


def _by_variation(operations: Iterable[Operation]) -> tuple[list[Operation], list[Operation]]:
    """Those to compute once a run, and those to compute at each step."""
    computed = [operation for operation in in_order(operations) if operation.sources]
    return [o for o in computed if o.varies < Varies.BY_STEP], [
        o for o in computed if o.varies == Varies.BY_STEP
    ]


def _carried(graph: ArrayGraph, pairs: Iterable[tuple[Operation, Cells]]) -> Carried:
    """A next value that is another input's present one is set aside, as that input may be renewed first."""
    carried = {}
    for operation, cells in pairs:
        cells = graph.in_a_row(cells)
        if (
            cells.size
            and cells.item(0) != operation.result.first
            and not graph.owner_of(cells.item(0)).sources
        ):
            cells = graph.copy(cells)
        carried[operation] = cells
    return carried


def _fill(memory: Memory, operation: Operation, source: View) -> Instruction:
    return Instruction("mark", View(memory.start_of(operation), 1, operation.size, 0, 1), (source,))


def _row(memory: Memory, cells: Cells) -> View:
    return memory.place(View(cells.item(0), 1, cells.size, 0, 1))


def _renew(memory: Memory, carried: Carried) -> Routine:
    changing = {o: cells for o, cells in carried.items() if cells.size and cells.item(0) != o.result.first}
    return [_fill(memory, operation, _row(memory, cells)) for operation, cells in changing.items()]


def _loads(memory: Memory, role: str, inputs: Sequence[Operation], row: str = "first") -> Routine:
    wanted = [(i, o) for i, o in enumerate(inputs) if o in memory.live or (role == "state" and o.size)]
    return [Transfer("load", (role, i), memory.start_of(o), o.size, row) for i, o in wanted]


def _stores(memory: Memory, role: str, results: Sequence[Cells], row: str = "first") -> Routine:
    filled = [(i, cells) for i, cells in enumerate(results) if cells.size]
    return [Transfer("store", (role, i), _row(memory, cells).first, cells.size, row) for i, cells in filled]
