"""A batched step, recorded once as the ATen operations that it comes down to.

Replaying these skips the Python of the step, `vmap` and the Jacobian transforms, leaves out whatever no
result needs, and does once whatever is the same at every sample.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils import _pytree as pytree

from difffilter.engine.dispatch import PlainDispatchMode, memory_of, tensors_in
from difffilter.engine.job import Tensors


@dataclass(frozen=True)
class Tape:
    """`replay(*fixed, *arguments)` gives the function's results, for contiguous arguments."""

    replay: fx.GraphModule
    fixed: list[Tensor]


@dataclass(frozen=True, eq=False)
class _Operation:
    function: Any
    args: Any
    kwargs: dict
    result: Any
    reads: list[Tensor]

    @property
    def changed(self) -> list[Tensor]:
        """The arguments that it overwrites."""
        if not self.function._schema.is_mutable:
            return []
        return tensors_in((self.args[0], self.kwargs))


class _Recorder(PlainDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[_Operation] = []
        self.replayable = True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten.lift_fresh.default:
            func = torch.ops.aten.lift_fresh_copy.default
        # Replay would differentiate what torch.no_grad or a custom autograd.Function hides.
        self.replayable &= torch.is_grad_enabled() or func.is_view
        result = func(*args, **(kwargs or {}))
        self.operations.append(_Operation(func, args, kwargs or {}, result, tensors_in((args, kwargs))))
        return result


def record(function: Callable[[Tensors], Tensors], arguments: Tensors) -> Tape | None:
    """None if replaying would not be faithful."""
    arguments = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in arguments]
    with torch.enable_grad(), _Recorder() as recorder:
        results = function(arguments)
    if not recorder.replayable:
        return None
    operations = _needed(recorder.operations, results)

    varying = {memory_of(t) for t in (*arguments, *(t for op in operations for t in op.changed))}
    each_time, once = [], []
    for op in operations:
        if any(memory_of(t) in varying for t in (*op.reads, *tensors_in(op.result))):
            varying.update(memory_of(t) for t in tensors_in(op.result))
            each_time.append(op)
        else:
            once.append(op)

    values: dict[int, Tensor] = {}  # computed again outside the recorder, so that autograd sees it
    for op in once:
        args, kwargs = pytree.tree_map_only(Tensor, lambda t: values.get(id(t), t), (op.args, op.kwargs))
        values.update(
            zip(map(id, tensors_in(op.result)), tensors_in(op.function(*args, **kwargs)), strict=True)
        )
    made = {id(t) for t in (*arguments, *(t for op in each_time for t in tensors_in(op.result)))}
    read = (*(t for op in each_time for t in op.reads), *results)
    fixed = {id(t): t for t in read if id(t) not in made}
    replay = _as_module(each_time, [*fixed.values(), *arguments], results)
    return Tape(replay, [values.get(key, tensor) for key, tensor in fixed.items()])


def _needed(operations: Sequence[_Operation], results: Tensors) -> list[_Operation]:
    tensors, memories = {id(t) for t in results}, {memory_of(t) for t in results}
    needed = []
    for op in reversed(operations):
        if any(id(t) in tensors for t in tensors_in(op.result)) or any(
            memory_of(t) in memories for t in op.changed
        ):
            needed.append(op)
            tensors.update(map(id, op.reads))
            memories.update(map(memory_of, op.reads))
    return needed[::-1]


def _as_module(operations: Sequence[_Operation], arguments: Tensors, results: Tensors) -> fx.GraphModule:
    graph = fx.Graph()
    nodes = {id(tensor): graph.placeholder(f"argument{i}") for i, tensor in enumerate(arguments)}
    for op in operations:
        args, kwargs = pytree.tree_map_only(Tensor, lambda t: nodes[id(t)], (op.args, op.kwargs))
        node = graph.call_function(op.function, tuple(args), kwargs)
        if isinstance(op.result, Tensor):
            nodes[id(op.result)] = node
        else:
            for i, tensor in enumerate(op.result or ()):
                nodes[id(tensor)] = graph.call_function(operator.getitem, (node, i))
    graph.output([nodes[id(tensor)] for tensor in results])
    return fx.GraphModule(torch.nn.Module(), graph)
