"""What this machine offers the fused back end."""

import torch

from difffilter import _torch_private as private
from difffilter.engine.fused import jit


def machine_report(device: torch.device) -> tuple[list[str], bool]:
    """Lines for a user to read, and whether the fused back end can be tried on the device."""
    lines = [
        f"Processor: {jit.target_name().split()[2]}, SIMD width {8 * jit.vector_bytes()} bits",
        f"Threads: {torch.get_num_threads()}",
    ]
    if private.MISSING:
        return [*lines, f"This torch lacks {', '.join(private.MISSING)}, so all runs on eager."], False
    if device.type != "cuda":
        return lines, device.type == "cpu"

    from difffilter.engine.cuda import self_check

    more, passed = self_check.report(device.index or 0)
    return [*lines, *more], passed
