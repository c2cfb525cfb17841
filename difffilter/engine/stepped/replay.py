"""A recording as a function, with the least that each operation needs of Python and of new memory."""

import operator
from collections import Counter
from typing import Any

import torch
from torch import Tensor, fx

from difffilter import _trees as pytree
from difffilter._torch_private import memory_of
from difffilter.engine.stepped.tape import Operation, Recording, stationary

aten = torch.ops.aten

# Torch's own functions for these take the same arguments as ATen's, and cost half as much to call.
_NAMES = (
    "add sub rsub mul div neg pow abs sqrt exp log sin cos clamp eq ne lt le gt ge bitwise_and bitwise_or "
    "bitwise_not isnan where mm bmm sum any cat stack clone detach transpose permute diagonal squeeze "
    "unsqueeze select unbind"
)
_FUNCTIONS = {getattr(aten, name): getattr(torch, name) for name in _NAMES.split()}
_METHODS = {aten.view.default: "view", aten._unsafe_view.default: "view", aten.expand.default: "expand"}
_IN_PLACE = {aten.add.Tensor: "add_", aten.mul.Tensor: "mul_"}
_NOT_KEPT = {aten.mm.default, aten.bmm.default, *_IN_PLACE}  # their derivatives do not read their results


def written_out(recording: Recording, first_order: bool = False) -> fx.GraphModule:
    """Takes the tensors of `recording.outside()` and then the arguments, which must be contiguous."""
    graph, fixed, spare = fx.Graph(), recording.outside(), _spare_results(recording)
    plain = {key for key, tensor in fixed.items() if not tensor.requires_grad}
    keys = [*fixed, *map(id, recording.arguments)]
    nodes = {key: graph.placeholder(f"argument{i}") for i, key in enumerate(keys)}
    for op in recording.operations:
        args, kwargs = pytree.tree_map_only(Tensor, lambda t: nodes[id(t)], (op.args, op.kwargs))
        if op.changes_nothing or (op.function is stationary and not first_order):
            node = args[0]
        elif (side := _overwritable(op, spare, plain)) is not None:
            node = graph.call_method(_IN_PLACE[op.function], (args[side], args[1 - side]))
        elif op.function in _METHODS and not kwargs:
            node = graph.call_method(_METHODS[op.function], tuple(args))
        else:
            node = graph.call_function(_quickest(op.function), tuple(args), kwargs)
        if isinstance(op.result, Tensor):
            nodes[id(op.result)] = node
        else:
            for i, tensor in enumerate(op.result or ()):
                nodes[id(tensor)] = graph.call_function(operator.getitem, (node, i))
    graph.output([nodes[id(tensor)] for tensor in recording.results])
    return fx.GraphModule(torch.nn.Module(), graph)


def _quickest(function: Any) -> Any:
    if function is stationary:
        return torch.detach
    return _FUNCTIONS.get(getattr(function, "overloadpacket", None), function)


def _spare_results(recording: Recording) -> set[int]:
    """The memory of the results that one operation reads, and nothing after it: not even autograd."""
    reads = [tensor for op in recording.operations if not op.changes_nothing for tensor in op.reads]
    readers = Counter(map(memory_of, [*reads, *recording.results]))
    made = [memory_of(op.result) for op in recording.operations if op.function in _NOT_KEPT]
    return {memory for memory in made if readers[memory] == 1}


def _overwritable(op: Operation, spare: set[int], plain: set[int]) -> int | None:
    """The argument of a sum or product, if any, that can take its result."""
    if op.function not in _IN_PLACE or op.kwargs:
        return None
    for side, (own, other) in enumerate([op.args, op.args[::-1]]):
        if not isinstance(own, Tensor) or memory_of(own) not in spare or _layout(own) != _layout(op.result):
            continue
        has_no_slope = not isinstance(other, Tensor) or id(other) in plain
        if op.function is aten.add.Tensor or has_no_slope:  # or autograd would copy what is overwritten
            return side
    return None


def _layout(tensor: Tensor) -> tuple:
    return tensor.shape, tensor.stride(), tensor.dtype
