"""Whether a step is unrolled, or keeps its arrays whole.

Unrolled code has a run in each SIMD lane and no loops, so it is the faster on small or sparse steps. But it
takes about a second to compile for each 2000 operations, and a dense step has some 8 n^3 of them.
"""

import math

import torch

from difffilter.engine import disk_cache
from difffilter.engine.arrays.program import ArrayProgram, array_program_for, is_traced
from difffilter.engine.job import Job, Tensors
from difffilter.engine.scalar.graph import GraphTooLarge
from difffilter.engine.scalar.program import Program, program_for
from difffilter.engine.scalar.rehearsal import rehearsed

ALWAYS_UNROLLED, MOST_UNROLLED = 16_000, 60_000  # scalar operations a step
OPERATIONS_WORTH_A_LOOP = 40  # on average; in a step of many short loops, calling them takes the time


def best_program(job: Job, at_any_cost: bool = False) -> tuple[Program | ArrayProgram, Tensors]:
    """The job's step in the form that suits it, and the tensors that it closes over now.

    A large step that cannot keep its arrays whole raises GraphTooLarge, or is unrolled if `at_any_cost`.
    """
    job = rehearsed(job)
    if _has_large_arrays(job) and (whole := _if_better_whole(job)):
        return whole
    try:
        return program_for(job, MOST_UNROLLED)
    except GraphTooLarge:
        if whole := array_program_for(job):
            return whole
        if not at_any_cost:
            raise
    return program_for(job)


def _has_large_arrays(job: Job) -> bool:
    """A first look, which spares a small step a second trace: over ten states, or a large matrix."""
    assert job.fingerprint is not None
    axes = len(job.batch)
    state = [math.prod(tensor.shape[axes:]) for tensor in job.state]
    shapes = [tensor.shape[axes:] for tensor in job.constants] + [t.shape for t in job.fingerprint.captured]
    matrices = [math.prod(shape) for shape in shapes if len(shape) > 1]
    return max(state, default=0) > 100 or sum(state) > 400 or max(matrices, default=0) >= 1000


def _if_better_whole(job: Job) -> tuple[ArrayProgram, Tensors] | None:
    """The trace with whole arrays is quick, and tells what unrolling would cost. A "no" is kept on disk."""
    assert job.fingerprint is not None
    verdict = f"better unrolled {torch.__version__} {job.fingerprint.key}"
    traced = is_traced(job)
    if not traced and disk_cache.read(verdict) is not None:
        return None
    if whole := array_program_for(job):
        loops, operations = whole[0].size
        if operations > min(max(ALWAYS_UNROLLED, OPERATIONS_WORTH_A_LOOP * loops), MOST_UNROLLED):
            return whole
    if not traced and is_traced(job):
        disk_cache.write(verdict, b"")
    return None
