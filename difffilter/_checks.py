"""Turning arguments into tensors, and checking them. Tolerances are relative, so units do not matter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import _torch_private as private
from difffilter.errors import InputError

TOLERANCE = 1e-5  # wide enough for values that were rounded to float32

Shape = Sequence[int | None]  # None stands for any size


def as_tensor(value: Any, name: str) -> Tensor:
    """A floating-point tensor; float64 unless `value` has a floating dtype. Memory is shared if it can be."""
    if not isinstance(value, Tensor):
        try:
            array = _as_array(value)
            if array.dtype.kind not in "fiub":
                raise TypeError(f"it holds {array.dtype}")
            native = array.dtype in (np.float32, np.float64) and min(array.strides, default=0) >= 0
            value = torch.from_numpy(array if native and array.flags.writeable else array.astype(np.float64))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} must be a tensor, an array or nested lists of real numbers ({error})."
            ) from None
    if value.is_complex():
        raise InputError(f"{name} must be real. Give the real and imaginary parts as separate entries.")
    return value if value.is_floating_point() else value.to(torch.float64)


def _as_array(value: Any) -> np.ndarray:
    """With NaN for what a mask hides, also inside lists, and for the missing cells of a data frame."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value if value.dtype.kind == "c" else value.astype(float), np.nan)
    if isinstance(value, list | tuple) and _holds_masks(value):
        return np.array([_as_array(item) for item in value])
    array = np.asarray(value)
    if array.dtype.kind == "O" and hasattr(value, "isna"):  # pandas, with nullable or mixed columns
        return np.where(value.isna(), np.nan, array).astype(float)
    return array


def _holds_masks(items: list | tuple) -> bool:
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(_holds_masks(i) for i in items if isinstance(i, list | tuple))


def has_values(tensor: Tensor) -> bool:
    """Whether Python can look at the values: not on the meta device, nor under torch.func transforms."""
    return not tensor.is_meta and not private.transforms_active()


def check_shape(name: str, found: Sequence[int], expected: Shape, leading: str = "...") -> None:
    trailing = found[len(found) - len(expected) :] if len(found) >= len(expected) else None
    if trailing is None or any(size not in (None, own) for size, own in zip(expected, trailing, strict=True)):
        sizes = ", ".join([leading, *("any" if size is None else str(size) for size in expected)])
        raise InputError(f"{name} has shape {tuple(found)}; expected ({sizes}).")


def check_finite(name: str, value: Tensor) -> None:
    if not value.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; expected finite numbers.")


def check_positive(name: str, value: Tensor) -> None:
    if (value <= 0).any():
        raise InputError(f"{name} is {value.min():g}; expected a number above zero.")


def check_count(name: str, value: Tensor) -> None:
    wrong = value[(value < 0) | (value % 1 != 0)]
    if wrong.numel():
        raise InputError(f"{name} is {wrong[0]:g}; expected a whole number, 0 or more.")


def check_covariance(name: str, value: Tensor) -> None:
    expected = "expected a symmetric positive semi-definite covariance"
    value = value.detach().double()
    variances = value.diagonal(dim1=-2, dim2=-1)
    if (variances < 0).any():
        raise InputError(f"{name} has the negative variance {variances.min():g}; {expected}.")
    scale = variances.sqrt()[..., :, None] * variances.sqrt()[..., None, :]
    if ((value - value.mT).abs() > TOLERANCE * scale).any():
        raise InputError(f"{name} is not symmetric; {expected}.")
    correlation = value / torch.where(scale > 0, scale, 1)
    if (value[scale == 0] != 0).any() or (torch.linalg.eigvalsh(correlation) < -TOLERANCE).any():
        raise InputError(f"{name} has a negative eigenvalue; {expected}.")


def check_probabilities(name: str, value: Tensor) -> None:
    if (value < 0).any():
        raise InputError(f"{name} has the negative entry {value.min():g}; expected probabilities.")
    sums = value.detach().sum(dim=-1).flatten()
    if ((sums - 1).abs() > TOLERANCE).any():
        worst = sums[(sums - 1).abs().argmax()]
        raise InputError(f"A row of {name} sums to {worst:g}; expected each row to sum to 1.")
