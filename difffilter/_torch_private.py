"""Every private name of torch that difffilter uses.

A newer torch may drop one. It is then listed in `MISSING`, importing still works, and the engine runs every
step on the eager back end, which needs none of them.
"""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

MISSING: list[str] = []


def _find(module: str, name: str, otherwise: Any = None) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{name}")
        return otherwise


# Context managers, inside which operations pass our modes, or torch.func's transforms, unseen.
no_function_modes = _find("torch", "_C.DisableTorchFunction")
no_dispatch_modes = _find("torch", "_C._DisableTorchDispatch")
no_transforms = _find("torch", "_C._DisableFuncTorch")

current_dispatch_mode = _find("torch.utils._python_dispatch", "_get_current_dispatch_mode", lambda: None)
_DispatchMode: Any = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)

transforms_active = _find("torch", "_C._are_functorch_transforms_active", lambda: False)
is_transformed = _find("torch", "_C._functorch.is_functorch_wrapped_tensor")  # by torch.func
unwrapped = _find("torch", "_C._functorch.get_unwrapped")  # by one transform
is_batched_gradient = _find("torch", "_C._functorch.is_legacy_batchedtensor")  # by is_grads_batched=True
is_zero_tensor = _find("torch", "Tensor._is_zerotensor")  # autograd's zeros, which have no memory

# The functions below read these.
_ignore_hooks = _find("torch", "_C._autograd._saved_tensors_hooks_set_tracing", lambda ignored: False)
_find("torch", "Tensor._version")
_find("torch", "Tensor._base")
_find("torch", "ops.aten.add.Tensor._schema")
_find("torch", "ops.aten._local_scalar_dense.default")
_find("torch.autograd.forward_ad", "_current_level")
if not hasattr(torch.UntypedStorage(), "_cdata"):
    MISSING.append("torch.UntypedStorage._cdata")


class DispatchMode(_DispatchMode):
    """Sees each ATen operation, in `__torch_dispatch__`."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default wrapper imports torch._dynamo, which takes seconds


@contextlib.contextmanager
def no_saved_tensor_hooks() -> Iterator[None]:
    """What autograd saves in here passes the caller's hooks, such as those of a checkpoint, unseen."""
    before = _ignore_hooks(True)
    try:
        yield
    finally:
        _ignore_hooks(before)


def in_forward_mode() -> bool:
    return getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def version_of(tensor: Tensor) -> int:
    """How often it has been changed in place."""
    return tensor._version


def base_of(tensor: Tensor) -> Tensor:
    """The tensor of which it is a view, or itself."""
    return tensor if tensor._base is None else tensor._base


def memory_of(tensor: Tensor) -> int:
    """The same for a tensor and its views, while any of them lives."""
    return id(tensor) if is_zero_tensor(tensor) else tensor.untyped_storage()._cdata


def written_by(operation: Any, args: tuple, kwargs: dict) -> list:
    """The arguments that an ATen operation overwrites."""
    return [
        args[i] if i < len(args) else kwargs.get(argument.name)
        for i, argument in enumerate(operation._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def is_mutable(operation: Any) -> bool:
    return operation._schema.is_mutable


@functools.cache
def decompositions() -> dict:
    """ATen operations in terms of simpler ones. Without them, fewer steps compile."""
    try:
        from torch import _decomp  # slow to import, and the common operations have rules of their own

        return {**_decomp.decomposition_table, **_decomp.core_aten_decompositions()}
    except (ImportError, AttributeError):
        return {}


def attribute_stores(module: nn.Module) -> list[dict]:
    """The dicts in which a module keeps its plain attributes, parameters, buffers and submodules."""
    own = vars(module)
    return [own, *(own[name] for name in ("_parameters", "_buffers", "_modules") if name in own)]
