"""Series of a filter's outputs over time, where the rest of the lab keeps only sums."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from difffilter import Filter, Runs, Status
from difffilter._lab import Outputs, Sample, State, scan_over, status_of, step_on


@torch.no_grad()
def series_of(
    flt: Filter,
    runs: Runs,
    kept: Callable[[Outputs, Sample], Outputs],
    signals: Mapping[str, Tensor] | None = None,
) -> tuple[Outputs, Tensor]:
    """What is `kept` of each sample, (..., runs, time, k) and NaN past a run's end, and the failed runs."""

    def step(state: State, sample: Sample) -> tuple[State, Outputs]:
        state, outputs = step_on(flt, state, sample)
        return state, kept(outputs, sample)

    scanned = scan_over(flt, runs, signals or {}, step)
    return {name: values.cpu() for name, values in scanned.outputs.items()}, status_of(scanned).cpu() != int(
        Status.OK
    )
