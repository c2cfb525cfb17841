"""Several measures, taken in one pass of the engine, with a count of the runs that failed."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from difffilter import Filter, Runs, Status
from difffilter._lab import Outputs, Sample, sum_over
from tuning.data.spans import Spans
from tuning.objective.custom_loss import Custom
from tuning.objective.measures import Measure

PENALTY = 100.0  # if 1 % of the runs fail, the loss doubles


class MeasureSet:
    """A row of sums holds each measure's terms, then the failed runs and all runs. Rows add up."""

    def __init__(self, **measures: Measure) -> None:
        self.by_name = measures
        self._columns, first = {}, 0
        for name, measure in measures.items():
            self._columns[name] = slice(first, first + measure.size)
            first += measure.size
        self.size = first + 2
        self.stores_series = any(isinstance(measure, Custom) for measure in measures.values())

    def sums(self, flt: Filter, runs: Runs, spans: Spans | Sequence[range], backend: str = "auto") -> Tensor:
        """(..., runs, spans, size). `spans` are separate stretches of samples, which alone count."""
        spans, sums = Spans.of(spans), dict[str, Tensor]()
        in_loop = {name: m for name, m in self.by_name.items() if not isinstance(m, Custom)}
        if in_loop:
            sums, status = _summed_in_loop(in_loop, flt, runs, spans, backend)
        for name, measure in self.by_name.items():
            if isinstance(measure, Custom):
                sums[name], status = measure.sums(flt, runs, spans, backend)
        row = torch.cat([sums[name] for name in self.by_name], dim=-1)
        failed = ((status != int(Status.OK)) | ~row.isfinite().flatten(-2).all(dim=-1))[..., None, None]
        share = torch.full_like(row[..., :1], 1 / len(spans))
        return torch.cat([row.where(~failed, 0), share * failed, share], dim=-1)

    def columns(self, totals: Tensor, name: str) -> Tensor:
        return totals[..., self._columns[name]]

    def value(self, totals: Tensor, name: str = "loss") -> Tensor:
        """Over the runs that did not fail."""
        return self.by_name[name].value(self.columns(totals, name))

    def penalised(self, totals: Tensor, name: str = "loss") -> Tensor:
        """The value, raised in proportion to the share of failed runs. Infinite if there is no value."""
        usable = self.value(totals.detach(), name).isfinite()
        value = self.value(totals.where(usable[..., None], 1), name)
        size = value if self.by_name[name].relative else value.detach().abs() + 1
        share = (totals[..., -2] / totals[..., -1]).detach()
        return (value + PENALTY * share * size).where(usable, torch.inf)

    def cost(self, totals: Tensor, name: str = "loss") -> Tensor:
        """What optimisers minimise: the penalised value, or its logarithm if it is judged by ratios."""
        value = self.penalised(totals, name)
        return value.log() if self.by_name[name].relative else value


def failed_and_all(totals: Tensor) -> tuple[int, int]:
    """Counts of runs, from one row."""
    return round(float(totals[-2])), round(float(totals[-1]))


def _summed_in_loop(
    measures: Mapping[str, Measure], flt: Filter, runs: Runs, spans: Spans, backend: str
) -> tuple[dict[str, Tensor], Tensor]:
    sizes = [measure.size for measure in measures.values()]
    signals = {name: s for measure in measures.values() for name, s in measure.signals(runs).items()}

    def terms(outputs: Outputs, sample: Sample) -> Tensor:
        row = torch.cat([measure.terms(outputs, sample) for measure in measures.values()])
        return torch.cat([row.where(sample["span"] == number + 1, 0) for number in range(len(spans))])

    signals["span"] = spans.numbers(runs)
    sums, status = sum_over(flt, runs, signals, terms, len(spans) * sum(sizes), backend)
    parts = sums.unflatten(-1, (len(spans), -1)).split(sizes, dim=-1)
    return {name: m.rescaled(p, runs) for (name, m), p in zip(measures.items(), parts, strict=True)}, status
