"""A digest of what a step computes: the operations of one plain call, and every value that they read."""

import hashlib
import re
import sys
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter import _trees as pytree
from difffilter.engine import eager, user_code
from difffilter.engine.dispatch import tensors_in
from difffilter.engine.job import Job, own_dtype


def bytes_of(tensor: Tensor) -> bytes:
    tensor = tensor.detach().to_dense().resolve_conj().resolve_neg().cpu()
    values = tensor.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8)
    return f"{tuple(tensor.shape)} {tensor.dtype}".encode() + values.numpy().tobytes()


def step_digest(job: Job) -> bytes:
    """The values of the job's own tensors are not part of it."""
    with torch.no_grad(), own_dtype(job.inputs[0].device):
        sample = job.first_sample()
    with own_dtype(job.inputs[0].device), torch.random.fork_rng(devices=[]):
        results = eager.run(sample)  # also fills any cache, so that the next call is like all later ones
        if private.MISSING:
            return hashlib.sha256(b"".join(map(bytes_of, tensors_in(results)))).digest()
        with torch.enable_grad(), _Listing(sample.tensors, sys._getframe()) as listing:
            eager.run(sample)
    return listing.digest()


class _Listing(private.DispatchMode):
    def __init__(self, arguments: list[Tensor], outermost: FrameType) -> None:
        super().__init__()
        self._hash, self._outermost = hashlib.sha256(), outermost
        self._memories: dict[int, tuple[int, Tensor]] = {}  # holding the tensor keeps its memory unique
        self._branching: dict[FrameType, None] = {}
        self._number(arguments)

    def digest(self) -> bytes:
        """A step that branches in Python has code that this call did not reach, so its code counts too."""
        for frame in self._branching:
            self._hash.update(_listed(frame.f_code))
        named = list(user_code.variables(self._branching, self._outermost))
        self._hash.update(repr(sorted(user_code.plain_values(named).items())).encode())
        for _, value in named:
            if isinstance(value, Tensor) and self._is_outside(value):
                self._hash.update(bytes_of(value))
        return self._hash.digest()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.ops.aten.detach.default or self._called_by_user():  # autograd detaches at will
            described = [self._describe(leaf) for leaf in pytree.tree_leaves((args, kwargs))]
            self._hash.update(f"{func} {torch.is_grad_enabled()} {list(kwargs or ())} {described}".encode())
        result = func(*args, **(kwargs or {}))
        if isinstance(result, bool | int | float) and self._called_by_user():
            self._branching[user_code.caller(sys._getframe(1))] = None
        if not func.is_view:  # a view of an outside tensor is an outside tensor
            self._number(tensors_in(result))
        return result

    def _called_by_user(self) -> bool:
        return user_code.author_of(user_code.caller(sys._getframe(2))) == "user"

    def _is_outside(self, tensor: Tensor) -> bool:
        return tensor.layout != torch.strided or private.memory_of(tensor) not in self._memories

    def _describe(self, value: Any) -> str:
        if isinstance(value, torch.device):
            return "device"
        if not isinstance(value, Tensor):
            return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))
        if self._is_outside(value):
            return hashlib.sha256(bytes_of(value)).hexdigest()
        number = self._memories[private.memory_of(value)][0]
        return f"{number} {value.storage_offset()} {tuple(value.shape)} {value.stride()}"

    def _number(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            if tensor.layout == torch.strided:
                self._memories.setdefault(private.memory_of(tensor), (len(self._memories), tensor))


def _listed(code: CodeType) -> bytes:
    constants = [_listed(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    ordered = [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in constants]
    return code.co_code + repr((code.co_names, ordered)).encode()
