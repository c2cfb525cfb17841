"""The scalar tracer, with cells beside each tensor's memory in place of nodes.

An operation without a rule on whole arrays takes its scalar rule, on slices if it is a reduction and
otherwise element by element. So whatever the scalar graph can do, this one can.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter import _trees as pytree
from difffilter.engine.arrays import derivatives, elementwise, lowering
from difffilter.engine.arrays.elementwise import Wholes
from difffilter.engine.arrays.graph import ArrayGraph, Cells, Operation, zeros
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.scalar import lowering as scalar
from difffilter.engine.scalar.complex_numbers import in_memory
from difffilter.engine.scalar.elementwise import RULES as ELEMENTWISE
from difffilter.engine.scalar.graph import Varies
from difffilter.engine.scalar.lookups import Lookups
from difffilter.engine.scalar.node_arrays import array
from difffilter.engine.scalar.tracer import Tracer, Unsupported, positions_of

_LONGEST_TABLE = 256

# Reductions, with the place of `dim` among their arguments.
_ON_SLICES = {
    **dict.fromkeys(("amax", "amin", "any", "all", "logsumexp", "prod"), 1),
    "linalg_vector_norm": 2,
}


class _Choices(Lookups):
    """Every read at a computed index chooses by comparisons, so a long table is left to unrolled code."""

    def _table(self, x: np.ndarray) -> None:
        if x.size > _LONGEST_TABLE:
            raise NotImplementedError(f"on more than {_LONGEST_TABLE} entries in a large step")


class ArrayTracer(Tracer):
    def __init__(self) -> None:
        self.arrays = ArrayGraph()
        self.wholes = Wholes(self.arrays)
        super().__init__(self.wholes)  # type: ignore[arg-type]
        self._lookups = _Choices(self.graph)
        self._inside_factor = False

    def cells(self, tensor: Tensor) -> Cells:
        tensor = in_memory(tensor)
        if self._is_symbolic(tensor):
            cells = self._nodes[private.memory_of(tensor)][positions_of(tensor).ravel()]
            return self._as_stored(tensor, cells).reshape(tensor.shape)
        if private.is_zero_tensor(tensor):
            return zeros(*tensor.shape)
        return self.arrays.constants(tensor.reshape(-1).tolist()).reshape(tensor.shape)

    def put(self, tensor: Tensor, cells: Cells) -> None:
        tensor = in_memory(tensor)
        memory = private.memory_of(tensor)
        if not self._is_symbolic(tensor):
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = zeros(length)
            if length != tensor.numel():
                whole = self._as_stored(tensor, self.cells(tensor.as_strided((length,), (1,), 0))).copy()
            self._nodes[memory], self._made_here[memory] = whole, tensor
        cells = cells.reshape(tensor.shape) if cells.size == tensor.numel() else cells
        cells = self._as_stored(tensor, np.broadcast_to(cells, tensor.shape).ravel())
        self._nodes[memory][positions_of(tensor).ravel()] = cells

    def _as_stored(self, tensor: Tensor, cells: Cells) -> Cells:
        return elementwise.apply(self.arrays, "neg", cells) if tensor.is_neg() else cells

    def read(self, tensor: Tensor) -> np.ndarray:
        return array([self.wholes.of(cell) for cell in self.cells(tensor).flat], in_memory(tensor).shape)

    def read_results(self, state: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[list[Cells]]:
        def spoiled(tensor: Tensor) -> Cells:
            fault = self._lookups.fault.select(math.nan, self.wholes.of(self.cells(tensor)))
            return fault.cells  # type: ignore[attr-defined]

        return [[spoiled(tensor) for tensor in group] for group in (state, outputs)]

    def write(self, tensor: Tensor, nodes: Any) -> None:
        nodes = np.asarray(nodes, dtype=object)
        self.put(tensor, np.array([node.cells for node in nodes.flat], dtype=np.int32).reshape(nodes.shape))

    def declare(self, tensor: Tensor, varies: Varies) -> Operation:  # type: ignore[override]
        operation = self.arrays.input(tuple(in_memory(tensor).shape), varies)
        self.put(tensor, operation.cells)
        return operation

    def mark(self, tensor: Tensor) -> Cells:  # type: ignore[override]
        if tensor.numel():
            self.put(tensor, elementwise.compute(self.arrays, "mark", [self.cells(tensor).ravel()]))
        return self.cells(tensor)

    def differentiate(self, value: Tensor, variables: Cells, into: Tensor) -> None:  # type: ignore[override]
        if value.is_complex() or into.is_complex():
            raise Unsupported("a complex Jacobian")
        if into.numel():
            try:
                self.put(into, derivatives.jacobian(self.arrays, self.cells(value), variables))
            except NotImplementedError as error:
                raise Unsupported(str(error)) from None

    def factorize(self, function: Callable[..., Any], tensors: tuple[Tensor, ...]) -> Any:
        """Run one of factors.py unwatched, and put one operation in place of its loop."""
        with private.no_function_modes(), private.no_dispatch_modes():
            outside = any(private.memory_of(tensor) not in self._made_here for tensor in tensors)
            if outside or any(private.is_transformed(tensor) or not tensor.numel() for tensor in tensors):
                operands = None
            else:
                operands = [self.cells(tensor) for tensor in tensors]
        self._inside_factor = operands is not None
        try:
            result = function(*tensors)
        finally:
            self._inside_factor = False
        if operands is not None:
            with private.no_function_modes(), private.no_dispatch_modes():
                self._put_all(tensors_in(result), lowering.FACTORS[function.__name__](self.arrays, *operands))
        return result

    def _dispatch(self, func: Any, args: Any, kwargs: dict) -> Any:
        if self._inside_factor:
            return self._keep(func(*args, **kwargs))
        return super()._dispatch(func, args, kwargs)

    def _detached(self, tensor: Tensor) -> Tensor:
        if private.is_transformed(tensor) or not self._is_symbolic(tensor):
            return super()._detached(tensor)
        copy = tensor.clone()
        with private.no_dispatch_modes():
            self.put(copy, elementwise.apply(self.arrays, "detach", self.cells(copy)))
        return copy

    def _lower(self, func: Any, name: str, args: Any, kwargs: dict) -> Any:
        if name in scalar.MOVES:
            others = [arg for place, arg in enumerate(args) if place not in scalar.MOVES[name]]
            if any(map(self._is_computed, tensors_in(others))) or (name == "index_put" and any(args[3:])):
                return super()._lower(func, name, args, kwargs)
            return self._rearrange(func, name, args, kwargs)
        tensors = tensors_in((args, kwargs))
        floating = all(tensor.is_floating_point() for tensor in tensors) or name == "sum"
        whole = name in ELEMENTWISE or name == "_to_copy"
        has_rule = name in lowering.RULES and floating and kwargs.get("dtype") is None
        if not (whole or has_rule or name in _ON_SLICES) or not all(tensor.numel() for tensor in tensors):
            return super()._lower(func, name, args, kwargs)
        result = self._keep(func(*args, **kwargs))
        results = tensors_in(result)
        operands, options = pytree.tree_map_only(Tensor, self.cells, (args, kwargs))
        try:
            if has_rule:
                found = lowering.RULES[name](self.arrays, *operands, **options)
            else:
                operands = (
                    self._as_scalars(operands) if whole else self._as_slices(operands, _ON_SLICES[name])
                )
                nodes = scalar.lower(name, operands, options, args[0], results[0], self.graph)
                found = nodes[0].item().cells
        except NotImplementedError as error:
            raise Unsupported(f"aten.{name} {error}".strip()) from None
        self._put_all(results, found)
        return result

    def _move(self, func: Any, data_positions: tuple[int, ...], args: Any, kwargs: dict) -> np.ndarray:
        raise NotImplementedError("with accumulation or a computed index in a large step")

    def _put_all(self, tensors: list[Tensor], found: Any) -> None:
        for tensor, cells in zip(tensors, found if isinstance(found, tuple) else (found,), strict=False):
            self.put(tensor, np.asarray(cells))

    def _as_scalars(self, operands: Any) -> list:
        return [array([self.wholes.of(a)], ()) if isinstance(a, np.ndarray) else a for a in operands]

    def _as_slices(self, operands: Any, place: int) -> list:
        """The arguments of a reduction over all of a vector, whose elements are slices of the tensor."""
        slices = lowering.axes_first(operands[0], operands[place] if len(operands) > place else None)
        return [array([self.wholes.of(part) for part in slices], slices.shape[:1]), *operands[1:place]]

    def _rearrange(self, func: Any, name: str, args: Any, kwargs: dict) -> Tensor:
        """An operation that only rearranges elements does the same to their cells."""
        data = scalar.MOVES[name]

        def numbers(value: Any) -> Any:
            if isinstance(value, Tensor):
                return torch.from_numpy(self.cells(value).astype(np.int64))
            return self.arrays.constant(value)

        result = self._keep(func(*args, **kwargs))
        moved = func(*(pytree.tree_map(numbers, a) if i in data else a for i, a in enumerate(args)), **kwargs)
        self.put(result, np.array(moved.tolist(), dtype=np.int32))
        return result
