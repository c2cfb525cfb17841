"""A larger step as C99 loops, from the instructions that the fused back end runs on whole arrays.

What is the same at every step is computed here and written into `fixed`. The rest passes through `work`,
on the stack.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from difffilter.engine.arrays.choice import best_program
from difffilter.engine.arrays.elementwise import scalar_form
from difffilter.engine.arrays.graph import View
from difffilter.engine.arrays.machine import Machine
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.arrays.routines import forward_routines
from difffilter.engine.arrays.schedule import Instruction, Transfer
from difffilter.engine.c_source import CStep, Writer, literal, wrapped
from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar.graph import Graph, Varies

_FIXED, _WORK, _STATE = range(3)

# In these, X(i, j) is an element of the result, and A(i, j) and B(i, j) are elements of the operands.
_LOOPS = {
    "product": """
for (int i = 0; i < {rows}; i++) {{
    for (int j = 0; j < {columns}; j++) {X:i,j} = 0;
    for (int k = 0; k < {inner}; k++)
        for (int j = 0; j < {columns}; j++) {X:i,j} += {A:i,k} * {B:k,j};
}}""",
    "lower": """
for (int i = 0; i < {rows}; i++)
    for (int j = 0; j < {columns}; j++) {{
        {real} rest = {B:i,j};
        for (int k = 0; k < i; k++) rest -= {A:i,k} * {X:k,j};
        {X:i,j} = rest / {A:i,i};
    }}""",
    "upper": """
for (int i = {rows} - 1; i >= 0; i--)
    for (int j = 0; j < {columns}; j++) {{
        {real} rest = {B:i,j};
        for (int k = i + 1; k < {rows}; k++) rest -= {A:i,k} * {X:k,j};
        {X:i,j} = rest / {A:i,i};
    }}""",
    "cholesky": """
for (int i = 0; i < {rows}; i++) {{
    for (int j = 0; j < {rows}; j++) {X:i,j} = j < i ? 0 : {A:i,j};
    for (int k = 0; k < i; k++)
        for (int j = i; j < {rows}; j++) {X:i,j} -= {X:k,i} * {X:k,j};
    const {real} scale = {X:i,i} <= {least} ? {otherwise} : 1 / sqrt{f}({X:i,i});
    for (int j = i; j < {rows}; j++) {X:i,j} *= scale;
}}""",
    "solve": """
for (int i = 0; i < {n}; i++)
    for (int j = 0; j < {columns}; j++) {X:i,j} = {A:i,j};
for (int k = 0; k < {n}; k++) {{
    for (int i = k + 1; i < {n}; i++)
        if (fabs{f}({X:i,k}) > fabs{f}({X:k,k}))
            for (int j = k; j < {columns}; j++) {{
                const {real} top = {X:k,j};
                {X:k,j} = {X:i,j};
                {X:i,j} = top;
            }}
    {pivots:0,k} = {X:k,k};
    for (int j = k + 1; j < {columns}; j++) {X:k,j} /= {X:k,k};
    for (int i = k + 1; i < {n}; i++)
        for (int j = k + 1; j < {columns}; j++) {X:i,j} -= {X:i,k} * {X:k,j};
}}
for (int k = {n} - 1; k > 0; k--)
    for (int i = 0; i < k; i++)
        for (int j = {n}; j < {columns}; j++) {X:i,j} -= {X:i,k} * {X:k,j};""",
    "gram_schmidt": """
for (int i = 0; i < {rows}; i++)
    for (int j = 0; j < {columns}; j++) {X:i,j} = j < {inner} ? {A:i,j} : 0;
for (int k = 0, c = {inner}; c < {columns}; k++, c++) {{
    for (int j = 0; j < {inner}; j++) {X:k,c} += {X:k,j} * {X:k,j};
    const {real} scale = {X:k,c} <= {B:0,k} ? 0 : 1 / sqrt{f}({X:k,c});
    {X:k,c} *= scale;
    for (int j = 0; j < {inner}; j++) {X:k,j} *= scale;
    for (int i = k + 1; i < {rows}; i++) {{
        for (int j = 0; j < {inner}; j++) {X:i,c} += {X:i,j} * {X:k,j};
        for (int j = 0; j < {inner}; j++) {X:i,j} -= {X:i,c} * {X:k,j};
    }}
}}""",
}
_RUNS = """
{{
    static const int runs[][4] = {{ /* to, from, stride, count */
{runs}
    }};
    for (int i = 0; i < {count}; i++)
        for (int j = 0; j < runs[i][3]; j++) work[runs[i][0] + j] = {source}[runs[i][1] + runs[i][2] * j];
}}"""


def c_step(job: Job) -> "CStep | CLoops":
    """The step of a job that has one run: written out if it is small, and as loops if not."""
    program, captured = best_program(job, at_any_cost=True)
    if isinstance(program, ArrayProgram):
        return CLoops(job, program, captured)
    return CStep(job, program, captured)


class _Matrix:
    """Formats as one of its elements: f"{matrix:i,j}"."""

    def __init__(self, array: str, view: View) -> None:
        self.array, self.view = array, view

    def __format__(self, indexes: str) -> str:
        strides = zip(indexes.split(","), self.view[3:], strict=True)
        terms = [i if stride == 1 else f"{stride} * {i}" for i, stride in strides if stride and i != "0"]
        return f"{self.array}[{' + '.join([str(self.view.first), *terms])}]"


class CLoops:
    """Offers what `CStep` does."""

    def __init__(self, job: Job, program: ArrayProgram, captured: Tensors) -> None:
        dtype = job.inputs[0].dtype
        self.real = "float" if dtype == torch.float32 else "double"
        self.output_shapes = [cells.shape for cells in program.outputs]
        self.initial_state = [literal(x, self.real) for t in job.state for x in t.reshape(-1).tolist()]
        self.carried = list(range(len(self.initial_state)))
        self._input_shapes = [tuple(tensor.shape[len(job.batch) + 1 :]) for tensor in job.inputs]
        routines = forward_routines(program)
        self._step = routines.by_name["step"]
        constants = [
            t.detach().to("cpu", dtype).resolve_neg().reshape(1, -1) for t in (*job.constants, *captured)
        ]
        begin = Machine(routines._replace(by_name={"begin": routines.by_name["begin"]}), dtype)
        memory = begin.after("begin", {("constant", i): tensor for i, tensor in enumerate(constants)})
        self._array, self._index = _sorted_places(self._step, routines.by_name["end"], routines.memory)
        self._fixed = memory[: routines.memory][self._array == _FIXED]

    def statements(self, state: str, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        names = ("fixed", "work", state)
        lines = [
            f"static const {self.real} fixed[{len(self._fixed)}] = {{",
            *wrapped([literal(number, self.real) if number else "0" for number in self._fixed], 4),
            "};",
            f"{self.real} work[{np.count_nonzero(self._array == _WORK)}];",
        ]
        for instruction in self._step:
            if isinstance(instruction, Transfer):
                i = instruction.array[1]
                outside = (inputs[i], self._input_shapes[i]) if instruction.way == "load" else None
                lines += self._transfer(instruction, names, *(outside or (outputs[i], self.output_shapes[i])))
            elif instruction.table is not None:
                lines += self._copy(instruction.result, instruction.table.ravel(), names)
            else:
                lines += self._compute(instruction, names)
        return lines

    def _matrix(self, view: View, names: Sequence[str]) -> _Matrix:
        return _Matrix(names[self._array[view.first]], view._replace(first=int(self._index[view.first])))

    def _transfer(self, transfer: Transfer, names: Sequence[str], name: str, shape: tuple) -> list[str]:
        indexes = [f"i{axis}" for axis in range(len(shape))]
        terms = [f"{math.prod(shape[axis + 1 :])} * {i}" for axis, i in enumerate(indexes[:-1])] + indexes[
            -1:
        ]
        inside = (
            f"{names[self._array[transfer.place]]}[{' + '.join([str(self._index[transfer.place]), *terms])}]"
        )
        outside = name + "".join(f"[{i}]" for i in indexes)
        loops = "".join(
            f"for (int {i} = 0; {i} < {size}; {i}++) " for i, size in zip(indexes, shape, strict=True)
        )
        return [
            f"{loops}{inside} = {outside};" if transfer.way == "load" else f"{loops}{outside} = {inside};"
        ]

    def _compute(self, instruction: Instruction, names: Sequence[str]) -> list[str]:
        kind, result = instruction.kind, instruction.result
        X, *operands = (self._matrix(view, names) for view in (result, *instruction.operands))
        if kind in _LOOPS:
            A, B = operands[0], operands[-1]
            failing = {"least": "0", "otherwise": literal(math.nan, self.real)}
            sizes = {
                "rows": result.rows,
                "columns": result.columns,
                "inner": A.view.columns,
                "n": A.view.rows,
            }
            below = _Matrix(X.array, X.view._replace(first=X.view.first + A.view.rows * result.columns))
            limits = {"least": f"{B:0,i}", "otherwise": "0"} if len(operands) > 1 else failing
            f = "f" if self.real == "float" else ""
            return (
                _LOOPS[kind]
                .format(X=X, A=A, B=B, real=self.real, f=f, pivots=below, **sizes, **limits)
                .split("\n")[1:]
            )
        loops = {i: size for i, size in (("i", result.rows), ("j", result.columns)) if size > 1}
        at = ",".join(i if i in loops else "0" for i in "ij")
        graph = Graph()
        loads = {graph.input(Varies.BY_STEP): format(operand, at) for operand in operands}
        body = Writer(self.real).write(loads, {format(X, at): scalar_form(kind, list(loads))})
        header = "".join(f"for (int {i} = 0; {i} < {size}; {i}++) " for i, size in loops.items())
        return [f"{header}{{", *(f"    {line}" for line in body), "}"]

    def _copy(self, result: View, places: np.ndarray, names: Sequence[str]) -> Iterator[str]:
        runs = list(_even_runs(self._array[places].tolist(), self._index[places].tolist()))
        for array, source in enumerate(names):
            own = [
                f"{{{self._index[result.first] + to},{a},{b},{c}}}"
                for name, to, a, b, c in runs
                if name == array
            ]
            if own:
                listed = "\n".join(wrapped(own, 8))
                yield from _RUNS.format(runs=listed, count=len(own), source=source).split("\n")[1:]


def _sorted_places(step: list, end: list, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each place in memory, the C array that holds it (or -1), and its index there."""
    array = np.full(size, -1)
    array[0] = _FIXED  # C has no empty array
    written = []
    for instruction in step:
        if isinstance(instruction, Transfer):
            span = slice(instruction.place, instruction.place + instruction.size)
            array[span] = _FIXED
            written += [span] if instruction.way == "load" else []
            continue
        for view in instruction.operands:
            array[view.cells.min() : view.cells.max() + 1] = _FIXED
        if instruction.table is not None:
            array[instruction.table] = _FIXED
        written.append(slice(instruction.result.first, instruction.result.cells.max() + 1))
    for span in written:
        array[span] = _WORK
    for state in end:
        array[state.place : state.place + state.size] = _STATE
    index = np.zeros(size, dtype=np.int64)
    for name in (_FIXED, _WORK, _STATE):
        index[array == name] = np.arange(np.count_nonzero(array == name))
    return array, index


def _even_runs(arrays: list[int], indexes: list[int]) -> Iterator[tuple[int, int, int, int, int]]:
    """Stretches of evenly spaced sources: the array, the first target and source, stride and count."""
    start = 0
    while start < len(indexes):
        stop, stride = start + 1, indexes[min(start + 1, len(indexes) - 1)] - indexes[start]
        while stop < len(indexes) and (arrays[stop], indexes[stop]) == (
            arrays[start],
            indexes[stop - 1] + stride,
        ):
            stop += 1
        yield arrays[start], start, indexes[start], stride if stop > start + 1 else 0, stop - start
        start = stop
