"""Doing once the part of a step that is the same in every run, such as a linear filter's covariance.

A leading kernel runs the first run alone and writes out the common values that the rest of the step reads.
A following kernel takes them as one more input. Both round exactly as the whole step does.
"""

import functools
from typing import NamedTuple

from difffilter.engine.fused.routines import StateSlots, StepPart, fused_products, whole_step
from difffilter.engine.scalar.graph import Node, Varies, needed
from difffilter.engine.scalar.program import Program, flat

LEAST_RUNS = 64  # with fewer, a second kernel costs more than it saves
_COST_OF_HANDING_OVER = 8  # one value, in operations


class Common(NamedTuple):
    """For each tensor of a program: whether all runs have the same."""

    constants: tuple[bool, ...]
    state: tuple[bool, ...]
    inputs: tuple[bool, ...]


class Sharing(NamedTuple):
    leader: StepPart
    follower: StepPart


@functools.lru_cache(maxsize=128)
def share(program: Program, slots: StateSlots, common: Common) -> Sharing | None:
    """None if it would not halve the work. It holds only for inputs without NaN, whose masks agree."""
    whole = whole_step(program, slots)
    state, next_state = slots.nodes(program)
    order = needed([*next_state, *whole.outputs])
    groups = zip((program.constants, program.state, program.inputs), common, strict=True)
    own = {
        n
        for arrays, flags in groups
        for n in flat([a for a, same in zip(arrays, flags, strict=True) if not same])
    }
    inputs = set(flat(program.inputs))

    def tests_for_nan(node: Node) -> bool:
        return node.op in ("eq", "ne") and node.args[0] is node.args[1] and node.args[0] in inputs

    while True:
        for node in order:
            if any(arg in own for arg in node.args) and not tests_for_nan(node):
                own.add(node)
        reached = {old for old, new in zip(state, next_state, strict=True) if new in own}
        if reached <= own:
            break
        own |= reached

    own_slots = [slot for slot in whole.slots if state[slot] in own]
    own |= {
        product
        for total, product in fused_products(order, [*next_state, *whole.outputs]).items()
        if total in own
    }
    computed = [node for node in order if node in own and node.varies == Varies.BY_STEP]
    read = [
        *(arg for node in computed for arg in node.args),
        *whole.outputs,
        *(next_state[s] for s in own_slots),
    ]
    handed = [
        n for n in dict.fromkeys(read) if n not in own and n not in inputs and n.varies == Varies.BY_STEP
    ]
    if 2 * (len(computed) + _COST_OF_HANDING_OVER * len(handed)) > sum(
        n.varies == Varies.BY_STEP for n in order
    ):
        return None
    return Sharing(StepPart(whole.slots, handed, []), StepPart(own_slots, whole.outputs, handed))
