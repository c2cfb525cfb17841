"""Operations as instructions on one block of memory, in which a result's place is reused once it is dead."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from difffilter.engine.arrays import elementwise
from difffilter.engine.arrays.algebra import WIDEST_VECTOR
from difffilter.engine.arrays.graph import ZERO, ArrayGraph, Cells, Operation, View, in_order


class Instruction(NamedTuple):
    """An operation with places in memory for its cells. It may write up to a vector past its result."""

    kind: str  # the operation's, where "mark" copies its operand
    result: View
    operands: tuple[View, ...] = ()
    table: np.ndarray | None = None  # of a copy: where each element comes from
    used: np.ndarray | None = None  # of a copy or a product: the elements that anything reads
    filled: tuple[np.ndarray, ...] = ()  # of a product: each operand's elements that may be other than zero


class Transfer(NamedTuple):
    """Elements moved into memory from a row of one of the caller's arrays, or out to it."""

    way: str  # "load" or "store"
    array: tuple[str, int]  # its role, and which of that role
    place: int
    size: int
    row: str = "first"  # "first", "sample" (the time), or "slot" (a checkpoint, or a place on the tape)


Routine = list[Instruction | Transfer]


def used_cells(graph: ArrayGraph, results: Iterable[Cells], given: Container[Operation] = ()) -> np.ndarray:
    """For each cell, whether the results depend on it, looking no further back than what is `given`."""
    used = np.zeros(graph.cell_count, dtype=bool)
    for cells in results:
        used[cells] = True
    for operation in reversed(graph.operations):
        wanted = used_of(operation, used)
        if not operation.sources or operation in given or not wanted.any():
            continue
        operands = [view.cells for view in operation.operands]
        if operation.table is not None:
            read = [operation.table[wanted & graph.filled(operation.table)]]
        elif operation.kind in elementwise.KINDS:
            read = [cells[wanted] for cells in operands]
        elif operation.kind == "product":
            read = [operands[0][wanted.any(axis=1)], operands[1][:, wanted.any(axis=0)]]
        elif operation.kind in ("lower", "upper"):
            triangle = np.tri(len(operands[0]), dtype=bool)
            read = [operands[0][triangle if operation.kind == "lower" else triangle.T], *operands[1:]]
        else:
            read = operands
        for cells in read:
            used[cells] = True
    return used


def used_of(operation: Operation, used: np.ndarray) -> np.ndarray:
    first, rows, columns, _, _ = operation.result
    return used[first : first + rows * columns].reshape(rows, columns)


class Memory:
    """Gives places to operations, counted in elements. It starts with the graph's plain numbers."""

    def __init__(self, graph: ArrayGraph, results: Iterable[Cells], given: Container[Operation] = ()) -> None:
        self.graph, self.used = graph, used_cells(graph, results, given)
        self.live = {o for o in graph.operations[1:] if used_of(o, self.used).any()}
        self._shift = np.zeros(len(graph.operations), dtype=np.int64)  # from an operation's cells to places
        self._lasting = {graph.operations[0]}
        self.size = self._lasting_size = _room(len(graph.numbers))

    def reserve(self, operations: Iterable[Operation]) -> tuple[int, int]:
        """Give them places for good, side by side. Returns the first place and the length."""
        start = self._lasting_size
        for operation in operations:
            self._lasting.add(operation)
            self._shift[operation.index] = self._lasting_size - operation.result.first
            self._lasting_size += _room(operation.size)
        self.size = max(self.size, self._lasting_size)
        return start, self._lasting_size - start

    def place(self, view: View) -> View:
        return view._replace(first=view.first + int(self._shift[self.graph.owner[view.first]]))

    def start_of(self, operation: Operation) -> int:
        return operation.result.first + int(self._shift[operation.index])

    def compute(self, operations: Iterable[Operation], results: Sequence[Cells] = ()) -> Routine:
        """Instructions, after which `results` and reserved operations are in place. Reserve before this."""
        order = in_order(operations)
        last_reader = {source: operation for operation in order for source in operation.sources}
        staying = self._lasting.union(*(self.graph.owners(cells) for cells in results))
        free: dict[int, list[int]] = defaultdict(list)
        end, passing, routine = self._lasting_size, set(), Routine()
        for operation in order:
            if operation not in self._lasting:
                room = _room(operation.size)
                if not free[room]:
                    free[room].append(end)
                    end += room
                self._shift[operation.index] = free[room].pop() - operation.result.first
                passing.add(operation)
            routine.append(self._instruction(operation))
            for source in dict.fromkeys(operation.sources):
                if last_reader[source] is operation and source in passing and source not in staying:
                    free[_room(source.size)].append(self.start_of(source))
        self.size = max(self.size, end)
        return routine

    def _instruction(self, operation: Operation) -> Instruction:
        graph, used = self.graph, used_of(operation, self.used)
        result, operands = self.place(operation.result), tuple(map(self.place, operation.operands))
        if operation.table is not None:
            table = np.where(graph.filled(operation.table) & used, operation.table, ZERO)
            return Instruction("copy", result, table=table + self._shift[graph.owner[table]], used=used)
        if operation.kind == "product":
            filled = tuple(graph.filled(view.cells) for view in operation.operands)
            return Instruction("product", result, operands, used=used, filled=filled)
        return Instruction(operation.kind, result, operands)


def _room(size: int) -> int:
    """Whole vectors, and one to spare."""
    return (size + 2 * WIDEST_VECTOR - 2) // WIDEST_VECTOR * WIDEST_VECTOR
