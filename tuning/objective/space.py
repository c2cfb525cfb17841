"""Every tunable of a filter as one vector of coordinates: a point."""

import copy
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor

from difffilter import Bounded, Diagonal, Filter, InputError, tunables
from difffilter._lab import Parameter, candidates, unknown_name


class Space:
    """Each array has an entry for each coordinate. `stride` is a large but sensible change in it."""

    def __init__(self, flt: Filter, freeze: Collection[str] = ()) -> None:
        self.parameters = tunables(flt)
        self.unregistered: set[Parameter] = set()  # read by the filter, but not attributes of it
        for name, parameter in self.parameters.items():
            if parameter.raw.ndim > 1:
                raise InputError(f"{name} holds a batch of values; expected a filter with one value of each.")
        owners = [(n, p, label) for n, p in self.parameters.items() for label in p.labels(n) if len(p.raw)]
        self.labels = [label for _, _, label in owners]
        self.owners = [parameter for _, parameter, _ in owners]
        for name in set(freeze) - {*self.parameters, *self.labels}:
            raise unknown_name("tunable", name, dict.fromkeys([*self.parameters, *self.labels]))
        self.start, self.lower, self.upper = (self._joined(name) for name in ("raw", "lower", "upper"))
        self.start = self.start.clip(self.lower, self.upper)
        held = [name in freeze or label in freeze or not p.raw.requires_grad for name, p, label in owners]
        self.free = (self._joined("frozen") == 0) & ~np.array(held, dtype=bool)
        self.smooth = self.free & np.array([p.differentiable for p in self.owners], dtype=bool)
        self.stride = np.array([0.1 if isinstance(p, Bounded) else 1.0 for p in self.owners])

    def _joined(self, name: str) -> np.ndarray:
        parts = [getattr(p, name).detach().cpu().double().numpy() for p in self.parameters.values()]
        return np.concatenate([np.empty(0), *parts])

    def _split(self, points: Tensor) -> dict:
        pieces = (
            points.split([p.raw.shape[-1] for p in self.parameters.values()], dim=-1) if self.labels else ()
        )
        return {p: piece.to(p.raw) for p, piece in zip(self.parameters.values(), pieces, strict=False)}

    def at(self, points: Tensor) -> AbstractContextManager[None]:
        """Within this context the filter has the values of `points`, (..., coordinates), as a batch."""
        raws = self._split(points)
        return candidates(
            {p: raw if p.differentiable else raw.detach() for p, raw in raws.items()}, self.unregistered
        )

    def natural(self, point: np.ndarray) -> dict[str, float]:
        """The entry that each coordinate stands for, in its own unit."""
        with torch.no_grad(), self.at(torch.tensor(point)):
            entries = [entry for p in self.parameters.values() for entry in p.entries().tolist()]
        return dict(zip(self.labels, entries, strict=True))

    def varied(self, entries: Mapping[str, Sequence[float]], count: int) -> np.ndarray:
        """`count` points that differ from the start in the entries named. Bounds do not limit them."""
        pieces = [np.empty((count, 0))]
        for name, parameter in self.parameters.items():
            labels, scratch = parameter.labels(name), copy.deepcopy(parameter)
            if entries.keys() & set(labels):
                values = scratch.entries().detach().repeat(count, 1)
                for label in entries.keys() & set(labels):
                    values[:, labels.index(label)] = values.new_tensor(entries[label])
                scratch.name = name
                try:
                    scratch.set_entries(values)
                except InputError as error:
                    spans = (f"{k} from {min(v):g} to {max(v):g}" for k, v in entries.items() if k in labels)
                    hint = (
                        " A tunable variance must stay above zero." if isinstance(scratch, Diagonal) else ""
                    )
                    raise InputError(f"Cannot vary {' and '.join(spans)}: {error}{hint}") from None
            pieces.append(scratch.raw.detach().cpu().double().expand(count, -1).numpy())
        return np.concatenate(pieces, axis=1)

    def move_to(self, point: np.ndarray) -> None:
        """Set the filter's own values."""
        with torch.no_grad():
            for parameter, raw in self._split(torch.tensor(point)).items():
                parameter.raw.copy_(raw)
