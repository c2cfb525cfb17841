"""A kernel's two functions that move samples between a torch array and scratch, one lane a run."""

from difffilter.engine.fused.emit import ELEMENT_BYTES
from difffilter.engine.fused.ir import Module

# The array's descriptor, the block's offsets and lengths, and where the first sample's slots are in scratch;
# then the bytes from one sample's slots to the next's, the first sample, how many, and the elements of each.
_ARGUMENTS = (
    "ptr %descriptor, ptr %offsets, ptr %lengths, ptr %buffer, "
    "i64 %row, i64 %start, i64 %count, i64 %elements"
)


def emit_transfer(m: Module, way: str, element: str, unequal: bool) -> None:
    """Write `gather` or `scatter`. Past a run's end, one repeats its last sample and the other skips."""
    size = ELEMENT_BYTES[element]
    with m.function(f"internal void @{way}({_ARGUMENTS}) noinline nounwind"):
        array = m.entry("%descriptor", 0, "ptr")
        time_stride, element_stride = m.entry("%descriptor", 2), m.entry("%descriptor", 3)
        runs = {lane: m.offset(array, m.entry("%offsets", lane)) for lane in range(m.lanes)}

        def move(runs: dict[int, str], sample: str, row: str) -> None:
            first = m.integer("mul", sample, time_stride)
            with m.loop("%elements") as e:
                position = m.integer("add", first, m.integer("mul", e, element_stride))
                slot = m.offset(row, e, m.pitch * size)
                for lane, run in runs.items():
                    ends = m.offset(run, position), m.offset(slot, lane, size)
                    source, target = ends if way == "gather" else ends[::-1]
                    m.emit(f"store {element} {m.value(f'load {element}, ptr {source}')}, ptr {target}")

        def move_unequal(sample: str, row: str) -> None:
            shortest = m.entry("%lengths", m.lanes - 1)
            with m.when(m.value(f"icmp slt i64 {sample}, {shortest}")):
                move(runs, sample, row)
            with m.when(m.value(f"icmp sge i64 {sample}, {shortest}")):
                for lane, run in runs.items():
                    last = m.integer("sub", m.entry("%lengths", lane), 1)
                    if way == "gather":
                        move({lane: run}, m.integer("min", sample, last), row)
                    else:
                        with m.when(m.value(f"icmp sle i64 {sample}, {last}")):
                            move({lane: run}, sample, row)

        with m.loop("%count") as t:
            sample, row = m.integer("add", "%start", t), m.offset("%buffer", t, "%row")
            if unequal:
                move_unequal(sample, row)
            else:
                move(runs, sample, row)
