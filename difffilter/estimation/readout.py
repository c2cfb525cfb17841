"""A filter that also reports functions of its state, with their variances."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from difffilter.filters.base import Filter
from difffilter.filters.plan import Outputs, State
from difffilter.filters.state_spaces import state_space


class WithReadings(Filter):
    """Adds the series "readings" and "reading_variances", g(x) and the diagonal of G P G', with G = dg/dx."""

    def __init__(self, inner: Filter, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.inner, self.function = inner, function
        self.measurement_size, self.input_size = inner.measurement_size, inner.input_size

    def initial_state(self) -> State:
        return self.inner.initial_state()

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        state, outputs = self.inner.step(state, y, u)
        readings, G = state_space(self.inner).jacobian(self.function, outputs["mean"])
        variances, misfit = torch.full_like(readings, math.nan), y.new_zeros(())
        if "covariance" in outputs:
            P = outputs["covariance"]
            G = G[:, : len(P)]
            unknown = ((G != 0) & P.diagonal().isinf()).any(dim=1)  # after a diffuse start
            variances = (G @ P.where(~P.isinf(), 0) * G).sum(dim=1).where(~unknown, math.inf)
        if "nis" in outputs:
            observed = outputs.get(
                "observed", (~y.isnan()).sum()
            )  # a slow sensor fits no better for its silence
            misfit = torch.where(observed > 0, outputs["nis"] / observed.clamp(min=1), math.nan)
        series = {"readings": readings, "reading_variances": variances, "misfit": misfit}
        return state, {"mean": outputs["mean"], **series}
