"""A step as C99 statements, from the scalar program that the fused back end compiles.

The job's constants are folded in as numbers, so a zero in a matrix costs nothing.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from difffilter.engine.fused.routines import StateSlots
from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar.graph import COMPARISONS, LOGICAL, Node, needed
from difffilter.engine.scalar.program import Program, flat

_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_OPERATORS = _ARITHMETIC | {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "and": "&&", "or": "||"}
_LONGEST_INLINED = 40  # characters; a longer expression gets a variable, even if it is used once


class CStep:
    """The step of a job that has one run, in the job's dtype."""

    def __init__(self, job: Job, program: Program, captured: Tensors) -> None:
        self._program = program.rebuilt(drop={"detach"}, values=_numbers([*job.constants, *captured]))
        self.carried = StateSlots(self._program).elements
        self.real = "float" if job.inputs[0].dtype == torch.float32 else "double"
        self.output_shapes = [nodes.shape for nodes in program.outputs]
        start = _numbers(job.state)
        self.initial_state = [literal(start[element], self.real) for element in self.carried]

    def statements(self, state: str, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """Statements that update the array `state`, and write `outputs` from `inputs`, each a C array.

        Everything is read before anything is written, so an input may be an earlier output.
        """
        program = self._program
        old, new = flat(program.state), flat(program.next_state)
        loads = {old[element]: f"{state}[{slot}]" for slot, element in enumerate(self.carried)}
        loads |= {node: place for place, node in _elements(inputs, program.inputs).items()}
        stores = {f"{state}[{slot}]": new[element] for slot, element in enumerate(self.carried)}
        return Writer(self.real).write(loads, stores | _elements(outputs, program.outputs))


def _numbers(tensors: Tensors) -> list[float]:
    return [value for tensor in tensors for value in tensor.reshape(-1).tolist()]


def _elements(names: Sequence[str], arrays: Sequence[np.ndarray]) -> dict[str, Node]:
    return {
        name + "".join(f"[{i}]" for i in index): nodes.item(index)
        for name, nodes in zip(names, arrays, strict=True)
        for index in np.ndindex(nodes.shape)
    }


def literal(value: float, real: str) -> str:
    """The shortest digits that read back as the same number."""
    with np.errstate(over="ignore"):
        rounded = np.float32(value) if real == "float" else np.float64(value)
    if math.isfinite(rounded):
        return str(rounded) + ("f" if real == "float" else "")
    if math.isnan(rounded):
        return f"({real})NAN"
    return f"({real})INFINITY" if rounded > 0 else f"({real})-INFINITY"


def wrapped(items: list[str], indent: int) -> list[str]:
    margin = " " * indent
    return textwrap.wrap(
        ", ".join(items), 100, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
    )


class _Expression(NamedTuple):
    text: str
    is_truth: bool = False  # an int, 0 or 1
    is_atom: bool = True  # needs no parentheses as an operand

    @property
    def operand(self) -> str:
        return self.text if self.is_atom else f"({self.text})"


class Writer:
    def __init__(self, real: str) -> None:
        self.real = real
        self.expressions: dict[Node, _Expression] = {}

    def write(self, loads: dict[Node, str], stores: dict[str, Node]) -> list[str]:
        nodes = needed(stores.values())
        uses = Counter(arg for node in nodes for arg in node.args) + Counter(stores.values())
        indexes = {node.args[1] for node in nodes if node.op == "lookup"}
        lines: list[str] = []
        for node in nodes:
            if node.value is not None:
                text = literal(node.value, self.real)
                self.expressions[node] = _Expression(text, is_atom=text[0].isdigit())
                continue
            if node.op == "table":
                self.expressions[node] = _Expression(f"table{len(lines)}")
                lines += self._table(node)
                continue
            expression = _Expression(loads[node]) if node in loads else self._compute(node)
            if node in loads or node in indexes or uses[node] > 1 or len(expression.text) > _LONGEST_INLINED:
                name = f"t{len(lines)}"
                lines.append(
                    f"const {'int' if expression.is_truth else self.real} {name} = {expression.text};"
                )
                expression = _Expression(name, expression.is_truth)
            self.expressions[node] = expression
        return lines + [f"{place} = {self._number(node).text};" for place, node in stores.items()]

    def _table(self, table: Node) -> list[str]:
        kind = "static const" if all(entry.value is not None for entry in table.args) else "const"
        rows = wrapped([self._number(entry).text for entry in table.args], 4)
        return [f"{kind} {self.real} {self.expressions[table].text}[{len(table.args)}] = {{", *rows, "};"]

    def _number(self, node: Node) -> _Expression:
        expression = self.expressions[node]
        return _Expression(f"({self.real}){expression.operand}") if expression.is_truth else expression

    def _truth(self, node: Node) -> str:
        expression = self.expressions[node]
        return expression.operand if expression.is_truth else f"({expression.operand} != 0)"

    def _compute(self, node: Node) -> _Expression:
        op, args = node.op, node.args
        is_truth = op in COMPARISONS or op in LOGICAL
        operands = [self._truth(arg) if op in LOGICAL else self._number(arg).operand for arg in args]
        if op in ("eq", "ne") and args[0] is args[1]:
            text = f"isnan({self._number(args[0]).text}) {'==' if op == 'eq' else '!='} 0"
        elif op in _OPERATORS:
            text = f" {_OPERATORS[op]} ".join(operands)
        elif op in ("neg", "not"):
            text = ("-" if op == "neg" else "!") + operands[0]
        elif op == "lookup":
            (table, index), last = operands, len(args[0].args) - 1
            return _Expression(f"{table}[{index} > 0 ? ({index} < {last} ? (long){index} : {last}) : 0]")
        elif op == "select":
            text = f"{self._truth(args[0])} ? {operands[1]} : {operands[2]}"
        else:
            function = f"{op}f" if self.real == "float" else op
            return _Expression(f"{function}({', '.join(self._number(arg).text for arg in args)})")
        return _Expression(text, is_truth, is_atom=False)
