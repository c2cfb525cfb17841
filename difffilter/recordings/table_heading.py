"""What the rows above and beside the data of a text table say: names, units and the sampling rate."""

import re
from dataclasses import dataclass
from itertools import pairwise

from difffilter.recordings import labels
from difffilter.recordings.cells import number
from difffilter.recordings.clock import is_moment
from difffilter.recordings.known_layouts import KnownLayout, key_of
from difffilter.recordings.limits import check_size
from difffilter.recordings.options import SECONDS_PER_UNIT
from difffilter.recordings.table_layout import Layout, filled_width, is_value, split
from difffilter.recordings.timing import rate_of_step

_RATE_KEY = re.compile(r"(sampl(e|ing)|scan)[ _]?(rate|freq(uency)?)|fs|rate")
_STEP_KEY = re.compile(
    r"(sampl(e|ing)|time)[ _]?(interval|period|step)|(x[ _]?)?increment"
    r"|xincr?|hresolution|delta[ _]?[xt]|dt|tinc"
)
_QUANTITY = re.compile(r"([0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?) ?(\S*)")
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)?")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_NAME_ROW_KEYS = ("tracename", "channel name", "source")
_UNIT_ROW_KEYS = ("vunit", "unit", "units", "vertical unit", "vertical units")
_ROW_LABEL = re.compile(r"(signal|channel|trace|column|name|label|unit)s?( names?)?:?", re.IGNORECASE)
_SIDE_ROWS = 30


@dataclass(frozen=True)
class Heading:
    """A name and a unit for each column (empty if there is none), and the stated rate in Hz."""

    names: list[str]
    units: list[str]
    rate: float | None
    name_count: int
    """How many cells the row of names fills; 0 without one."""
    names_left_over: tuple[str, ...] = ()
    """Those past the last column."""


def read_heading(lines: list[str], layout: Layout) -> Heading:
    rows = [
        [cell.strip() for cell in split(re.sub(r"^\s*[#%]+ *(?=\w)", "", line), layout.separator)]
        for line in lines[: layout.start]
    ]
    check_size(0, max(map(filled_width, rows), default=0) - 1)
    if layout.separator == " ":
        rows = [_with_units_attached(row) for row in rows]
    if layout.known:
        return _known_heading(dict(zip(map(key_of, lines), rows, strict=False)), layout.known, layout.width)
    names, units = _names_and_units([_without_row_label(row, layout) for row in rows], layout)
    name_count = filled_width(names)
    left_over = tuple(names[layout.width : name_count])
    names, units = ((row + [""] * layout.width)[: layout.width] for row in (names, units))
    settings = [row for row in rows if any(row)]
    # Rigol writes the names of settings after those of the channels, with the values underneath.
    settings += [
        list(pair) for above, below in pairwise(rows) for pair in zip(above[1:], below[1:], strict=False)
    ]
    settings += [[cell] for row in rows[-1:] for cell in row if "=" in cell]
    for label in layout.side_labels:
        beside = [
            split(line, layout.separator)[label : label + 2]
            for line in lines[layout.start : layout.start + _SIDE_ROWS]
        ]
        stated = {row[0].strip().lower(): row[1].strip() for row in beside if len(row) == 2}
        settings += [list(item) for item in stated.items()]
        if label + 4 < layout.width:
            names[label + 3 : label + 5] = "Time", stated.get("source", "")
            units[label + 3 : label + 5] = (
                stated.get("horizontal units", "s"),
                stated.get("vertical units", ""),
            )
    for row in rows:
        if row[:1] and row[0].lower() == "horizontal units" and len(row) > 1 and not units[0]:
            units[0] = row[1]
    units = [
        labels.bare_unit(unit) or labels.unit_in_name(name) for name, unit in zip(names, units, strict=True)
    ]
    rate = next(filter(None, map(_stated_rate, settings)), None)
    return Heading(names, units, rate, name_count, left_over)


def _known_heading(keyed: dict[str, list[str]], known: KnownLayout, width: int) -> Heading:
    names, units = ([""] * known.first_column + keyed[key][1:] for key in (known.names, known.units))
    if filled_width(names) > width:  # the empty first column was dropped, as by a spreadsheet
        names, units = names[known.first_column :], units[known.first_column :]
    rate = _stated_rate(["dt", *keyed.get(known.step, [])[1:2]])
    names, units = ((row + [""] * width)[:width] for row in (names, units))
    return Heading(names, units, rate, 0)


def _without_row_label(row: list[str], layout: Layout) -> list[str]:
    """A row with one cell more than the data may begin with a label of its own, as in "Channel,Time,Ua"."""
    if filled_width(row) != max(map(filled_width, layout.sample)) + 1 or len(row) < 2:
        return row
    second_is_time = labels.is_time_name(row[1]) and len(row[1]) > 1 and not labels.is_time_name(row[0])
    is_label = _ROW_LABEL.fullmatch(row[0]) or (second_is_time and not labels.is_index_name(row[0]))
    return row[1:] if is_label and layout.sample[0][0].strip() else row


def _with_units_attached(cells: list[str]) -> list[str]:
    """Undo the split of "Time (s)" at its space."""
    joined: list[str] = []
    for cell in cells:
        if joined and cell.startswith(("(", "[")) and not joined[-1].endswith((")", "]")):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _names_and_units(rows: list[list[str]], layout: Layout) -> tuple[list[str], list[str]]:
    columns = [
        index
        for index in sorted(layout.numeric + layout.moments)[:50]
        if any(index < len(row) and row[index].strip() for row in layout.sample)
    ]

    def over_data(row: list[str]) -> list[str]:
        return [row[index] for index in columns if index < len(row) and row[index]]

    def keyed(keys: tuple[str, ...]) -> list[str]:
        return next((["", *row[1:]] for row in reversed(rows) if row and row[0].lower() in keys), [])

    def is_units(row: list[str]) -> bool:
        cells = over_data(row)
        known = sum(map(labels.is_unit, cells))
        return bool(cells) and (known == len(cells) or (known > len(cells) / 2 and not is_timed(row)))

    def is_timed(row: list[str]) -> bool:
        cells = over_data(row)
        # Loggers write TS as the unit of their timestamps.
        named = any(labels.is_time_name(c) and not labels.time_unit(c) and c != "TS" for c in cells)
        return named and not any(map(is_moment, cells))

    def is_names(row: list[str]) -> bool:
        cells = over_data(row)
        if row and row[0].lower() in _NAME_ROW_KEYS:
            return len(cells) >= len(columns) - 1
        wide = len(cells) > len(columns) / 2 or (len(cells) == len(columns) - 1 > 0 and not row[0])
        if layout.separator == " " and len(row) != layout.width:
            return False  # names with spaces in them cannot be matched to the columns
        numbered = all(cell.isdigit() for cell in cells)
        return wide and (is_timed(row) or numbered or not any(map(is_value, cells)))

    if columns[:1] != [0] and keyed(_NAME_ROW_KEYS):  # the first column only labels the heading's rows
        return keyed(_NAME_ROW_KEYS), keyed(_UNIT_ROW_KEYS)
    last = rows[-3:]
    for position in reversed(range(len(last))):
        row = last[position]
        if is_names(row) and is_timed(row):
            below = last[position + 1 : position + 2]
            if not below or is_units(below[0]) or not is_names(below[0]) or len(last) - position > 2:
                units = below[0] if below and not any(map(is_value, over_data(below[0]))) else []
                return row, units or keyed(_UNIT_ROW_KEYS)
    if last and is_units(last[-1]):
        if len(last) > 1 and is_names(last[-2]):
            return last[-2], last[-1]
        if is_names(last[-1]):
            return keyed(_NAME_ROW_KEYS) or last[-1], last[-1] if len(over_data(last[-1])[0]) > 1 else []
    if last and is_names(last[-1]):
        return last[-1], keyed(_UNIT_ROW_KEYS)
    return keyed(_NAME_ROW_KEYS), keyed(_UNIT_ROW_KEYS)


def _stated_rate(row: list[str]) -> float | None:
    """The rate in a setting such as "Sample Rate,10 kHz", "Increment,5e-10" or "dt (ms) = 0.5"."""
    parts = [part.strip() for cell in row[:3] for part in re.split(r"[:=]", cell) if part.strip()]
    if len(parts) < 2:
        return None
    key, *rest = parts
    quantity = _QUANTITY.fullmatch(rest[0])
    value = number(quantity[1]) if quantity else None
    if quantity is None or not value:
        return None
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", quantity[1]):
        return None  # 1,000 may be one or a thousand
    unit = quantity[2] or labels.unit_in_name(key) or next((c for c in rest[1:2] if not is_value(c)), "")
    key = re.sub(r" ?[(\[].*|_hz$", "", key.lower())
    rate = None
    if _RATE_KEY.fullmatch(key) and (prefix := _RATE_UNIT.fullmatch(unit)):
        rate = value * _PREFIXES[prefix[1]]
    elif _STEP_KEY.fullmatch(key) or _RATE_KEY.fullmatch(key):
        step_unit = labels.time_unit(unit or "s")
        if step_unit:
            rate = rate_of_step(value, SECONDS_PER_UNIT[step_unit])
    return rate if rate and 1e-12 < rate < 1e15 else None
