"""A filter with its values fixed, as the engine's job for one sample of one run."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter._binding import bind
from difffilter.engine import Scanned
from difffilter.engine.live import Reading, Stepper, as_tensors, as_vector, copies_of
from difffilter.engine.scan import Flattened, check_backend
from difffilter.errors import InputError
from difffilter.filters import continuing, start
from difffilter.filters.clock import TIME_STEP, clocked
from difffilter.filters.plan import Plan, Sample, State, Step
from difffilter.filters.result import status_of, with_fault_entries
from difffilter.filters.values import held_values


class FixedFilter:
    """A stepper's state is the filter's and then its `Status`. Its input is y, u, the time step if the filter
    `is_clocked`, and a row of `varying`, which holds the entries of its PerStep values.
    """

    def __init__(self, flt: Any, step: Step, backend: str) -> None:
        check_backend(backend)
        self.filter, self._step, self._backend = flt, step, backend
        self.is_clocked, self.starts_from_a_sample = bool(clocked(flt)), bool(start.start_functions(flt))
        held = list(held_values(flt))
        for value in held:
            if (batch := value.tensor.shape[: value.tensor.ndim - value.axes - value.per_step]).numel() != 1:
                raise InputError(
                    f"{value.name} is a batch of shape {tuple(batch)}, but a stream is one run. Give it a "
                    "single value, or filter the batch in pieces with flt(y, state=...)."
                )
        own = [*flt.parameters(), *flt.buffers()]
        self._copies, self._device = copies_of(own), own[0].device if own else torch.device("cpu")
        dtypes = [t.dtype for t in (*(v.tensor for v in held if v.tensor.ndim), *flt.parameters())]
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32) if dtypes else None

        steps = min((v.tensor.shape[-v.axes - 1] for v in held if v.per_step), default=1)
        names = ("y", TIME_STEP) if self.is_clocked else ("y",)
        series = dict.fromkeys(names, torch.zeros(steps, 1, device=self._device))
        plan = self._plan = Plan(flt, series, dict, state={}, dtype=torch.float64)
        self._constants, self._varying = (
            [t[(0,) * plan.batch_axes].clone() for t in group] for group in (plan.constants, plan.inputs[1])
        )
        rows = [t.reshape(steps, -1) for t in self._varying]
        self.varying = torch.cat(rows, dim=1).cpu().numpy() if rows else None
        self._leaves, self._layout = pytree.tree_flatten(self.first_state(None, torch.float64))
        self.state_size = sum(leaf.numel() for leaf in self._leaves)
        self.series: list[str] = []  # the names of a stepper's outputs

    def sample(self, y: np.ndarray, u: np.ndarray | None, dtype: torch.dtype) -> Sample:
        rows = {"y": y, "u": u, TIME_STEP: [np.nan] if self.is_clocked else None}
        like = {"dtype": dtype, "device": self._device}
        return {name: torch.tensor(np.array(row), **like) for name, row in rows.items() if row is not None}  # type: ignore[arg-type]

    def first_state(self, sample: Sample | None, dtype: torch.dtype) -> State:
        """Without a sample, an x0 that is a function gives zeros."""
        flt, functions = self.filter, start.start_functions(self.filter)

        def first(_: None, clock: Sample) -> tuple[State, None]:
            if sample is None:
                zeros = functools.partial(torch.zeros, dtype=dtype, device=self._device)
                starts = {key: zeros(function.size) for key, function in functions.items()}
            else:
                with Reading(self._copies):
                    starts = start.starts_from(flt, sample["y"], sample.get("u"))
                start.check_starts(starts)
            with bind(starts):
                return flt.initial_state(), None

        constants, varying = self._values(dtype)
        clock = self.sample(np.zeros(0), None, dtype)
        with torch.no_grad():
            state, _ = self._plan.bound_step(first)(constants, None, (clock, [rows[0] for rows in varying]))
        return pytree.tree_map(lambda leaf: leaf.to(self._device, dtype), state)

    def stepper(self, state: State, sample: Sample) -> Stepper:
        """For samples of that shape and dtype."""

        def step(carried: tuple[State, Tensor], sample: Sample) -> tuple[Any, Sequence[Tensor]]:
            following, outputs = self._step(carried[0], sample)
            self.series = list(outputs)
            return (following, _status(following, carried[1])), list(outputs.values())

        y = sample["y"]
        constants, varying = self._values(y.dtype)
        inputs = {name: row[None] for name, row in sample.items()}, varying
        carried = pytree.tree_map(lambda leaf: leaf.to(y), state), y.new_zeros(())
        job = Flattened(self._plan.bound_step(step), constants, carried, inputs, batch_axes=0).job
        stepper = Stepper(job, self._backend, self._copies)
        self._copies = stepper.copies  # now with the tensors that the step closes over
        return stepper

    def as_state(self, vector: np.ndarray) -> State:
        return pytree.tree_unflatten(as_tensors(vector[: self.state_size], self._leaves), self._layout)

    def as_vector(self, state: Any) -> np.ndarray:
        """With its status last."""
        problem = (
            "state does not fit this filter; expected the `.state` of its stream, or of a result of one run."
        )
        if not isinstance(state, dict):
            raise InputError(problem)
        fresh = pytree.tree_unflatten(self._leaves, self._layout)
        try:
            leaves = self._layout.flatten_up_to(with_fault_entries(continuing.own_entries(state), fresh))
        except ValueError:
            raise InputError(problem) from None
        for leaf, model in zip(leaves, self._leaves, strict=True):
            if not isinstance(leaf, Tensor) or leaf.squeeze().shape != model.squeeze().shape:
                raise InputError(problem)
        leaves = [
            leaf.to(model).reshape(model.shape) for leaf, model in zip(leaves, self._leaves, strict=True)
        ]
        zero = torch.zeros((), dtype=torch.float64, device=self._device)
        return as_vector([*leaves, _status(pytree.tree_unflatten(leaves, self._layout), zero)])

    def _values(self, dtype: torch.dtype) -> tuple[list[Tensor], list[Tensor]]:
        """The constants, and the first entry of each PerStep as a series."""
        return [t.to(dtype, copy=True) for t in self._constants], [t[:1].to(dtype) for t in self._varying]


def _status(state: State, like: Tensor) -> Tensor:
    entries = torch.cat([like.new_zeros(1), *(leaf.reshape(-1) for leaf in pytree.tree_leaves(state))])
    return status_of(Scanned(state, None, diverged=~(entries.abs() < torch.inf).all())).to(like.dtype)
