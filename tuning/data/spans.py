"""The samples of each run that count, as separate stretches."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from difffilter import Runs


@dataclass(frozen=True)
class Spans:
    """`ends` is (runs or 1, spans, 2): a span's first sample and the one after its last. It may be empty."""

    ends: Tensor
    _numbers: dict[tuple, Tensor] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, spans: "Spans | Sequence[range]") -> "Spans":
        """From ranges that hold for every run."""
        if isinstance(spans, Spans):
            return spans
        return cls(torch.tensor([[[span.start, span.stop] for span in spans]]))

    def __len__(self) -> int:
        return self.ends.shape[1]

    def within(self, lengths: Tensor) -> "Spans":
        """Cut at the end of each run; `lengths` is (runs or 1,)."""
        return Spans(self.ends.minimum(lengths[:, None, None]))

    def numbers(self, runs: Runs) -> Tensor:
        """(runs or 1, time, 1): the span that each sample is in, counted from 1, or 0."""
        y = runs.y
        if (key := (y.shape[1], y.dtype, y.device)) not in self._numbers:
            samples = torch.arange(y.shape[1], device=y.device)
            numbers = y.new_zeros(len(self.ends), y.shape[1])
            for number, (first, stop) in enumerate(self.ends.to(y.device).permute(1, 2, 0)[..., None], 1):
                numbers.masked_fill_((first <= samples) & (samples < stop), number)
            self._numbers[key] = numbers[..., None]
        return self._numbers[key]
