"""Routines as tables of calls of compiled loops, and running them on threads.

Each loop is compiled once, for all models, so the wait hardly grows with the size of the arrays.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from difffilter.engine import disk_cache, forks
from difffilter.engine.arrays import driver
from difffilter.engine.arrays.calls import Target, calls_for
from difffilter.engine.arrays.loops import Call
from difffilter.engine.arrays.routines import Routines
from difffilter.engine.arrays.schedule import Instruction, Transfer
from difffilter.engine.arrays.sequences import in_sequences
from difffilter.engine.arrays.writer import Writer
from difffilter.engine.fused import jit, threads
from difffilter.engine.fused.kernel import ELEMENT
from difffilter.engine.fused.table import run_offsets

_CYCLES_A_CALL = 20
_CYCLES_WORTH_A_THREAD = 500_000
_PAGE = 4096  # bytes

Arrays = Mapping[tuple[str, int], Tensor]  # each (*batch or ones, rows, elements)


class Leg(NamedTuple):
    """One routine, repeated while the sample and the slot count up or down."""

    routine: str
    sample: int = 0
    slot: int = 0
    repeats: int = 1
    direction: int = 1


@functools.lru_cache(maxsize=512)
def _compiled(loop: Callable[..., None], variant: tuple, lanes: int, element: str) -> jit.LoadedKernel:
    key = f"{loop.__name__} {variant} {lanes} {element} {jit.target_name()}"
    with forks.LOCK:
        if (object_file := disk_cache.read(key)) is None:
            writer = Writer(lanes, element)
            with writer.function():
                loop(writer, *variant)
            object_file = jit.compile_source(writer.module.text())
            disk_cache.write(key, object_file)
        return jit.LoadedKernel(object_file)


class Machine:
    def __init__(self, routines: Routines, dtype: torch.dtype) -> None:
        self.dtype, self.checkpoint, self.tape = dtype, routines.checkpoint, routines.tape
        self._numbers = torch.tensor(routines.numbers, dtype=dtype, device="cpu").numpy()
        self._bytes = math.ceil((driver.FRAME_BYTES + routines.memory * dtype.itemsize) / _PAGE + 1) * _PAGE
        registers = 32 if jit.vector_bytes() == 64 else 16
        self._target = Target(jit.vector_bytes() // dtype.itemsize, registers, routines.memory)
        self._arrays: dict[tuple[str, int], int] = {}  # the place of each in the table
        self._in_use: list[object] = []  # the loops and tables that calls point to
        self._calls, self._cycles, self._moved = {}, {}, {}
        for name, routine in routines.by_name.items():
            calls = [call for instruction in routine for call in self._calls_for(instruction)]
            self._cycles[name] = len(calls) * _CYCLES_A_CALL + sum(map(_cycles, routine))
            if name in ("step", "adjoint"):
                calls = list(in_sequences(calls, self._target.lanes))
            self._calls[name] = self._encoded(calls)
            self._moved[name] = {step.array for step in routine if isinstance(step, Transfer)}
        self._driver = self._loaded(driver.driver, (), 1)
        self._function = threads.NativeFunction(self._driver)

    def _calls_for(self, instruction: Instruction | Transfer) -> list[Call]:
        if isinstance(instruction, Instruction):
            return list(calls_for(instruction, self._target))
        way, array, place, count, row = instruction
        descriptor = driver.HEADER + driver.DESCRIPTOR * self._arrays.setdefault(array, len(self._arrays))
        owner = driver.FRAME["thread" if array[0] == "tape" else "run"]
        return [Call(driver.transfer, (way,), (place, count, descriptor, owner, driver.FRAME[row]))]

    def _encoded(self, calls: Sequence[Call]) -> np.ndarray:
        records = np.zeros((len(calls), driver.CALL), dtype=np.int64)
        for record, call in zip(records, calls, strict=True):
            loop = self._loaded(call.loop, call.variant, call.lanes or self._target.lanes)
            entries = [ctypes.cast(loop, ctypes.c_void_p).value or 0, *map(self._entry, call.arguments)]  # type: ignore[arg-type]
            record[: len(entries)] = entries
        return records

    def _entry(self, argument: int | list[Call] | np.ndarray) -> int:
        if not isinstance(argument, list | np.ndarray):
            return argument
        table = (
            self._encoded(argument) if isinstance(argument, list) else argument.astype(np.int32, order="C")
        )
        self._in_use.append(table)
        return table.ctypes.data

    def _loaded(self, loop: Callable[..., None], variant: tuple, lanes: int) -> Callable[[int], None]:
        self._in_use.append(kernel := _compiled(loop, variant, lanes, ELEMENT[self.dtype]))
        return kernel.function

    def run(self, itinerary: Sequence[Leg], arrays: Arrays, batch: tuple[int, ...], slots: int = 0) -> None:
        """Take each run through the itinerary. A thread's tape has `slots` rows."""
        runs, cycles = math.prod(batch), sum(self._cycles[leg.routine] * leg.repeats for leg in itinerary)
        count = max(1, min(torch.get_num_threads(), runs, runs * cycles // _CYCLES_WORTH_A_THREAD))
        table, in_use = self._table(itinerary, arrays, batch, self._memory(count), slots)
        self._function.run(table, count, math.ceil(runs / count) * cycles, in_use)

    def after(self, routine: str, arrays: Arrays) -> np.ndarray:
        """What a routine leaves in memory, for one run."""
        memory = self._memory(1)
        self._bare_call(routine, arrays, memory)()
        return self._elements(memory)[0]

    def stepper(self, arrays: Arrays) -> Callable[[], None]:
        """A quick call that takes one run a step, from "state" and "input" to "final" and "output".

        It reads their memory anew each time, and "final" may be "state". The constants are read now.
        """
        memory = self._memory(1)
        self._bare_call("begin", arrays, memory)()
        return self._bare_call("start step end", arrays, memory)

    def _bare_call(self, routines: str, arrays: Arrays, memory: np.ndarray) -> Callable[[], None]:
        table, in_use = self._table([Leg(name) for name in routines.split()], arrays, (), memory)
        address, function = table.ctypes.data, self._driver

        def call(_in_use: object = in_use) -> None:
            table[driver.NEXT_RUN] = table[driver.NEXT_THREAD] = 0
            function(address)

        return call

    def _memory(self, count: int) -> np.ndarray:
        memory = _aligned(count, self._bytes)
        self._elements(memory)[:, : len(self._numbers)] = self._numbers
        return memory

    def _elements(self, memory: np.ndarray) -> np.ndarray:
        return memory[:, driver.FRAME_BYTES :].view(self._numbers.dtype)

    def _table(
        self,
        itinerary: Sequence[Leg],
        arrays: Arrays,
        batch: tuple[int, ...],
        memory: np.ndarray,
        slots: int = 0,
    ) -> tuple[np.ndarray, object]:
        """The driver's argument, and what must live while it is used. `memory` has a row for each thread."""
        places = {name: (calls.ctypes.data, len(calls)) for name, calls in self._calls.items()}
        legs = np.array([(*places[leg.routine], *leg[1:]) for leg in itinerary], dtype=np.int64)
        entries = [0, 0, math.prod(batch), 0, memory.ctypes.data + driver.FRAME_BYTES, self._bytes]
        entries += [legs.ctypes.data, len(legs)]
        in_use: list[object] = [self, memory, legs]
        visited = {name for routine in {leg.routine for leg in itinerary} for name in self._moved[routine]}
        for name in self._arrays:
            if name not in visited:
                entries += [0] * driver.DESCRIPTOR
                continue
            if name[0] == "tape":
                rows = _aligned(len(memory), slots * self.tape * self.dtype.itemsize)
                array = torch.from_numpy(rows).view(self.dtype).view(len(memory), slots, self.tape)
                offsets = run_offsets(array, (len(memory),))
            else:
                array, offsets = arrays[name], run_offsets(arrays[name], batch)
            in_use += [array, offsets]
            strides = [stride * array.element_size() for stride in array.stride()[-2:]]
            entries += [array.data_ptr(), offsets.ctypes.data, *strides]
        return np.array(entries, dtype=np.int64), in_use


def _cycles(instruction: Instruction | Transfer) -> int:
    """Roughly, to choose the number of threads."""
    if isinstance(instruction, Transfer):
        return instruction.size // 4
    size = instruction.result.rows * instruction.result.columns
    return size * instruction.operands[0].columns // 8 if instruction.kind == "product" else size // 2


def _aligned(rows: int, row_bytes: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    block = np.zeros(rows * row_bytes + 64, dtype=np.uint8)
    start = -block.ctypes.data % 64
    return block[start : start + rows * row_bytes].reshape(rows, row_bytes)
