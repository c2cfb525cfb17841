"""Writing one loop as an LLVM function, `void kernel(i64* arguments, element* memory)`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from difffilter.engine.fused.ir import Module, Vector


@dataclass(frozen=True)
class Integer:
    """An i64. Its operators write instructions."""

    module: Module
    name: str

    def __str__(self) -> str:
        return self.name

    def _new(self, op: str, other: Index) -> Integer:
        return Integer(self.module, self.module.value(f"{op} i64 {self}, {other}"))

    def __add__(self, other: Index) -> Integer:
        return self._new("add nsw", other)

    def __sub__(self, other: Index) -> Integer:
        return self._new("sub nsw", other)

    def __mul__(self, other: Index) -> Integer:
        return self._new("mul nsw", other)

    def __floordiv__(self, other: int) -> Integer:
        return self._new("udiv", other)

    def test(self, relation: str, other: Index) -> str:
        return self.module.value(f"icmp {relation} i64 {self}, {other}")


Index = Integer | int


class Writer:
    """Places in memory are counted in elements. One number is held as a vector with it in every lane."""

    def __init__(self, lanes: int, element: str) -> None:
        self.module, self.lanes, self.element = Module(lanes), lanes, element
        self.vector = self.module.vector_type(element)
        self.zero = self.module.splat(0, element)
        self._suffix = f"v{lanes}f{64 if element == 'double' else 32}"

    @contextmanager
    def function(self) -> Iterator[None]:
        with self.module.function("void @kernel(ptr %arguments, ptr %memory) nounwind"):
            yield

    def integer(self, instruction: str) -> Integer:
        return Integer(self.module, self.module.value(instruction))

    def entry(self, table: str, index: Index, kind: str = "i64") -> Integer:
        """`table[index]`"""
        address = self.module.value(f"getelementptr {kind}, ptr {table}, i64 {index}")
        found = self.integer(f"load {kind}, ptr {address}")
        return found if kind == "i64" else self.integer(f"sext {kind} {found} to i64")

    def arguments(self, count: int) -> list[Integer]:
        return [self.entry("%arguments", index) for index in range(count)]

    def pointer(self, address: Integer) -> str:
        return self.module.value(f"inttoptr i64 {address} to ptr")

    def call(self, record: str, memory: str) -> None:
        """`record` points to the address of a loop, which its arguments follow."""
        loop, arguments = self.pointer(self.entry(record, 0)), self.module.offset(record, 1, 8)
        self.module.emit(f"call void {loop}(ptr {arguments}, ptr {memory})")

    def at(self, place: Index) -> str:
        return self.module.value(f"getelementptr {self.element}, ptr %memory, i64 {place}")

    def new(self, instruction: str) -> Vector:
        return Vector(self.module, self.element, self.module.value(instruction))

    def load(self, place: Index) -> Vector:
        return self.new(f"load {self.vector}, ptr {self.at(place)}, align 4")

    def store(self, value: Vector, place: Index, only: str | None = None) -> None:
        """`only` is a mask of the lanes to write."""
        if only is None:
            self.module.emit(f"store {value}, ptr {self.at(place)}, align 4")
            return
        mask, name = self.module.vector_type("i1"), f"@llvm.masked.store.{self._suffix}.p0"
        self.module.preamble[name] = f"declare void {name}({self.vector}, ptr, i32, {mask})"
        self.module.emit(f"call void {name}({value}, ptr {self.at(place)}, i32 4, {mask} {only})")

    def load_one(self, place: Index) -> Vector:
        number = self.module.value(f"load {self.element}, ptr {self.at(place)}")
        return self.module.broadcast(number, self.element)

    def store_one(self, value: Vector, place: Index) -> None:
        self.module.emit(f"store {self.element} {self.first(value)}, ptr {self.at(place)}")

    def move_one(self, target: str, source: str) -> None:
        value = self.module.value(f"load {self.element}, ptr {source}")
        self.module.emit(f"store {self.element} {value}, ptr {target}")

    def first(self, value: Vector) -> str:
        return self.module.value(f"extractelement {value}, i64 0")

    def shuffle(self, a: Vector, b: Vector, lanes: list[int]) -> Vector:
        order = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.new(f"shufflevector {a}, {b}, <{self.lanes} x i32> <{order}>")

    def total(self, value: Vector) -> Vector:
        """The sum of the lanes, in each."""
        for level in range(self.lanes.bit_length() - 1):
            value = value + self.shuffle(value, value, [lane ^ (1 << level) for lane in range(self.lanes)])
        return value

    def lanes_below(self, count: Integer) -> Vector:
        """The mask of the first `count` lanes."""
        limit = self.module.broadcast(self.module.value(f"trunc i64 {count} to i32"), "i32")
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        return Vector(self.module, "i1", self.module.value(f"icmp sgt {limit}, <{numbers}>"))

    def mask(self, bits: Integer) -> Vector:
        """The mask with a lane for each of the low bits."""
        m = self.module
        low = m.value(f"trunc i64 {bits} to i{self.lanes}")
        return Vector(m, "i1", m.value(f"bitcast i{self.lanes} {low} to {m.vector_type('i1')}"))

    @contextmanager
    def range(self, start: Index, stop: Index, step: int = 1, carry: list | None = None) -> Iterator[Integer]:
        """A for loop. The body may replace the vectors in `carry`, which hold their last values after it."""
        m, carry = self.module, [] if carry is None else carry
        before, test, body, again, after = m.block, m.label(), m.label(), m.label(), m.label()
        m.emit(f"br label %{test}")
        m.start(test)
        index = self.integer(f"phi i64 [{start}, %{before}], [%{again}.next, %{again}]")
        first_line, initial = len(m.lines), list(carry)
        carry[:] = held = [self.new("phi") for _ in carry]
        m.emit(f"br i1 {index.test('slt', stop)}, label %{body}, label %{after}")
        m.start(body)
        yield index
        for line, (old, new) in enumerate(zip(initial, carry, strict=True), first_line):
            m.lines[line] += f" {self.vector} [{old.name}, %{before}], [{new.name}, %{again}]"
        m.emit(f"br label %{again}")
        m.start(again)
        m.emit(f"%{again}.next = add nsw i64 {index}, {step}\nbr label %{test}")
        m.start(after)
        carry[:] = held
