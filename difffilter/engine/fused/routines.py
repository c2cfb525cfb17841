"""The straight-line routines that a kernel calls, as loads, scalar nodes and stores.

A buffer holds one SIMD vector a slot. The forward kernel calls `prepare` once a block of runs and `step`
once a sample. The backward kernel goes through time in chunks from the end: `step` replays a chunk from
its checkpoint, keeping states and costly values, and `adjoint` walks back through it. The one-pass kernel
treats the whole run as one such chunk, and so needs no forward kernel before it. Last, the routines named
`finish...` carry the summed adjoints of what `prepare` computed back to the constants.

A table takes consecutive slots, and its place is that of its first entry.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from difffilter.engine.scalar import derivatives
from difffilter.engine.scalar.graph import MATH, Graph, Node, Varies, needed
from difffilter.engine.scalar.program import Program, flat

Place = tuple[str, int]  # a buffer's name and a slot in it

EACH_SAMPLE = ("step", "adjoint")  # the other routines run once a block of runs

# Cheaper to keep from the replay than to compute again.
_COSTLY = {"div", *MATH} - {"fabs", "floor", "ceil", "trunc", "rint"}


class Addition(NamedTuple):
    """Adds `term` to the entry that `lookup` reads, but in a table of adjoints at `place`."""

    place: Place
    lookup: Node
    term: Node


@dataclass
class Routine:
    loads: dict[Node, Place]
    stores: dict[Place, Node]
    fused: dict[Node, Node] | None = None  # see `fused_products`; by default, those of this routine alone
    additions: list[Addition] = field(default_factory=list)  # made after every store

    def results(self) -> list[Node]:
        added = (node for _, lookup, term in self.additions for node in (lookup.args[1], term))
        return [*self.stores.values(), *added]

    def nodes(self) -> list[Node]:
        return needed(self.results(), self.loads)


@dataclass
class Routines:
    by_name: dict[str, Routine]
    slots: dict[str, int]  # the size of each buffer, for one sample

    def flops(self) -> int:
        """For one sample of one run. A division, a root or an elementary function counts as one."""
        each_sample = [routine for name, routine in self.by_name.items() if name in EACH_SAMPLE]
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


def entries_of(node: Node) -> tuple[Node, ...]:
    """What takes a slot each."""
    return node.args if node.op == "table" else (node,)


def _place_among(places: dict[Node, Place], node: Node) -> Place | None:
    """Where `node` is, if `places` hold all its entries in order. A table there needs no copy."""
    entries = entries_of(node)
    if entries[0] not in places:
        return None
    buffer, slot = first = places[entries[0]]
    return first if all(places.get(entry) == (buffer, slot + i) for i, entry in enumerate(entries)) else None


def _with_invariants_hoisted(
    routines: dict[str, Routine], slots: dict[str, int], constants: list[Node]
) -> Routines:
    """Move whatever is the same at every step into `prepare`."""
    invariants = []
    for routine in routines.values():
        varying = [n for n in routine.nodes() if n.varies == Varies.BY_STEP and n not in routine.loads]
        read = (*(arg for user in varying for arg in user.args), *routine.results())
        invariants += [node for node in read if node.varies < Varies.BY_STEP and node.args]
    invariants += [node for node in needed(invariants) if node.op == "table"]
    given = _places("constant", constants)
    computed, size = {}, 0
    for node in dict.fromkeys(invariants):
        if place := _place_among(given, node):
            given[node] = place
        else:
            computed[node] = ("invariant", size)
            size += len(entries_of(node))
    for routine in routines.values():
        routine.loads |= given | computed
    prepare = Routine(given, {place: node for node, place in computed.items()})
    return Routines(
        {"prepare": prepare, **routines}, {**slots, "constant": len(constants), "invariant": size}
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


def one_sample_routines(program: Program) -> Routines:
    """For a caller that looks at the state between samples, so that each element has a slot of its own."""
    step = Routine(
        _places("state", flat(program.state)) | _places("input", flat(program.inputs)),
        _stores("next", flat(program.next_state)) | _stores("output", flat(program.outputs)),
    )
    return _with_invariants_hoisted({"step": step}, {}, flat(program.constants))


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

    adjoint = Routine(_places("state", state) | _places("input", flat(program.inputs)), {})
    supplied = functools.partial(_loaded, graph, adjoint)
    slots = sorted(slot for slot in seeded_slots if state[slot] in influenced)
    seeds = [(next_state[slot], supplied(("next_bar", slot))) for slot in slots]
    seeds += [(node, supplied(("output_bar", slot))) for slot, node in enumerate(outputs)]
    active = influenced & influencing
    lookups = {node for node in order if node.op == "lookup"}
    ends = lookups | {node for node in order if node.varies < Varies.BY_STEP}
    bar = derivatives.adjoints(seeds, active, ends)
    adjoint.stores = {("state_bar", slot): bar.get(state[slot], graph.zero) for slot in slots}
    adjoint.stores |= _stores("input_bar", [bar.get(node, graph.zero) for node in inputs])
    sums = _Sums(constants, active)
    sums.add(adjoint, {node: term for node, term in bar.items() if node in ends})

    costly = {node for node in order if node.op in _COSTLY} | lookups | {node.args[1] for node in lookups}
    costly = {node for node in costly if node.args and node.varies == Varies.BY_STEP}
    kept = [node for node in needed(adjoint.results(), costly) if node in costly]
    adjoint.loads |= _places("output", kept)
    finishing = {f"finish{i}": routine for i, routine in enumerate(sums.finishing())}
    replay = _replay(adjoint, kept, state, next_state, flat(program.inputs))
    if one_pass:
        replay.stores |= _stores("next", next_state)
    sizes = {
        "state": len(state),
        "input": len(flat(program.inputs)),
        "output": len(kept),
        "output_bar": len(outputs),
        "input_bar": len(inputs),
        "constant_bar": sums.size,
    }
    routines = {"step": replay, "adjoint": adjoint, **finishing}
    return _with_invariants_hoisted(routines, sizes, flat(program.constants))


class _Sums:
    """The buffer `constant_bar`: the adjoints that are summed over time, those of `constants` first."""

    def __init__(self, constants: list[Node], active: set[Node]) -> None:
        self.size, self._active = len(constants), active
        self._constants = _places("constant_bar", constants)
        self._pending: dict[Node, Place] = {}  # computed nodes, whose sums have yet to reach the constants

    def add(self, routine: Routine, adjoints: dict[Node, Node]) -> None:
        """Make `routine` add to the sums the adjoints of invariants and of lookups."""
        for node, term in adjoints.items():
            if node.op == "lookup":
                routine.additions.append(Addition(self._place(node.args[0]), node, term))
            else:
                place = self._place(node)
                routine.stores[place] = _loaded(node.graph, routine, place) + term

    def finishing(self) -> Iterator[Routine]:
        """There is more than one only if the entries of a table come from other tables."""
        while self._pending:
            pending, self._pending = self._pending, {}
            routine = Routine({}, {})
            seeds = [
                (entry, _loaded(node.graph, routine, (buffer, slot + i)))
                for node, (buffer, slot) in pending.items()
                for i, entry in enumerate(entries_of(node))
            ]
            ends = {node for node in needed(pending) if node.op in ("lookup", "input")}
            bar = derivatives.adjoints(seeds, self._active, ends, sparse=True)
            self.add(routine, {node: term for node, term in bar.items() if node in ends})
            yield routine

    def _place(self, node: Node) -> Place:
        place = _place_among(self._constants, node) or self._pending.get(node)
        if place is None:
            place = self._pending[node] = ("constant_bar", self.size)
            self.size += len(entries_of(node))
        return place


def _loaded(graph: Graph, routine: Routine, place: Place) -> Node:
    node = graph.input(Varies.BY_STEP)
    routine.loads[node] = place
    return node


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
