"""One step of dx/dt = rate(x), with the input held over the step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from difffilter.engine import jacobian
from difffilter.errors import InputError, unknown_name
from difffilter.filters.linearization import identity
from difffilter.filters.user_functions import call_model

Rate = Callable[[Tensor], Tensor]


class Start(NamedTuple):
    """Where a step begins."""

    x: Tensor
    slope: Tensor  # rate(x)
    J: Any = None  # d rate / dx; only the implicit methods read it


def _euler(rate: Rate, start: Start, h: Tensor) -> Tensor:
    return start.x + h * start.slope


def _rk4(rate: Rate, start: Start, h: Tensor) -> Tensor:
    x, k1, _ = start
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    k4 = rate(x + h * k3)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _linearly_implicit(weight: float, rate: Rate, start: Start, h: Tensor) -> Tensor:
    """x + h inv(I - weight h J) rate(x): one Newton step towards the implicit rule's solution."""
    x, slope, J = start
    return x + h * torch.linalg.solve_ex(identity(J) - weight * h * J, slope)[0]


_IMPLICIT = {
    "implicit-euler": partial(_linearly_implicit, 1.0),
    "implicit-trapezoid": partial(_linearly_implicit, 0.5),
}
_METHODS: dict[str, Callable[[Rate, Start, Tensor], Tensor]] = {"euler": _euler, "rk4": _rk4, **_IMPLICIT}


def method_named(name: str) -> Callable[[Rate, Start, Tensor], Tensor]:
    if not isinstance(name, str) or name not in _METHODS:
        raise unknown_name("integrator", name, _METHODS)
    return _METHODS[name]


def checked_count(name: str, count: int) -> int:
    if not isinstance(count, int) or count < 1:
        raise InputError(f"{name} is {count!r}; expected a whole number, 1 or more.")
    return count


class Integrator(nn.Module):
    """Turns dx/dt = f(x), or f(x, u), into the transition of a filter that is given `dt=`.

    It is called as (x, dt) or (x, u, dt), for one state x, (n,), and returns x after `substeps` equal steps.
    `method` is "euler", "rk4", or for stiff models the linearly implicit "implicit-euler" (first order,
    damps fast modes) or "implicit-trapezoid" (second order).
    """

    def __init__(self, f: Callable[..., Tensor], *, method: str = "rk4", substeps: int = 1) -> None:
        super().__init__()
        if not callable(f):
            raise InputError(f"f is a {type(f).__name__}; expected a function that returns dx/dt.")
        method_named(method)
        self.f, self.method, self.substeps = f, method, checked_count("substeps", substeps)

    def forward(self, x: Tensor, *u_and_dt: Any) -> Tensor:
        if len(u_and_dt) not in (1, 2) or getattr(u_and_dt[-1], "ndim", 0) > 0:
            raise InputError("An Integrator takes the time step last. Give the filter dt=, in seconds.")
        u = u_and_dt[0] if len(u_and_dt) == 2 else None
        h = u_and_dt[-1] / self.substeps

        def rate(x: Tensor) -> Tensor:
            return call_model("f", self.f, tuple(x.shape), x.clone(), u)

        for _ in range(self.substeps):
            start = Start(x, *jacobian(rate, x)) if self.method in _IMPLICIT else Start(x, rate(x))
            x = method_named(self.method)(rate, start, h)
        return x
