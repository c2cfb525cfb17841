"""A filter over `Runs`, with their time and their lengths.

Signals and outputs are laid out like the runs' own series, (..., runs or 1, time, k). No step sees what
stands after a run's end, and outputs are NaN there.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.engine import Scanned
from difffilter.filters.arguments import Timestamps, fitted
from difffilter.filters.base import Filter, filtered, laid_out, summed
from difffilter.filters.data import Data, data_of
from difffilter.filters.lengths import Lengths
from difffilter.filters.plan import Outputs, Plan, Sample, State, Step
from difffilter.filters.result import Result
from difffilter.modelling.runs import Runs


def run_over(flt: Filter, runs: Runs, keep: Sequence[str] = (), backend: str = "auto") -> Result:
    """As calling the filter."""
    if runs.time is None and runs.lengths is None:
        return flt(runs.y, runs.u, backend=backend, keep=keep)
    data = _data(flt, runs, {})
    return laid_out(filtered(flt, data, None, keep, backend), data.lengths, Lengths.padded)


def sum_over(
    flt: Filter,
    runs: Runs,
    signals: Mapping[str, Tensor],
    terms: Callable[[Outputs, Sample], Tensor],
    size: int,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Sum `terms(outputs, sample)`, of shape (size,), over each run's samples, without storing any series.

    `sample` holds "y", "u" and one row of each of `signals`. Returns the sums, (..., runs, size), and each
    run's `Status`. It does not warn of failed runs: the caller must deal with them.
    """
    return summed(flt, _data(flt, runs, signals), terms, size, backend)


def scan_over(
    flt: Filter,
    runs: Runs,
    signals: Mapping[str, Tensor],
    step: Step,
    initial_state: Callable[[], State] | None = None,
    backend: str = "auto",
) -> Scanned:
    """Scan any `step(state, sample)` that reads the filter's values, by default from its own start."""
    plan = Plan(flt, _data(flt, runs, signals), initial_state or flt.initial_state)
    scanned, lengths = plan.scan(step, backend), plan.lengths
    if lengths is None:
        return scanned
    return scanned._replace(
        outputs=pytree.tree_map(lambda t: lengths.padded(t, plan.batch_axes - 1), scanned.outputs)
    )


def _data(flt: Filter, runs: Runs, signals: Mapping[str, Tensor]) -> Data:
    lengths = None if runs.lengths is None else Lengths(runs.lengths.numpy())

    def like_y(name: str, series: Tensor) -> Tensor:
        return series if lengths is None else fitted(name, series, None, lengths.total, lengths)

    series = {**data_of(flt, runs.y, runs.u).series, **signals}
    data = Data({name: like_y(name, values) for name, values in series.items()}, lengths)
    if runs.time is None:
        return data
    origin = torch.zeros((), dtype=torch.float64)
    return data.timed(flt, Timestamps(like_y("time", runs.time[..., None])[..., 0], origin))
