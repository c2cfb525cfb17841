"""Drawing a scenario's runs: in blocks with streams of their own, on all cores, or on the device."""

import dataclasses
import functools
import math
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from difffilter.errors import InputError
from difffilter.modelling.runs import Runs, concatenate

BLOCK = 64  # runs drawn from one random stream; a run is the same however many are asked for with it
DEVICE_BLOCK = 512  # the same on a device, which wants fewer and larger operations
MOST_SAMPLES = 5_000_000  # in one simulated run

Simulator = TypeVar("Simulator", bound=Callable[..., Runs])


def sample_count(samples: float) -> int:
    """The length of a simulated run, rounded, if it is within the limit."""
    if not samples <= MOST_SAMPLES:
        raise InputError(
            f"A simulated run would have {samples:.3g} samples, and the limit is {MOST_SAMPLES:,}. "
            "Choose a lower rate or fewer steps."
        )
    return round(samples)


def check_noise(noise: float, unit: str) -> None:
    if not 0 <= noise < math.inf:
        raise InputError(f"noise is {noise}; expected a standard deviation of 0 or more, in {unit}.")


def self_contained(simulator: Simulator) -> Simulator:
    """Marks a simulator that may run on several threads at once.

    It takes its random numbers from `rng` alone, and a series that its runs share is the same in every call.
    """
    simulator.self_contained = True  # type: ignore[attr-defined]
    return simulator


class DeviceGenerator(np.random.Generator):
    """NumPy's generator for the few numbers that describe a run, with torch's on `device` for its noise."""

    def __init__(self, entropy: Sequence[int], device: torch.device) -> None:
        super().__init__(np.random.PCG64(entropy))
        self.noise = torch.Generator(device).manual_seed(int(self.integers(2**63)))


def device_of(rng: np.random.Generator) -> torch.device:
    """Where a simulator is to compute."""
    return rng.noise.device if isinstance(rng, DeviceGenerator) else torch.device("cpu")


class _WithRoom(np.random.Generator):
    """A block's generator. `room(name, shape)` is the block's part of that series in the result."""

    def __init__(self, rng: np.random.Generator, room: Callable[[str, Sequence[int]], Tensor]) -> None:
        super().__init__(rng.bit_generator)
        self.room = room


def empty_series(rng: np.random.Generator, name: str, *shape: int) -> Tensor:
    """Memory for the series `name` of a simulator's `Runs`. What is drawn there needs no copy."""
    if isinstance(rng, _WithRoom) and shape[0] == BLOCK:
        return rng.room(name, shape)
    return _empty(rng, shape)


def _empty(rng: np.random.Generator, shape: Sequence[int]) -> Tensor:
    if isinstance(rng, DeviceGenerator):
        return torch.empty(shape, dtype=torch.float64, device=rng.noise.device)
    return torch.from_numpy(np.empty(shape))  # NumPy asks for huge pages


def fill_with_noise(rng: np.random.Generator, out: Tensor) -> Tensor:
    """With standard normal numbers."""
    if isinstance(rng, DeviceGenerator):
        return out.normal_(generator=rng.noise)
    rng.standard_normal(out=out.numpy())
    return out


def standard_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """In float64, on `device_of(rng)`."""
    return fill_with_noise(rng, _empty(rng, shape))


class _Cut(NamedTuple):
    """The `runs` of one block are those at `places` in the result."""

    block: int
    runs: slice
    places: slice


@dataclasses.dataclass(frozen=True)
class Stream:
    """The endless runs that one seed and one name give. With a `device`, their noise is drawn there."""

    scenario: str
    simulator: Callable[..., Runs]
    options: dict[str, Any]
    seed: int
    name: str
    device: torch.device | None = None

    @property
    def _block_size(self) -> int:
        return BLOCK if self.device is None else DEVICE_BLOCK

    def runs(self, first: int, count: int) -> Runs:
        size, stop, cuts = self._block_size, first + count, []
        for block in range(first // size, -(-stop // size)):
            start, end = max(first, block * size), min(stop, (block + 1) * size)
            own, places = slice(start - block * size, end - block * size), slice(start - first, end - first)
            cuts.append(_Cut(block, own, places))
        function = getattr(self.simulator, "func", self.simulator)  # of a partial
        if not getattr(function, "self_contained", False):
            return concatenate([self._with_global_generators(cut.block)[cut.runs] for cut in cuts])
        if len(cuts) == 1 or self.device is not None:
            return concatenate([self._block(cut.block)[cut.runs] for cut in cuts])
        return self._on_all_cores(cuts, count)

    def _entropy(self, block: int) -> list[int]:
        return [block, zlib.crc32(self.name.encode()), self.seed]

    def _generator(self, block: int) -> np.random.Generator:
        entropy = self._entropy(block)
        return (
            np.random.default_rng(entropy) if self.device is None else DeviceGenerator(entropy, self.device)
        )

    def _block(self, block: int) -> Runs:
        return self._drawn(self._generator(block))

    def _drawn(self, rng: np.random.Generator) -> Runs:
        drawn = self.simulator(self._block_size, rng, **self.options)
        if not isinstance(drawn, Runs) or len(drawn) != self._block_size:
            raise InputError(
                f"Scenario {self.scenario} must return difffilter.Runs with as many runs as asked for."
            )
        return drawn

    def _with_global_generators(self, block: int) -> Runs:
        with _global_generators_seeded(self._entropy(block)):
            return self._block(block)

    def _on_all_cores(self, cuts: list[_Cut], count: int) -> Runs:
        """Each block goes straight into the result, so the next one reuses its memory while it is cached."""
        own: dict[str, Tensor] = {}
        shared: dict[str, Tensor] = {}
        allocating = threading.Lock()

        def room(cut: _Cut, name: str, shape: Sequence[int]) -> Tensor:
            with allocating:
                if name not in own:  # by NumPy, as in `_empty`
                    own[name] = torch.from_numpy(np.empty((count, *shape[1:])))
            return own[name][cut.places]

        def fill(cut: _Cut) -> None:
            rng = self._generator(cut.block)
            if cut.runs == slice(0, BLOCK):
                rng = _WithRoom(rng, functools.partial(room, cut))
            for name, series in vars(self._drawn(rng)).items():
                if series is not None and len(series) == 1:
                    shared[name] = series
                elif series is not None:  # if it was drawn there, torch copies nothing
                    room(cut, name, series.shape).copy_(series[cut.runs])

        threads = torch.get_num_threads()
        try:
            with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
                list(pool.map(fill, cuts))
        finally:
            torch.set_num_threads(threads)  # the workers' setting would hold for threads that start later
        return Runs(**own, **shared)


_global_generators = threading.RLock()


@contextmanager
def _global_generators_seeded(entropy: list[int]) -> Iterator[None]:
    """So that a simulator that calls torch.randn or np.random.normal repeats too. Both are put back.

    Threads share those generators, so they take turns.
    """
    seeds = np.random.SeedSequence([*entropy, 1]).generate_state(4)
    with _global_generators, torch.random.fork_rng(devices=[]):
        numpy_state = np.random.get_state()
        torch.default_generator.manual_seed(int(seeds[0]))
        np.random.seed(seeds[1:])
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
