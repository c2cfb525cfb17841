"""Following a step at the level of ATen operations, with a symbolic scalar for each element.

Each operation runs for real, so torch works out shapes, strides and dtypes. Beside the memory of a tensor
that depends on the step's arguments lies an array of nodes, and the tensor's own strides index it. Views
and in-place changes therefore need no rules. An operation on constants alone is simply left to torch.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter import _trees as pytree
from difffilter._torch_private import memory_of
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.exponential import flow
from difffilter.engine.indexing import get_item, is_one_index, items_of
from difffilter.engine.scalar import complex_numbers, derivatives, lowering
from difffilter.engine.scalar.complex_numbers import in_memory
from difffilter.engine.scalar.graph import Graph, Node, Varies
from difffilter.engine.scalar.lookups import Lookups
from difffilter.engine.scalar.node_arrays import array, each
from difffilter.errors import CompileError, InputError

_ALIASES = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "lift_fresh"}
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "is_same_size", "_has_same_storage_numel"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
    *("_new_zeros_with_same_feature_meta", "_linalg_check_errors"),
}


class Unsupported(CompileError):
    """Raised with the name of an ATen operation that has no scalar form."""


def positions_of(tensor: Tensor) -> np.ndarray:
    """Where each element lies in the tensor's memory."""
    positions = np.full((), tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        positions = positions[..., None] + stride * np.arange(size)
    return positions


class Tracer(private.DispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.captured: list[tuple[Tensor, np.ndarray]] = []
        self.fingerprint_is_complete = True
        self._nodes: dict[int, np.ndarray] = {}
        self._made_here: dict[int, Tensor] = {}  # holding each tensor keeps its memory from being reused
        self._noted: set[Node] = set()  # whose values are part of the fingerprint
        self._inside_call = False
        self._decomposing: set[Any] = set()
        self._lookups = Lookups(graph)
        self._not_views: set[int] = set()  # the memory of copies that torch would have given as views

    def declare(self, tensor: Tensor, varies: Varies) -> np.ndarray:
        """Make each element of `tensor` an input of the graph. A complex one is two, along a last axis."""
        tensor = in_memory(tensor)
        nodes = array([self.graph.input(varies) for _ in range(tensor.numel())], tensor.shape)
        self.write(tensor, nodes)
        return nodes

    def capture(self, tensor: Tensor, stand_in: Tensor) -> None:
        """`stand_in` is a copy of a tensor that no torch call in the step has returned."""
        self._made_here[memory_of(stand_in)] = stand_in
        if self._is_symbolic(tensor):
            self.distrust_fingerprint()
            self.write(stand_in, self.read(tensor))
        elif tensor.is_floating_point() or tensor.is_complex():
            self.captured.append((tensor, self.declare(stand_in, Varies.BY_CALL)))

    def distrust_fingerprint(self) -> None:
        """Part of the step is hidden from the recorder (torch.func, TorchScript): trace it on every call."""
        self.fingerprint_is_complete = False

    def read(self, tensor: Tensor) -> np.ndarray:
        tensor = in_memory(tensor)
        if self._is_symbolic(tensor):
            nodes = self._nodes[memory_of(tensor)][positions_of(tensor).ravel()]
            return (-nodes if tensor.is_neg() else nodes).reshape(tensor.shape)
        values = [0.0] * tensor.numel() if private.is_zero_tensor(tensor) else tensor.reshape(-1).tolist()
        return array([self.graph.constant(value) for value in values], tensor.shape)

    def read_results(self, state: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[list[np.ndarray]]:
        """Where torch would raise an error for an index out of range, they are NaN, and the run diverges."""
        spoiled = functools.partial(self._lookups.fault.select, math.nan)
        if self._lookups.fault.value == 0:
            return [[self.read(tensor) for tensor in group] for group in (state, outputs)]
        return [[each(spoiled, self.read(tensor)) for tensor in group] for group in (state, outputs)]

    def write(self, tensor: Tensor, nodes: Any) -> None:
        tensor = in_memory(tensor)
        if not self._is_symbolic(tensor):
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            if length == tensor.numel():
                whole = np.full(length, self.graph.zero, dtype=object)
            else:
                whole = self.read(tensor.as_strided((length,), (1,), 0))
                whole = -whole if tensor.is_neg() else whole
            self._nodes[memory_of(tensor)] = whole
            self._made_here[memory_of(tensor)] = tensor
        nodes = np.asarray(nodes, dtype=object)
        nodes = nodes.reshape(tensor.shape) if nodes.size == tensor.numel() else nodes
        nodes = np.broadcast_to(nodes, tensor.shape).ravel()
        self._nodes[memory_of(tensor)][positions_of(tensor).ravel()] = -nodes if tensor.is_neg() else nodes

    def get_item(self, tensor: Tensor, index: Any) -> Tensor:
        """`tensor[index]`, where torch would turn a computed index into a number."""
        if not any(is_one_index(item) and self._is_computed(item) for item in items_of(index)):
            return tensor[index]
        entry = get_item(tensor, index)
        self._not_views.add(memory_of(entry))
        return entry

    def mark(self, tensor: Tensor) -> list[Node]:
        variables = [self.graph.mark(node) for node in self.read(tensor).flat]
        self.write(tensor, array(variables, tensor.shape))
        return variables

    def differentiate(self, value: Tensor, variables: list[Node], into: Tensor) -> None:
        if value.is_complex() or into.is_complex():
            raise InputError("df.jacobian needs a real function of real numbers. Stack z.real and z.imag.")
        if into.numel():
            self.write(into, derivatives.jacobian(list(self.read(value).flat), variables))

    def check_host_read(self, tensor: Tensor, name: str) -> None:
        if private.is_transformed(tensor):
            raise Unsupported(f"{name} under a torch.func transform")
        nodes = list(self.read(tensor).flat) if self._is_symbolic(tensor) else []
        self._noted.update(nodes)
        if any(node.varies > Varies.BY_CALL for node in nodes):
            raise InputError(
                f"The step turns a tensor into a Python value with {name}, which cannot be batched or "
                "differentiated. Use torch.where in place of `if`, torch.stack in place of "
                "torch.tensor([...]), and torch functions in place of math and NumPy."
            )

    def check_autograd_use(self, tensor: Tensor) -> None:
        """Autograd does not know what the graph will differentiate, so its answers would mislead."""
        if not private.is_transformed(tensor) and self._is_symbolic(tensor):
            raise Unsupported("requires_grad, as torch.autograd.functional does; try df.jacobian")

    def call(self, name: str, call: Callable[[], Any], detaches: bool) -> Any:
        """Carry out one torch function that the step calls."""
        self._inside_call = True
        try:
            result = call()
            return self._detached(result) if detaches else result
        except Unsupported as error:
            detail = "" if str(error) == f"aten.{name}" else f" ({error})"
            raise CompileError(f"The step cannot be compiled: it uses {name}{detail}.") from None
        finally:
            self._inside_call = False

    def _detached(self, tensor: Tensor) -> Tensor:
        if private.is_transformed(tensor):
            raise Unsupported("detach under a torch.func transform")
        if not self._is_symbolic(tensor):
            return tensor
        copy = tensor.clone()
        with private.no_dispatch_modes():
            self.write(copy, each(lambda node: node.apply("detach"), self.read(copy)))
        return copy

    def _is_symbolic(self, tensor: Tensor) -> bool:
        return memory_of(tensor) in self._nodes

    def _is_computed(self, tensor: Tensor) -> bool:
        if private.is_transformed(tensor) or not self._is_symbolic(tensor):
            return False
        return any(node.value is None for node in self.read(tensor).flat)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with private.no_function_modes():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: dict) -> Any:
        name = func.overloadpacket.__name__
        tensors = tensors_in((args, kwargs))
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported(f"random numbers from aten.{name}")
        if name != "lift_fresh":
            self._capture_hidden(tensors)
        if private.is_mutable(func) and tensors and memory_of(tensors[0]) in self._not_views:
            raise Unsupported("a change in place to an entry at a computed index; try torch.where")
        if name in _SHAPE_ONLY or not any(map(self._is_symbolic, tensors)):
            return self._keep(func(*args, **kwargs))
        if name == "_local_scalar_dense":
            self._check_use_as_number(args[0])
            return func(*args)
        if not torch.is_grad_enabled():
            raise Unsupported("torch.no_grad or a custom autograd.Function")
        if func is torch.ops.aten.view.dtype or func.namespace not in ("aten", "prims"):
            raise Unsupported(str(func))
        if func.is_view or name in _ALIASES or torch.Tag.inplace_view in func.tags:
            return self._keep(func(*args, **kwargs))

        if not self._inside_call:
            self.distrust_fingerprint()
        if func.namespace == "prims":  # what torch's reference decompositions come down to
            with self:
                return func.impl_aten(*args, **kwargs)
        if complex_numbers.is_involved(name, args, kwargs):
            return self._with_complex_numbers(func, name, args, kwargs)
        if name == "copy_":
            self.write(args[0], lowering.cast(self.read(args[1]), args[1].dtype, args[0].dtype))
            return func(*args, **kwargs)
        if private.is_mutable(func):
            return self._in_place(name, args, kwargs)
        if name in lowering.MOVES or name in lowering.RULES or name in Lookups.SEARCHING:
            return self._lower(func, name, args, kwargs)
        if name == "linalg_matrix_exp":
            with self:
                return flow(args[0]).F
        if name == "embedding" and tuple(args[2:4]) not in ((), (-1,), (-1, False)):
            raise Unsupported("aten.embedding with padding_idx or scale_grad_by_freq")
        return self._decompose(func, name, args, kwargs)

    def _with_complex_numbers(self, func: Any, name: str, args: Any, kwargs: dict) -> Any:
        if private.is_mutable(func) and name != "copy_":
            return self._in_place(name, args, kwargs)
        if not complex_numbers.has_rule(name):
            return self._decompose(func, name, args, kwargs)
        result = self._keep(func(*args, **kwargs))
        try:
            with self:
                complex_numbers.carry_out(func, name, args, kwargs, result)
        except NotImplementedError as error:
            raise Unsupported(f"aten.{name} on complex numbers {error}") from None
        return result

    def _check_use_as_number(self, tensor: Tensor) -> None:
        """Torch itself reads the value, as in `table[i]` or `torch.full(shape, value)`."""
        node = self.read(tensor).item()
        if node.varies > Varies.BY_CALL:
            raise Unsupported("a computed tensor as an index or a plain number")
        if node.value is None and node not in self._noted:
            self.distrust_fingerprint()

    def _capture_hidden(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            if not private.is_zero_tensor(tensor) and memory_of(tensor) not in self._made_here:
                self.distrust_fingerprint()
                if tensor.is_floating_point() or tensor.is_complex():
                    base = private.base_of(tensor)
                    self.captured.append((base, self.declare(base, Varies.BY_CALL)))

    def _keep(self, result: Any) -> Any:
        for tensor in tensors_in(result):
            self._made_here.setdefault(memory_of(tensor), tensor)
        return result

    def _in_place(self, name: str, args: Any, kwargs: dict) -> Tensor:
        functional = {"zero_": torch.zeros_like}.get(name) or getattr(torch.ops.aten, name[:-1], None)
        if not name.endswith("_") or functional is None:
            raise Unsupported(f"aten.{name} with out=")
        with self:
            return args[0].copy_(functional(*args, **kwargs))

    def _lower(self, func: Any, name: str, args: Any, kwargs: dict) -> Any:
        result = self._keep(func(*args, **kwargs))
        tensors = tensors_in(result)
        try:
            if name in Lookups.SEARCHING or (
                name in Lookups.INDEXING and any(map(self._is_computed, tensors_in(args[1:])))
            ):
                nodes = [self._look_up(name, args, kwargs)]
            elif name in lowering.MOVES:
                nodes = [self._move(func, lowering.MOVES[name], args, kwargs)]
            else:
                symbolic, options = pytree.tree_map_only(Tensor, self.read, (args, kwargs))
                nodes = lowering.lower(name, symbolic, options, args[0], tensors[0], self.graph)
        except NotImplementedError as error:
            raise Unsupported(f"aten.{name} {error}".strip()) from None
        for tensor, values in zip(tensors, nodes, strict=False):
            self.write(tensor, values)
        return result

    def _look_up(self, name: str, args: Any, kwargs: dict) -> np.ndarray:
        if name == "index" and any(t.dtype in (torch.bool, torch.uint8) for t in tensors_in(args[1])):
            raise NotImplementedError("with a mask and something computed in the step; try torch.where")
        args, kwargs = pytree.tree_map_only(Tensor, self.read, (args, kwargs))
        return getattr(self._lookups, name)(*args, **kwargs)

    def _move(self, func: Any, data_positions: tuple[int, ...], args: Any, kwargs: dict) -> np.ndarray:
        """An operation that only rearranges elements does the same to the indexes of their nodes."""

        def indexes(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return self.graph.constant(value).index
            return torch.tensor([node.index for node in self.read(value).flat]).long().reshape(value.shape)

        def fixed(tensor: Tensor) -> Tensor:
            if self._is_computed(tensor):
                raise NotImplementedError("with an index or mask computed in the step; try torch.where")
            return tensor.cpu()  # where the indexes of the nodes are

        if func.overloadpacket.__name__ == "index_put" and len(args) > 3 and args[3]:
            raise NotImplementedError("with accumulate")
        moved = func(
            *(
                pytree.tree_map(indexes, arg)
                if i in data_positions
                else pytree.tree_map_only(Tensor, fixed, arg)
                for i, arg in enumerate(args)
            ),
            **kwargs,
        )
        return array([self.graph.nodes[i] for i in moved.reshape(-1).tolist()], moved.shape)

    def _decompose(self, func: Any, name: str, args: Any, kwargs: dict) -> Any:
        with self:
            result = func.decompose(*args, **kwargs)
        if result is NotImplemented and func in private.decompositions() and func not in self._decomposing:
            self._decomposing.add(func)  # a decomposition may lead back to its own operation
            try:
                with contextlib.suppress(Unsupported), self:
                    result = private.decompositions()[func](*args, **kwargs)
            finally:
                self._decomposing.remove(func)
        if result is NotImplemented:
            raise Unsupported(f"aten.{name}")
        return result
