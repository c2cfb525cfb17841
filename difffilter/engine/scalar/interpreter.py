"""A scalar program and its adjoint, evaluated with NumPy. For a few samples, that beats compiling."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar import derivatives, graph
from difffilter.engine.scalar.graph import Graph, Node, Varies, needed
from difffilter.engine.scalar.program import Program, flat

_FUNCTIONS: dict[str, Any] = {
    **graph._EVALUATE,
    **{name: np.vectorize(getattr(math, name), otypes=[float]) for name in ("erf", "erfc")},
    "detach": lambda x: x,
    "select": np.where,
}


def size(program: Program) -> int:
    """The operations that `run` evaluates for one sample."""
    return sum(2 * len(node.args[0].args) if node.op == "lookup" else 1 for node in program.graph.nodes)


def run(job: Job, program: Program, captured: Tensors) -> tuple[Tensors, Tensors]:
    """For a job with one batch axis, along which no tensor is broadcast."""
    step = _Step(program)
    constants = [*job.constants, *(t.to(job.inputs[0]).expand(job.runs, *t.shape) for t in captured)]
    state, series = job.state, []
    for sample in zip(*(t.unbind(1) for t in job.inputs), strict=True):
        rows = torch.cat([t.reshape(job.runs, -1) for t in (*constants, *state, *sample)], dim=1)
        arrays = program.next_state + program.outputs
        parts = _Evaluated.apply(step, rows).split([nodes.size for nodes in arrays], dim=1)
        results = [part.reshape(job.runs, *nodes.shape) for part, nodes in zip(parts, arrays, strict=True)]
        state = results[: len(state)]
        series.append(results[len(state) :])
    return state, [torch.stack(each, dim=1) for each in zip(*series, strict=True)]


class _Step:
    def __init__(self, program: Program) -> None:
        own, arguments = Graph(), flat(program.constants + program.state + program.inputs)
        new = {
            node: own.input(node.varies) for node in arguments
        }  # the adjoint adds nodes, so work on a copy
        results = flat(program.next_state + program.outputs)
        for node in needed(results, new):
            if node.value is not None:
                new[node] = own.constant(node.value)
            elif node.op == "lookup":
                new[node] = _chosen([new[entry] for entry in node.args[0].args], new[node.args[1]])
            elif node.args and node.op != "table":
                new[node] = own.apply(node.op, *[new[arg] for arg in node.args])
        self.arguments, self.results = [new[node] for node in arguments], [new[node] for node in results]
        self.seeds = [own.input(Varies.BY_STEP) for _ in self.results]
        active = derivatives.influenced_by(self.arguments, needed(self.results))
        found = derivatives.adjoints(list(zip(self.results, self.seeds, strict=True)), active)
        self.adjoints = [found.get(node, own.zero) for node in self.arguments]


def _chosen(entries: list[Node], index: Node, first: int = 0) -> Node:
    """A lookup, as a tree of selects."""
    half = len(entries) // 2
    if not half:
        return entries[0]
    lower, upper = _chosen(entries[:half], index, first), _chosen(entries[half:], index, first + half)
    return (index >= first + half).select(upper, lower)


class _Evaluated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: _Step, rows: Tensor) -> Tensor:
        ctx.step, ctx.known = step, _columns(step.arguments, rows)
        return _evaluate(step.results, ctx.known, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _evaluate(ctx.step.adjoints, ctx.known | _columns(ctx.step.seeds, gradient), gradient)


def _columns(nodes: Sequence[Node], rows: Tensor) -> dict[Node, Any]:
    return dict(zip(nodes, rows.detach().cpu().numpy().T.copy(), strict=True))


def _evaluate(results: Sequence[Node], known: dict[Node, Any], like: Tensor) -> Tensor:
    """(runs, results). Every value on the way is added to `known`."""
    real = np.float32 if like.dtype == torch.float32 else np.float64
    with np.errstate(all="ignore"):
        for node in needed(results, known):
            if node.value is not None:
                known[node] = np.full(len(like), node.value, real)
            elif node not in known:
                known[node] = _FUNCTIONS[node.op](*[known[arg] for arg in node.args]).astype(real, copy=False)
    return torch.tensor(np.array([known[node] for node in results]).T, device=like.device)
