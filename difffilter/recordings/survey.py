"""Plain facts about the channels of a recording, for reports."""

import re

import numpy as np

from difffilter.recordings.recording import Recording


def channel_numbers(recording: Recording, selection: Recording) -> list[int]:
    """The numbers, from 1, that the channels of `selection` have in the recording they were selected from."""
    # By identity: two channels of a file may be described alike.
    listed = (*recording.channels, *recording.status_channels)
    numbers = {id(channel): number for number, channel in enumerate(listed, 1)}
    return [numbers[id(channel)] for channel in selection.channels]


def voltage_columns(recording: Recording) -> list[int]:
    """The columns whose unit is volts or kilovolts, in Latin or Cyrillic letters.

    Some relays write "V/kV" for volts on the secondary side and kilovolts on the primary.
    """
    volts = re.compile(r"(k|kilo)?v(olts?)?|\u043a?\u0432|v/kv|\u0432/\u043a\u0432", re.IGNORECASE)
    return [column for column, unit in enumerate(recording.units) if volts.fullmatch(unit)]


def doubts_as_voltages(recording: Recording) -> list[str]:
    """A sentence on the channels that are taken as voltages although their unit is one of current."""
    amperes = re.compile(r"(k|m|kilo|milli)?a(mp(ere)?s?)?|\u043a?\u0430", re.IGNORECASE)
    names = [channel.name for channel in recording.channels if amperes.fullmatch(channel.unit)]
    return [f"A current is treated as a voltage here: {', '.join(names)}."] if names else []


def rms(values: np.ndarray) -> float:
    """The root mean square of the samples that are not missing. It does not overflow."""
    known = values[np.isfinite(values)]
    peak = np.abs(known).max(initial=0.0)
    return float(peak * np.sqrt(np.mean((known / peak) ** 2))) if peak else 0.0
