"""NVIDIA's driver library, through ctypes. It comes with the GPU's driver, so no toolkit is needed."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import Any

from difffilter.errors import CompileError

PATH = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"

# As in cuda.h, under the names that its macros stand for. Each returns a CUresult, which is 0 on success.
SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDriverGetVersion": [POINTER(c_int)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetName": [c_char_p, c_int, c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDeviceTotalMem_v2": [POINTER(c_size_t), c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuCtxSynchronize": [],
    "cuModuleLoadDataEx": [POINTER(c_void_p), c_char_p, c_uint, POINTER(c_int), POINTER(c_void_p)],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuModuleUnload": [c_void_p],
    "cuOccupancyMaxActiveBlocksPerMultiprocessor": [POINTER(c_int), c_void_p, c_int, c_size_t],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
}
CONSTANTS = {
    "CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT": 16,
    "CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR": 75,
    "CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR": 76,
    "CU_JIT_ERROR_LOG_BUFFER": 5,
    "CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES": 6,
}


class DriverError(CompileError):
    """The driver is missing, or has refused a call."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The fused back end cannot use the GPU: {cause}.")
        self.cause = cause

    def __reduce__(self) -> tuple:
        return type(self), (self.cause,)


class Driver:
    """The driver's calls for one GPU, in its primary context, which is the one that torch uses."""

    def __init__(self, index: int) -> None:
        try:
            self._library = ctypes.CDLL(PATH)
            for name, arguments in SIGNATURES.items():
                getattr(self._library, name).argtypes = arguments
        except (OSError, AttributeError) as error:
            raise DriverError(f"NVIDIA's driver did not load ({error})") from None
        self._call("cuInit", 0)
        self.version = self._get(c_int, "cuDriverGetVersion")  # of CUDA: 12040 is 12.4
        device = self._get(c_int, "cuDeviceGet", index)
        text = ctypes.create_string_buffer(256)
        self._call("cuDeviceGetName", text, len(text), device)
        self.name = text.value.decode(errors="replace")
        self.multiprocessors, *self.capability = (
            self._get(c_int, "cuDeviceGetAttribute", CONSTANTS[f"CU_DEVICE_ATTRIBUTE_{attribute}"], device)
            for attribute in ("MULTIPROCESSOR_COUNT", "COMPUTE_CAPABILITY_MAJOR", "COMPUTE_CAPABILITY_MINOR")
        )
        self.memory_bytes = self._get(c_size_t, "cuDeviceTotalMem_v2", device)
        self._context = self._get(c_void_p, "cuDevicePrimaryCtxRetain", device)

    def _call(self, function: str, *arguments: Any) -> None:
        if result := getattr(self._library, function)(*arguments):
            name = c_char_p()
            self._library.cuGetErrorName(result, byref(name))
            raise DriverError(f"{function} gave {name.value.decode() if name.value else f'error {result}'}")

    def _get(self, kind: Any, function: str, *arguments: Any) -> int:
        """What a function writes to its first argument."""
        answer = kind()
        self._call(function, byref(answer), *arguments)
        return answer.value

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The calling thread may have another GPU's context or, if it is autograd's, none."""
        self._call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._get(c_void_p, "cuCtxPopCurrent_v2")

    def load(self, ptx: bytes) -> tuple[int, int]:
        """Compile `ptx` for this GPU. Returns the module, and its function `kernel`."""
        log = ctypes.create_string_buffer(2048)
        options = (c_int * 2)(
            CONSTANTS["CU_JIT_ERROR_LOG_BUFFER"], CONSTANTS["CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES"]
        )
        values = (c_void_p * 2)(ctypes.addressof(log), len(log))
        with self._current():
            try:
                module = self._get(c_void_p, "cuModuleLoadDataEx", ptx, len(options), options, values)
            except DriverError as error:
                raise DriverError(f"{error.cause} {log.value.decode(errors='replace')}".strip()) from None
            return module, self._get(c_void_p, "cuModuleGetFunction", module, b"kernel")

    def unload(self, module: int) -> None:
        with self._current():
            self._call("cuCtxSynchronize")  # its kernel may still be running
            self._call("cuModuleUnload", module)

    def resident_blocks(self, function: int, threads: int) -> int:
        """How many blocks of `threads` threads the GPU runs at once."""
        with self._current():
            each = self._get(c_int, "cuOccupancyMaxActiveBlocksPerMultiprocessor", function, threads, 0)
        return each * self.multiprocessors

    def launch(self, function: int, blocks: int, threads: int, stream: int, table: int) -> None:
        """Queue `function(table)` on `stream`."""
        argument = c_void_p(table)
        arguments = (c_void_p * 1)(ctypes.addressof(argument))
        with self._current():
            self._call("cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, None)
