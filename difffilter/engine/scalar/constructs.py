"""The torch calls that no trace can follow, stopped before they have any effect."""

from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.job import EagerOnly
from difffilter.errors import InputError

_IN_PLACE_OPERATORS = {
    f"__i{name}__"
    for name in ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
}
_HOOKS = {"register_hook", "retain_grad"}
_QUESTIONS = {"requires_grad", "grad_fn", "is_leaf"}
_NORMALIZATIONS = {"batch_norm": "training", "instance_norm": "use_input_stats"}
_ACROSS_DEVICES = {
    "to",
    "copy_",
    "__setitem__",
    "new_tensor",
    "type_as",
    "expand_as",
    "view_as",
    "reshape_as",
}

# With these, and with any call that has keywords or ends in "_", the recorder asks `Constructs.see`.
WATCHED = {"data =", *_HOOKS, *_QUESTIONS}


class Uninitialized(Exception):
    """A lazy module has yet to see its first input."""


class Constructs:
    """Watches one run of a step. `outside` grows as the run meets tensors that it did not make."""

    def __init__(self, outside: list[Tensor]) -> None:
        self._outside = outside
        self._aliases: list[Tensor] = []  # the two sides of each detach
        self.overwritten: dict[int, str] = {}  # by id, those changed through the other side, and by what

    def see_outside(self, tensor: Tensor) -> None:
        if torch.nn.parameter.is_lazy(tensor):
            raise Uninitialized
        if tensor.layout != torch.strided:
            raise InputError("The step reads a sparse tensor. Convert it beforehand with .to_dense().")

    def see(self, name: str, args: tuple, kwargs: dict, frame: FrameType) -> None:
        if name == "detach_":  # under vmap too, it leaves some gradients flowing
            raise InputError("The step uses detach_, which cannot be batched. Use .detach().")
        if name == "data =":
            raise EagerOnly("it assigns to a tensor's .data")
        if name in _HOOKS:
            raise EagerOnly(f"it calls {name}")
        if name in _QUESTIONS and self._depends_on_autograd(args[0], frame):
            raise EagerOnly(f"it asks for a tensor's {name}, as code that sets a gradient hook does")
        for target in tensors_in(_targets(name, args, kwargs)):
            if not private.is_transformed(target):
                self._see_write(name, target)

    def see_alias(self, tensor: Tensor, detached: Tensor) -> None:
        if not private.is_transformed(tensor):
            self._aliases += [private.base_of(tensor), detached]

    def see_read(self, tensor: Tensor) -> None:
        if name := self.overwritten.get(id(private.base_of(tensor))):
            raise EagerOnly(f"it uses {name} on memory that two tensors share through .data or .detach()")

    def see_devices(
        self, name: str, arguments: Any, device: torch.device, variables: Callable[[], Iterable]
    ) -> None:
        tensors = tensors_in(arguments)
        if name in _ACROSS_DEVICES or all(t.is_cpu for t in tensors):
            return
        for tensor in tensors:
            if tensor.is_cpu and tensor.ndim and (tensor.is_floating_point() or tensor.is_complex()):
                known = next((f" ({key})" for key, value in variables() if value is tensor), "")
                raise InputError(
                    f"The data is on {device}, but the step passes {name.strip('_')} a tensor of shape "
                    f"{tuple(tensor.shape)}{known} that is on the CPU. The filter's .to() does not reach "
                    "what a function closes over or makes: use .to(x.device) or device=x.device."
                )

    def _depends_on_autograd(self, tensor: Tensor, frame: FrameType) -> bool:
        """Whether a trace would get another answer than a plain call. Torch's differentiation copes."""
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torch.") and module != "torch.utils.hooks":
            return False
        return not private.is_transformed(tensor) and not any(tensor is t for t in self._outside)

    def _see_write(self, name: str, target: Tensor) -> None:
        memory = private.memory_of(target)
        if target.numel() and any(private.memory_of(t) == memory for t in self._outside):
            raise EagerOnly(f"it changes an outside tensor in place, with {name}")
        for alias in self._aliases:
            if private.memory_of(alias) == memory and alias is not private.base_of(target):
                self.overwritten[id(alias)] = name


def changes_first_argument(name: str) -> bool:
    if name.endswith("__"):
        return name in _IN_PLACE_OPERATORS or name == "__setitem__"
    return name.endswith("_") and name != "requires_grad_"


def _targets(name: str, args: tuple, kwargs: dict) -> Any:
    """What a call overwrites."""
    if changes_first_argument(name) or kwargs.get("inplace"):
        return args[0] if args else kwargs.get("tensor")
    if name in _NORMALIZATIONS and kwargs.get(_NORMALIZATIONS[name]):
        return args[1:3], kwargs.get("running_mean")
    if kwargs.get("max_norm") is not None:  # an embedding rescales its table
        return args[1]
    return kwargs.get("out")
