"""Where a job computes, in what precision, and with how much memory."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from difffilter import InputError, Runs
from difffilter._lab import attribute_stores, option, unknown_name

DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Hardware(NamedTuple):
    device: torch.device
    dtype: torch.dtype | None = None  # None: that of the filter and the runs, as they are
    draws: bool = False  # whether scenarios draw their noise on the device
    memory: int | None = None  # bytes of the device's own; None for the host, whose caches set the sizes

    def placed(self, runs: Runs) -> Runs:
        if self.dtype is None:
            return runs.to(self.device)
        if runs.time is not None and _refusal(self.device, torch.float64):
            raise InputError(f"Timestamps need float64, which the device {self.device} lacks. Try cpu.")
        return runs.to(self.dtype).to(self.device)

    def beside_the_filter(self, runs: Runs) -> Runs:
        """For use with a filter's own tensors, which go to the device only if they keep their dtype."""
        return runs if self.dtype is None else runs.to("cpu")

    def shared_by(self, sources: int) -> "Hardware":
        return self._replace(memory=self.memory and self.memory // sources)

    def settings(self) -> dict[str, object]:
        """What changes a job's numbers by more than the rounding of float64."""
        dtype = self.dtype and str(self.dtype).removeprefix("torch.")
        return {"dtype": dtype, "drawn_on": self.device.type if self.draws else None}


def hardware_for(
    device: str | torch.device, dtype: str | torch.dtype | None = None, draw_on_device: bool = False
) -> Hardware:
    """Checked. On a device that has no float64, the default is float32."""
    if dtype is not None and dtype not in (*DTYPES, *DTYPES.values()):
        raise unknown_name("dtype", str(dtype), DTYPES)
    chosen = DTYPES[dtype] if isinstance(dtype, str) else dtype
    if reason := _refusal(device, torch.float32):
        raise InputError(f"Cannot compute on the device {device!r}: {reason}. Try cpu.")
    if _refusal(device, torch.float64):
        if chosen == torch.float64 or draw_on_device:
            remedy = f"Leave out {option('draw_on_device', python='draw_on_device=True')}"
            remedy = remedy if draw_on_device else f"Use {option('dtype', 'float32')}"
            raise InputError(f"The device {device!r} has no float64. {remedy}.")
        chosen = torch.float32
    place = torch.device(device)
    return Hardware(place, chosen, bool(draw_on_device), _memory_of(place))


def _refusal(device: str | torch.device, dtype: torch.dtype) -> str | None:
    try:
        torch.zeros(1, dtype=dtype, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).splitlines()[0].split(". ")[0].rstrip(".")
    return None


def _memory_of(device: torch.device) -> int | None:
    """What is free, rounded down to a power of two so that a resumed job cuts the same chunks."""
    module: Any = getattr(torch, device.type, None)
    if hasattr(module, "mem_get_info"):
        free = (
            module.mem_get_info(device)[0] + module.memory_reserved(device) - module.memory_allocated(device)
        )
    elif hasattr(module, "recommended_max_memory"):
        free = module.recommended_max_memory() - module.current_allocated_memory()
    else:
        return None
    return 1 << max(free.bit_length() - 1, 20)


class Converted:
    """A module's tensors on the hardware, to stand in for its own, which thus keep all their digits."""

    def __init__(self, module: nn.Module, hardware: Hardware) -> None:
        self._swaps: list[tuple[dict, str, Tensor]] = []
        if hardware.dtype is None:
            module.to(hardware.device)
            return
        stores: list[dict] = [own for part in module.modules() for own in attribute_stores(part)]
        for store in stores:
            for name, tensor in store.items():
                if isinstance(tensor, Tensor):
                    dtype = hardware.dtype if tensor.is_floating_point() else tensor.dtype
                    self._swaps.append((store, name, tensor.detach().to(dtype).to(hardware.device)))

    @contextlib.contextmanager
    def standing_in(self) -> Iterator[None]:
        own = [(store, name, store[name]) for store, name, _ in self._swaps]
        try:
            for store, name, tensor in self._swaps:
                store[name] = tensor
            yield
        finally:
            for store, name, tensor in own:
                store[name] = tensor
