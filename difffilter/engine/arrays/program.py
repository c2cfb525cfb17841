"""A step as a program on whole arrays, traced once and found again by its fingerprint."""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from difffilter.engine import forks
from difffilter.engine.arrays.graph import ArrayGraph, Cells, Operation
from difffilter.engine.arrays.schedule import used_cells, used_of
from difffilter.engine.arrays.tracer import ArrayTracer
from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar.graph import Varies
from difffilter.engine.scalar.program import as_real, follow
from difffilter.errors import CompileError, InputError

REMEMBERED_STEPS = 32


@dataclass(frozen=True, eq=False)
class ArrayProgram:
    """`next_state` and `outputs` in terms of the rest. `constants` ends with what the step closes over."""

    graph: ArrayGraph
    constants: list[Operation]
    state: list[Operation]
    inputs: list[Operation]
    next_state: list[Cells]
    outputs: list[Cells]

    @cached_property
    def used(self) -> np.ndarray:
        """For each cell of the step, whether its results depend on it."""
        return used_cells(self.graph, [*self.next_state, *self.outputs])

    @cached_property
    def size(self) -> tuple[int, int]:
        """The loops of one step, and about how many scalar operations would do their work."""
        own = [o for o in self.graph.operations if o.sources and o.result.first < len(self.used)]
        shares = {o: used_of(o, self.used).mean() for o in own}
        loops = sum(share > 0 and o.varies == Varies.BY_STEP for o, share in shares.items())
        return int(loops), round(sum(o.unrolled * share for o, share in shares.items()))


_known: OrderedDict[tuple, ArrayProgram | None] = OrderedDict()


def is_traced(job: Job) -> bool:
    return job.fingerprint is not None and job.fingerprint.key in _known


def array_program_for(job: Job) -> tuple[ArrayProgram, Tensors] | None:
    """The step of a rehearsed job, and the tensors that it closes over now. None if it has no such form."""
    assert job.fingerprint is not None
    key, captured = job.fingerprint.key, as_real(job.fingerprint.captured)
    with forks.LOCK:
        if key in _known:
            _known.move_to_end(key)
            program = _known[key]
        else:
            program, captured, reusable = _trace(job)
            if reusable:
                _known[key] = program
                if len(_known) > REMEMBERED_STEPS:
                    _known.popitem(last=False)
    return None if program is None else (program, captured)


def _trace(job: Job) -> tuple[ArrayProgram | None, Tensors, bool]:
    tracer = ArrayTracer()
    try:
        groups, captured, reusable = follow(job, tracer)
    except (CompileError, InputError):  # the scalar trace does better, or explains
        return None, [], tracer.fingerprint_is_complete
    return ArrayProgram(tracer.arrays, *groups), captured, reusable
