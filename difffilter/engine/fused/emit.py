"""A routine as one straight-line LLVM function. No fast-math flag is set, so NaN is handled as in torch."""

from collections import defaultdict

from difffilter.engine.fused import vector_math
from difffilter.engine.fused.ir import Module, Vector
from difffilter.engine.fused.routines import Place, Routine, fused_products
from difffilter.engine.scalar.graph import COMPARISONS, Node

ELEMENT_BYTES = {"double": 8, "float": 4}

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint"}


def buffers_of(routine: Routine) -> list[str]:
    """The routine's arguments, in order."""
    return sorted({buffer for buffer, _ in (*routine.loads.values(), *routine.stores)})


def emit_routine(module: Module, name: str, routine: Routine, element: str) -> None:
    arguments = ", ".join(f"ptr noalias %{buffer}" for buffer in buffers_of(routine))
    with module.function(f"internal void @{name}({arguments}) noinline nounwind"):
        _Emitter(module, routine, element).emit()


class _Emitter:
    def __init__(self, module: Module, routine: Routine, element: str) -> None:
        self.module, self.routine, self.element = module, routine, element
        self.nodes = routine.nodes()
        self.values: dict[Node, Vector] = {}
        self.sines: dict[Node, list[Vector]] = {}

    def emit(self) -> None:
        places = defaultdict(list)
        for place, node in self.routine.stores.items():
            places[node].append(place)
        computed = [node for node in self.nodes if node.args and node not in self.routine.loads]
        fused = self.routine.fused
        if fused is None:
            fused = fused_products(computed, self.routine.stores.values())
        absorbed = set(fused.values())
        for node in self.nodes:
            if node.args and node not in self.routine.loads and node not in absorbed:
                product = fused.get(node)
                self.values[node] = self._multiply_add(node, product) if product else self._compute(node)
            for place in places.get(node, ()):
                self.module.emit(f"store {self._number(node)}, ptr {self._address(place)}")

    def _multiply_add(self, node: Node, product: Node) -> Vector:
        a, b = map(self._number, product.args)
        first = node.args[0] is product
        term = self._number(node.args[1 if first else 0])
        if node.op == "sub":
            return a.multiply_add(b, -term) if first else (-a).multiply_add(b, term)
        return a.multiply_add(b, term)

    def _address(self, place: Place) -> str:
        return self.module.offset(f"%{place[0]}", place[1], self.module.lanes * ELEMENT_BYTES[self.element])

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
        elif node.op in vector_math.FUNCTIONS:
            result = vector_math.FUNCTIONS[node.op](*args)
        else:
            result = vector_math.from_library(node.op, *args)
        return result.convert("fptrunc", "float") if self.element == "float" else result
