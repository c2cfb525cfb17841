"""A filter's step, its values and the data, lined up as the arguments of the engine's `scan`."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from difffilter import _trees as pytree
from difffilter._binding import bind, bound
from difffilter.engine.job import own_dtype
from difffilter.engine.scan import Scanned, broadcast_batch, scan
from difffilter.errors import InputError
from difffilter.filters import continuing, start
from difffilter.filters.clock import TIME_STEP, clocked, stepping
from difffilter.filters.continuing import POSITION
from difffilter.filters.data import Data
from difffilter.filters.result import with_fault_entries
from difffilter.filters.values import Held, held_values

State = dict[str, Any]  # tensors, possibly in further dicts and lists
Outputs = dict[str, Tensor]
Sample = dict[str, Tensor]
Step = Callable[[State, Sample], tuple[State, Outputs]]

Sized = list[tuple[Tensor, int]]  # tensors, each with the number of axes that it has for one run

_CHOSEN_RUNS = "chosen runs"


def only_runs(index: slice | Sequence[int] | Tensor, total: int) -> AbstractContextManager[None]:
    """In this context, a value with one entry for each of `total` logged runs has only those at `index`."""
    return bind({_CHOSEN_RUNS: torch.arange(total, device="cpu")[index], (_CHOSEN_RUNS, "of"): total})  # type: ignore[dict-item]


def _of_chosen_runs(value: Held) -> Held:
    index, axis = bound(_CHOSEN_RUNS), value.tensor.ndim - value.axes - value.per_step - 1
    if index is None or value.tunable or axis < 0 or value.tensor.shape[axis] == 1:
        return value
    if value.tensor.shape[axis] != (total := bound((_CHOSEN_RUNS, "of"))):
        raise InputError(
            f"{value.name} has values for {value.tensor.shape[axis]} runs; expected one value, or one for "
            f"each of the {total} logged runs."
        )
    return value._replace(tensor=value.tensor.index_select(axis, index.to(value.tensor.device)))


class Plan:
    """Every tensor here has `batch_axes` leading axes and the common dtype.

    `data` may be just its series, each (..., time, k). If it has lengths, inputs and outputs are packed.
    """

    def __init__(
        self,
        module: nn.Module,
        data: Data | Mapping[str, Tensor],
        initial_state: Callable[[], State],
        state: State | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._module, self.data = module, data if isinstance(data, Data) else Data(data)
        series, self.lengths = self.data.series, self.data.lengths
        first = next(iter(series.values()))
        self.steps, self.device = first.shape[-2], first.device
        with own_dtype(self.device):
            held = [_of_chosen_runs(value) for value in held_values(module)]
        # As in torch, a plain number such as dt=0.1 takes the dtype of the rest. So do the real steps.
        tensors = [tensor for name, tensor in series.items() if name != TIME_STEP]
        tensors += [*(v.tensor for v in held if v.tensor.ndim), *module.parameters()]
        self.dtype = dtype or functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
        if state is not None and not isinstance(state, dict):
            raise InputError("state must be the `.state` of an earlier result of this filter.")
        self._position = np.asarray(state[POSITION].tolist() if state and POSITION in state else 0, np.int64)
        self._counts = self.steps if self.lengths is None else self.lengths.counts
        self._fixed = [value for value in held if not value.per_step]
        self._varying = [self._window(value) for value in held if value.per_step]

        sized = [
            [(value.tensor, value.axes) for value in self._fixed],
            [(value.tensor, value.axes + 1) for value in self._varying],
            [(tensor, 2) for tensor in series.values()],
        ]
        first_state, self._state_layout = self._start(initial_state, state)
        groups = (*sized, first_state)
        self.batch_axes = max(tensor.ndim - axes for group in groups for tensor, axes in group)
        self.constants, varying, rows, flat_state = (
            self._aligned(group, self.batch_axes) for group in groups
        )
        self.inputs = (dict(zip(series, rows, strict=True)), varying)
        self.state = pytree.tree_unflatten(flat_state, self._state_layout)

    def bound_step(
        self, step: Callable[[Any, Sample], tuple[Any, Any]]
    ) -> Callable[[Any, Any, Any], tuple[Any, Any]]:
        """`step(state, sample)` as the engine calls it, with the module's values bound to one run."""
        keys = [value.key for value in (*self._fixed, *self._varying)]
        timed = clocked(self._module) if TIME_STEP in self.data.series else []

        def engine_step(
            constants: list[Tensor], state: Any, inputs: tuple[Sample, list[Tensor]]
        ) -> tuple[Any, Any]:
            sample, varying = inputs
            with bind(dict(zip(keys, (*constants, *varying), strict=True))):
                if not timed:
                    return step(state, sample)
                with stepping(timed, sample[TIME_STEP][0]):
                    return step(state, sample)

        return engine_step

    def scan(
        self, step: Callable[[Any, Sample], tuple[Any, Any]], backend: str, backwards: bool = False
    ) -> Scanned:
        axes, lengths = self.batch_axes, self.lengths

        def flipped(tensor: Tensor) -> Tensor:
            return tensor.flip(axes) if lengths is None else lengths.reversed(tensor, axes - 1)

        inputs = pytree.tree_map(flipped, self.inputs) if backwards else self.inputs
        operands = (self.bound_step(step), self.constants, self.state, inputs)
        counts = None if lengths is None else lengths.counts
        result = scan(*operands, batch_axes=axes, backend=backend, lengths=counts)
        return result._replace(outputs=pytree.tree_map(flipped, result.outputs)) if backwards else result

    def scan_summing(
        self,
        step: Callable[[State, Sample], tuple[State, Outputs, Tensor]],
        size: int,
        backend: str,
        to_continue: bool = True,
    ) -> tuple[Scanned, Tensor]:
        """Scan a step that also returns `size` terms, and sum those over time inside the loop.

        If `to_continue`, the state gains what a later call needs to go on in real time.
        """
        remember = to_continue and self.data.time is not None and self.steps > 0 and bool(self.state)

        def summing(carried: tuple[State, Tensor, Tensor, list], sample: Sample) -> tuple[Any, Outputs]:
            state, total, lost, _ = carried
            before = [continuing.as_vector(state)] if remember else []
            state, outputs, terms = step(state, sample)
            if self.dtype == torch.float64:
                return (state, total + terms, lost, before), outputs
            terms = terms + lost  # Kahan's summation: a long float32 sum would stop growing
            return (state, total + terms, (terms - ((total + terms) - total)).detach(), before), outputs

        def zeros(count: int) -> Tensor:
            return torch.zeros((1,) * self.batch_axes + (count,), dtype=self.dtype, device=self.device)

        entries = sum(leaf.shape[self.batch_axes :].numel() for leaf in pytree.tree_leaves(self.state))
        self.state = (self.state, zeros(size), zeros(size), [zeros(entries)] if remember else [])
        result = self.scan(summing, backend)
        state, total, _, before = result.state
        if remember:
            state = state | continuing.last_step(self.data, before[0], state)
        if self._varying:
            state = {**state, POSITION: torch.tensor(self._position + self._counts, device="cpu")}
        return result._replace(state=state), total

    def _aligned(self, group: Sized, batch_axes: int) -> list[Tensor]:
        return [
            tensor.to(self.device, self.dtype).reshape(
                (1,) * (batch_axes - tensor.ndim + axes) + tensor.shape
            )
            for tensor, axes in group
        ]

    def _window(self, value: Held) -> Held:
        """The entries of a PerStep for this call's samples, laid out like the data."""
        tensor, axis = value.tensor, value.tensor.ndim - value.axes - 1
        needed = self._position + self._counts
        available = tensor.shape[axis] if value.entries is None else value.entries
        if axis and needed.ndim and tensor.shape[axis - 1] not in (1, len(needed)):
            raise InputError(
                f"PerStep {value.name} is for {tensor.shape[axis - 1]} runs; expected {len(needed)}."
            )
        if value.entries is not None and (index := bound(_CHOSEN_RUNS)) is not None:
            available = value.entries[index.numpy()]
        if (short := np.atleast_1d(available < needed)).any():
            found, wanted = (np.broadcast_to(count, short.shape)[short][0] for count in (available, needed))
            run = f" of run {short.argmax()}" if len(short) > 1 else ""
            raise InputError(
                f"PerStep {value.name} has {found} entries; expected one for each of the {wanted} "
                f"samples{run}."
            )
        if not needed.ndim:
            return value._replace(tensor=tensor.narrow(axis, int(self._position), self.steps))
        if not axis:
            tensor, axis = tensor[None], 1
        runs, steps = tensor.shape[axis - 1 : axis + 1]
        firsts = np.broadcast_to(self._position + np.arange(runs) * steps, needed.shape)
        if self.lengths is None:
            rows = firsts[:, None] + np.arange(self.steps)
        else:
            rows = (firsts[self.lengths.run] + self.lengths.sample)[None]
        index = torch.as_tensor(rows.ravel(), device=tensor.device)
        chosen = tensor.flatten(axis - 1, axis).index_select(axis - 1, index)
        return value._replace(tensor=chosen.unflatten(axis - 1, rows.shape))

    def _start(
        self, initial_state: Callable[[], State], given: State | None
    ) -> tuple[Sized, pytree.TreeSpec]:
        """The state's tensors, and their layout."""
        values: dict[Hashable, tuple[Tensor, int]] = {v.key: (v.tensor, v.axes) for v in self._fixed}
        if functions := start.start_functions(self._module):
            if given is None:
                values |= {key: (x0, 1) for key, x0 in self._starts(values).items()}
            else:  # only the layout is needed
                values |= {key: (torch.zeros(function.size), 1) for key, function in functions.items()}
        tree, axes = self._for_each_run(values, lambda: _checked_state(initial_state()), start.for_each_run)
        fresh, layout = pytree.tree_flatten(tree)
        if given is None:
            return [(tensor, tensor.ndim - axes) for tensor in fresh], layout

        problem = "state does not fit this filter; expected the `.state` of an earlier result of it."
        try:
            leaves = layout.flatten_up_to(with_fault_entries(continuing.own_entries(given), tree))
        except ValueError:
            raise InputError(problem) from None
        for leaf, model in zip(leaves, fresh, strict=True):
            shape = model.shape[axes:]
            if not isinstance(leaf, Tensor) or leaf.shape[max(leaf.ndim - len(shape), 0) :] != shape:
                raise InputError(problem)
        return [(leaf, model.ndim - axes) for leaf, model in zip(leaves, fresh, strict=True)], layout

    def _starts(self, values: Mapping[Hashable, tuple[Tensor, int]]) -> dict[Hashable, Tensor]:
        """What each start function gives, (..., n)."""
        first = {(id(self), name): (row, 1) for name, row in start.first_sample(self.data).items()}

        def of_one_run() -> dict[Hashable, Tensor]:
            return start.starts_from(self._module, bound((id(self), "y")), bound((id(self), "u")))

        known: dict[Any, tuple[Tensor, int]] = {**values, **first}
        try:
            starts, _ = self._for_each_run(known, of_one_run, start.for_each_run)
        except RuntimeError:  # it branches on values or leaves torch; a real fault is raised again
            starts, _ = self._for_each_run(known, of_one_run, start.run_by_run)
        start.check_starts(starts)
        return starts

    def _for_each_run(
        self, values: Mapping[Hashable, tuple[Tensor, int]], function: Callable[[], Any], over: Callable
    ) -> tuple[Any, int]:
        """The results of `function` with `values` bound to each run, and the number of their batch axes."""
        axes = max((tensor.ndim - own for tensor, own in values.values()), default=0)
        tensors = self._aligned(list(values.values()), axes)
        broadcast_batch([tensor.shape[:axes] for tensor in tensors])

        def for_one_run(own: list[Tensor]) -> Any:
            with bind(dict(zip(values, own, strict=True))):
                return function()

        with own_dtype(self.device):
            return over(for_one_run, tensors, axes), axes


def _checked_state(state: Any) -> State:
    if not isinstance(state, dict) or not all(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(state)):
        raise InputError(
            "initial_state must return a dict of tensors, which may hold further dicts and lists."
        )
    return state
