"""The loops around the routines: over blocks of runs, chunks of time, and samples.

A kernel is `kernel(i64* table)`, which every thread calls with the same table (see `table.py`). A thread has
scratch memory of its own, and works on one block of runs after another. A chunk of each array is transposed
into scratch, where every slot is a vector with one lane a run.

Where runs differ in length, a block goes on to the end of its longest. A lane past its own end repeats its
last sample, and whatever it computes there, NaN included, is discarded.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Protocol

from difffilter.engine.fused.emit import ELEMENT_BYTES, buffers_of, emit_routine
from difffilter.engine.fused.ir import UNLIKELY, Module, Vector
from difffilter.engine.fused.routines import EACH_SAMPLE, Routine, Routines
from difffilter.engine.fused.table import CHUNK, DESCRIPTOR, Entry
from difffilter.engine.fused.transfers import emit_transfer

ONE_PASS_STEPS = 4096  # the longest run that the one-pass kernel holds whole
ALIGNMENT = 256  # bytes; at least a vector, and threads share no cache line


class Schedule(Protocol):
    """How a processor's threads share out the runs."""

    def module(self, pitch: int) -> Module: ...

    def ordered(self, routine: Routine) -> Routine:
        """A routine that runs at every sample, in the order that suits the processor's registers."""

    def blocks(self, m: Module, scratch_bytes: int, element_bytes: int) -> AbstractContextManager[str]:
        """Write the kernel's function, with `%table`, `%scratch` and a loop. Give each block's first run."""

    def poll(self, m: Module) -> None:
        """Leave the kernel if it has been asked to stop."""


@dataclass(frozen=True)
class Variant:
    """What a kernel depends on, besides its routines and its processor."""

    arrays: Sequence[tuple[str, int]]  # for each array of the table, its buffer and its elements a sample
    element: str
    pitch: int  # the runs whose slots lie side by side
    unequal: bool  # the runs differ in length


@dataclass(frozen=True)
class Source:
    text: str
    scratch_bytes: int  # for `pitch` runs


def source_of(routines: Routines, variant: Variant, schedule: Schedule) -> Source:
    return (_backward if "adjoint" in routines.by_name else _forward)(routines, variant, schedule)


def _forward(routines: Routines, variant: Variant, schedule: Schedule) -> Source:
    """Buffers of the arrays: constant, state, input, then the results final and output."""
    d = _Driver(routines, variant, schedule, rows={"state": 2, "input": CHUNK, "output": CHUNK})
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
                following = d.row("state", m.integer("xor", now, 1))
                d.call("step", t, state=d.row("state", now), next=following)
                d.keep_final(following, m.integer("add", start, t))
            d.transfer("scatter", "output", start, length)
        d.scatter_final(d.row("state", m.integer("and", d.steps, 1)))
    return d.source()


def _backward(routines: Routines, variant: Variant, schedule: Schedule) -> Source:
    """Buffers of the arrays: constant, input, final_bar, output_bar, then the results constant_bar,
    state_bar and input_bar. A bar is a gradient. One pass also has state and final."""
    one_pass = "final" in dict(variant.arrays)
    rows = ONE_PASS_STEPS if one_pass else CHUNK
    series = dict.fromkeys(("input", "output", "input_bar", "output_bar"), rows)
    d = _Driver(routines, variant, schedule, rows={"state": rows + 1, "state_bar": 2, **series})
    m = d.module
    with d.blocks():
        d.clear("constant_bar")
        d.clear("state_bar")
        seed = "" if variant.unequal else d.row("state_bar", m.integer("and", d.steps, 1))
        d.transfer("gather", "final_bar", at=seed)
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
                following = d.row("state", m.integer("add", t, 1))
                d.call("step", t, next=following)
                if one_pass:
                    d.keep_final(following, t)
            d.scatter_final(d.row("state", length))
            with m.loop(length) as back:
                t = m.integer("sub", m.integer("sub", length, 1), back)
                now = m.integer("and", t, 1)
                next_bar = d.row("state_bar", m.integer("xor", now, 1))
                d.begin_adjoints(next_bar, m.integer("add", start, t))
                d.call("adjoint", t, state_bar=d.row("state_bar", now), next_bar=next_bar)
            d.transfer("scatter", "input_bar", start, length)
        for name in routines.by_name:
            if name.startswith("finish"):
                d.call(name, 0)
        d.transfer("scatter", "state_bar")
        d.transfer("scatter", "constant_bar")
    return d.source()


class _Driver:
    def __init__(
        self, routines: Routines, variant: Variant, schedule: Schedule, rows: dict[str, int]
    ) -> None:
        self.routines, self.variant, self.schedule, self.rows = routines, variant, schedule, rows
        self.module, self.element = schedule.module(variant.pitch), variant.element
        self.chunk_length, self.element_bytes = rows["input"], ELEMENT_BYTES[variant.element]
        self.slot_bytes = variant.pitch * self.element_bytes
        like_state = ("state_bar", "final", "final_bar") if variant.unequal else ("state_bar",)
        self.slots = dict.fromkeys(like_state, routines.slots["state"]) | routines.slots
        self.row_bytes = {buffer: count * self.slot_bytes for buffer, count in self.slots.items()}
        self.starts, self.scratch_bytes = {}, 0
        for buffer, size in self.row_bytes.items():
            self.starts[buffer] = self.scratch_bytes
            self.scratch_bytes += size * rows.get(buffer, 1)
        self.scratch_bytes += -self.scratch_bytes % ALIGNMENT
        for name, routine in routines.by_name.items():
            ordered = schedule.ordered(routine) if name in EACH_SAMPLE else routine
            emit_routine(self.module, name, ordered, self.element)
        for way in ("gather", "scatter"):
            emit_transfer(self.module, way, self.element, variant.unequal)

    def source(self) -> Source:
        return Source(self.module.text(), self.scratch_bytes)

    def _list(self, place: str, index: str) -> str:
        """The address of an item of the list that begins at the entry `place` of the table."""
        return self.module.offset("%table", self.module.integer("add", place, index), 8)

    @contextmanager
    def blocks(self) -> Iterator[None]:
        """The kernel's outer loop. Inside, the block's constants and invariants are in place."""
        m = self.module
        with self.schedule.blocks(m, self.scratch_bytes, self.element_bytes) as self.first_run:
            self.lengths = self._list(m.entry("%table", Entry.LENGTHS), self.first_run)
            self.steps = m.entry(self.lengths, 0)  # the longest run comes first
            self.chunks = m.integer(
                "udiv", m.integer("add", self.steps, self.chunk_length - 1), self.chunk_length
            )
            self.checkpoints = m.entry("%table", Entry.CHECKPOINTS, "ptr")
            self.transfer("gather", "constant")
            self.call("prepare", 0)
            yield

    def span(self, chunk: str) -> tuple[str, str]:
        start = self.module.integer("mul", chunk, self.chunk_length)
        return start, self.module.integer(
            "min", self.module.integer("sub", self.steps, start), self.chunk_length
        )

    def row(self, buffer: str, index: str | int = 0) -> str:
        start = self.module.offset("%scratch", self.starts[buffer])
        return self.module.offset(start, index, self.row_bytes[buffer]) if buffer in self.rows else start

    def checkpoint(self, chunk: str) -> str:
        m = self.module
        group, lane = (m.integer(op, self.first_run, self.variant.pitch) for op in ("udiv", "urem"))
        first = m.entry(self._list(m.entry("%table", Entry.FIRST_CHECKPOINTS), group), 0)
        row = m.offset(self.checkpoints, m.integer("add", first, chunk), self.row_bytes["state"])
        return m.offset(row, lane, self.element_bytes)

    def _copy(self, target: str, source: str | None, slots: int, lanes: Vector | None = None) -> None:
        """Copy slots, or zeros if there is no source, in the given lanes or in all."""
        m = self.module

        def load(row: str, slot: str) -> Vector:
            address = m.offset(row, slot, self.slot_bytes)
            loaded = m.value(f"load {m.vector_type(self.element)}, ptr {address}, align {self.element_bytes}")
            return Vector(m, self.element, loaded)

        with m.loop(slots) as slot:
            value = load(source, slot) if source else m.splat(0, self.element)
            if lanes is not None:
                value = lanes.select(value, load(target, slot))
            m.emit(
                f"store {value}, ptr {m.offset(target, slot, self.slot_bytes)}, align {self.element_bytes}"
            )

    def copy_state(self, target: str, source: str, lanes: Vector | None = None) -> None:
        self._copy(target, source, self.slots["state"], lanes)

    def clear(self, buffer: str, lanes: Vector | None = None) -> None:
        self._copy(self.row(buffer), None, self.slots[buffer] * self.rows.get(buffer, 1), lanes)

    @contextmanager
    def _lanes_ending(self, sample: str) -> Iterator[Vector]:
        """The lanes whose last sample this is. The body is skipped if there are none."""
        m = self.module
        lengths = Vector(m, "i64", m.value(f"load {m.vector_type('i64')}, ptr {self.lengths}, align 8"))
        ending = lengths.compare("eq", m.broadcast(m.integer("add", sample, 1), "i64"))
        with m.when(ending.any(), UNLIKELY):
            yield ending

    def keep_final(self, state: str, sample: str) -> None:
        if self.variant.unequal:
            with self._lanes_ending(sample) as lanes:
                self.copy_state(self.row("final"), state, lanes)

    def scatter_final(self, last_state: str) -> None:
        self.transfer("scatter", "final", at="" if self.variant.unequal else last_state)

    def begin_adjoints(self, next_bar: str, sample: str) -> None:
        """Start afresh in each lane that, going back, has come to its run's last sample."""
        if self.variant.unequal:
            with self._lanes_ending(sample) as lanes:
                self.copy_state(next_bar, self.row("final_bar"), lanes)
                self.clear("constant_bar", lanes)

    def call(self, name: str, t: str | int, **given: str) -> None:
        self.schedule.poll(self.module)
        pointers = [given.get(b) or self.row(b, t) for b in buffers_of(self.routines.by_name[name])]
        self.module.emit(f"call void @{name}({', '.join(f'ptr {p}' for p in pointers)})")

    def transfer(
        self, way: str, buffer: str, start: str | int = 0, length: str | int = 1, at: str = ""
    ) -> None:
        """Move `length` samples between the buffer (or the row `at`) and each of its arrays."""
        m, slot = self.module, 0
        for index, (name, elements) in enumerate(self.variant.arrays):
            if name == buffer:
                descriptor = m.offset("%table", len(Entry) + DESCRIPTOR * index, 8)
                offsets = self._list(m.entry(descriptor, 1), self.first_run)
                target = m.offset(at or self.row(buffer), slot, self.slot_bytes)
                pointers = (f"ptr {pointer}" for pointer in (descriptor, offsets, self.lengths, target))
                numbers = (f"i64 {n}" for n in (self.row_bytes.get(buffer, 0), start, length, elements))
                m.emit(f"call void @{way}({', '.join([*pointers, *numbers])})")
                slot += elements
