"""A step as a scalar program, traced once and found again by its fingerprint."""

import hashlib
import json
import math
from collections import OrderedDict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from difffilter.engine import disk_cache, forks
from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar.fingerprint import Recorder
from difffilter.engine.scalar.graph import Graph, GraphTooLarge, Node, Varies, copy_into
from difffilter.engine.scalar.node_arrays import array, each
from difffilter.engine.scalar.rehearsal import notes_now, rehearsed, unsteady
from difffilter.engine.scalar.tracer import Tracer, Unsupported
from difffilter.errors import CompileError

REMEMBERED_STEPS = 128


@dataclass(frozen=True, eq=False)
class Program:
    """`next_state` and `outputs` in terms of the rest. Each is a list of arrays of nodes, one a tensor.

    `constants` holds the job's constants and then the tensors that the step closes over.
    """

    graph: Graph
    constants: list[np.ndarray]
    state: list[np.ndarray]
    inputs: list[np.ndarray]
    next_state: list[np.ndarray]
    outputs: list[np.ndarray]

    @cached_property
    def text(self) -> bytes:
        """The program as JSON."""
        groups = (self.constants, self.state, self.inputs, self.next_state, self.outputs)
        layout = [[(a.shape, [node.index for node in a.flat]) for a in group] for group in groups]
        nodes = [(n.op, [a.index for a in n.args], int(n.varies), n.value) for n in self.graph.nodes]
        return json.dumps([layout, nodes]).encode()

    @classmethod
    def from_text(cls, text: bytes) -> "Program":
        layout, nodes = json.loads(text)
        graph = Graph()
        for op, args, varies, value in nodes[len(graph.nodes) :]:
            Node(graph, op, tuple([graph.nodes[i] for i in args]), varies, value)
        groups = ([array([graph.nodes[i] for i in indexes], shape) for shape, indexes in g] for g in layout)
        program = cls(graph, *groups)
        vars(program)["text"] = text
        return program

    @cached_property
    def digest(self) -> str:
        """Equal for programs that compute the same thing in the same way."""
        return hashlib.sha256(self.text).hexdigest()

    def rebuilt(self, drop: Container[str] = (), values: Sequence[float] | None = None) -> "Program":
        """A copy in a graph of its own, without the identity operations named in `drop`.

        With `values`, one for each element of the constants, those are folded in and the copy has none.
        """
        graph, constants = Graph(), self.constants if values is None else []
        leaves = {node: graph.input(node.varies) for node in flat(constants + self.state + self.inputs)}
        if values is not None:
            leaves |= dict(zip(flat(self.constants), map(graph.constant, values), strict=True))
        new = copy_into(graph, flat(self.next_state + self.outputs), leaves, drop)
        groups = (constants, self.state, self.inputs, self.next_state, self.outputs)
        return Program(graph, *([each(new.__getitem__, nodes) for nodes in group] for group in groups))


def flat(arrays: list[np.ndarray]) -> list[Node]:
    return [node for nodes in arrays for node in nodes.flat]


_known: OrderedDict[tuple, Program | CompileError] = OrderedDict()


def program_for(job: Job, limit: int | None = None) -> tuple[Program, Tensors]:
    """The job's step as a program, and the tensors that the step closes over now.

    Raises GraphTooLarge past `limit` scalar operations, and CompileError for a step with no scalar form.
    """
    job = rehearsed(job)
    assert job.fingerprint is not None
    key, captured = job.fingerprint.key, as_real(job.fingerprint.captured)
    with forks.LOCK:
        known = _known.get(key) or _known.get((limit, key))
        if isinstance(known, CompileError):
            raise known.with_traceback(None)
        if known is not None:
            _known.move_to_end(key)
            return known, captured
        disk_key = f"{torch.__version__} {key}"
        if text := disk_cache.read(disk_key):
            program = Program.from_text(text)
            _remember(key, program)
            return program, captured
        try:
            program, captured, reusable = _trace(job, limit)
        except CompileError as error:
            _remember((limit, key) if isinstance(error, GraphTooLarge) else key, error)
            raise
        if reusable:
            _remember(key, program)
            disk_cache.write(disk_key, program.text)
        return program, captured


def as_real(tensors: Tensors) -> Tensors:
    return [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]


def _remember(key: tuple, outcome: Program | CompileError) -> None:
    _known[key] = outcome
    if len(_known) > REMEMBERED_STEPS:
        _known.popitem(last=False)


def _trace(job: Job, limit: int | None) -> tuple[Program, Tensors, bool]:
    tracer = Tracer(Graph(limit or math.inf))
    groups, captured, reusable = follow(job, tracer)
    # Without the marks left by Jacobians, expressions on both sides of a mark can be shared.
    return Program(tracer.graph, *groups).rebuilt(drop={"mark"}), captured, reusable


def follow(job: Job, tracer: Tracer) -> tuple[tuple[list, ...], Tensors, bool]:
    """Trace a rehearsed job's step.

    Returns the tracer's (constants, state, inputs, next state, outputs), the tensors that the step closes
    over, and whether the fingerprint is enough to find this trace again.
    """
    fingerprint, recorder = job.fingerprint, Recorder(tracer)
    assert fingerprint is not None
    with torch.inference_mode(False):
        example = job.example()
        constants, state, inputs = (
            [tracer.declare(tensor, varies) for tensor in group]
            for group, varies in zip(example, (Varies.BY_RUN, Varies.BY_STEP, Varies.BY_STEP), strict=True)
        )
        try:
            with tracer:
                results = recorder.record(job.step, example)
        except Unsupported as error:
            raise CompileError(f"The step cannot be compiled: it uses {error}.") from None
        finally:
            recorder.release()
            afterwards = notes_now(job) if fingerprint.users_own else fingerprint.notes
    if afterwards != fingerprint.notes:
        raise unsteady()
    next_state, outputs = tracer.read_results(*results)
    constants += [nodes for _, nodes in tracer.captured]
    reusable = tracer.fingerprint_is_complete and tuple(recorder.notes) == fingerprint.notes
    return (constants, state, inputs, next_state, outputs), as_real([t for t, _ in tracer.captured]), reusable
