"""Smoothing: a pass forward that keeps each corrected state, and a pass back through them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from difffilter import _trees as pytree
from difffilter.filters.base import smoothed
from difffilter.filters.continuing import as_vector
from difffilter.filters.covariance_forms import Full, Regressed
from difffilter.filters.data import data_of
from difffilter.filters.kalman_type import KalmanType
from difffilter.filters.linearization import Held, Linearization
from difffilter.filters.plan import Outputs, Sample, State
from difffilter.filters.result import Result
from difffilter.filters.state_spaces import StateSpace

ROUNDING = "rounding"  # in a smoothed state: how much of its covariance may be rounding, which C magnifies


class StepBack(NamedTuple):
    change: Tensor
    P: Held
    regressed: Regressed


def step_back(
    form: Full, space: StateSpace, f: Linearization, Q: Held, x_later: Tensor, P_later: Held
) -> StepBack:
    """Rauch, Tung and Striebel's change of x, and its new covariance. With C = P F' inv(F P F' + Q):

    change = C (x_later - f(x)),  P = (I - C F) P (I - C F)' + C (Q + P_later) C'
    """
    C = form.regress(f, Q)
    surprise = space.minus(x_later, f.mean)
    P_later = form.transport(space.transport(surprise, back=True), P_later)
    explained = form.transform(C.outer, form.transform(C.inner, P_later))
    return StepBack(C.outer @ (C.inner @ surprise), form.add(*C.terms, explained), C)


class Smoothable(KalmanType):
    def _last_smoothed(self, filtered: State) -> State:
        """The last sample's corrected state, with the entries that the pass back adds."""
        raise NotImplementedError

    def _smoothed(self, filtered: State, later: State, u: Tensor | None) -> State:
        """One step back, from a sample's corrected state and the next one's smoothed. Laid out as `later`."""
        raise NotImplementedError

    def _smoothed_series(self, state: State) -> Outputs:
        x, P = self._moments(state)
        return {"mean": x, "covariance": P, "variance": P.diagonal()}

    def smooth(self, y: Any, u: Any = None, backend: str = "auto", *, time: Any = None) -> Result:
        """The `mean`, `covariance` and `variance` of each sample, given all of y. Arguments are as in a call.

        The result's `log_likelihood` and `state` are those of the filter. Its `status` covers both passes.
        """
        packing = _Packing()

        def forward(state: State, sample: Sample) -> tuple[State, Outputs]:
            state, outputs = self._correct(state, sample["y"], sample.get("u"))
            return self._predict(state, sample.get("u")), {**outputs, "held": packing.packed(state)}

        def backward(later: State, sample: Sample) -> tuple[State, Outputs]:
            filtered = packing.unpacked(sample["held"])
            leaves, layout = pytree.tree_flatten(self._smoothed(filtered, later, sample.get("u")))
            last, ending = sample["last"][0] > 0, self._last_smoothed(filtered)
            at_the_end = layout.flatten_up_to({key: ending[key] for key in later})
            chosen = [torch.where(last, *pair) for pair in zip(at_the_end, leaves, strict=True)]
            state = pytree.tree_unflatten(chosen, layout)
            return state, self._smoothed_series(state)

        def start() -> State:
            return self._last_smoothed(self.initial_state())

        return smoothed(self, data_of(self, y, u, time), forward, backward, start, backend)


class _Packing:
    """A state as one vector, so that it can be stored as a series."""

    def packed(self, state: State) -> Tensor:
        leaves, self._layout = pytree.tree_flatten(state)
        self._shapes = [leaf.shape for leaf in leaves]
        return as_vector(state)

    def unpacked(self, vector: Tensor) -> State:
        parts = vector.split([shape.numel() for shape in self._shapes])
        leaves = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return pytree.tree_unflatten(leaves, self._layout)
