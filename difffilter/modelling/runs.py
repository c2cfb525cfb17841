"""`Runs`: measurements, inputs and truth for a batch of realizations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from difffilter._checks import as_tensor
from difffilter.errors import InputError


@dataclass(frozen=True)
class Runs:
    """A batch of realizations. Each field is (runs, time, k); a first axis of 1 is shared by all runs.

    A field of shape (time, k) is one run. NaN is a missing measurement in `y`, and unknown in `truth`.
    """

    y: Tensor
    u: Tensor | None = None
    truth: Tensor | None = None  # the filter's first k states
    error_scale: Tensor | None = None  # like truth, but one sample long: scores divide errors by it
    transient: Tensor | None = None  # k = 1: one in the samples just after a jump, and zero elsewhere

    def __post_init__(self) -> None:
        for name, value in self._tensors().items():
            tensor = as_tensor(value, name)
            if name == "y" and not tensor.numel():
                raise InputError(f"y has shape {tuple(tensor.shape)}; expected at least one run and sample.")
            if tensor.ndim not in (2, 3):
                raise InputError(
                    f"{name} has shape {tuple(tensor.shape)}; expected (runs, time, channels), or "
                    f"(time, channels) for one run. For a single channel, pass {name}[..., None]."
                )
            tensor = tensor if tensor.ndim == 3 else tensor[None]
            object.__setattr__(self, name, tensor)
            runs, steps = len(self.y), 1 if name == "error_scale" else self.y.shape[1]
            if len(tensor) not in (1, runs) or tensor.shape[1] != steps:
                raise InputError(
                    f"{name} has shape {tuple(tensor.shape)}; expected ({runs} or 1, {steps}, k)."
                )

    def _tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, runs: slice) -> "Runs":
        shared = [name for name, tensor in self._tensors().items() if len(tensor) < len(self)]
        return Runs(**{name: t if name in shared else t[runs] for name, t in self._tensors().items()})

    def to(self, *args: Any, **kwargs: Any) -> "Runs":
        """As `Tensor.to`."""
        return Runs(**{name: tensor.to(*args, **kwargs) for name, tensor in self._tensors().items()})


def concatenate(blocks: Sequence[Runs]) -> Runs:
    """The blocks as one batch. What every run of every block shares stays shared."""

    def join(name: str) -> Tensor:
        parts = [getattr(block, name) for block in blocks]
        if name != "y" and all(len(part) == 1 and torch.equal(part, parts[0]) for part in parts):
            return parts[0]
        return torch.cat([part.expand(len(block), -1, -1) for part, block in zip(parts, blocks, strict=True)])

    return blocks[0] if len(blocks) == 1 else Runs(**{name: join(name) for name in blocks[0]._tensors()})
