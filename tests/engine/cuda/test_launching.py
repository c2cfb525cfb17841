"""The calls to NVIDIA's driver, and the stand-in's own power to find a fault."""

import ctypes
import gc
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from engine.cuda.comparing import assert_same_as_on_the_cpu, launching_on
from engine.cuda.stand_in import STREAM, StandIn

import difffilter as df
from difffilter.engine import scan
from difffilter.engine.cuda import library, ptx
from difffilter.engine.fused import kernel

HANDLES = ("CUcontext", "CUmodule", "CUfunction", "CUstream")
C_TYPES = {
    **dict.fromkeys(("int", "CUdevice", "CUresult", "CUdevice_attribute", "CUjit_option"), ctypes.c_int),
    **dict.fromkeys((*HANDLES, "void*"), ctypes.c_void_p),
    **dict.fromkeys(("char*", "const char*", "const void*"), ctypes.c_char_p),
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
}


def c_type(name):
    return C_TYPES.get(name) or ctypes.POINTER(c_type(name.removesuffix("*")))


def test_signatures_and_constants_are_those_of_nvidias_header(header, stand_in_library):
    declared = subprocess.run(["gcc", "-E", "-P", header], capture_output=True, text=True, check=True).stdout
    for name, arguments in library.SIGNATURES.items():
        listed = re.search(rf"CUresult {name}\((.*?)\);", declared, re.DOTALL)[1]
        types = [re.sub(r"\w+$", "", each.strip()).replace(" *", "*").strip() for each in listed.split(",")]
        assert [c_type(each) for each in types if each] == arguments, name
    for name, value in library.CONSTANTS.items():
        assert re.search(rf"\b{name} = (\d+)", declared)[1] == str(value)


def smoothed(gain, u):
    state = u.new_zeros(1)
    return scan(lambda gain, x, u: (gain * x + u, x), gain, state, u, batch_axes=1, backend="fused")[:2]


def operands(runs):
    u = torch.linspace(0, 1, runs * 3, dtype=torch.float64).reshape(runs, 3)
    return u.new_full((1,), 0.5).requires_grad_(), u.requires_grad_()


@pytest.fixture
def fresh(stand_in_library, monkeypatch):
    """Makes a stand-in that has loaded no kernel."""
    monkeypatch.setattr(library, "PATH", stand_in_library)
    return StandIn


@pytest.mark.parametrize("index", [0, 1])
def test_a_launch_uses_its_own_gpu_and_torchs_stream_and_restores_the_context(fresh, index):
    gpu = fresh(index)
    assert_same_as_on_the_cpu(gpu, smoothed, *operands(5))
    assert (gpu.count("last_device"), gpu.count("last_stream")) == (index, STREAM)
    assert gpu.library.stand_in_context_depth() == 0
    assert (gpu.driver.name, gpu.driver.capability) == (f"Stand-in {index}", [8, 6])


def test_backward_on_a_thread_that_has_no_context(gpu):
    gain, u = operands(5)
    with launching_on(gpu):
        total = smoothed(gain.to(gpu.device), u.to(gpu.device))[0].sum()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(total.backward).result()
    assert gain.grad.item() == pytest.approx((2 * 0.5 * u[:, 0] + u[:, 1]).sum().item())


def test_a_stream_of_the_callers_choice(gpu):
    if isinstance(gpu, StandIn):
        pytest.skip("needs real streams")
    with torch.cuda.stream(torch.cuda.Stream(gpu.device)):
        assert_same_as_on_the_cpu(gpu, smoothed, *operands(100_000))


@pytest.mark.parametrize(("shortage", "blocks"), [(None, 2), ("small GPU", 1), ("full GPU", 1)])
def test_fewer_threads_take_more_runs_each_where_memory_is_short(fresh, monkeypatch, shortage, blocks):
    gpu = fresh(0)
    allocate = gpu.allocate

    def one_block_at_most(shape, dtype):
        if dtype == torch.uint8 and shape[0] > 1:
            raise torch.cuda.OutOfMemoryError
        return allocate(shape, dtype)

    if shortage == "small GPU":
        gpu.driver.memory_bytes = 1000
    elif shortage == "full GPU":
        monkeypatch.setattr(gpu, "allocate", one_block_at_most)
    assert_same_as_on_the_cpu(gpu, smoothed, *operands(300))
    assert gpu.count("last_blocks") == blocks


def test_a_forgotten_kernel_is_unloaded(fresh, monkeypatch):
    gpu = fresh(0)
    monkeypatch.setattr(kernel, "_kernels", type(kernel._kernels)())
    gc.collect()
    before = gpu.count("modules")
    with launching_on(gpu):
        smoothed(*operands(5))
    assert gpu.count("modules") == before + 1
    kernel._kernels.clear()
    assert gpu.count("modules") == before


def test_a_missing_driver_or_gpu_is_named(fresh, monkeypatch):
    with pytest.raises(df.CompileError, match="cuDeviceGet gave CUDA_ERROR_INVALID_DEVICE"):
        fresh(2)
    monkeypatch.setattr(library, "PATH", "libnothing.so")
    with pytest.raises(df.CompileError, match="driver did not load"):
        library.Driver(0)


def test_a_refused_kernel_is_reported_with_the_drivers_log(stand_in):
    code = b".visible .entry kernel()\n.maxntid 64\n{\nsin.approx.f32 %f1, %f2;\n}"
    with pytest.raises(df.CompileError, match=r"CUDA_ERROR_INVALID_PTX.*sin\.approx"):
        stand_in.driver.load(code)
    assert stand_in.library.stand_in_context_depth() == 0


@pytest.mark.parametrize(
    ("mistake", "fault"),
    [("short buffer", "outside its buffer"), ("shared scratch", "a race"), ("odd address", "misaligned")],
)
def test_the_stand_in_finds_a_faulty_kernel(fresh, monkeypatch, mistake, fault):
    gpu, blocks = fresh(0), ptx.GridStride.blocks
    monkeypatch.setenv("DIFFFILTER_CACHE_DIR", "")
    if mistake == "short buffer":
        monkeypatch.setattr(
            gpu, "address", lambda t: StandIn.address(gpu, t[:-1] if t.shape[:2] == (70, 3) else t)
        )
    else:
        spacing = 0 if mistake == "shared scratch" else 4
        monkeypatch.setattr(ptx.GridStride, "blocks", lambda self, m, size, _: blocks(self, m, size, spacing))
    with launching_on(gpu), pytest.raises(df.CompileError, match="ILLEGAL_ADDRESS"):
        smoothed(*operands(70))
    assert fault in gpu.fault
