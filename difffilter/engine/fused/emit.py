"""A routine as one straight-line LLVM function. No fast-math flag is set, so NaN is handled as in torch."""

from collections import defaultdict
from collections.abc import Mapping

from difffilter.engine.fused import vector_math
from difffilter.engine.fused.ir import Module, Vector
from difffilter.engine.fused.routines import EACH_SAMPLE, Place, Routine, entries_of, fused_products
from difffilter.engine.scalar.graph import COMPARISONS, Node

ELEMENT_BYTES = {"double": 8, "float": 4}

# LLVM's time grows with the square of a basic block's length. A routine that runs once a block of runs may
# go through a whole table, and its own speed hardly matters, so it is cut into pieces of this many nodes.
_PIECE = 100

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint"}


def buffers_of(routine: Routine) -> list[str]:
    """The routine's arguments, in order."""
    places = (*routine.loads.values(), *routine.stores, *(addition.place for addition in routine.additions))
    return sorted({buffer for buffer, _ in places})


def emit_routine(module: Module, name: str, routine: Routine, element: str) -> None:
    arguments = ", ".join(f"ptr noalias %{buffer}" for buffer in buffers_of(routine))
    # Left alone, LLVM spills wide vectors to an unaligned stack, where each straddles two cache lines.
    vector_bytes = module.lanes * ELEMENT_BYTES[element]
    aligned = f" alignstack({vector_bytes})" if vector_bytes > 16 else ""
    with module.function(f"internal void @{name}({arguments}) noinline nounwind{aligned}"):
        _Emitter(module, routine, element, in_pieces=name not in EACH_SAMPLE).emit()


def compute(module: Module, node: Node, given: dict[Node, Vector], element: str) -> Vector:
    """The value of `node`, as a number, from vectors that are already loaded."""
    emitter = _Emitter(module, Routine(dict.fromkeys(given, ("", 0)), {("", 0): node}), element)
    emitter.values |= given
    emitter.evaluate({})
    return emitter._number(node)


def _depth_first(routine: Routine) -> list[Node]:
    """Its nodes in an order that finishes one result before the next, so that few values are live."""
    order: dict[Node, None] = {}
    pending = routine.results()[::-1]
    while pending:
        node = pending[-1]
        unknown = [] if node in routine.loads else [arg for arg in node.args if arg not in order]
        if unknown:
            pending += unknown[::-1]
        else:
            order[pending.pop()] = None
    return list(order)


class _Emitter:
    def __init__(self, module: Module, routine: Routine, element: str, in_pieces: bool = False) -> None:
        self.module, self.routine, self.element = module, routine, element
        self.in_pieces = in_pieces
        self.nodes = _depth_first(routine) if in_pieces else routine.nodes()
        self.values: dict[Node, Vector] = {}
        self.sines: dict[Node, list[Vector]] = {}
        self.tables = {node: place for place, node in routine.stores.items() if node.op == "table"}
        self.offsets: dict[tuple[Node, int], list[str]] = {}

    def emit(self) -> None:
        places = defaultdict(list)
        for (buffer, first), node in self.routine.stores.items():
            for slot, entry in enumerate(entries_of(node), first):
                places[entry].append((buffer, slot))
        self.evaluate(places)
        for place, lookup, term in self.routine.additions:
            self._scatter(place, lookup, self._gather(place, lookup) + self._number(term))

    def evaluate(self, places: Mapping[Node, list[Place]]) -> None:
        """Compute every node, and store it at its `places` at once, to free its register."""
        computed = [node for node in self.nodes if node.args and node not in self.routine.loads]
        fused = self.routine.fused
        if fused is None:
            fused = fused_products(computed, self.routine.results())
        absorbed = set(fused.values())
        for count, node in enumerate(self.nodes, 1):
            if self.in_pieces and count % _PIECE == 0:
                self._new_piece()
            if node.args and node not in self.routine.loads and node not in absorbed and node.op != "table":
                product = fused.get(node)
                self.values[node] = self._multiply_add(node, product) if product else self._compute(node)
            for place in places.get(node, ()):
                self.module.emit(f"store {self._number(node)}, ptr {self._address(place)}")

    def _new_piece(self) -> None:
        """End the basic block, by a branch that is never taken but that LLVM cannot remove."""
        buffer, _ = next(iter(self.routine.stores), None) or self.routine.additions[0].place
        self.module.return_if(self.module.value(f"icmp eq ptr %{buffer}, null"))

    def _entry_addresses(self, place: Place, lookup: Node) -> list[str]:
        """Of the entry that each lane reads in a table at `place`. None lies outside the table."""
        m, (table, index) = self.module, lookup.args
        key = index, len(table.args)
        if key not in self.offsets:
            value, last = self._number(index), len(table.args) - 1
            value = (value > 0).select(value, 0)
            entry = (value < last).select(value, last).convert("fptosi", "i32").convert("zext", "i64")
            offset = entry.binary("mul", m.pitch * ELEMENT_BYTES[self.element])
            self.offsets[key] = [m.value(f"extractelement {offset}, i64 {lane}") for lane in range(m.lanes)]
        first = self._address(place)
        return [
            m.offset(m.offset(first, lane, ELEMENT_BYTES[self.element]), offset)
            for lane, offset in enumerate(self.offsets[key])
        ]

    def _gather(self, place: Place, lookup: Node) -> Vector:
        m, element = self.module, self.element
        vector = m.splat(0, element)
        for lane, address in enumerate(self._entry_addresses(place, lookup)):
            entry = m.value(f"load {element}, ptr {address}")
            vector = Vector(m, element, m.value(f"insertelement {vector}, {element} {entry}, i64 {lane}"))
        return vector

    def _scatter(self, place: Place, lookup: Node, vector: Vector) -> None:
        for lane, address in enumerate(self._entry_addresses(place, lookup)):
            entry = self.module.value(f"extractelement {vector}, i64 {lane}")
            self.module.emit(f"store {self.element} {entry}, ptr {address}")

    def _multiply_add(self, node: Node, product: Node) -> Vector:
        a, b = map(self._number, product.args)
        first = node.args[0] is product
        term = self._number(node.args[1 if first else 0])
        if node.op == "sub":
            return a.multiply_add(b, -term) if first else (-a).multiply_add(b, term)
        return a.multiply_add(b, term)

    def _address(self, place: Place) -> str:
        return self.module.offset(f"%{place[0]}", place[1], self.module.pitch * ELEMENT_BYTES[self.element])

    def _value(self, node: Node) -> Vector:
        if node.value is not None:
            return self.module.splat(node.value, self.element)
        if node not in self.values:
            vector = self.module.vector_type(self.element)
            loaded = self.module.value(f"load {vector}, ptr {self._address(self.routine.loads[node])}")
            self.values[node] = Vector(self.module, self.element, loaded)
        return self.values[node]

    def _number(self, node: Node) -> Vector:
        value = self._value(node)
        return value.convert("uitofp", self.element) if value.element == "i1" else value

    def _truth(self, node: Node) -> Vector:
        value = self._value(node)
        return value if value.element == "i1" else value.compare("ne", 0)

    def _compute(self, node: Node) -> Vector:
        op, args = node.op, node.args
        if op == "detach":
            return self._value(args[0])
        if op == "lookup":
            return self._gather(self.tables.get(args[0]) or self.routine.loads[args[0]], node)
        if op == "select":
            return self._truth(args[0]).select(self._number(args[1]), self._number(args[2]))
        if op in ("and", "or"):
            return self._truth(args[0]).binary(op, self._truth(args[1]))
        if op == "not":
            return self._truth(args[0]).binary("xor", -1)
        a, *others = map(self._number, args)
        if op in _ARITHMETIC:
            return a.binary(_ARITHMETIC[op], *others)
        if op in COMPARISONS:
            return a.compare(op, *others)
        if op == "neg":
            return -a
        if op in _INTRINSICS:
            return a.intrinsic(op)
        return self._elementary(node, [a, *others])

    def _elementary(self, node: Node, args: list[Vector]) -> Vector:
        if self.element == "float":
            args = [arg.convert("fpext", "double") for arg in args]
        if node.op in ("sin", "cos"):
            if node.args[0] not in self.sines:
                self.sines[node.args[0]] = vector_math.sin_cos(args[0])
            result = self.sines[node.args[0]][node.op == "cos"]
        else:
            result = vector_math.FUNCTIONS[node.op](*args)
        return result.convert("fptrunc", "float") if self.element == "float" else result
