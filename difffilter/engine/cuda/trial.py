"""Kernels on a GPU against the same kernels on the CPU: `python -m difffilter.engine.cuda.trial INDEX`.

It runs in a process of its own, since a faulty kernel would spoil all later work on the GPU in its process.
The last line that it prints is what went wrong, or nothing, as JSON.
"""

import json
import sys
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from difffilter.engine.cuda.gpu import Gpu, gpu_at
from difffilter.engine.fused import runner
from difffilter.engine.fused.cpu import CPU
from difffilter.engine.fused.kernel import Processor
from difffilter.engine.job import FlatStep, Job, Tensors

# Of the largest entry. The kernels round alike, but torch sums the runs' gradients in another order.
_TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-3}
_MOST_THREADS_A_MULTIPROCESSOR = 2048


def _varied_step(constants: Tensors, state: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
    """Every kind of instruction that a kernel can hold."""
    (table,), (x,), (u,) = constants, state, inputs
    entry = table[(u.abs() * 3).floor().clamp(max=2).long()]
    wrapped = (u * 1e20).fmod(3) + (u * 1e9).sin()  # the rare paths of both
    bent = torch.where(u > 0, x.atan2(entry), (1 + x * x).pow(-entry).sqrt())
    return [bent.tanh() / 2 + u], [torch.stack([wrapped.detach() * x, x.erf().exp()])]


def _plain_step(constants: Tensors, state: Tensors, inputs: Tensors) -> tuple[Tensors, Tensors]:
    return [constants[0].mean() * state[0] + inputs[0]], [state[0]]


def _results(
    processor: Processor, step: FlatStep, dtype: torch.dtype, runs: int, steps: int, unequal: bool
) -> Iterator[Tensor]:
    """The final state, the output, and the gradients by the constant, the start and the input."""
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, steps + 1, runs) if unequal else None
    shapes = (1, 3), (runs,), (runs, steps) if lengths is None else (1, lengths.sum())
    table, x, u = leaves = [
        torch.tensor(rng.uniform(low, 1, shape), dtype=dtype, device=processor.device, requires_grad=True)
        for low, shape in zip((0.5, -1, -1), shapes, strict=True)
    ]
    (final,), (output,) = runner.run(Job(step, [table], [x], [u], (runs,), lengths), processor)
    gradients = torch.autograd.grad(final.square().sum() + output.square().sum(), leaves)
    return (tensor.detach().cpu() for tensor in (final, output, *gradients))


def first_mismatch(gpu: Gpu) -> str:
    """Over two checkpoints, with a warp that is not full, and with more runs than the GPU has threads."""
    crowd = gpu.driver.multiprocessors * _MOST_THREADS_A_MULTIPROCESSOR + 1
    for step, dtype, *size in (
        (_varied_step, torch.float64, 37, 70, False),
        (_varied_step, torch.float32, 37, 70, True),
        (_plain_step, torch.float64, crowd, 2, False),
    ):
        found, expected = (_results(processor, step, dtype, *size) for processor in (gpu, CPU))  # type: ignore[arg-type]
        for what, ours, right in zip(["values"] * 2 + ["gradients"] * 3, found, expected, strict=True):
            error = float((ours - right).abs().max() / right.abs().max())
            if not error <= _TOLERANCE[dtype]:
                return f"its {what} in {dtype} on {size[0]} runs differ from the CPU's by {error:.1e}"
    return ""


if __name__ == "__main__":
    print(json.dumps(first_mismatch(gpu_at(int(sys.argv[1])))))
