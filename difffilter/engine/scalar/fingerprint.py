"""Telling whether a step has been traced before, and which tensors it reads today.

A step is arbitrary Python: it may read globals, attributes, containers and NumPy arrays, and any of them
may have changed since the last call. So each call runs the step once, on one sample, and notes the torch
functions it calls and their arguments. Equal notes mean an equal computation. A floating-point tensor that
comes from outside is noted by its shape alone and becomes an input of the kernel, so it cannot go stale.

That run is on the user's own tensors, so what the step keeps, as in a cache, is real and has its gradient.
"""

from __future__ import annotations

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from difffilter import _torch_private as private
from difffilter.engine import user_code
from difffilter.engine.dispatch import plain_indexing, tensors_in
from difffilter.engine.job import FlatStep, Tensors
from difffilter.engine.scalar.constructs import WATCHED, Constructs
from difffilter.errors import CompileError

if TYPE_CHECKING:
    from difffilter.engine.scalar.tracer import Tracer

_HOST_READS = {
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "__dlpack__", "__deepcopy__"),
    *("__bool__", "__float__", "__int__", "__complex__", "__index__", "__array__", "__contains__"),
}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
_METADATA = {"shape", "dtype", "device", "ndim", "dim", "size", "numel", "__len__", "is_floating_point"}
_PLAIN = {int, float, bool, type(None), torch.dtype, torch.device}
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
        return name + " =" * (function.__name__ == "__set__"), f"{name}.{function.__name__}"
    name = getattr(function, "__name__", repr(function))
    return name, f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '')}.{name}"


def _tensors_and_types(value: Any) -> Any:
    """Arguments as they are noted: an object that holds no tensor counts by its class."""
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, tuple | list):
        return [_tensors_and_types(item) for item in value]
    return value if isinstance(value, Tensor | int | float | str) else type(value).__qualname__


class Recorder(TorchFunctionMode):
    """One run of a step. With a tracer, the same run also builds the scalar graph.

    With a tracer or `on_copies`, each torch function gets a detached copy in place of an outside tensor.
    """

    def __init__(self, tracer: Tracer | None = None, on_copies: bool = False) -> None:
        super().__init__()
        self.tracer = tracer
        self.notes: list[Any] = []
        self.captured: list[Tensor] = []  # the outside tensors that become inputs
        self.outside: list[Tensor] = []  # those, and the indexes and masks
        self.tensors: list[Tensor] = []  # all that the run has met; holding them keeps each id unique
        self.calls: list[tuple[str, Any, Any, Any]] = []  # name, args, kwargs, result
        self.user_frames: dict[FrameType, None] = {}
        self.suppliers: set[Any] = set()  # functions that may have handed us an outside tensor untouched
        self.reads_values = False
        self.open_jacobians = 0  # how many are being taken of the code that runs now
        self._on_copies = on_copies or tracer is not None
        self._numbers: dict[int, int] = {}
        self._count = 0
        self._stand_ins: dict[int, Tensor] = {}
        self._originals: dict[int, Tensor] = {}
        self._constructs = Constructs(self.outside)

    def record(self, step: FlatStep, arguments: tuple[Tensors, Tensors, Tensors]) -> tuple[Tensors, Tensors]:
        self.arguments, self._frame = arguments, sys._getframe()
        self._device, self._on_cpu = arguments[-1][0].device, arguments[-1][0].is_cpu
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
        if any(map(private.version_of, self._stand_ins.values())):
            raise CompileError("The step cannot be compiled: it changes an outside tensor in place.")
        return results

    def variables(self) -> Iterator[tuple[str, Any]]:
        """What the user's functions held as they ended, by name."""
        return user_code.variables(self.user_frames, self._frame)

    def is_outside(self, tensor: Tensor) -> bool:
        """Whether the step closes over it, so that it is the same in every run and sample."""
        return id(tensor) not in self._numbers or any(tensor is t for t in self.outside)

    def release(self) -> None:
        """Frames refer to their callers, which hold the data: it would have to wait for the collector."""
        self.user_frames.clear()
        vars(self).pop("_frame", None)

    def jacobian(self, function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.clone()
        variables = self._on_tracer(lambda tracer: tracer.mark(x))
        self.open_jacobians += 1
        try:
            value = function(x).clone()
        finally:
            self.open_jacobians -= 1
        derivative = x.new_zeros(value.shape + x.shape)
        self.notes.append(("jacobian", self._numbers.get(id(x)), self._numbers.get(id(value))))
        self.calls.append(("jacobian", (x,), None, derivative))
        self._on_tracer(lambda tracer: tracer.differentiate(value, variables, into=derivative))
        return value, derivative

    def as_one_call(self, name: str, function: Callable[..., Any], args: tuple) -> Any:
        """`function(*args)`, noted by `name` and without the torch calls inside it. See `pure`."""
        self.notes.append(name)
        with private.no_function_modes():
            given = self._note(_tensors_and_types(args))
        notes, count, outside = len(self.notes), self._count, len(self.outside)
        numbers = {id(tensor): self._numbers[id(tensor)] for tensor in tensors_in(given)}
        if self._on_copies:
            result = function(*args)
            self._numbers |= numbers  # a call that returns its argument has numbered it anew
        else:
            with private.no_function_modes(), torch.no_grad():
                _local.recorder = None
                try:
                    result = function(*args)
                finally:
                    _local.recorder = self
        if len(self.outside) == outside:  # or else it is not pure, and the notes had better differ
            del self.notes[notes:]
            self._count = count
        passed = set(map(id, tensors_in((args, given))))
        made = [tensor for tensor in tensors_in(result) if id(tensor) not in passed]
        self._number(made)
        self.calls.append((function.__name__, (given,), None, made))
        return result

    def _on_tracer(self, action: Callable[[Tracer], Any]) -> Any:
        if self.tracer is None:
            return None
        with private.no_function_modes(), private.no_dispatch_modes():
            return action(self.tracer)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, full_name = _names(func)
        if name in _METADATA and args and (id(args[0]) in self._numbers or id(args[0]) in self._stand_ins):
            return func(*args, **(kwargs or {}))  # the notes so far settle the answer
        frame = sys._getframe(1)
        if user_code.author_of(frame) != "us":
            frame = user_code.caller(frame)
            if user_code.author_of(frame) == "user":
                self.user_frames[frame] = None
        if name in ("__getitem__", "__setitem__") and type(args[1]) not in (int, slice):
            with self:
                func, args = plain_indexing(func, args)
            name, full_name = _names(func)
        self.notes.append(full_name)
        given, known = args, len(self.outside)
        args = tuple(map(self._note, args))
        self.notes.append(None)  # the end of the arguments
        if len(self.outside) > known and frame not in self.user_frames:
            self.suppliers.update(user_code.functions_in(frame))
        kwargs = kwargs or {}
        if kwargs:
            self.notes.append(tuple(kwargs))
            kwargs = dict(zip(kwargs, self._note(tuple(kwargs.values())), strict=True))
        if self.tracer is None:
            if kwargs or name in WATCHED or (name[-1] == "_" and name != "__getitem__"):
                self._constructs.see(name, given, kwargs, sys._getframe(1))
            if not self._on_cpu:
                self._constructs.see_devices(name, (args, kwargs), self._device, self.variables)
        if name in _HOST_READS:
            self._read_on_host(args, name)
            if name in ("numpy", "__array__", "__float__") and not self._on_copies:
                args = (args[0].detach(), *args[1:])  # the caller may have switched gradients off
        elif name in _CONSTRUCTORS:
            lists = [a for a in (*args, *kwargs.values()) if isinstance(a, list | tuple)]
            self._read_on_host(lists, f"torch.{name}([...])")
        elif name == "requires_grad" and self.tracer is not None:
            self.tracer.check_autograd_use(args[0])
        elif name == "contiguous" and self._on_copies and not given[0].is_contiguous():
            func = functools.partial(Tensor.clone, memory_format=torch.contiguous_format)  # as the original
        if not torch.is_grad_enabled():
            self.notes.append("no_grad")
        if torch.is_autocast_enabled("cpu"):
            self.notes.append(torch.get_autocast_dtype("cpu"))

        plain = self.tracer is None and func not in _UNCHECKED
        result = func(*args, **kwargs) if plain else self._call(name, func, args, kwargs)
        self._number(result)
        self.calls.append((name, args, kwargs, result))
        if name in ("detach", "data") and self.tracer is None:
            self._constructs.see_alias(args[0], result)
        return self._originals.get(id(result), result)  # as from A = A.to(dtype), which the step may keep

    def _call(self, name: str, func: Any, args: tuple, kwargs: dict) -> Any:
        def call() -> Any:
            if func in _UNCHECKED:
                return _UNCHECKED[func](*args, **kwargs)[0]
            if name == "__getitem__" and self.tracer is not None:
                return self.tracer.get_item(*args)
            return func(*args, **kwargs)

        return call() if self.tracer is None else self.tracer.call(name, call, detaches=name in _DETACHES)

    def _number(self, result: Any) -> None:
        if isinstance(result, Tensor):
            self._numbers[id(result)] = self._count = self._count + 1
            self.tensors.append(result)
        elif isinstance(result, (list, tuple)) and not isinstance(result, torch.Size):
            for item in result:
                self._number(item)

    def _note(self, value: Any) -> Any:
        """Note an argument. Returns it with the stand-in, if any, in place of each outside tensor."""
        if isinstance(value, Tensor):
            value = self._stand_ins.get(id(value), value)
            if (number := self._numbers.get(id(value))) is None:
                value = self._capture(value)
                number = self._numbers[id(value)]
            if self._constructs.overwritten:
                self._constructs.see_read(value)
            self.notes.append(number)
        elif type(value) in _PLAIN:
            self.notes.append(repr(value))
        elif isinstance(value, (list, tuple)) and not isinstance(value, torch.Size):
            self.notes.append(("list" if isinstance(value, list) else "tuple", len(value)))
            items = [self._note(item) for item in value]
            return items if isinstance(value, list) else tuple(items)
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
        self.tensors.append(tensor)
        if private.is_transformed(tensor):
            self.notes.append("transformed")
            self._on_tracer(lambda tracer: tracer.distrust_fingerprint())
            self._number(tensor)
            return tensor
        self._constructs.see_outside(tensor)
        self.outside.append(tensor)
        if tensor.is_floating_point() or tensor.is_complex():
            self.notes.append((tuple(tensor.shape), tensor.dtype))
            self.captured.append(tensor)
        else:  # indexes and masks decide the shape of the graph
            self.notes.append((tensor.dtype, self._values(tensor)))
        stand_in = tensor
        if self._on_copies:
            with private.no_dispatch_modes(), private.no_transforms(), torch.inference_mode(False):
                plain = tensor.detach().resolve_conj().resolve_neg()
                stand_in = plain.clone(memory_format=torch.contiguous_format)
            self._on_tracer(lambda tracer: tracer.capture(tensor, stand_in))
            self._stand_ins[id(tensor)], self._originals[id(stand_in)] = stand_in, tensor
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
                self.reads_values = True

    @staticmethod
    def _values(tensor: Tensor) -> str:
        with private.no_dispatch_modes():
            return repr(tensor.shape if tensor.is_meta else tensor.tolist())
