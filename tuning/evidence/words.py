"""Pieces of sentences."""

from collections.abc import Sequence


def listed(names: Sequence[str]) -> str:
    """ "a", "a and b", or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def rounded(value: float) -> str:
    """Three digits, with no exponent for a few thousand."""
    return f"{float(f'{value:.3g}'):g}"
