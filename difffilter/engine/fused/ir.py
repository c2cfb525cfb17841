"""Writing LLVM IR as text, which is many times faster than building it from objects."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

_INTRINSIC_SUFFIX = {"double": "f64", "float": "f32"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
UNLIKELY = ', !prof !{!"branch_weights", i32 1, i32 100000}'  # of a branch's first label


def _literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


class Module:
    """Functions over vectors of `lanes` elements, which a buffer holds `pitch` elements apart."""

    def __init__(self, lanes: int, pitch: int | None = None) -> None:
        self.lanes, self.pitch = lanes, pitch or lanes
        self.lines: list[str] = []
        self.preamble: dict[str, str] = {}  # declarations and shared helpers, by name
        self.block = "entry"
        self._numbers = itertools.count()

    def text(self) -> str:
        return "\n".join([*self.preamble.values(), *self.lines])

    def emit(self, instruction: str) -> None:
        self.lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def start(self, label: str) -> None:
        self.block = label
        self.lines.append(f"{label}:")

    @contextmanager
    def function(self, header: str) -> Iterator[None]:
        self.emit(f"define {header} {{")
        self.start("entry")
        yield
        self.emit("ret void\n}")

    @contextmanager
    def when(self, condition: str, likelihood: str = "") -> Iterator[None]:
        inside, after = self.label(), self.label()
        self.emit(f"br i1 {condition}, label %{inside}, label %{after}{likelihood}")
        self.start(inside)
        yield
        self.emit(f"br label %{after}")
        self.start(after)

    @contextmanager
    def loop(self, count: str | int) -> Iterator[str]:
        """for index in range(count)"""
        before, test, body, again, after = self.block, self.label(), self.label(), self.label(), self.label()
        self.emit(f"br label %{test}")
        self.start(test)
        index = self.value(f"phi i64 [0, %{before}], [%{again}.next, %{again}]")
        self.emit(f"br i1 {self.value(f'icmp slt i64 {index}, {count}')}, label %{body}, label %{after}")
        self.start(body)
        yield index
        self.emit(f"br label %{again}")
        self.start(again)
        self.emit(f"%{again}.next = add nsw i64 {index}, 1\nbr label %{test}")
        self.start(after)

    def fold(self, count: int, step: Callable[[Vector, Vector], Vector], start: Vector) -> Vector:
        """for index in range(count): value = step(value, index), with the index as a number in each lane."""
        before, body, again, after = self.block, self.label(), self.label(), self.label()
        self.emit(f"br label %{body}")
        self.start(body)
        value, index = (
            start._new(f"phi {start.type} [{first.name}, %{before}], [%{again}.{name}, %{again}]")
            for name, first in (("value", start), ("index", start.like(0)))
        )
        value, index = step(value, index), index + 1
        self.emit(f"br label %{again}")
        self.start(again)
        self.emit(f"%{again}.value = freeze {value}\n%{again}.index = freeze {index}")
        more = self.value(f"extractelement {index < count}, i64 0")
        self.emit(f"br i1 {more}, label %{body}, label %{after}")
        self.start(after)
        return value

    def call(
        self, name: str, body: Callable[..., Sequence[Vector]], args: Sequence[Vector], results: int
    ) -> list[Vector]:
        """Call the helper function `name`, from doubles to doubles. `body` writes it on first use."""
        name, vector = f"@math_{name}", self.vector_type("double")
        returned = f"{{{', '.join([vector] * results)}}}"
        if name not in self.preamble:
            helper = Module(self.lanes, self.pitch)
            helper.preamble = self.preamble
            own = [Vector(helper, "double", f"%x{i}") for i in range(len(args))]
            helper.emit(f"define internal {returned} {name}({', '.join(map(str, own))}) noinline nounwind {{")
            helper.start("entry")
            packed = "poison"
            for i, result in enumerate(body(*own)):
                packed = helper.value(f"insertvalue {returned} {packed}, {result}, {i}")
            self.preamble[name] = "\n".join([*helper.lines, f"ret {returned} {packed}\n}}"])
        packed = self.value(f"call {returned} {name}({', '.join(map(str, args))})")
        return [args[0]._new(f"extractvalue {returned} {packed}, {i}") for i in range(results)]

    def return_if_set(self, flag: str) -> None:
        """Leave the function if the i64 at `flag`, which another thread may write, is not zero."""
        is_set = self.value(f"icmp ne i64 {self.value(f'load atomic i64, ptr {flag} monotonic, align 8')}, 0")
        self.return_if(is_set, UNLIKELY)

    def return_if(self, condition: str, likelihood: str = "") -> None:
        leave, stay = self.label(), self.label()
        self.emit(f"br i1 {condition}, label %{leave}, label %{stay}{likelihood}\n{leave}:\nret void")
        self.start(stay)

    def integer(self, op: str, a: str | int, b: str | int) -> str:
        if op == "min":
            return self.value(f"select i1 {self.value(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")
        return self.value(f"{op} i64 {a}, {b}")

    def offset(self, pointer: str, index: str | int, stride: str | int = 1) -> str:
        """The address `index * stride` bytes on."""
        if isinstance(index, int) and isinstance(stride, int):
            return self.value(f"getelementptr i8, ptr {pointer}, i64 {index * stride}")
        return self.value(f"getelementptr i8, ptr {pointer}, i64 {self.integer('mul', index, stride)}")

    def entry(self, table: str, index: int, kind: str = "i64") -> str:
        return self.value(f"load {kind}, ptr {self.offset(table, index, 8)}")

    def broadcast(self, scalar: str, element: str) -> Vector:
        vector = self.vector_type(element)
        first = self.value(f"insertelement {vector} poison, {element} {scalar}, i64 0")
        mask = f"{self.vector_type('i32')} zeroinitializer"
        return Vector(self, element, self.value(f"shufflevector {vector} {first}, {vector} poison, {mask}"))

    def vector_type(self, element: str) -> str:
        return f"<{self.lanes} x {element}>"

    def splat(self, number: float, element: str) -> Vector:
        if element == "float":
            with np.errstate(over="ignore"):
                number = float(np.float32(number))
        literal = str(int(number)) if element[0] == "i" else _literal(number)
        return Vector(self, element, f"splat ({element} {literal})")


@dataclass(frozen=True)
class Vector:
    """A value with one element a lane. Its operators write instructions."""

    module: Module
    element: str  # double, float, i64 or i1
    name: str

    @property
    def type(self) -> str:
        return self.module.vector_type(self.element)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, value: Vector | float) -> Vector:
        return value if isinstance(value, Vector) else self.module.splat(value, self.element)

    def _new(self, instruction: str, element: str | None = None) -> Vector:
        return Vector(self.module, element or self.element, self.module.value(instruction))

    def binary(self, op: str, other: Vector | float) -> Vector:
        return self._new(f"{op} {self}, {self.like(other).name}")

    def compare(self, relation: str, other: Vector | float) -> Vector:
        test = f"icmp {relation}" if self.element == "i64" else f"fcmp {_PREDICATES[relation]}"
        return self._new(f"{test} {self}, {self.like(other).name}", "i1")

    def select(self, if_true: Vector | float, if_false: Vector | float) -> Vector:
        model = next(
            (v for v in (if_true, if_false) if isinstance(v, Vector)), self.module.splat(0, "double")
        )
        return self._new(f"select {self}, {model.like(if_true)}, {model.like(if_false)}", model.element)

    def any(self) -> str:
        """Whether any lane is true, as a scalar."""
        m = self.module
        return m.value(f"icmp ne i{m.lanes} {m.value(f'bitcast {self} to i{m.lanes}')}, 0")

    def convert(self, op: str, element: str) -> Vector:
        return self._new(f"{op} {self} to {self.module.vector_type(element)}", element)

    def intrinsic(self, name: str, *others: Vector | float) -> Vector:
        args = [self, *map(self.like, others)]
        function = f"@llvm.{name}.v{self.module.lanes}{_INTRINSIC_SUFFIX[self.element]}"
        self.module.preamble[function] = f"declare {self.type} {function}({', '.join(a.type for a in args)})"
        return self._new(f"call {self.type} {function}({', '.join(map(str, args))})")

    def multiply_add(self, factor: Vector | float, term: Vector | float) -> Vector:
        return self.intrinsic("fmuladd", factor, term)

    def look_up(self, name: str, rows: Sequence[Sequence[float]]) -> list[Vector]:
        """The columns of a constant table of doubles, at the row whose index each lane holds."""
        m, width = self.module, len(rows[0])
        if name not in m.preamble:
            entries = ", ".join(f"double {_literal(number)}" for row in rows for number in row)
            m.preamble[name] = f"@{name} = internal constant [{len(rows) * width} x double] [{entries}]"
        columns = [m.splat(0, "double")] * width
        for lane in range(m.lanes):
            row = m.offset(f"@{name}", m.value(f"extractelement {self}, i64 {lane}"), 8 * width)
            for i, column in enumerate(columns):
                entry = m.value(f"load double, ptr {m.offset(row, i, 8)}")
                columns[i] = column._new(f"insertelement {column}, double {entry}, i64 {lane}")
        return columns

    def __and__(self, other: Vector) -> Vector:
        return self.binary("and", other)

    def __or__(self, other: Vector) -> Vector:
        return self.binary("or", other)

    def __add__(self, other: Vector | float) -> Vector:
        return self.binary("fadd", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self.binary("fsub", other)

    def __rsub__(self, other: float) -> Vector:
        return self.like(other) - self

    def __mul__(self, other: Vector | float) -> Vector:
        return self.binary("fmul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self.binary("fdiv", other)

    def __neg__(self) -> Vector:
        return self._new(f"fneg {self}")

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compare("lt", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.like(other).compare("lt", self)
