"""The same work by a GPU's kernels and by the CPU's."""

import contextlib
import copy

import pytest
import torch
from engine.cuda.stand_in import StandIn

from difffilter.engine.fused import runner
from difffilter.engine.fused.layout import Layout


@contextlib.contextmanager
def launching_on(gpu):
    """Calls on tensors of `gpu.device` go to that GPU, and at least one must."""
    layouts = []

    def layout(processor, *arguments):
        layouts.append(Layout(gpu if isinstance(gpu, StandIn) else processor, *arguments))
        return layouts[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "Layout", layout)
        yield
    assert {layout.processor for layout in layouts} == {gpu}


def results_and_gradients(work, arguments, device):
    """Of `work(*arguments)`, by those tensors and parameters among the arguments that require gradients."""
    moved = [a if a is None else copy.deepcopy(a).to(device) for a in arguments]
    tensors = [t for a in moved if a is not None for t in ([a] if torch.is_tensor(a) else a.parameters())]
    results = list(work(*moved))
    weighted = sum((r * torch.arange(r.numel(), device=device).reshape(r.shape).cos()).sum() for r in results)
    leaves = [tensor for tensor in tensors if tensor.requires_grad]
    gradients = torch.autograd.grad(weighted, leaves, materialize_grads=True) if leaves else ()
    return [tensor.detach().cpu() for tensor in (*results, *gradients)]


def assert_same_as_on_the_cpu(gpu, work, *arguments):
    """To rounding, as a CPU may lack fused multiply-add. Returns the CPU's numbers."""
    expected = results_and_gradients(work, arguments, "cpu")
    with launching_on(gpu):
        found = results_and_gradients(work, arguments, gpu.device)
    for ours, right in zip(found, expected, strict=True):
        tolerance = 1e-9 if right.dtype == torch.float64 else 1e-4
        scale = right.nan_to_num(0, 0, 0).abs().max().item()
        torch.testing.assert_close(ours, right, rtol=0, atol=tolerance * scale, equal_nan=True)
    return expected
