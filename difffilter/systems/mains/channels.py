"""Which channels of a recording are its voltages, where the file leaves no doubt, and their units."""

import itertools
import re

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings import survey
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording, list_channels
from difffilter.systems.built_in import ANONYMOUS_NAME
from difffilter.systems.mains.conditioning import without_variable_steps
from difffilter.systems.mains.waveform import usual_frequency

_VOLTAGE_NAME = re.compile(r"(^|[^a-z])[uv]|volt")
_CURRENT_NAME = re.compile(r"(^|[^a-z])i([^a-z]|[abcnrstl]|$)|curr")
_NOT_A_PHASE = re.compile(r"(^|[^a-z])([uv][_ ]?[n0oe]|n|mag|rms)($|[^a-z0-9])|neutral|residual|magnitude")
_PHASE_MARKS = [
    set(marks.split())
    for marks in (
        *("a b c", "r s t", "u v w", "r y b", "x y z", "1 2 3", "\u0430 \u0432 \u0441"),
        *("ab bc ca", "rs st tr", "uv vw wu", "ry yb br", "12 23 31", "21 32 13", "1l2 2l3 3l1"),
    )
]
_LEAST_SHARE_OF_LARGEST = 0.2  # smaller voltages are neutrals, or inputs with nothing connected


def voltages(recording: Recording, most: int) -> Recording:
    """The one set of three phases, or else the only voltages that alternate, if there are at most `most`."""
    if len(recording.channels) == 1:
        return recording
    names = [name.casefold() for name in recording.names]
    even = without_variable_steps(recording, [])
    bare = [i for i, unit in enumerate(recording.units) if unit.casefold() in ("", "pu", "p.u.")]
    columns = (
        survey.voltage_columns(recording)
        or [i for i, unit in enumerate(recording.units) if unit == "mV"]
        or [i for i in bare if _VOLTAGE_NAME.search(names[i])]
        or [i for i in bare if not _CURRENT_NAME.search(names[i])]
    )
    columns = [i for i in columns if not _NOT_A_PHASE.search(names[i])]
    live = [i for i in columns if usual_frequency(even.select(i + 1))]
    threes = [columns[i : i + 3] for i in range(len(columns) - 2)]
    sets = [three for three in threes if set(three) & set(live) and _named_as_phases(recording, three)]
    sets = sets or _alike(even, live)
    if len(sets) == 1 and len(sets[0]) <= most:
        return recording.select([column + 1 for column in sets[0]])
    if most == 1:
        sets = [[column] for columns in sets for column in columns]
    choices = " or ".join(",".join(str(column + 1) for column in columns) for columns in sets[:8])
    extent = f"{recording.time[-1]:.3g} s at {recording.rate:.6g} samples a second"
    problem = f"No channel is clearly an alternating voltage in these {extent}"
    if sets:
        problem = f"The voltage could be {choices}"
    raise InputError(f"{problem}. Choose with {option('channels')} from: {list_channels(recording)}.")


def _named_as_phases(recording: Recording, columns: list[int]) -> bool:
    """Whether three names differ by the marks of three phases alone, apart from a number in front."""
    names = [recording.names[column].casefold() for column in columns]
    if any(ANONYMOUS_NAME.fullmatch(name) for name in names):
        return False
    names = [re.sub(r"^[a-z]?[0-9]+[-_:. ]+", "", name) for name in names]
    head, tail = _shared_length(names), _shared_length([name[::-1] for name in names])
    stated = [recording.channels[column].phase.casefold() for column in columns]
    return {name[head : len(name) - tail] for name in names} in _PHASE_MARKS or stated == ["a", "b", "c"]


def _shared_length(names: list[str]) -> int:
    differs = [len(set(letters)) > 1 for letters in zip(*names, strict=False)]
    return [*differs, True].index(True)


def _alike(recording: Recording, columns: list[int]) -> list[list[int]]:
    """The large channels as one set if they look like phases of one supply, and otherwise each by itself."""
    waves, sides = {}, {recording.channels[column].side for column in columns} - {""}
    for column in columns:
        channel = recording.channels[column]
        to_primary = channel.ratio or 1.0 if len(sides) > 1 and channel.side == "secondary" else 1.0
        values = recording.values[:, column] * volts_in(channel.unit) * to_primary
        waves[column] = np.nan_to_num(values - np.nanmean(values))
    sizes = {column: survey.rms(wave) for column, wave in waves.items()}
    large = [c for c in columns if sizes[c] >= _LEAST_SHARE_OF_LARGEST * max(sizes.values())]
    phases = 0 < len(large) <= 3 and all(
        0.7 < sizes[a] / sizes[b] < 1 / 0.7
        and 0.3 < abs(np.mean(waves[a] / sizes[a] * waves[b] / sizes[b])) < 0.7
        for a, b in itertools.combinations(large, 2)
    )
    return [large] if phases else [[column] for column in large]


def volts_in(unit: str) -> float:
    """1000 for kV or kA, 0.001 for mV or mA, and otherwise 1."""
    if re.fullmatch(r"(k|kilo|\u043a)(v|volts?|a|\u0432|\u0430)", unit, re.IGNORECASE):
        return 1e3
    return 1e-3 if unit in ("mV", "mA") else 1.0


def in_volts(recording: Recording) -> bool:
    volts = survey.voltage_columns(recording)
    return all(column in volts or unit == "mV" for column, unit in enumerate(recording.units))


def to_volts(values: np.ndarray, recording: Recording) -> np.ndarray:
    """`values`, (steps, channels), in volts if the recording's channels have units of voltage."""
    if in_volts(recording):
        return values * [volts_in(unit) for unit in recording.units]
    if len(set(recording.units) - {""}) > 1:
        raise InputError(f"The channels are in {', '.join(recording.units)}. Choose voltages alone.")
    return values
