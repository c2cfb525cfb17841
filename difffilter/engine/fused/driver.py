"""The loops around the routines: over blocks of runs, chunks of time, and samples.

A kernel is `void kernel(i64* table)`. Every thread calls it with the same table, takes scratch memory for
itself, and then takes blocks of runs from a shared counter. The table holds

    next block, stop flag, runs, steps, address of the checkpoints, address of the next free scratch,

then four entries for each array: its address, the address of its byte offsets (one a run), and its
strides in bytes for time and for elements. Offsets make broadcasting and any torch layout free of copies.
A chunk of each array is transposed into scratch, where every slot is a vector with one lane a run.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from difffilter.engine.fused.emit import ELEMENT_BYTES, buffers_of, emit_routine
from difffilter.engine.fused.ir import Module
from difffilter.engine.fused.routines import Routines
from difffilter.engine.fused.threads import STOP

CHUNK = 64  # samples between checkpoints; a chunk's buffers stay in cache
ONE_PASS_STEPS = 4096  # the longest run that the one-pass kernel holds whole
HEADER, DESCRIPTOR = 6, 4
ALIGNMENT = 256  # bytes; at least a vector, and threads share no cache line

Arrays = Sequence[tuple[str, int]]  # for each array of the table, its buffer and its elements a sample


@dataclass(frozen=True)
class Source:
    text: str
    scratch_bytes: int


def forward_source(routines: Routines, arrays: Arrays, lanes: int, element: str) -> Source:
    """Buffers of the arrays: constant, state, input, then the results final and output."""
    d = _Driver(routines, arrays, lanes, element, rows={"state": 2, "input": CHUNK, "output": CHUNK})
    m = d.module
    with d.blocks():
        d.transfer("gather", "state")
        with m.loop(d.chunks) as chunk:
            start, length = d.span(chunk)
            with m.when(m.value(f"icmp ne ptr {d.checkpoints}, null")):
                d.copy_state(d.checkpoint(chunk), d.row("state", 0))
            d.transfer("gather", "input", start, length)
            with m.loop(length) as t:
                now = m.integer("and", t, 1)  # two rows take turns; CHUNK is even
                d.call("step", t, state=d.row("state", now), next=d.row("state", m.integer("xor", now, 1)))
            d.transfer("scatter", "output", start, length)
        d.transfer("scatter", "final", at=d.row("state", m.integer("and", d.steps, 1)))
    return d.source()


def backward_source(routines: Routines, arrays: Arrays, lanes: int, element: str) -> Source:
    """Buffers of the arrays: constant, input, final_bar, output_bar, then the results constant_bar,
    state_bar and input_bar. A bar is a gradient. One pass also has state and final."""
    one_pass = "final" in dict(arrays)
    rows = ONE_PASS_STEPS if one_pass else CHUNK
    series = dict.fromkeys(("input", "output", "input_bar", "output_bar"), rows)
    d = _Driver(routines, arrays, lanes, element, rows={"state": rows + 1, "state_bar": 2, **series})
    m = d.module
    with d.blocks():
        d.clear("constant_bar")
        d.clear("state_bar")
        d.transfer("gather", "final_bar", at=d.row("state_bar", m.integer("and", d.steps, 1)))
        with m.loop(d.chunks) as done:
            chunk = m.integer("sub", m.integer("sub", d.chunks, 1), done)
            start, length = d.span(chunk)
            if one_pass:
                d.transfer("gather", "state")
            else:
                d.copy_state(d.row("state", 0), d.checkpoint(chunk))
            d.transfer("gather", "input", start, length)
            d.transfer("gather", "output_bar", start, length)
            with m.loop(length) as t:
                d.call("step", t, next=d.row("state", m.integer("add", t, 1)))
            d.transfer("scatter", "final", at=d.row("state", length))
            with m.loop(length) as back:
                t = m.integer("sub", m.integer("sub", length, 1), back)
                now = m.integer("and", t, 1)
                later = m.integer("xor", now, 1)
                d.call("adjoint", t, state_bar=d.row("state_bar", now), next_bar=d.row("state_bar", later))
            d.transfer("scatter", "input_bar", start, length)
        for name in routines.by_name:
            if name.startswith("finish"):
                d.call(name, 0)
        d.transfer("scatter", "state_bar")
        d.transfer("scatter", "constant_bar")
    return d.source()


class _Driver:
    def __init__(
        self, routines: Routines, arrays: Arrays, lanes: int, element: str, rows: dict[str, int]
    ) -> None:
        self.routines, self.arrays, self.element, self.rows = routines, arrays, element, rows
        self.module, self.chunk_length = Module(lanes), rows["input"]
        self.vector_bytes = lanes * ELEMENT_BYTES[element]
        slots = {"state_bar": routines.slots["state"], **routines.slots}
        self.row_bytes = {buffer: count * self.vector_bytes for buffer, count in slots.items()}
        self.starts, self.scratch_bytes = {}, 0
        for buffer, size in self.row_bytes.items():
            self.starts[buffer] = self.scratch_bytes
            self.scratch_bytes += size * rows.get(buffer, 1)
        self.scratch_bytes += -self.scratch_bytes % ALIGNMENT
        for name, routine in routines.by_name.items():
            emit_routine(self.module, name, routine, element)
        self._emit_transfer("gather")
        self._emit_transfer("scatter")

    def source(self) -> Source:
        return Source(self.module.text(), self.scratch_bytes)

    def _entry(self, table: str, index: int, kind: str = "i64") -> str:
        return self.module.value(f"load {kind}, ptr {self.module.offset(table, index, 8)}")

    @contextmanager
    def blocks(self) -> Iterator[None]:
        """The kernel's outer loop. Inside, the block's constants and invariants are in place."""
        m = self.module
        with m.function("void @kernel(ptr %table) nounwind"):
            taken = m.value(
                f"atomicrmw add ptr {m.offset('%table', 5, 8)}, i64 {self.scratch_bytes} monotonic"
            )
            m.emit(f"%scratch = inttoptr i64 {taken} to ptr")
            self.runs, self.steps = self._entry("%table", 2), self._entry("%table", 3)
            self.checkpoints = self._entry("%table", 4, "ptr")
            self.chunks = m.integer(
                "sdiv", m.integer("add", self.steps, self.chunk_length - 1), self.chunk_length
            )
            m.emit("br label %take")
            m.start("take")
            self.block = m.value("atomicrmw add ptr %table, i64 1 monotonic")
            self.first_run = m.integer("mul", self.block, m.lanes)
            with m.when(m.value(f"icmp slt i64 {self.first_run}, {self.runs}")):
                self.transfer("gather", "constant")
                self.call("prepare", 0)
                yield
                m.emit("br label %take")
                m.start("unreached")

    def span(self, chunk: str) -> tuple[str, str]:
        start = self.module.integer("mul", chunk, self.chunk_length)
        return start, self.module.integer(
            "min", self.module.integer("sub", self.steps, start), self.chunk_length
        )

    def row(self, buffer: str, index: str | int) -> str:
        start = self.module.offset("%scratch", self.starts[buffer])
        return self.module.offset(start, index, self.row_bytes[buffer]) if buffer in self.rows else start

    def checkpoint(self, chunk: str) -> str:
        index = self.module.integer("add", self.module.integer("mul", self.block, self.chunks), chunk)
        return self.module.offset(self.checkpoints, index, self.row_bytes["state"])

    def copy_state(self, target: str, source: str) -> None:
        m = self.module
        with m.loop(self.routines.slots["state"]) as slot:
            vector = m.vector_type(self.element)
            value = m.value(f"load {vector}, ptr {m.offset(source, slot, self.vector_bytes)}, align 4")
            m.emit(f"store {vector} {value}, ptr {m.offset(target, slot, self.vector_bytes)}, align 4")

    def clear(self, buffer: str) -> None:
        m = self.module
        with m.loop(self.row_bytes[buffer] // self.vector_bytes * self.rows.get(buffer, 1)) as slot:
            address = m.offset(self.row(buffer, 0), slot, self.vector_bytes)
            m.emit(f"store {m.vector_type(self.element)} zeroinitializer, ptr {address}")

    def call(self, name: str, t: str | int, **given: str) -> None:
        self.module.return_if_set(self.module.offset("%table", STOP, 8))
        pointers = [given.get(b) or self.row(b, t) for b in buffers_of(self.routines.by_name[name])]
        self.module.emit(f"call void @{name}({', '.join(f'ptr {p}' for p in pointers)})")

    def transfer(
        self, way: str, buffer: str, start: str | int = 0, length: str | int = 1, at: str = ""
    ) -> None:
        """Move `length` samples between the buffer (or the row `at`) and each of its arrays."""
        m, slot = self.module, 0
        for index, (name, elements) in enumerate(self.arrays):
            if name == buffer:
                descriptor = m.offset("%table", HEADER + DESCRIPTOR * index, 8)
                target = m.offset(at or self.row(buffer, 0), slot, self.vector_bytes)
                numbers = (self.row_bytes.get(buffer, 0), self.first_run, self.runs, start, length, elements)
                listed = ", ".join(f"i64 {number}" for number in numbers)
                m.emit(f"call void @{way}(ptr {descriptor}, ptr {target}, {listed})")
                slot += elements

    def _emit_transfer(self, way: str) -> None:
        m, element = self.module, self.element
        numbers = ", ".join(
            f"i64 %{name}" for name in ("row", "first", "runs", "start", "length", "elements")
        )
        with m.function(f"internal void @{way}(ptr %descriptor, ptr %buffer, {numbers}) noinline nounwind"):
            array, offsets = self._entry("%descriptor", 0, "ptr"), self._entry("%descriptor", 1, "ptr")
            time_stride, element_stride = self._entry("%descriptor", 2), self._entry("%descriptor", 3)
            array = m.offset(array, "%start", time_stride)
            runs = []
            for lane in range(m.lanes):  # lanes past the end repeat the last run
                run = m.integer("min", m.integer("add", "%first", lane), m.integer("sub", "%runs", 1))
                runs.append(m.offset(array, m.value(f"load i64, ptr {m.offset(offsets, run, 8)}")))
            with m.loop("%length") as t, m.loop("%elements") as e:
                position = m.integer(
                    "add", m.integer("mul", t, time_stride), m.integer("mul", e, element_stride)
                )
                vector = m.offset(m.offset("%buffer", t, "%row"), e, self.vector_bytes)
                for lane, run in enumerate(runs):
                    ends = m.offset(run, position), m.offset(vector, lane, ELEMENT_BYTES[element])
                    source, target = ends if way == "gather" else ends[::-1]
                    m.emit(f"store {element} {m.value(f'load {element}, ptr {source}')}, ptr {target}")
