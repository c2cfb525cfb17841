"""Calling the functions that a user gives as a model."""

import inspect
from collections.abc import Callable

from torch import Tensor

from difffilter.errors import InputError

Model = Callable[..., Tensor]

START_IS_NO_TENSOR = (
    "x0 describes the first sample alone, so it cannot be PerStep. If it is a function, it needs that "
    "sample: call the filter on its data."
)


def call_model(
    name: str,
    function: Callable[..., Tensor],
    shape: tuple[int, ...] | None,
    x: Tensor | None,
    u: Tensor | None,
    dt: Tensor | None = None,
    y: Tensor | None = None,
) -> Tensor:
    """A user's `function([x][, y][, u][, dt])`, with its likely mistakes explained.

    It may overwrite its arguments, as in `dt /= 2`. x is left to the caller, which mostly has a copy already.
    """
    given = {key: value for key, value in (("x", x), ("y", y), ("u", u), ("dt", dt)) if value is not None}
    dtype = next(iter(given.values())).dtype
    try:
        value = function(*(argument if key == "x" else argument.clone() for key, argument in given.items()))
    except TypeError as error:
        try:
            inspect.signature(getattr(function, "forward", function)).bind(*given.values())
        except TypeError:
            raise InputError(
                f"{name} is called as {name}({', '.join(given)}) and does not take those arguments. "
                "If it takes inputs, pass u after y (--inputs on the command line); with u, every "
                "function must take it."
            ) from None
        if "numpy" not in str(error):
            raise
        raise InputError(
            f"{name} mixes NumPy arrays with tensors ({error}). Convert the arrays with torch.as_tensor."
        ) from error
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        raise InputError(
            f"{name} mixes dtypes ({error}). The filter runs in {dtype}; convert the tensors and networks "
            f"that {name} uses with .to({dtype})."
        ) from error
    if not isinstance(value, Tensor):
        raise InputError(f"{name} returns a {type(value).__name__}; expected a tensor, as from torch.stack.")
    if value.ndim != len(shape or "m") or shape not in (None, value.shape):
        raise InputError(f"{name} returns shape {tuple(value.shape)}; expected {shape or '(m,)'}.")
    return value.to(dtype)


def like_y(expected: Tensor, y: Tensor) -> Tensor:
    """What h returned, if it has the shape of y."""
    if expected.shape != y.shape:
        raise InputError(f"h returns shape {tuple(expected.shape)}; expected {tuple(y.shape)}, like y.")
    return expected
