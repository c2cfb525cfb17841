"""The native loop over runs and time, and the loops that move data in and out.

Every thread calls `driver` with the same table, takes a block of memory for itself, and then takes runs from
a shared counter. The table holds

    next run, stop, runs, next thread, address of the memory, its bytes a thread, address of the itinerary,
    its legs,

then four entries for each array: its address, the address of its byte offsets (one a run, or one a thread),
and its strides in bytes for rows and for elements. A leg of the itinerary repeats one routine:

    address of its calls, their number, first sample, first slot, repeats, direction.

A call is the address of a loop, and then its arguments. Just before a thread's memory lies its frame.
"""

from difffilter.engine.arrays.writer import Integer, Writer
from difffilter.engine.fused.emit import ELEMENT_BYTES
from difffilter.engine.fused.threads import STOP

NEXT_RUN, NEXT_THREAD, HEADER, DESCRIPTOR, LEG, CALL = 0, 3, 8, 4, 6, 16
FRAME = {name: -1 - i for i, name in enumerate(("table", "run", "thread", "first", "sample", "slot"))}
FRAME_BYTES = 64


def driver(w: Writer) -> None:
    m, table = w.module, "%arguments"

    def take(counter: int) -> Integer:
        return w.integer(f"atomicrmw add ptr {m.offset(table, counter, 8)}, i64 1 monotonic")

    def note(name: str, value: Integer | int) -> None:
        m.emit(f"store i64 {value}, ptr {m.offset(memory, FRAME[name], 8)}")

    runs, start, size, legs_address, legs = (w.entry(table, index) for index in (2, 4, 5, 6, 7))
    thread = take(NEXT_THREAD)
    memory = w.pointer(start + thread * size)
    note("table", w.integer(f"ptrtoint ptr {table} to i64"))
    note("thread", thread)
    note("first", 0)
    m.emit("br label %take")
    m.start("take")
    run = take(NEXT_RUN)
    with m.when(run.test("slt", runs)):
        note("run", run)
        with w.range(0, legs) as number:
            leg = w.pointer(legs_address + number * (8 * LEG))
            calls, count, sample, slot, repeats, direction = (w.entry(leg, index) for index in range(LEG))
            with w.range(0, repeats) as turn:
                m.return_if_set(m.offset(table, STOP, 8))
                note("sample", sample + turn * direction)
                note("slot", slot + turn * direction)
                with w.range(0, count) as i:
                    w.call(w.pointer(calls + i * (8 * CALL)), memory)
        m.emit("br label %take")
        m.start("unreached")


def transfer(w: Writer, way: str) -> None:
    """`owner` and `row` say which entries of the frame choose the array's offset and its row."""
    m, size = w.module, ELEMENT_BYTES[w.element]
    place, count, descriptor, owner, row = w.arguments(5)
    table = w.pointer(w.entry("%memory", FRAME["table"]))
    address, offsets, row_stride, stride = (w.entry(table, descriptor + i) for i in range(DESCRIPTOR))
    start = (
        address
        + w.entry(w.pointer(offsets), w.entry("%memory", owner))
        + w.entry("%memory", row) * row_stride
    )

    def ends(i: Integer) -> tuple[str, str]:
        inside, outside = w.at(place + i), w.pointer(start + i * stride)
        return (inside, outside) if way == "load" else (outside, inside)

    in_vectors = w.integer(f"select i1 {stride.test('eq', size)}, i64 {count // w.lanes * w.lanes}, i64 0")
    with w.range(0, in_vectors, w.lanes) as i:
        target, source = ends(i)
        m.emit(f"store {w.new(f'load {w.vector}, ptr {source}, align 4')}, ptr {target}, align 4")
    with w.range(in_vectors, count) as i:
        w.move_one(*ends(i))
