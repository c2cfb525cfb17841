"""Calls in straight lines of code, for the routines that run at every step.

Calling a loop from a table takes longer than an operation on a few numbers does. So those operations are
written out, and each other call gets an instruction of its own, whose target the processor can predict.
"""

from collections.abc import Iterator, Sequence

from difffilter.engine.arrays import loops
from difffilter.engine.arrays.driver import CALL
from difffilter.engine.arrays.loops import Call
from difffilter.engine.arrays.writer import Writer
from difffilter.engine.scalar.graph import MATH

_CALLS_A_FUNCTION = 128  # the compiler's time grows faster than a function does
_MOST_VECTORS, _MOST_MOVES = 4, 12
_LONG = set(MATH) - {"sqrt", "fabs", "floor", "ceil", "trunc", "rint"}


def in_sequences(calls: Sequence[Call], lanes: int) -> Iterator[Call]:
    """Fewer calls that do the same. The argument of each is the list of the calls that it still makes."""
    for start in range(0, len(calls), _CALLS_A_FUNCTION):
        part = calls[start : start + _CALLS_A_FUNCTION]
        items = tuple(_written_out(call, lanes) for call in part)
        yield Call(sequence, items, ([call for call, item in zip(part, items, strict=True) if not item],))


def _written_out(call: Call, lanes: int) -> tuple | None:
    if call.loop is loops.elementwise and call.variant[0] not in _LONG:
        _, rows, columns, *_ = call.arguments
        if rows * -(-columns // lanes) <= _MOST_VECTORS:
            return ("elementwise", call.variant, *map(int, call.arguments))
    if call.loop is loops.gather and call.arguments[1] <= _MOST_MOVES:
        result, count, table = call.arguments
        return ("moves", *enumerate(table[:count].tolist(), int(result)))
    return None


def sequence(w: Writer, *items: tuple | None) -> None:
    address, made = w.arguments(1)[0], 0
    for item in items:
        match item:
            case ("elementwise", (kind, *along_rows), result, rows, columns, *operands):
                for i in range(rows):
                    starts = [a + i * b for a, b in zip(operands[::2], operands[1::2], strict=True)]
                    for j in range(0, columns, w.lanes):
                        pairs = zip(starts, along_rows, strict=True)
                        values = [w.load(start + j) if along else w.load_one(start) for start, along in pairs]
                        w.store(loops.applied(w, kind, values), result + i * columns + j)
            case ("moves", *pairs):
                for target, source in pairs:
                    w.move_one(w.at(target), w.at(source))
            case _:
                w.call(w.pointer(address + made * 8 * CALL), "%memory")
                made += 1
