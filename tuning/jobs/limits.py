"""The largest job that is begun. Each limit is far above real use, and is there to catch a slip at once."""

from numbers import Integral

from difffilter import InputError
from difffilter._lab import option

MOST = {
    "points": 100_000,  # of a sweep
    "starts": 1_000,
    "steps": 1_000_000,
    "trials": 100_000,
    "runs": 100_000_000,
    "test_runs": 100_000_000,
    "workers": 1_024,
}
LEAST = {"seed": 0, "runs": 2, "test_runs": 2}  # and otherwise 1


def check_counts(**counts: int | None) -> None:
    """Each is None, or a whole number within its limits."""
    for name, count in counts.items():
        if count is None:
            continue
        least = LEAST.get(name, 1)
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{option(name)} is {count!r}; expected a whole number, {least} or more.")
        check_limit(name, count)


def check_limit(name: str, count: int) -> None:
    if count > MOST.get(name, count):
        raise InputError(
            f"{count:,} {name.replace('_', ' ')} are too many; the limit is {MOST[name]:,}. Ask for fewer."
        )
