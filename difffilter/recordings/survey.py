"""Plain facts about the channels of a recording, for reports."""

import re

import numpy as np

from difffilter.recordings.recording import Recording


def channel_numbers(recording: Recording, selection: Recording) -> list[int]:
    """The numbers, from 1, that the channels of `selection` have in the recording they were selected from."""
    # By identity: two channels of a file may be described alike.
    numbers = {id(channel): number for number, channel in enumerate(recording.channels, 1)}
    return [numbers[id(channel)] for channel in selection.channels]


def voltage_columns(recording: Recording) -> list[int]:
    """The columns whose unit is volts or kilovolts, in Latin or Cyrillic letters."""
    volts = re.compile(r"(k|kilo)?v(olts?)?|\u043a?\u0432", re.IGNORECASE)
    return [column for column, unit in enumerate(recording.units) if volts.fullmatch(unit)]


def rms(values: np.ndarray) -> float:
    """The root mean square of the samples that are not missing. It does not overflow."""
    known = values[np.isfinite(values)]
    peak = np.abs(known).max(initial=0.0)
    return float(peak * np.sqrt(np.mean((known / peak) ** 2))) if peak else 0.0
