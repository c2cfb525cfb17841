"""`difffilter pst`: flicker severity by IEC 61000-4-15."""

import csv
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from difffilter import InputError
from difffilter._lab import atomic_path, spreadsheet_text
from tuning.cli import reading
from tuning.cli.aligned import print_aligned

if TYPE_CHECKING:
    from difffilter import Flicker, Recording

# Neutral and residual voltages are far smaller than the phase voltages beside them.
_LEAST_SHARE_OF_LARGEST = 0.2


def pst(
    file: reading.RecordingFile,
    channels: reading.Channels = None,
    lamp: Annotated[
        int | None, typer.Option(metavar="230|120", help="Lamp model. Default: 230 at 50 Hz, 120 at 60 Hz.")
    ] = None,
    frequency: Annotated[
        int | None, typer.Option(metavar="50|60", help="Mains frequency. Default: from the waveform.")
    ] = None,
    settle: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Wait before the first Pst. Default: spare time, up to 120."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write Pinst to this CSV file.")] = None,
    *,
    reader: reading.ReaderFlags,
) -> None:
    """Measure flicker (Pinst, Pst, Plt) by IEC 61000-4-15."""
    from difffilter import measure_flicker
    from difffilter._lab import channel_numbers, doubts_as_voltages

    if out is not None and (out.suffix.lower() != ".csv" or (out.exists() and out.samefile(file))):
        raise InputError("Give --out the name of a .csv file other than the recording.")
    recording = reader.read(file)
    chosen = _phase_voltages(recording) if channels is None else recording.select(channels)
    results = []
    for number, name in zip(channel_numbers(recording, chosen), chosen.names, strict=True):
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                flicker = measure_flicker(
                    recording.select(number), lamp=lamp, frequency=frequency, settle=settle
                )
            except InputError as error:
                raise InputError(f"Channel {number} ({name}): {error}") from None
        print(f"Channel {number} ({name}): {flicker.frequency} Hz mains, {flicker.lamp} V lamp")
        print_aligned(_figures(flicker))
        for doubt in doubts_as_voltages(recording.select(number)):
            print(f"  Note: {doubt}")
        for note in notes:
            print(f"  Note: {note.message}")
        results.append((name, flicker))
    if out is not None:
        _write_pinst(out, results)
        print(f"Wrote {out}")


def _phase_voltages(recording: "Recording") -> "Recording":
    """The only channel, or those in volts that carry mains and are not neutrals."""
    from difffilter._lab import list_channels, mains_frequency, rms, voltage_columns

    if len(recording.channels) == 1:
        return recording
    sizes = {
        column: rms(recording.values[:, column]) * (1e3 if recording.units[column][0] in "kK" else 1)
        for column in voltage_columns(recording)
        if mains_frequency(recording.time, recording.values[:, column])
    }
    if not sizes:
        raise InputError(
            f"No channel is in V or kV and shows 50 or 60 Hz in these {recording.time[-1]:.3g} s. "
            f"Choose with --channels from: {list_channels(recording)}."
        )
    least = _LEAST_SHARE_OF_LARGEST * max(sizes.values())
    return recording.select([column + 1 for column, size in sizes.items() if size >= least])


def _figures(flicker: "Flicker") -> list[list[str]]:
    peak = flicker.pinst.argmax()
    rows = [["  Largest Pinst", f"{flicker.pinst[peak]:.3f}", f"at {flicker.time[peak]:.2f} s"]]
    for label, starts, values, seconds in (
        ("  Pst", flicker.pst_start, flicker.pst, 600),
        ("  Plt", flicker.plt_start, flicker.plt, 7200),
    ):
        for start, value in zip(starts, values, strict=True):
            rows.append([label, f"{value:.3f}", f"from {start:.10g} to {start + seconds:.10g} s"])
    if len(flicker.pst) and not len(flicker.plt):
        rows.append(["  Plt", "-", "needs 12 Pst intervals in a row (2 hours)"])
    return rows


def _write_pinst(path: Path, results: list[tuple[str, "Flicker"]]) -> None:
    """One row a channel and time: channels with different gaps have different times."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["channel", "time_s", "pinst", "settled"])
        for name, flicker in results:
            for time, pinst, settled in zip(flicker.time, flicker.pinst, flicker.settled, strict=True):
                writer.writerow([spreadsheet_text(name), f"{time:.6f}", f"{pinst:.6g}", int(settled)])
