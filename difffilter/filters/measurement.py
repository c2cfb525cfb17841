"""One sample, set against the prediction."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from difffilter.filters.covariance_forms import LOG_ROOT_TAU, Conditioned, Full
from difffilter.filters.linearization import Linearization, identity


class Measurement:
    """The innovation e = y - h(x), where `model` describes h, and y has the noise R.

    A channel that is not `observed` gets a zero row in H, a zero innovation and a unit variance of its own,
    which takes it out of both the estimate and the likelihood.
    """

    def __init__(self, form: Full, model: Linearization, R: Tensor, e: Tensor, observed: Tensor) -> None:
        self.form, self.observed, self._both = form, observed, observed[:, None] & observed
        self.model = model.with_rows(lambda rows: torch.where(observed[:, None], rows, 0))
        self.R = torch.where(self._both, R, identity(e))
        self.e = torch.where(observed, e, 0)
        self.noise = form.noise(self.R)
        self._conditioned: Conditioned | None = None

    def conditioned(self) -> Conditioned:
        if self._conditioned is None:
            self._conditioned = self.form.condition(self.model, self.noise.held, self.e)
        return self._conditioned

    def log_likelihood(self, nis: Tensor | None = None) -> Tensor:
        """Of this innovation, or of one that is `nis` away."""
        found = self.conditioned()
        normalizer = found.log_scale + self.observed.to(self.e.dtype).sum() * LOG_ROOT_TAU
        return -(found.nis if nis is None else nis) / 2 - normalizer

    def series(self) -> dict[str, Tensor]:
        found = self.conditioned()
        return {
            "nis": found.nis,
            "observed": self.observed.sum(),
            "innovation": torch.where(self.observed, self.e, math.nan),
            "innovation_covariance": torch.where(self._both, found.S, math.nan),
        }

    def without(self, channels: Tensor) -> "Measurement":
        """With those missing at which `channels` is true."""
        return Measurement(self.form, self.model, self.R, self.e, self.observed & ~channels)

    def part(self, channels: Sequence[int]) -> "Measurement":
        """Of these channels alone."""

        def rows(tensor: Tensor) -> Tensor:
            return torch.stack([tensor[channel] for channel in channels])

        R = rows(rows(self.R).mT)
        return Measurement(self.form, self.model.with_rows(rows), R, rows(self.e), rows(self.observed))
