"""A step as operations on whole matrices.

Each operation's result is a matrix of numbered cells, and a tensor is a NumPy array of cell numbers. Views,
transposes and concatenations are therefore NumPy's work and cost nothing. So do known zeros and ones, which
are the cells ZERO and ONE. Only when an operation needs an operand in some order are its cells copied.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from difffilter.engine.scalar.graph import GraphTooLarge, Varies

Cells = np.ndarray  # of int32

ZERO, ONE = 0, 1
CONSTANTS = 2**18  # the cells below this are plain numbers
MOST_OPERATIONS, MOST_CELLS = 100_000, 2**27


class View(NamedTuple):
    """A matrix of evenly spaced cells, or of places in memory."""

    first: int
    rows: int
    columns: int
    row_stride: int
    column_stride: int

    @property
    def cells(self) -> Cells:
        down = np.arange(self.rows if self.row_stride else 1, dtype=np.int32) * self.row_stride
        across = np.arange(self.columns if self.column_stride else 1, dtype=np.int32) * self.column_stride
        return np.broadcast_to(self.first + down[:, None] + across, (self.rows, self.columns))

    @classmethod
    def of(cls, cells: Cells) -> "View | None":
        """None if the cells are not evenly spaced."""
        (rows, columns), first = cells.shape, cells.item(0)
        down = cells.item(1, 0) - first if rows > 1 else 0
        across = cells.item(0, 1) - first if columns > 1 else 0
        if cells.item(-1) != first + down * (rows - 1) + across * (columns - 1):
            return None
        view = cls(first, rows, columns, down, across)
        return view if cells.size <= 2 or (view.cells == cells).all() else None


@dataclass(eq=False)
class Operation:
    """`kind` is "input", "copy" (of the cells in `table`), or one from elementwise.py or algebra.py."""

    index: int
    kind: str
    result: View
    operands: tuple[View, ...]
    table: Cells | None
    sources: tuple["Operation", ...]  # the owner of each operand, or of the table's cells
    varies: int
    unrolled: float = 0  # how many scalar operations would do its work

    @property
    def cells(self) -> Cells:
        return self.result.cells

    @property
    def size(self) -> int:
        return self.result.rows * self.result.columns


class ArrayGraph:
    """Operations in an order in which they can be done. Equal ones are shared."""

    def __init__(self) -> None:
        self.numbers = [0.0, 1.0]  # the values of the first cells
        self.operations = [Operation(0, "constant", View(0, 1, CONSTANTS, 0, 1), (), None, (), Varies.NEVER)]
        self.cell_count = CONSTANTS
        self.owner = np.zeros(CONSTANTS, dtype=np.int32)  # each cell's operation
        self.same = np.arange(CONSTANTS, dtype=np.int32)  # the oldest cell known to equal each
        self._numbered = {number.hex(): cell for cell, number in enumerate(self.numbers)}
        self._shared: dict[Any, Operation] = {}

    def constants(self, values: Any) -> Cells:
        bits, which = np.unique(np.asarray(values, dtype=np.float64).view(np.int64), return_inverse=True)
        cells = [self.constant(number) for number in bits.view(np.float64).tolist()]
        return np.array(cells, dtype=np.int32)[which].reshape(np.shape(values))

    def constant(self, number: float) -> int:
        cell = self._numbered.setdefault(float(number).hex(), len(self.numbers))
        if cell == len(self.numbers):
            if cell == CONSTANTS:
                raise GraphTooLarge(f"The step holds more than {CONSTANTS} different numbers.")
            self.numbers.append(float(number))
        return cell

    def input(self, shape: tuple[int, ...], varies: int) -> Operation:
        columns = shape[-1] if shape else 1
        return self._new("input", (math.prod(shape[:-1]), columns), (), None, (), varies)

    def operation(
        self, kind: str, shape: tuple[int, int], *operands: Cells, shared: bool = True
    ) -> Operation:
        """Each operand must be a view."""
        views = tuple(view for cells in operands if (view := self.view(cells)))
        assert len(views) == len(operands)
        if not shared or (kind, views) not in self._shared:
            sources = tuple(self.owner_of(view.first) for view in views)
            varies = max(source.varies for source in sources)
            self._shared[kind, views] = self._new(kind, shape, views, None, sources, varies)
        return self._shared[kind, views]

    def copy(self, cells: Cells) -> Cells:
        """The same values side by side, row after row."""
        table, key = self._table(cells)
        if key not in self._shared:
            sources = tuple(self.owners(table))
            varies = max(source.varies for source in sources)
            new = self._shared[key] = self._new("copy", table.shape, (), table, sources, varies)
            self.same[new.cells] = self.same[table]
        return self._shared[key].cells.reshape(cells.shape)

    def set_zero(self, operation: Operation, where: np.ndarray) -> None:
        """Note that these cells of a result hold zero. It then serves as the copy of its other cells."""
        if where.any():
            self.same[operation.cells[where]] = ZERO
            self._shared.setdefault(self._table(operation.cells)[1], operation)

    def cost_of_copy(self, cells: Cells) -> int:
        """The elements that a copy would move at each step."""
        free = self.varies(cells) < Varies.BY_STEP or self._table(cells)[1] in self._shared
        return 0 if free else cells.size

    def view(self, cells: Cells) -> View | None:
        """A matrix of cells as an evenly spaced part of one result, if it is one."""
        view = View.of(cells)
        if view is None:
            return None
        corners = (cells.item(0), cells.item(0, -1), cells.item(-1, 0), cells.item(-1))
        return view if self.owner[min(corners)] == self.owner[max(corners)] else None

    def has_rows(self, cells: Cells) -> bool:
        """Whether the cells are a view in which each row lies side by side."""
        view = self.view(cells)
        return view is not None and (view.column_stride == 1 or view.columns == 1)

    def with_rows(self, cells: Cells) -> Cells:
        return cells if self.has_rows(cells) else self.copy(cells)

    def in_a_row(self, cells: Cells) -> Cells:
        """A tensor with all its elements side by side."""
        if not cells.size or self.has_rows(cells.reshape(1, -1)):
            return cells
        return self.copy(cells)

    def as_view(self, cells: Cells) -> Cells:
        return cells if self.view(cells) else self.copy(cells)

    def filled(self, cells: Cells) -> np.ndarray:
        """Which of the cells are not known to be zero."""
        return self.same[cells] != ZERO

    def varies(self, cells: Cells) -> int:
        return max((operation.varies for operation in self.owners(cells)), default=Varies.NEVER)

    def owner_of(self, cell: int) -> Operation:
        return self.operations[self.owner[cell]]

    def owners(self, cells: Cells) -> list[Operation]:
        return [self.operations[index] for index in np.unique(self.owner[cells])]

    def _table(self, cells: Cells) -> tuple[Cells, tuple]:
        table = np.array(cells, dtype=np.int32, order="C").reshape(-1, *cells.shape[-1:] or [1])
        return table, (table.shape, hashlib.sha256(self.same[table].tobytes()).digest())

    def _new(
        self, kind: str, shape: Any, operands: tuple, table: Cells | None, sources: tuple, varies: int
    ) -> Operation:
        (rows, columns), first, index = shape, self.cell_count, len(self.operations)
        self.cell_count += rows * columns
        if index > MOST_OPERATIONS or self.cell_count >= MOST_CELLS:
            raise GraphTooLarge("The step is too large to compile, even with its arrays whole.")
        if self.cell_count > len(self.owner):
            more = np.zeros(self.cell_count, dtype=np.int32)
            self.owner, self.same = np.concatenate([self.owner, more]), np.concatenate([self.same, more])
        self.owner[first : self.cell_count] = index
        self.same[first : self.cell_count] = np.arange(first, self.cell_count)
        result = View(first, rows, columns, columns, 1)
        self.operations.append(Operation(index, kind, result, operands, table, sources, varies))
        return self.operations[-1]


def zeros(*shape: int) -> Cells:
    return np.full(shape, ZERO, dtype=np.int32)


def identity(size: int) -> Cells:
    return np.eye(size, dtype=np.int32) * ONE


def in_order(operations: Iterable[Operation]) -> list[Operation]:
    return sorted(operations, key=lambda operation: operation.index)


def ancestors(
    results: Iterable[Operation], sources: Any = lambda operation: operation.sources
) -> set[Operation]:
    """The results, and all that `sources` leads to from them."""
    found = set(results)
    pending = list(found)
    while pending:
        new = set(sources(pending.pop())) - found
        found |= new
        pending += new
    return found


def descendants(starts: Iterable[Operation], among: Iterable[Operation], sources: Any) -> set[Operation]:
    """The starts, and those of `among` from which `sources` leads to one."""
    readers: dict[Operation, list[Operation]] = {}
    for operation in among:
        for source in sources(operation):
            readers.setdefault(source, []).append(operation)
    return ancestors(starts, lambda operation: readers.get(operation, ()))
