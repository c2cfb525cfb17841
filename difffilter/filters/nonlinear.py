"""What the extended and unscented filters share: a model given as functions."""

from typing import Any, Unpack

from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.gaussian import GaussianFilter, Options
from difffilter.filters.user_functions import Model, call_model


class NonlinearFilter(GaussianFilter):
    def __init__(
        self, *, f: Model, h: Model, Q: Any, R: Any, x0: Any, P0: Any, **options: Unpack[Options]
    ) -> None:
        super().__init__(Q, R, x0, P0, None, **options)
        for name, function in (("f", f), ("h", h)):
            if not callable(function):
                raise InputError(f"{name} is a {type(function).__name__}; expected a function of the state.")
        self.f, self.h = f, h

    def _transition(self, x: Tensor, u: Tensor | None) -> Tensor:
        return call_model("f", self.f, (self.state_size,), x, u, self.dt)

    def _measurement(self, x: Tensor, u: Tensor | None) -> Tensor:
        return call_model("h", self.h, None, x, u)
