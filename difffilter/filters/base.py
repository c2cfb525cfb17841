"""`Filter`: write the step for one run, and get batches, time, gradients, streaming and export."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from difffilter._checks import as_tensor
from difffilter.errors import InputError, unknown_name
from difffilter.filters.plan import Outputs, Plan, Sample, State
from difffilter.filters.result import Result, status_of, warn_of_failures
from difffilter.filters.values import HoldsValues


class Filter(HoldsValues):
    """The base of every estimator. A subclass declares its values and writes `initial_state` and `step`."""

    measurement_size: int | None = None  # None: any
    input_size: int | None = None  # None: any, or no input; 0: no input
    state_angles: tuple[int, ...] = ()  # entries of `mean` that are angles in radians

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
    ) -> Result:
        """Filter y, (..., time, m), in which NaN is a missing channel. u[..., t, :] drives the step to t + 1.

        `backend` is "auto", "fused" or "torch". `keep` names further series, such as "covariance".
        """
        plan = Plan(self, data_series(self, y, u), self.initial_state, state)
        return collect(plan, functools.partial(step_on, self), keep, backend)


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


def data_series(flt: Filter, y: Any, u: Any) -> dict[str, Tensor]:
    """y and u, checked, as tensors on one device."""
    if not isinstance(y, Tensor):
        device = next((tensor.device for tensor in (*flt.parameters(), *flt.buffers())), None)
        y = as_tensor(y, "y").to(device)
    series = {"y": _series("y", y, flt.measurement_size, "measurements")}
    return series | input_series(flt, u, y.shape[-2], y.device)


def input_series(flt: Filter, u: Any, steps: int, device: torch.device) -> dict[str, Tensor]:
    if u is None:
        if flt.input_size:
            raise InputError(f"This filter needs inputs: pass u of shape (..., time, {flt.input_size}).")
        return {}
    if flt.input_size == 0:
        raise InputError("u was given, but this filter takes no input. Leave u out, or give the filter B.")
    u = _series("u", u, flt.input_size, "inputs")
    if u.shape[-2] != steps:
        raise InputError(f"u has {u.shape[-2]} samples; expected {steps}, one for each step.")
    return {"u": u.to(device)}


def _series(name: str, value: Any, size: int | None, what: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.ndim < 2 or size not in (None, tensor.shape[-1]):
        hint = f" For a single channel, pass {name}[..., None]." if size in (None, 1) else ""
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; expected (..., time, {size or what}).{hint}"
        )
    return tensor


def collect(
    plan: Plan, step: Callable[[State, Sample], tuple[State, Outputs]], keep: Sequence[str], backend: str
) -> Result:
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


def accumulate(
    flt: Filter,
    y: Any,
    u: Any,
    signals: Mapping[str, Tensor],
    terms: Callable[[Outputs, Sample], Tensor],
    size: int,
    *,
    state: State | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Sum `terms(outputs, sample)`, of shape (size,), over time, without storing any series.

    `sample` holds "y", "u" and one row of each of `signals`, (..., time, k). Returns the sums, (..., size),
    and each run's `Status`. It does not warn of failed runs: the caller must deal with them.
    """

    def step(state: State, sample: Sample) -> tuple[State, Outputs, Tensor]:
        state, outputs = step_on(flt, state, sample)
        return state, {}, terms(outputs, sample)

    plan = Plan(flt, {**data_series(flt, y, u), **signals}, flt.initial_state, state)
    scanned, total = plan.scan_summing(step, size, backend)
    return total, status_of(scanned)
