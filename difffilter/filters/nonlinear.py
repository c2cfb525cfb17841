"""What the extended and unscented filters share: a model given as functions."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

from torch import Tensor

from difffilter.errors import InputError
from difffilter.filters.gaussian import GaussianFilter, Linearization, Options, call_model

Model = Callable[..., Tensor]


class NonlinearFilter(GaussianFilter):
    def __init__(
        self, *, f: Model, h: Model, Q: Any, R: Any, x0: Any, P0: Any, **options: Unpack[Options]
    ) -> None:
        super().__init__(Q, R, x0, P0, None, **options)
        for name, function in (("f", f), ("h", h)):
            if not callable(function):
                raise InputError(f"{name} is a {type(function).__name__}; expected a function of the state.")
        self.f, self.h = f, h

    def _linearize(self, g: Model, x: Tensor, P: Tensor, angles: Sequence[int]) -> Linearization:
        """Of g(x), whose entries at `angles` are angles."""
        raise NotImplementedError

    def _transition(self, x: Tensor, u: Tensor | None) -> Tensor:
        return call_model("f", self.f, (self.state_size,), x, u, self.dt)

    def _linearize_transition(self, x: Tensor, P: Tensor, u: Tensor | None) -> Linearization:
        return self._linearize(lambda x: self._transition(x, u), x, P, self.state_angles)

    def _linearize_measurement(self, x: Tensor, P: Tensor, u: Tensor | None) -> Linearization:
        return self._linearize(lambda x: call_model("h", self.h, None, x, u), x, P, self.measurement_angles)
