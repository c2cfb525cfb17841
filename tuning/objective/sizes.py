"""How much a device is given at once. These are estimates with room to spare, not measurements on a GPU."""

from typing import NamedTuple

from difffilter import Filter, Runs

SHARE = 4  # a pass takes this part of the memory, and the runs that are kept take as much again
COPIES = 3  # of a chunk's series: as given, as the engine lays them out, and the masks of the loss
CHECKPOINT_SPACING = 16  # samples for each stored state: every 64th is kept, for four starts
STATES_A_LANE = 8  # the first and the last, their sums, and the gradients of those
UNKNOWN_STATES = 16  # for a filter that does not say


class Sizes(NamedTuple):
    samples: int  # runs times samples in a chunk
    lanes: int  # candidates times runs in one launch
    stored: int  # candidates times runs times samples, when a loss stores whole series


def numbers_a_sample(runs: Runs) -> int:
    return sum(s.shape[-1] for s in (runs.y, runs.u, runs.truth, runs.transient) if s is not None)


def sizes_for(memory: int, flt: Filter, example: Runs) -> Sizes:
    numbers = memory // SHARE // example.y.element_size()
    channels = numbers_a_sample(example)
    sizes = [size for part in flt.modules() if (size := getattr(part, "state_size", None))]
    state = sum(n + n * n for n in sizes or [UNKNOWN_STATES])  # a mean and a covariance for each part
    return Sizes(
        samples=int(numbers / (COPIES * channels + state / CHECKPOINT_SPACING)),
        lanes=numbers // (STATES_A_LANE * state),
        stored=numbers // (COPIES * (channels + state)),
    )
