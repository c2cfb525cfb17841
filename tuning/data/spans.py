"""The samples of each run that count, as separate stretches."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from difffilter import Runs


@dataclass(frozen=True)
class Spans:
    """`ends` is (runs or 1, spans, 2): a span's first sample and the one after its last. It may be empty."""

    ends: Tensor

    @classmethod
    def of(cls, spans: "Spans | Sequence[range]") -> "Spans":
        """From ranges that hold for every run."""
        if isinstance(spans, Spans):
            return spans
        return cls(torch.tensor([[[span.start, span.stop] for span in spans]]))

    def __len__(self) -> int:
        return self.ends.shape[1]

    def __getitem__(self, span: int) -> range:
        """The samples that this span covers in any run."""
        return range(int(self.ends[:, span, 0].min()), int(self.ends[:, span, 1].max()))

    def numbers(self, runs: Runs) -> Tensor:
        """(runs or 1, time, 1): the span that each sample is in, counted from 1, or 0."""
        samples, ends = torch.arange(runs.y.shape[1], device=runs.y.device), self.ends.to(runs.y.device)
        numbers = runs.y.new_zeros(len(ends), len(samples))
        for number, (first, stop) in enumerate(ends.permute(1, 2, 0)[..., None], 1):
            numbers.masked_fill_((first <= samples) & (samples < stop), number)
        return numbers[..., None]
