"""Giving each Dask worker a device of its own, where a machine has several."""

import io
import os
import pickle
import socket
from collections import Counter
from collections.abc import Mapping
from typing import Any

import cloudpickle
import torch
from torch import Tensor, nn


def what_it_sees() -> tuple[str, str | None]:
    """Called on a worker: its machine, and the devices that it was started with."""
    return socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")


def ranks_of(seen: Mapping[str, tuple[str, str | None]]) -> dict[str, int]:
    """Each worker's number among those that see the same devices. One that was given its own is first."""
    ranks, counts = {}, Counter[tuple[str, str | None]]()
    for worker in sorted(seen):
        ranks[worker] = counts[seen[worker]]
        counts[seen[worker]] += 1
    return ranks


def own_device(asked: torch.device, rank: int) -> torch.device:
    """A device that is named with its index is every worker's. Otherwise they take the devices in turn."""
    count = getattr(getattr(torch, asked.type, None), "device_count", int)()
    if asked.index is not None or asked.type == "cpu" or count < 2:
        return asked
    return torch.device(asked.type, rank % count)


def dumps(value: Any, device: torch.device) -> bytes:
    """A pickle in which whatever is on a device of that type is left for `loads` to place."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> str | None:
            return "device" if isinstance(item, torch.device) and item.type == device.type else None

        def reducer_override(self, item: Any) -> Any:
            if type(item) in (Tensor, nn.Parameter) and item.device.type == device.type:
                is_parameter = isinstance(item, nn.Parameter)
                return _placed, (_on_host(item), item.device, is_parameter, item.requires_grad)
            return super().reducer_override(item)

    with io.BytesIO() as stream:
        Pickler(stream).dump(value)
        return stream.getvalue()


def loads(pickled: bytes, device: torch.device) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> torch.device:
            return device

    return Unpickler(io.BytesIO(pickled)).load()


def _on_host(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def _placed(values: Any, device: torch.device, is_parameter: bool, requires_grad: bool) -> Tensor:
    tensor = torch.tensor(values, device=device)
    return nn.Parameter(tensor, requires_grad) if is_parameter else tensor.requires_grad_(requires_grad)
