"""Instruments whose text files say in rows of the form "key, value, value, ..." what their columns hold.

To read another such file, add its description here.
"""

import itertools
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class KnownLayout:
    """Keys are in lower case, without spaces or underscores. The heading ends with the last keyed row."""

    names: str  # the key of the row that names the channels
    units: str
    step: str  # the key of the seconds between samples
    first_column: int  # of the data, that the value after a key belongs to

    def fits(self, keys: set[str]) -> bool:
        return {self.names, self.units} <= keys


KNOWN_LAYOUTS = {
    "Hioki Memory HiCorder": KnownLayout(names="signal", units="vertunits", step="interval", first_column=0),
    "Yokogawa": KnownLayout(names="tracename", units="vunit", step="hresolution", first_column=1),
}

_KEY = re.compile(r'\s*"?\s*([A-Za-z][A-Za-z_ .]*[A-Za-z.])\s*"?\s*(?:[,;\t]|$)')
_MOST_HEADING_LINES = 100


def key_of(line: str) -> str:
    """Empty for a line that does not begin with a key."""
    match = _KEY.match(line)
    return re.sub(r"[ _]", "", match[1].lower()) if match else ""


def known_layout(lines: list[str]) -> tuple[KnownLayout | None, int]:
    """The layout that fits, if any, and the lines of its heading. Titles may stand above that."""
    keys = [key_of(line) for line in lines[:_MOST_HEADING_LINES]]
    for layout in KNOWN_LAYOUTS.values():
        if layout.fits(set(keys)):
            last = max(keys.index(layout.names), keys.index(layout.units))
            return layout, last + len(
                list(itertools.takewhile(lambda key: key not in ("", "nan"), keys[last:]))
            )
    return None, 0
