"""What the two back ends share in watching ATen operations."""

from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class PlainDispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default wrapper imports torch._dynamo, which takes seconds


def memory_of(tensor: Tensor) -> int:
    """The same for a tensor and its views, while any of them lives."""
    return id(tensor) if tensor._is_zerotensor() else tensor.untyped_storage()._cdata


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    return [t for item in value for t in tensors_in(item)] if isinstance(value, list | tuple) else []
