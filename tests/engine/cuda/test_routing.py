"""What happens to a job on a GPU. The meta device, which holds no values, plays CUDA."""

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.engine import routes, scan
from difffilter.engine.cuda import ptx, self_check
from difffilter.engine.cuda.gpu import Gpu
from difffilter.engine.cuda.library import DriverError


@pytest.fixture
def meta_gpu(stand_in_library, monkeypatch):
    """Its launches do nothing but count. It refuses a tensor on any other device, as a real one does."""
    monkeypatch.setattr("difffilter.engine.cuda.library.PATH", stand_in_library)
    gpu = Gpu(0)
    gpu.device, gpu.launches, gpu.stream = torch.device("meta"), [], lambda: 0
    gpu.driver.load, gpu.driver.unload = lambda code: (0, 0), lambda module: None
    gpu.driver.resident_blocks, gpu.driver.launch = lambda *_: 1, lambda *launch: gpu.launches.append(launch)
    monkeypatch.setattr(routes, "_obstacle_to_fusing", lambda job: None)
    monkeypatch.setattr(self_check, "gpu_at", lambda index: gpu)
    monkeypatch.setattr(self_check, "fault_of", lambda gpu: "")
    monkeypatch.setattr(self_check, "_trusted", {})
    return gpu


def gradients(backend="auto", lengths=None):
    leak = torch.tensor(0.5, dtype=torch.float64)  # torch lets a CPU scalar join in
    gain, start, u = leaves = [
        torch.ones(shape, dtype=torch.float64, device="meta", requires_grad=True)
        for shape in ((1,), (2,), (1, 6))
    ]
    options = {"batch_axes": 1, "backend": backend, "lengths": lengths}
    scanned = scan(lambda gain, x, u: (gain * x + u, x * leak), gain, start, u, **options)
    return torch.autograd.grad(scanned.state.sum() + scanned.outputs.sum(), leaves)


@pytest.mark.parametrize("lengths", [None, np.array([2, 4])])
def test_everything_around_a_launch_stays_on_the_device(meta_gpu, lengths):
    assert all(gradient.is_meta for gradient in gradients(lengths=lengths))
    assert len(meta_gpu.launches) == 2


def test_a_tensor_on_another_device_is_never_launched(meta_gpu):
    with pytest.raises(df.CompileError, match="a tensor on cpu"):
        meta_gpu.address(torch.ones(1))


def test_auto_warns_once_and_uses_torch_on_a_gpu_that_failed_its_check(meta_gpu, monkeypatch):
    monkeypatch.setattr(self_check, "fault_of", lambda gpu: "its values differ")
    with pytest.warns(df.DifffilterWarning, match="its values differ.*torch back end") as warned:
        gradients(), gradients()
    assert len(warned) == 1
    assert not meta_gpu.launches
    gradients("fused")  # which takes the caller's word
    assert meta_gpu.launches


def test_auto_uses_torch_if_the_driver_refuses_a_kernel(meta_gpu):
    def refuse(code):
        raise DriverError("cuModuleLoadDataEx gave CUDA_ERROR_INVALID_PTX")

    meta_gpu.driver.load = refuse
    with pytest.warns(df.DifffilterWarning, match="INVALID_PTX.*torch back end"):
        gradients()


def test_a_step_too_large_to_unroll_goes_to_torch(meta_gpu, monkeypatch, recwarn):
    monkeypatch.setattr(ptx, "MOST_UNROLLED", 10)
    u = torch.ones(1, 2, 7, dtype=torch.float64, device="meta")
    assert scan(lambda _, x, u: (x * u.cos() + u, ()), (), u[:, 0], u, batch_axes=1).state.is_meta
    assert not meta_gpu.launches
    assert not recwarn
