"""`difffilter inspect`: what a recording holds."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from difffilter import DifffilterWarning
from tuning.cli import reading
from tuning.cli.aligned import print_aligned

if TYPE_CHECKING:
    import numpy as np

    from difffilter import Recording

_MOST_GAPS_LISTED, _MOST_STEADY_LISTED = 10, 16


def inspect(
    file: reading.RecordingFile,
    channels: reading.Channels = None,
    *,
    reader: reading.ReaderFlags,
) -> None:
    """Show a recording's channels, rate, gaps and warnings."""
    from difffilter._lab import channel_numbers

    with warnings.catch_warnings(action="ignore", category=DifffilterWarning):  # they end the report
        recording = reader.read(file)
    shown = recording if channels is None else recording.select(channels)
    print_aligned([[f"{key}:", text] for key, text in _facts(shown)])
    print()
    print_aligned(_channel_rows(shown, channel_numbers(recording, shown)))
    if channels is None and recording.status is not None:
        print()
        print_aligned(_status_rows(recording, recording.status))
    if recording.warnings:
        print()
    for warning in recording.warnings:
        print(f"Warning: {warning}")


def _facts(recording: "Recording") -> Iterator[tuple[str, str]]:
    import numpy as np

    from difffilter._lab import gap_mask, mains_frequency, voltage_columns

    yield from recording.details.items()
    yield "Samples", str(len(recording.time))
    yield "Length", f"{recording.time[-1]:.7g} s"
    steps = np.diff(recording.time)
    steps = steps[~gap_mask(steps)]
    uneven = f" (uneven: {1 / steps.max():.6g} to {1 / steps.min():.6g} Hz)"
    yield "Rate", f"{recording.rate:.10g} Hz" + (uneven if np.ptp(steps) > 1e-3 * steps.min() else "")
    stated = recording.nominal_frequency
    found = mains_frequency(recording.time, recording.values[:, voltage_columns(recording) or slice(8)])
    header = f"{stated:g} Hz in the header, " if stated else ""
    yield "Mains", header + (f"{found:g} Hz in the waveform" if found else "no 50 or 60 Hz in the waveform")
    gaps = [f"{start:.7g} to {stop:.7g} s" for start, stop in recording.gaps[:_MOST_GAPS_LISTED]]
    unlisted = len(recording.gaps) - len(gaps)
    yield "Gaps", (", ".join(gaps) or "none") + (f" and {unlisted} more" if unlisted else "")


def _channel_rows(recording: "Recording", numbers: list[int]) -> list[list[str]]:
    import numpy as np

    from difffilter._lab import rms

    rows = [["#", "Name", "Unit", "Phase", "Side", "Ratio", "Min", "Max", "RMS", "Missing"]]
    for number, channel, values in zip(numbers, recording.channels, recording.values.T, strict=True):
        known = values[np.isfinite(values)]
        figures = ["-"] * 3
        if len(known):
            figures = [f"{figure:.6g}" for figure in (known.min(), known.max(), rms(known))]
        ratio = f"{channel.ratio:.6g}" if channel.ratio else ""
        described = [channel.name, channel.unit, channel.phase, channel.side, ratio]
        rows.append([str(number), *described, *figures, str(len(values) - len(known))])
    said = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*said, strict=True)]


def _status_rows(recording: "Recording", status: "np.ndarray") -> list[list[str]]:
    """Those that change, or all if there are few."""
    import numpy as np

    rows, steady = [["#", "Status channel", "Starts at", "Changes", "First change (s)"]], 0
    first = len(recording.channels) + 1
    for number, (channel, values) in enumerate(zip(recording.status_channels, status.T, strict=True), first):
        changes = recording.time[1:][np.diff(values) != 0]
        if len(changes) or len(recording.status_channels) <= _MOST_STEADY_LISTED:
            moment = f"{changes[0]:.7g}" if len(changes) else ""
            rows.append([str(number), channel.name, str(values[0]), str(len(changes)), moment])
        else:
            steady += 1
    return [*rows, ["", f"{steady} that never change", "", "", ""]] if steady else rows
