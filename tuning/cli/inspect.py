"""`difffilter inspect`: what a recording holds."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from difffilter import DifffilterWarning
from tuning.cli import reading
from tuning.cli.aligned import print_aligned

if TYPE_CHECKING:
    from difffilter import Recording

_MOST_GAPS_LISTED = 10


def inspect(
    file: reading.RecordingFile,
    channels: reading.Channels = None,
    *,
    reader: reading.ReaderFlags,
) -> None:
    """Show a recording's channels, rate, gaps and warnings."""
    from difffilter._lab import channel_numbers

    with warnings.catch_warnings(action="ignore", category=DifffilterWarning):  # they end the report
        recording = reader.read(file, keep_repeats=True)
    shown = recording if channels is None else recording.select(channels)
    print_aligned([[f"{key}:", text] for key, text in _facts(shown)])
    print()
    print_aligned(_channel_rows(shown, channel_numbers(recording, shown)))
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
