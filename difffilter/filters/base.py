"""`Filter`: write the step for one run, and get batches, time, gradients, streaming and export."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter.errors import InputError, unknown_name
from difffilter.filters.clock import TIME_STEP
from difffilter.filters.continuing import last_step_again, takes_last_step_again
from difffilter.filters.data import Data, data_of
from difffilter.filters.lengths import Lengths
from difffilter.filters.plan import Outputs, Plan, Sample, State, Step
from difffilter.filters.result import Result, Status, status_of, warn_of_failures
from difffilter.filters.stream import Stream
from difffilter.filters.values import HoldsValues


class Filter(HoldsValues):
    """The base of every estimator. A subclass declares its values and writes `initial_state` and `step`."""

    measurement_size: int | None = None  # None: any
    input_size: int | None = None  # None: any, or no input; 0: no input
    state_angles: tuple[int, ...] = ()  # entries of `mean` that are angles in radians
    state_quaternions: tuple[
        int, ...
    ] = ()  # entries of `mean` at which a unit quaternion (w, x, y, z) starts
    _fixed_step = False  # True: it cannot follow real time, whatever dt its parts have

    def initial_state(self) -> State:
        """What is known before the first sample, for one run: a dict of floating-point tensors."""
        raise NotImplementedError

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """Take in one sample of one run: y is (m,), u is (p,) or None.

        Returns the next state, and outputs that include "mean" and, if there is one, the sample's
        "log_likelihood". It has no side effects, and no Python branch on a tensor's value.
        """
        raise NotImplementedError

    def forward(
        self,
        y: Any,
        u: Any = None,
        state: State | None = None,
        backend: str = "auto",
        *,
        keep: Sequence[str] = (),
        time: Any = None,
    ) -> Result:
        """Filter y, (..., time, m), in which NaN is a missing channel. u[..., t, :] drives the step to t + 1.

        y, u and `time` may be lists with an entry for each run. If the runs differ in length, each series of
        the result is such a list too, and each run's `state` is that at its own end.

        `time`, (..., time), holds timestamps in seconds. A filter that has `dt` gets the real steps in its
        place. By default it is the time index of y, if that is a data frame.

        `backend` is "auto", "fused", "torch", "torch-compile" or "eager", which calls `step` as plain Python,
        for a debugger. `keep` names further series, such as "covariance".
        """
        data = data_of(self, y, u, time)
        return laid_out(filtered(self, data, state, keep, backend), data.lengths, Lengths.listed)

    def stream(
        self,
        state: State | None = None,
        backend: str = "auto",
        *,
        keep: Sequence[str] = (),
        measurements: int | None = None,
        inputs: int | None = None,
    ) -> Stream:
        """This filter, with today's values, for one sample at a time: `mean = live(y)` or `live(y, u)`.

        It gives the numbers of a call on the whole series, without gradients. `measurements` and `inputs` are
        the sizes of y and u. A filter that does not know them learns them, and compiles, at the first sample.
        """

        def step(state: State, sample: Sample) -> tuple[State, Outputs]:
            state, outputs = step_on(self, state, sample)
            return state, chosen_series(outputs, keep)

        return Stream(self, step, state, backend, measurements, inputs)

    def _measurement_of(self, part: "Filter", y: Tensor, u: Tensor | None) -> Tensor:
        """What a filter inside this one measures at the first sample, for its x0."""
        return y


def step_on(flt: Filter, state: State, sample: Sample) -> tuple[State, Outputs]:
    """`flt.step`, with what it returns checked."""
    match flt.step(state, sample["y"], sample.get("u")):
        case (dict() as following, {"mean": _} as outputs) if all(map(torch.is_tensor, outputs.values())):
            return following, outputs
    raise InputError('step must return (state, outputs), where outputs is a dict of tensors with a "mean".')


def chosen_series(outputs: Outputs, keep: Sequence[str]) -> Outputs:
    """The mean and the outputs named in `keep`, where one sample's term is "step_log_likelihood"."""
    series = {f"step_{name}" if name == "log_likelihood" else name: value for name, value in outputs.items()}
    names = ["mean", *([keep] if isinstance(keep, str) else keep)]
    for name in names:
        if name not in series:
            raise unknown_name("series", name, sorted(series))
    return {name: series[name] for name in names}


def filtered(flt: Filter, data: Data, state: State | None, keep: Sequence[str], backend: str) -> Result:
    """The result of a call, with its series laid out like the data's."""
    step = functools.partial(step_on, flt)
    if state is None or not takes_last_step_again(flt, state, data):
        return collect(Plan(flt, data, flt.initial_state, state), step, keep, backend)
    if not data.series["y"].shape[-2]:
        result = collect(Plan(flt, Data(data.series), flt.initial_state, state), step, keep, backend)
        return dataclasses.replace(result, state=state)

    def again(state: State, sample: Sample) -> tuple[State, Outputs, Tensor]:
        return step(state, sample)[0], {}, sample["y"].new_zeros(1)

    before, last = last_step_again(state, data)
    state = Plan(flt, last, flt.initial_state, before).scan_summing(again, 1, backend)[0].state
    if data.time is not None and data.lengths is None and data.series["y"].shape[-2] == 1:
        data = data.plus({TIME_STEP: last.series[TIME_STEP]})  # a lone sample repeats the step before it
    return collect(Plan(flt, data, flt.initial_state, state), step, keep, backend)


def smoothed(
    flt: Filter, data: Data, filtering: Step, smoothing: Step, start: Callable[[], State], backend: str
) -> Result:
    """A pass of `filtering` forwards, and one of `smoothing` backwards, which gives the result its series.

    `filtering` gives an output "held", (k,), which `smoothing` finds in its sample, beside "last", (1,),
    which is 1 at a run's last sample. `start` gives a state that is laid out for `smoothing`.
    """
    forwards = collect(Plan(flt, data, flt.initial_state), filtering, ["held"], backend)
    plan = Plan(flt, data.plus({"held": forwards.held, "last": data.ends()}), start)
    backwards = plan.scan(smoothing, backend, backwards=True)
    series, further = backwards.outputs, status_of(backwards).masked_fill(forwards.status != Status.OK, 0)
    warn_of_failures(further)
    result = dataclasses.replace(
        forwards, mean=series["mean"], status=forwards.status + further, _kept=series
    )
    return laid_out(result, data.lengths, Lengths.listed)


def laid_out(
    result: Result, lengths: Lengths | None, unpack: Callable[[Lengths, Tensor, int], Any]
) -> Result:
    """With each packed series as `unpack` makes it."""
    if lengths is None:
        return result
    series = {name: unpack(lengths, packed, result.status.ndim - 1) for name, packed in result._kept.items()}
    return dataclasses.replace(result, mean=series["mean"], _kept=series)


def collect(plan: Plan, step: Step, keep: Sequence[str], backend: str) -> Result:
    """Scan `step`, keeping the mean and the series in `keep`, and summing the log-likelihood."""
    offered: set[str] = set()

    def selecting(state: State, sample: Sample) -> tuple[State, Outputs, Tensor]:
        state, outputs = step(state, sample)
        offered.update(outputs)
        term = outputs.get("log_likelihood", outputs["mean"].new_zeros(()))
        return state, chosen_series(outputs, keep), term.reshape(1)

    scanned, total = plan.scan_summing(selecting, 1, backend)
    status = status_of(scanned)
    warn_of_failures(status)
    log_likelihood = total[..., 0] if "log_likelihood" in offered else None
    return Result(scanned.outputs["mean"], log_likelihood, scanned.state, status, scanned.outputs)


def summed(
    flt: Filter,
    data: Data,
    terms: Callable[[Outputs, Sample], Tensor],
    size: int,
    backend: str,
) -> tuple[Tensor, Tensor]:
    def step(state: State, sample: Sample) -> tuple[State, Outputs, Tensor]:
        state, outputs = step_on(flt, state, sample)
        return state, {}, terms(outputs, sample)

    plan = Plan(flt, data, flt.initial_state)
    scanned, total = plan.scan_summing(step, size, backend, to_continue=False)
    return total, status_of(scanned)
