"""A batched step, recorded once as the ATen operations that it comes down to.

Replaying these skips the Python of the step, `vmap` and the Jacobian transforms, leaves out whatever no
result needs, and does once whatever is the same at every sample.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter import _trees as pytree
from difffilter._torch_private import memory_of
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.job import Tensors

aten = torch.ops.aten

_RESHAPES = {
    aten.view.default,
    aten._unsafe_view.default,
    aten.expand.default,
    aten.alias.default,
    aten.permute.default,
}


@dataclass(frozen=True, eq=False)
class Operation:
    function: Any
    args: Any
    kwargs: dict
    result: Any
    reads: list[Tensor]

    @functools.cached_property
    def made(self) -> list[Tensor]:
        return tensors_in(self.result)

    @property
    def changed(self) -> list[Tensor]:
        """The arguments that it overwrites."""
        if not hasattr(self.function, "tags") or not private.is_mutable(self.function):  # ours have no tags
            return []
        return tensors_in(private.written_by(self.function, self.args, self.kwargs))

    @property
    def changes_nothing(self) -> bool:
        """Whether it is a view that is just like its argument."""
        if self.function not in _RESHAPES:
            return False
        old, new = self.args[0], self.result
        return old.shape == new.shape and old.stride() == new.stride()


class _Recorder(private.DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.replayable = True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten.lift_fresh.default:
            func = torch.ops.aten.lift_fresh_copy.default
        # Replay would differentiate what torch.no_grad or a custom autograd.Function hides.
        self.replayable &= torch.is_grad_enabled() or (
            func.is_view and func is not torch.ops.aten.view.default
        )
        self.replayable &= torch.Tag.nondeterministic_seeded not in func.tags
        result = func(*args, **(kwargs or {}))
        self.operations.append(Operation(func, args, kwargs or {}, result, tensors_in((args, kwargs))))
        return result


def as_one_operation(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """While recording: `function(*tensors)`, noted whole so that its own derivative is kept."""
    recorder: Any = private.current_dispatch_mode()
    with private.no_dispatch_modes():
        result = function(*tensors)
    recorder.operations.append(Operation(function, tensors, {}, result, list(tensors)))
    return result


def stationary(x: Tensor) -> Tensor:
    """x. While recording, it is noted as the place where a tape for first derivatives cuts the graph."""
    recorder = private.current_dispatch_mode()
    if not isinstance(recorder, _Recorder):
        return x
    operations, first = recorder.operations, len(recorder.operations)
    marked = x.detach()  # under vmap, only the recorder sees the tensors themselves
    operations[first:] = [replace(op, function=stationary) for op in operations[first:]]
    return marked


@dataclass(frozen=True)
class Recording:
    """The operations that `results` need, apart from those that do not depend on `arguments`.

    Those have been done once: `known` holds their results, by the id of the tensor that was recorded.
    """

    arguments: Tensors
    operations: list[Operation]
    results: Tensors
    known: dict[int, Tensor]
    identities: dict[int, int]  # the size of each fixed identity matrix, by its memory

    def is_identity(self, tensor: Tensor) -> bool:
        n = self.identities.get(memory_of(tensor))
        return tensor.shape == (n, n) and sorted(tensor.stride()) == [1, n]

    def outside(self) -> dict[int, Tensor]:
        """Every other tensor that the operations read, by the id of the tensor that was recorded."""
        made = {id(t) for t in self.arguments}
        read: list[Tensor] = []
        for op in self.operations:
            made.update(id(t) for t in op.made)
            read.extend(op.reads)
        read.extend(self.results)
        return {id(t): self.known.get(id(t), t) for t in read if id(t) not in made}


def record(function: Callable[[Tensors], Tensors], arguments: Tensors) -> Recording | None:
    """None if replaying would not be faithful."""
    arguments = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in arguments]
    with torch.enable_grad(), _Recorder() as recorder:
        results = function(arguments)
    if not recorder.replayable:
        return None
    operations = _needed(recorder.operations, results)

    given = set(map(memory_of, arguments))
    overwritten = {
        memory_of(t)
        for op in operations
        for t in op.changed
        if torch.Tag.inplace_view not in op.function.tags
    }
    if given & overwritten or _reads_a_value(recorder.operations, given):
        return None
    varying = given | overwritten
    each_time = []
    known: dict[int, Tensor] = {}  # computed again outside the recorder, so that autograd sees it
    for op in operations:
        if any(memory_of(t) in varying for t in (*op.reads, *op.made)):
            varying.update(memory_of(t) for t in op.made)
            each_time.append(op)
        else:
            args, kwargs = pytree.tree_map_only(Tensor, lambda t: known.get(id(t), t), (op.args, op.kwargs))
            again = tensors_in(op.function(*args, **kwargs))
            known.update(zip(map(id, op.made), again, strict=True))
    eyes = [op.result for op in operations if op.function is torch.ops.aten.eye.default]
    identities = {memory_of(eye): len(eye) for eye in eyes if memory_of(eye) not in varying}
    return Recording(arguments, each_time, results, known, identities)


def _reads_a_value(operations: Sequence[Operation], given: set[int]) -> bool:
    """Whether something that depends on the `given` memory becomes a number, which a replay would freeze."""
    dependent = set(given)
    for op in operations:
        if any(memory_of(t) in dependent for t in op.reads):
            if op.function is torch.ops.aten._local_scalar_dense.default:
                return True
            dependent.update(map(memory_of, op.made))
    return False


def _needed(operations: Sequence[Operation], results: Tensors) -> list[Operation]:
    tensors, memories = {id(t) for t in results}, {memory_of(t) for t in results}
    needed = []
    for op in reversed(operations):
        if any(id(t) in tensors for t in op.made) or any(memory_of(t) in memories for t in op.changed):
            needed.append(op)
            tensors.update(map(id, op.reads))
            memories.update(map(memory_of, op.reads))
    return needed[::-1]
