"""The straight-line routines that a kernel calls, as loads, scalar nodes and stores.

A buffer holds one SIMD vector a slot. The forward kernel calls `prepare` once a block of runs and `step`
once a sample. The backward kernel goes through time in chunks from the end: `step` replays a chunk from
its checkpoint, keeping states and costly values, and `adjoint` walks back through it. The one-pass kernel
treats the whole run as one such chunk, and so needs no forward kernel before it.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from difffilter.engine.scalar import derivatives
from difffilter.engine.scalar.graph import MATH, Node, Varies, needed
from difffilter.engine.scalar.program import Program, flat

Place = tuple[str, int]  # a buffer's name and a slot in it

# Cheaper to keep from the replay than to compute again.
_COSTLY = {"div", *MATH} - {"fabs", "floor", "ceil", "trunc", "rint"}


@dataclass
class Routine:
    loads: dict[Node, Place]
    stores: dict[Place, Node]
    fused: dict[Node, Node] | None = None  # see `fused_products`; by default, those of this routine alone

    def nodes(self) -> list[Node]:
        return needed(self.stores.values(), self.loads)


@dataclass
class Routines:
    by_name: dict[str, Routine]
    slots: dict[str, int]  # the size of each buffer, for one sample

    def flops(self) -> int:
        """For one sample of one run. A division, a root or an elementary function counts as one."""
        each_sample = [routine for name, routine in self.by_name.items() if name != "prepare"]
        counted = {"add", "sub", "mul", *_COSTLY}
        return sum(
            n.op in counted and n not in routine.loads for routine in each_sample for n in routine.nodes()
        )


class Wanted(NamedTuple):
    """For each tensor of a program: whether its gradient is asked for, or, for results, supplied."""

    constants: tuple[bool, ...]
    state: tuple[bool, ...]
    inputs: tuple[bool, ...]
    final_state: tuple[bool, ...]
    outputs: tuple[bool, ...]


class StateSlots:
    """The state elements that are carried from step to step.

    An element that the step never reads, and that equals another, shares the other's slot. A covariance
    that is read and written through its lower triangle is thus carried as a triangle.
    """

    def __init__(self, program: Program) -> None:
        state, next_state = flat(program.state), flat(program.next_state)
        read = set(needed(next_state + flat(program.outputs)))
        self.elements = [i for i, node in enumerate(state) if node in read]  # the element in each slot
        own_slot = {element: slot for slot, element in enumerate(self.elements)}
        holding = {next_state[element]: slot for element, slot in own_slot.items()}
        self.of_element = []
        for element, node in enumerate(next_state):
            if node not in holding:
                holding[node] = len(self.elements)
                self.elements.append(element)
            self.of_element.append(own_slot.get(element, holding[node]))

    def nodes(self, program: Program) -> tuple[list[Node], list[Node]]:
        """What each slot holds before a step, and after it."""
        state, next_state = flat(program.state), flat(program.next_state)
        return [state[i] for i in self.elements], [next_state[i] for i in self.elements]


class StepPart(NamedTuple):
    """What a forward kernel does of a step."""

    slots: list[int]  # of the state, which it advances
    outputs: list[Node]
    given: list[Node]  # which it reads after the inputs, and does not compute


def whole_step(program: Program, carried: StateSlots) -> StepPart:
    return StepPart(list(range(len(carried.elements))), flat(program.outputs), [])


def fused_products(computed: Sequence[Node], results: Iterable[Node]) -> dict[Node, Node]:
    """For each sum, the product that only it uses, to be done with it in one rounding.

    LLVM could choose these, but might choose differently for another lane width.
    """
    uses = Counter([*(arg for node in computed for arg in node.args), *results])
    single = {
        node for node in computed if node.op == "mul" and uses[node] == 1 and node.varies == Varies.BY_STEP
    }
    sums = [node for node in computed if node.op in ("add", "sub") and single.intersection(node.args)]
    return {node: max(single.intersection(node.args), key=lambda product: product.index) for node in sums}


def _places(buffer: str, nodes: list[Node]) -> dict[Node, Place]:
    return {node: (buffer, slot) for slot, node in enumerate(nodes)}


def _stores(buffer: str, nodes: list[Node]) -> dict[Place, Node]:
    return {(buffer, slot): node for slot, node in enumerate(nodes)}


def _with_invariants_hoisted(
    routines: dict[str, Routine], slots: dict[str, int], constants: list[Node]
) -> Routines:
    """Move whatever is the same at every step into `prepare`."""
    invariants: dict[Node, None] = {}
    for routine in routines.values():
        varying = [n for n in routine.nodes() if n.varies == Varies.BY_STEP and n not in routine.loads]
        for node in (*(arg for user in varying for arg in user.args), *routine.stores.values()):
            if node.varies < Varies.BY_STEP and node.args:
                invariants[node] = None
    for routine in routines.values():
        routine.loads |= _places("constant", constants) | _places("invariant", list(invariants))
    prepare = Routine(_places("constant", constants), _stores("invariant", list(invariants)))
    return Routines(
        {"prepare": prepare, **routines}, {**slots, "constant": len(constants), "invariant": len(invariants)}
    )


def forward_routines(program: Program, carried: StateSlots, part: StepPart) -> Routines:
    state, next_state = carried.nodes(program)
    inputs, results = flat(program.inputs) + part.given, next_state + flat(program.outputs)
    step = Routine(
        _places("state", state) | _places("input", inputs),
        {("next", slot): next_state[slot] for slot in part.slots} | _stores("output", part.outputs),
        fused_products(needed(results), results),
    )
    slots = {"state": len(state), "input": len(inputs), "output": len(part.outputs)}
    return _with_invariants_hoisted({"step": step}, slots, flat(program.constants))


def _influenced(
    sources: set[Node], state: list[Node], next_state: list[Node], order: list[Node]
) -> set[Node]:
    """The nodes that have a derivative by one of `sources`, in this step or by way of earlier ones."""
    while True:
        influenced = derivatives.influenced_by(sources, order)
        reached = {old for old, node in zip(state, next_state, strict=True) if node in influenced}
        if reached <= sources:
            return influenced
        sources = sources | reached


@functools.lru_cache(maxsize=128)
def scalar_accumulator(
    program: Program, carried: StateSlots, constants: tuple[bool, ...], start: tuple[bool, ...]
) -> tuple[int, int] | None:
    """The state tensor and its element that hold the step's only differentiable running sum, if it has one.

    That is a loss folded into the scan. Whatever is done with it later only scales each run's gradient.
    """
    state, next_state = carried.nodes(program)
    order = needed(next_state)
    sources = flat(
        [*itertools.compress(program.constants, constants), *itertools.compress(program.state, start)]
    )
    influenced = _influenced(set(sources), state, next_state, order)
    uses = Counter(arg for node in order for arg in node.args)
    found = []
    for tensor, (before, after) in enumerate(zip(program.state, program.next_state, strict=True)):
        moving = [i for i, node in enumerate(after.flat) if node in influenced]
        if any(
            after.flat[i].op in ("add", "sub")
            and before.flat[i] in after.flat[i].args
            and uses[before.flat[i]] == 1
            for i in moving
        ):
            found += [(tensor, i) for i in moving]
    return found[0] if len(found) == 1 else None


def backward_routines(program: Program, carried: StateSlots, wanted: Wanted, one_pass: bool) -> Routines:
    program = program.rebuilt()  # a copy, so that the result does not depend on earlier differentiations
    graph = program.graph

    def nodes(arrays: list, chosen: tuple[bool, ...]) -> list[Node]:
        return flat(list(itertools.compress(arrays, chosen)))

    state, next_state = carried.nodes(program)
    constants, inputs = nodes(program.constants, wanted.constants), nodes(program.inputs, wanted.inputs)
    outputs = nodes(program.outputs, wanted.outputs)
    ends_seeded = [
        flag for array, flag in zip(program.state, wanted.final_state, strict=True) for _ in array.flat
    ]
    seeded_slots = {slot for slot, flag in zip(carried.of_element, ends_seeded, strict=True) if flag}
    order = list(graph.nodes)

    # Only a node between a wanted gradient and a supplied one has an adjoint; both reach on through time.
    influenced = _influenced(
        {*constants, *inputs, *nodes(program.state, wanted.state)}, state, next_state, order
    )
    while True:
        influencing = derivatives.influencing([*outputs, *(next_state[i] for i in seeded_slots)], order)
        reached_slots = {slot for slot, node in enumerate(state) if node in influencing}
        if reached_slots <= seeded_slots:
            break
        seeded_slots |= reached_slots

    loads = _places("state", state) | _places("input", flat(program.inputs))

    def supplied(place: Place) -> Node:
        node = graph.input(Varies.BY_STEP)
        loads[node] = place
        return node

    slots = sorted(slot for slot in seeded_slots if state[slot] in influenced)
    seeds = [(next_state[slot], supplied(("next_bar", slot))) for slot in slots]
    seeds += [(node, supplied(("output_bar", slot))) for slot, node in enumerate(outputs)]
    bar = derivatives.adjoints(seeds, influenced & influencing)
    stores = {("state_bar", slot): bar.get(state[slot], graph.zero) for slot in slots}
    stores |= _stores("input_bar", [bar.get(node, graph.zero) for node in inputs])
    for slot, node in enumerate(constants):
        if node in bar:
            stores["constant_bar", slot] = supplied(("constant_bar", slot)) + bar[node]

    costly = {node for node in order if node.op in _COSTLY and node.varies == Varies.BY_STEP}
    kept = [node for node in needed(stores.values(), costly) if node in costly]
    adjoint = Routine(loads | _places("output", kept), stores)
    replay = _replay(adjoint, kept, state, next_state, flat(program.inputs))
    if one_pass:
        replay.stores |= _stores("next", next_state)
    sizes = {
        "state": len(state),
        "input": len(flat(program.inputs)),
        "output": len(kept),
        "output_bar": len(outputs),
        "input_bar": len(inputs),
        "constant_bar": len(constants),
    }
    return _with_invariants_hoisted({"step": replay, "adjoint": adjoint}, sizes, flat(program.constants))


def _replay(
    adjoint: Routine, kept: list[Node], state: list[Node], next_state: list[Node], inputs: list[Node]
) -> Routine:
    """The part of the step that the adjoint depends on."""
    replay = Routine(_places("state", state) | _places("input", inputs), _stores("output", kept))
    read = set(adjoint.nodes())
    while True:
        read |= set(replay.nodes())
        stores = {("next", slot): next_state[slot] for slot, node in enumerate(state) if node in read}
        if stores.keys() <= replay.stores.keys():
            return replay
        replay.stores |= stores
