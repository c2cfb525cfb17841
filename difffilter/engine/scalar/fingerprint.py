"""Telling whether a step has been traced before, and which tensors it reads today.

A step is arbitrary Python: it may read globals, attributes, containers and NumPy arrays, and any of them
may have changed since the last call. So each call runs the step once, on one sample, and notes the torch
functions it calls and their arguments. Equal notes mean an equal computation. A floating-point tensor that
comes from outside is noted by its shape alone and becomes an input of the kernel, so it cannot go stale.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from difffilter import _torch_private as private
from difffilter.engine.job import FlatStep, Tensors
from difffilter.errors import CompileError, InputError

if TYPE_CHECKING:
    from difffilter.engine.scalar.tracer import Tracer

_HOST_READS = {
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero"),
    *("__bool__", "__float__", "__int__", "__index__", "__array__", "__contains__"),
}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_DETACHES = {"detach", "data", "tensor", "new_tensor"}
# The values of this one run mean nothing, so a singular matrix among them must not raise.
_UNCHECKED = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
}

_local = threading.local()


def active_recorder() -> Recorder | None:
    return getattr(_local, "recorder", None)


@functools.lru_cache(maxsize=4096)
def _names(function: Any) -> tuple[str, str]:
    """The short name of a torch function or property, and one that no other shares."""
    if getattr(function, "__name__", "") in ("__get__", "__set__"):
        name = getattr(function.__self__, "__name__", None) or function.__self__.fget.__name__
        return name, f"{name}.{function.__name__}"
    name = getattr(function, "__name__", repr(function))
    return name, f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '')}.{name}"


class Recorder(TorchFunctionMode):
    """One run of a step. With a tracer, the same run also builds the scalar graph."""

    def __init__(self, tracer: Tracer | None = None) -> None:
        super().__init__()
        self.tracer = tracer
        self.notes: list[Any] = []
        self.captured: list[Tensor] = []
        self._numbers: dict[int, int] = {}
        self._stand_ins: dict[int, Tensor] = {}
        self._alive: list[Tensor] = []  # so that no id is used twice

    def record(self, step: FlatStep, arguments: tuple[Tensors, Tensors, Tensors]) -> tuple[Tensors, Tensors]:
        self.notes.append(torch.get_default_dtype())  # of torch.tensor([0.1]), and so its rounding
        for group in arguments:
            self.notes.append(tuple((tuple(tensor.shape), tensor.dtype) for tensor in group))
            self._number(group)
        outer, _local.recorder = active_recorder(), self
        try:
            with torch.enable_grad(), self:
                state, outputs = step(*arguments)
        finally:
            _local.recorder = outer
        results = self._note([state, outputs])
        if any(private.version_of(stand_in) for stand_in in self._stand_ins.values()):
            raise CompileError("The step cannot be compiled: it changes an outside tensor in place.")
        return results

    def jacobian(self, function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.clone()
        variables = self._on_tracer(lambda tracer: tracer.mark(x))
        value = function(x).clone()
        derivative = x.new_zeros(value.shape + x.shape)
        self.notes.append(("jacobian", self._numbers.get(id(x)), self._numbers.get(id(value))))
        self._on_tracer(lambda tracer: tracer.differentiate(value, variables, into=derivative))
        return value, derivative

    def _on_tracer(self, action: Callable[[Tracer], Any]) -> Any:
        if self.tracer is None:
            return None
        with private.no_function_modes(), private.no_dispatch_modes():
            return action(self.tracer)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, full_name = _names(func)
        self.notes.append(full_name)
        args = self._note(args)
        if kwargs:
            self.notes.append(tuple(kwargs))
            kwargs = dict(zip(kwargs, self._note(tuple(kwargs.values())), strict=True))
        if name in _HOST_READS:
            self._read_on_host(args, name)
        elif name in _CONSTRUCTORS:
            given = (*args, *(kwargs or {}).values())
            self._read_on_host([a for a in given if isinstance(a, list | tuple)], f"torch.{name}([...])")
        elif name == "detach_":  # under vmap too, it leaves some gradients flowing
            raise InputError("The step uses detach_, which cannot be batched. Use .detach().")
        elif name == "requires_grad" and self.tracer is not None:
            self.tracer.check_autograd_use(args[0])
        if not torch.is_grad_enabled():
            self.notes.append("no_grad")

        def call() -> Any:
            if func in _UNCHECKED:
                return _UNCHECKED[func](*args, **(kwargs or {}))[0]
            return func(*args, **(kwargs or {}))

        result = call() if self.tracer is None else self.tracer.call(name, call, detaches=name in _DETACHES)
        self._number(result)
        return result

    def _number(self, result: Any) -> None:
        if isinstance(result, Tensor):
            self._numbers[id(result)] = len(self._alive)
            self._alive.append(result)
        elif isinstance(result, list | tuple) and not isinstance(result, torch.Size):
            for item in result:
                self._number(item)

    def _note(self, value: Any) -> Any:
        """Note an argument. Returns it with a private copy in place of each outside tensor."""
        if isinstance(value, Tensor):
            value = self._stand_ins.get(id(value), value)
            if id(value) not in self._numbers:
                value = self._capture(value)
            self.notes.append(self._numbers[id(value)])
        elif isinstance(value, list | tuple) and not isinstance(value, torch.Size):
            kind = list if isinstance(value, list) else tuple
            self.notes.append(f"{kind.__name__} {len(value)}")
            return kind([self._note(item) for item in value])
        elif hasattr(value, "__array__") and not isinstance(value, type):  # whose repr may be rounded
            array = np.asarray(value)
            self.notes.append((array.shape, array.dtype.str, array.tobytes()))
        elif isinstance(value, slice) and Tensor in map(type, (value.start, value.stop, value.step)):
            self.notes.append("slice")
            return slice(*self._note((value.start, value.stop, value.step)))
        else:
            self.notes.append(repr(value))
        return value

    def _capture(self, tensor: Tensor) -> Tensor:
        self._alive.append(tensor)
        if private.is_transformed(tensor):
            self.notes.append("transformed")
            self._on_tracer(lambda tracer: tracer.distrust_fingerprint())
            self._number(tensor)
            return tensor
        if tensor.layout != torch.strided:
            raise InputError("The step reads a sparse tensor. Convert it beforehand with .to_dense().")
        with private.no_dispatch_modes(), private.no_transforms(), torch.inference_mode(False):
            stand_in = tensor.detach().clone(memory_format=torch.contiguous_format)
        if tensor.is_floating_point():
            self.notes.append((tuple(tensor.shape), tensor.dtype))
            self.captured.append(tensor)
        else:  # indexes and masks decide the shape of the graph
            self.notes.append((tensor.dtype, self._values(tensor)))
        self._on_tracer(lambda tracer: tracer.capture(tensor, stand_in))
        self._stand_ins[id(tensor)] = stand_in
        self._number(stand_in)
        return stand_in

    def _read_on_host(self, values: Any, name: str) -> None:
        """Python is about to see these values, so they are part of what was computed."""
        for value in values:
            if isinstance(value, list | tuple):
                self._read_on_host(value, name)
            elif isinstance(value, Tensor):
                if self.tracer is not None:
                    self.tracer.check_host_read(value, name)
                self.notes.append(self._values(value))

    @staticmethod
    def _values(tensor: Tensor) -> str:
        with private.no_dispatch_modes():
            return repr(tensor.tolist())
