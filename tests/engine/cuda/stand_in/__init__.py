"""A GPU for machines without one: the real launch code and PTX, on a driver that interprets the PTX."""

import ctypes
import subprocess
from importlib import metadata
from pathlib import Path

import torch
from engine.cuda.stand_in import instructions
from engine.cuda.stand_in.decoder import Decoded

from difffilter.engine.cuda import gpu, library

STREAM = 0x7F12_3456_789A  # more than 32 bits, like a real handle


def from_wheel(wheel, name):
    """The path of a file that one of NVIDIA's wheels has installed, or None."""
    try:
        return next((Path(file.locate()) for file in metadata.files(wheel) if file.name == name), None)
    except metadata.PackageNotFoundError:
        return None


def build(folder, header):
    (folder / "instructions.inc").write_text(instructions.cases())
    source, built = Path(__file__).with_name("driver.c"), folder / "libcuda.so"
    flags = ["-O1", "-shared", "-fPIC", "-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing", "-Werror"]
    subprocess.run(
        ["gcc", *flags, f"-I{folder}", f"-I{header.parent}", source, "-o", built, "-lm"], check=True
    )
    return built


_programs = []  # the library points into them


@ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_uint64), ctypes.c_void_p, ctypes.c_size_t
)
def _decode(ptx, program, log, log_bytes):
    try:
        decoded = Decoded(ptx.decode())
    except Exception as error:
        message = repr(error).encode()[: log_bytes - 1] + b"\0"
        ctypes.memmove(log, message, len(message))
        return False
    _programs.append(decoded)
    registers, constants = decoded.registers, decoded.constants
    fields = (
        decoded.code.ctypes.data,
        registers.ctypes.data,
        len(registers),
        constants.ctypes.data,
        len(constants),
    )
    for index, field in enumerate((*fields, decoded.most_threads)):
        program[index] = field
    return True


class StandIn(gpu.Gpu):
    """Its tensors are the CPU's. `library.PATH` must name what `build` made."""

    def __init__(self, index):
        self.library = ctypes.CDLL(library.PATH)
        self.library.stand_in_allow.argtypes = [ctypes.c_uint64] * 2
        ctypes.c_void_p.in_dll(self.library, "decode").value = ctypes.cast(_decode, ctypes.c_void_p).value
        super().__init__(index)
        self.device = torch.device("cpu")

    def allocate(self, shape, dtype):
        """Full of NaN, so that it shows if a kernel reads what it has not written."""
        return super().allocate(shape, dtype).fill_(255 if dtype == torch.uint8 else torch.nan)

    def stream(self):
        return STREAM

    def address(self, tensor):
        last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
        self.library.stand_in_allow(tensor.data_ptr(), tensor.numel() and (last + 1) * tensor.element_size())
        return super().address(tensor)

    def count(self, name):
        return ctypes.c_uint64.in_dll(self.library, name).value

    @property
    def fault(self):
        return (ctypes.c_char * 200).in_dll(self.library, "fault").value.decode()
