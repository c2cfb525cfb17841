"""Doing once the part of a step that is the same in every run, such as a linear filter's covariance.

A leading program runs the first run alone, and writes out the common results that the rest of the step reads.
A following program takes them as more inputs.
"""

import functools
import itertools
from typing import NamedTuple

from difffilter.engine.arrays.graph import Operation, ancestors, descendants, in_order
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.fused.sharing import Common
from difffilter.engine.scalar.graph import Varies


class Sharing(NamedTuple):
    leader: ArrayProgram
    follower: ArrayProgram
    own_state: list[bool]  # for each tensor of the state, whether it is the follower's


@functools.lru_cache(maxsize=64)
def share(program: ArrayProgram, common: Common) -> Sharing | None:
    """None if it would not halve the work. It holds only for inputs without NaN, whose masks agree."""
    graph, groups = program.graph, (program.constants, program.state, program.inputs)
    next_state, outputs = (
        list(map(graph.in_a_row, group)) for group in (program.next_state, program.outputs)
    )
    following = dict(zip(program.state, map(graph.owners, next_state), strict=True))
    results = [owner for cells in outputs for owner in graph.owners(cells)]
    step = ancestors([*results, *program.state], lambda o: following.get(o, o.sources))

    def tests_for_nan(o: Operation) -> bool:
        return o.kind in ("eq", "ne") and o.operands[0] == o.operands[1] and o.sources[0] in program.inputs

    pairs = zip(itertools.chain(*groups), itertools.chain(*common), strict=True)
    differing = [operation for operation, same in pairs if not same]
    among = itertools.filterfalse(tests_for_nan, step)
    own = descendants(differing, among, lambda o: following.get(o, o.sources)) & step

    read = {source for operation in own for source in following.get(operation, operation.sources)}
    handed = [o for o in in_order(read.union(results) - own) if o.varies == Varies.BY_STEP]
    handed = [operation for operation in handed if operation not in program.inputs]
    work = {operation: operation.unrolled for operation in step if operation.varies == Varies.BY_STEP}
    if 2 * (sum(work.get(o, 0) for o in own) + sum(o.size for o in handed)) > sum(work.values()):
        return None

    def part(chosen: list[bool], inputs: list[Operation], outputs: list) -> ArrayProgram:
        before = list(itertools.compress(program.state, chosen))
        after = list(itertools.compress(next_state, chosen))
        return ArrayProgram(graph, program.constants, before, inputs, after, outputs)

    own_state = [operation in own for operation in program.state]
    leader = part([not flag for flag in own_state], program.inputs, [operation.cells for operation in handed])
    return Sharing(leader, part(own_state, program.inputs + handed, outputs), own_state)
