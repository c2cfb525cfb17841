"""A filter's step, its values and the data, lined up as the arguments of the engine's `scan`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from difffilter._binding import bind
from difffilter.engine.scan import Scanned, broadcast_batch, scan
from difffilter.errors import InputError
from difffilter.filters.values import Held, held_values

State = dict[str, Any]  # tensors, possibly in further dicts and lists
Outputs = dict[str, Tensor]
Sample = dict[str, Tensor]

POSITION = "samples_seen"  # in the state of a filter with PerStep values


class Plan:
    """`series` are (..., time, k). Every tensor here has `batch_axes` leading axes and the common dtype."""

    def __init__(
        self,
        module: nn.Module,
        series: Mapping[str, Tensor],
        initial_state: Callable[[], State],
        state: State | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        held = list(held_values(module))
        first = next(iter(series.values()))
        self.steps, self.device = first.shape[-2], first.device
        # As in torch, a plain number such as dt=0.1 takes the dtype of the rest.
        tensors = [*series.values(), *(v.tensor for v in held if v.tensor.ndim), *module.parameters()]
        self.dtype = dtype or functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
        if state is not None and not isinstance(state, dict):
            raise InputError("state must be the `.state` of an earlier result of this filter.")
        self.position = int(state[POSITION]) if state and POSITION in state else 0
        self._fixed = [value for value in held if not value.per_step]
        self._varying = [self._window(value) for value in held if value.per_step]

        sized = [
            [(value.tensor, value.axes) for value in self._fixed],
            [(value.tensor, value.axes + 1) for value in self._varying],
            [(tensor, 2) for tensor in series.values()],
        ]
        start, self._state_layout = self._start(initial_state, state)
        groups = (*sized, start)
        self.batch_axes = max(tensor.ndim - axes for group in groups for tensor, axes in group)
        self.constants, varying, data, flat_state = (
            [self._aligned(tensor, tensor.ndim - axes, self.batch_axes) for tensor, axes in group]
            for group in groups
        )
        self.inputs = (dict(zip(series, data, strict=True)), varying)
        self.state = pytree.tree_unflatten(flat_state, self._state_layout)

    def bound_step(
        self, step: Callable[[Any, Sample], tuple[Any, Any]]
    ) -> Callable[[Any, Any, Any], tuple[Any, Any]]:
        """`step(state, sample)` as the engine calls it, with the module's values bound to one run."""
        keys = [value.key for value in (*self._fixed, *self._varying)]

        def engine_step(
            constants: list[Tensor], state: Any, inputs: tuple[Sample, list[Tensor]]
        ) -> tuple[Any, Any]:
            sample, varying = inputs
            with bind(dict(zip(keys, (*constants, *varying), strict=True))):
                return step(state, sample)

        return engine_step

    def scan(
        self, step: Callable[[Any, Sample], tuple[Any, Any]], backend: str, backwards: bool = False
    ) -> Scanned:
        def ordered(tree: Any) -> Any:
            return pytree.tree_map(lambda tensor: tensor.flip(self.batch_axes), tree) if backwards else tree

        result = scan(
            self.bound_step(step),
            self.constants,
            self.state,
            ordered(self.inputs),
            batch_axes=self.batch_axes,
            backend=backend,
        )
        return result._replace(outputs=ordered(result.outputs))

    def scan_summing(
        self, step: Callable[[State, Sample], tuple[State, Outputs, Tensor]], size: int, backend: str
    ) -> tuple[Scanned, Tensor]:
        """Scan a step that also returns `size` terms, and sum those over time inside the loop."""

        def summing(carried: tuple[State, Tensor, Tensor], sample: Sample) -> tuple[Any, Outputs]:
            state, total, lost = carried
            state, outputs, terms = step(state, sample)
            if self.dtype == torch.float64:
                return (state, total + terms, lost), outputs
            terms = terms + lost  # Kahan's summation: a long float32 sum would stop growing
            return (state, total + terms, (terms - ((total + terms) - total)).detach()), outputs

        zeros = torch.zeros((1,) * self.batch_axes + (size,), dtype=self.dtype, device=self.device)
        self.state = (self.state, zeros, zeros)
        result = self.scan(summing, backend)
        state, total, _ = result.state
        if self._varying:
            state = {**state, POSITION: torch.tensor(self.position + self.steps, device="cpu")}
        return result._replace(state=state), total

    def _aligned(self, tensor: Tensor, own_axes: int, axes: int) -> Tensor:
        return tensor.to(self.device, self.dtype).reshape((1,) * (axes - own_axes) + tensor.shape)

    def _window(self, value: Held) -> Held:
        axis = -value.axes - 1
        if value.tensor.shape[axis] < self.position + self.steps:
            raise InputError(
                f"PerStep {value.name} has {value.tensor.shape[axis]} entries; expected one for each of "
                f"the {self.position + self.steps} samples."
            )
        return value._replace(tensor=value.tensor.narrow(axis, self.position, self.steps))

    def _start(self, initial_state: Callable[[], State], given: State | None) -> tuple[list, pytree.TreeSpec]:
        """The state's tensors, each with the number of axes that it has for one run, and their layout."""
        values = [(v.tensor, v.tensor.ndim - v.axes) for v in self._fixed]
        axes = max((own for _, own in values), default=0)
        tensors = [self._aligned(tensor, own, axes) for tensor, own in values]
        batch = broadcast_batch([tensor.shape[:axes] for tensor in tensors])

        def for_one_run(*tensors: Tensor) -> State:
            with bind({value.key: tensor for value, tensor in zip(self._fixed, tensors, strict=True)}):
                return _checked_state(initial_state())

        batched = for_one_run
        for _ in batch:
            batched = torch.vmap(batched)
        expanded = [tensor.expand(batch + tensor.shape[axes:]) for tensor in tensors]
        fresh, layout = pytree.tree_flatten(batched(*expanded))
        if given is None:
            return [(tensor, tensor.ndim - axes) for tensor in fresh], layout

        problem = "state does not fit this filter; expected the `.state` of an earlier result of it."
        try:
            leaves = layout.flatten_up_to({key: value for key, value in given.items() if key != POSITION})
        except ValueError:
            raise InputError(problem) from None
        for leaf, model in zip(leaves, fresh, strict=True):
            shape = model.shape[axes:]
            if not isinstance(leaf, Tensor) or leaf.shape[max(leaf.ndim - len(shape), 0) :] != shape:
                raise InputError(problem)
        return [(leaf, model.ndim - axes) for leaf, model in zip(leaves, fresh, strict=True)], layout


def _checked_state(state: Any) -> State:
    if not isinstance(state, dict) or not all(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(state)):
        raise InputError(
            "initial_state must return a dict of tensors, which may hold further dicts and lists."
        )
    return state
