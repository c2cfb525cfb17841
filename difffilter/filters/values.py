"""How a module holds its values, so that a step can read them as those of one run at one sample."""

import inspect
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from difffilter import _torch_private as private
from difffilter._binding import bound
from difffilter._checks import (
    Shape,
    as_tensor,
    check_count,
    check_covariance,
    check_finite,
    check_positive,
    check_probabilities,
    check_shape,
    has_values,
)
from difffilter.errors import InputError, unknown_name
from difffilter.parameters import Parameter

_CHECKS: dict[str, Callable[[str, Tensor], None]] = {
    "finite": check_finite,
    "positive": check_positive,
    "count": check_count,
    "covariance": check_covariance,
    "probabilities": check_probabilities,
}


class _Borrower(nn.Module):
    """A module whose buffers are the user's own arrays, and may be one array under several names."""

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False, remove_duplicate=False)):
            if not buffer.requires_grad:
                nn.Module.__setattr__(self, name, buffer.clone())  # loading writes in place
        super()._load_from_state_dict(*args, **kwargs)


class PerStep(_Borrower):
    """Declares that a value changes with time: `values` is (..., time, *shape of one value).

    Entry t of F, B, Q or dt takes the state from sample t to t + 1; entry t of H or R belongs to sample t.
    A filter that is continued with `state=` goes on where it stopped. For runs of unequal length, `values`
    may be a list with the entries of each run.
    """

    values: Tensor
    _entries: np.ndarray | None = None  # of each run, if they differ; the rest of `values` repeats the last

    def __init__(self, values: Any) -> None:
        super().__init__()
        listed = isinstance(values, list | tuple) and all(
            isinstance(v, list) or getattr(v, "ndim", 0) for v in values
        )
        if listed and len(set(counts := list(map(len, values)))) > 1:
            self._entries = np.array(counts)
            values = _padded([as_tensor(run, "PerStep") for run in values], max(counts))
        _hold(self, "values", as_tensor(values, "PerStep"))


def _padded(runs: list[Tensor], longest: int) -> Tensor:
    if len({run.shape[1:] for run in runs}) > 1 or not all(map(len, runs)):
        raise InputError("Each run of a PerStep must have one or more entries, and all must have one shape.")
    return torch.stack([run[torch.arange(longest).clamp(max=len(run) - 1)] for run in runs])


class StartFunction(nn.Module):
    """An x0 that is a function of a run's first sample: x0(y), or x0(y, u). It gives `size` numbers."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        super().__init__()
        self.function, self.size = function, size

    def forward(self, y: Tensor, u: Tensor | None = None) -> Tensor:
        if u is not None and self._takes(y, u):
            value = self.function(y.clone(), u.clone())
        elif self._takes(y):
            value = self.function(y.clone())
        elif self._takes(y, y):
            raise InputError(
                "x0 is a function of (y, u), so u is needed: pass it with y. For a filter that takes no "
                "input, write x0 as a function of y alone."
            )
        else:
            raise InputError("x0 is called as x0(y) or x0(y, u), and takes neither. Give it those arguments.")
        if isinstance(value, list | tuple) and value:
            entries = [entry.to(y) if isinstance(entry, Tensor) else y.new_tensor(entry) for entry in value]
            value = torch.cat([entry.reshape(-1) for entry in entries])
        x0 = torch.atleast_1d(as_tensor(value, "What x0 returns"))
        if x0.shape != (self.size,):
            raise InputError(
                f"x0 returns shape {tuple(x0.shape)}; expected ({self.size},), one for each state."
            )
        return x0.to(y)

    def _takes(self, *arguments: Tensor) -> bool:
        try:
            inspect.signature(getattr(self.function, "forward", self.function)).bind(*arguments)
        except TypeError:
            return False
        except ValueError:  # a built-in, such as torch.clone
            return len(arguments) == 1
        return True


def _hold(module: nn.Module, name: str, value: Any) -> None:
    """Store the user's own tensor, not a copy, so that gradients reach it and changes in place show."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        nn.Module.__setattr__(module, name, value)


@dataclass(frozen=True)
class _Declaration:
    shape: tuple[int | None, ...]
    kind: str
    function_allowed: bool


class Held(NamedTuple):
    """A value to bind. `tensor` is (..., *one value), or (..., time, *one value) if `per_step`."""

    key: Hashable
    name: str
    tensor: Tensor
    axes: int  # of one value
    per_step: bool = False
    entries: np.ndarray | None = None  # of a PerStep in each run, if they differ
    tunable: bool = False


class HoldsValues(_Borrower):
    def __init__(self) -> None:
        super().__init__()
        self._declared: dict[str, _Declaration] = {}

    def declare(
        self, name: str, value: Any, shape: Shape, *, kind: str = "finite", function_allowed: bool = False
    ) -> None:
        """Check `value`, and keep it as the attribute `name`.

        It may be a tensor or array of shape (..., *shape), a tunable, a `PerStep` or None. In a step, the
        attribute is a tensor of `shape`. `kind` is "finite", "positive", "count", "covariance" or
        "probabilities". The value named x0 may also be a function of a run's first sample, and the value
        named dt follows the timestamps of a call that has them.
        """
        if kind not in _CHECKS:
            raise unknown_name("kind of value", kind, _CHECKS)
        self._declared[name] = _Declaration(tuple(shape), kind, function_allowed)
        setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        declaration = self.__dict__.get("_declared", {}).get(name)
        if declaration is None:
            super().__setattr__(name, value)
            return
        value = _checked(name, value, declaration)
        for store in private.attribute_stores(self):
            store.pop(name, None)
        _hold(self, name, value)

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        return bound((id(self), name), bound(id(value), value))


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Parameter | PerStep)


def size_of(name: str, value: Any, axis: int, expected: str) -> int:
    """The size of one axis of a value, counted from the end."""
    if is_function(value):
        raise InputError(f"{name} is a function; expected {expected}.")
    shape = _tensor_of(name, value).shape
    if len(shape) < -axis:
        raise InputError(f"{name} has shape {tuple(shape)}; expected {expected}.")
    return shape[axis]


def _tensor_of(name: str, value: Any) -> Tensor:
    if isinstance(value, Parameter):
        return value()
    return value.values if isinstance(value, PerStep) else as_tensor(value, name)


def _checked(name: str, value: Any, declaration: _Declaration) -> Any:
    if value is None or (declaration.function_allowed and is_function(value)):
        return value
    if name == "x0" and is_function(value) and len(declaration.shape) == 1 and declaration.shape[0]:
        return StartFunction(
            value.function if isinstance(value, StartFunction) else value, declaration.shape[0]
        )
    with torch.no_grad():
        tensor = _tensor_of(name, value)
    if isinstance(value, PerStep):
        check_shape(f"PerStep {name}", tensor.shape, (None, *declaration.shape))
    else:
        check_shape(name, tensor.shape, declaration.shape)
    if isinstance(value, Parameter) and len(value.shape) != len(declaration.shape):
        raise InputError(f"The tunable {name} has shape {value.shape}; expected {declaration.shape}.")
    if has_values(tensor) and tensor.numel():
        check_finite(name, tensor)
        _CHECKS[declaration.kind](name, tensor)
    return value if isinstance(value, nn.Module) else as_tensor(value, name)


def held_values(root: nn.Module) -> Iterator[Held]:
    """Every declared value and every tunable under `root`, computed afresh."""
    for path, module in root.named_modules():
        if isinstance(module, Parameter):
            yield Held(id(module), module.name or path, module(), len(module.shape), tunable=True)
        elif isinstance(module, HoldsValues):
            for name, declaration in module._declared.items():
                value = getattr(module, name)
                if isinstance(value, Tensor | PerStep):
                    tensor = _tensor_of(name, value)
                    if declaration.kind == "covariance":
                        tensor = (tensor + tensor.mT) / 2  # a step reads one triangle; both get its gradient
                    held = Held((id(module), name), name, tensor, len(declaration.shape))
                    if isinstance(value, PerStep):
                        held = held._replace(per_step=True, entries=value._entries)
                    yield held
