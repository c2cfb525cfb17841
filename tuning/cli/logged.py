"""`--data`: a recording as the runs that a filter is tuned or swept on."""

import itertools
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from difffilter import DifffilterWarning, InputError, Recording, Runs, System
from difffilter._lab import adapter_of, list_channels
from tuning.cli.arguments import assignments
from tuning.cli.reading import ReaderFlags
from tuning.data.models import find_system

RATE_TOLERANCE = 0.01
MOST_FILLED = 10  # times the length of the recording


def system_and_data(
    name: str,
    plant: Sequence[str] | None,
    filter: str | None,
    file: Path | None,
    channels: dict[str, str | None],
    reader: ReaderFlags,
) -> tuple[System, Runs | None]:
    """`channels` holds the text of --channels, --truth and --inputs, and `reader` the reader's options."""
    options = assignments("--plant", plant)
    system = find_system(name, **options)
    if file is None:
        if any(value is not None for value in (*channels.values(), *reader)):
            raise InputError("Channels and the reader's options describe a recording. Name it with --data.")
        return system, None
    recording = reader.read(file)
    if adapter_of(system, filter, name) is None:
        return system, _as_they_stand(system, recording, channels)
    if channels["truth"] or channels["u"]:
        raise InputError(
            f"--truth and --inputs are for your own model, without an adapter. {name} takes all in "
            "--channels."
        )
    return _prepared(system, recording, channels["y"], filter, options.get("nominal"))


def _prepared(
    system: System, recording: Recording, channels: str | None, filter: str | None, nominal: float | None
) -> tuple[System, Runs]:
    from difffilter._lab import prepare, takes_nominal

    if not takes_nominal(system, filter):
        nominal = None
    prepared = prepare(system, recording, channels, filter=filter, nominal=nominal)
    first, stop = max(itertools.pairwise([*prepared.starts, len(prepared.time)]), key=lambda s: s[1] - s[0])
    notes = list(prepared.notes)
    if len(prepared.starts) > 1:
        times = f"{prepared.time[first]:g} to {prepared.time[stop - 1]:g} s"
        notes.append(f"Only the longest stretch between long gaps is used: {times}.")
    print(*notes, sep="\n", file=sys.stderr)
    y, u = prepared.runs.y, prepared.runs.u
    return prepared.system, Runs(y=y[:, first:stop], u=None if u is None else u[:, first:stop])


def _as_they_stand(system: System, recording: Recording, channels: dict[str, str | None]) -> Runs:
    """Each row is a step, and the rows that a gap lacks are missing samples."""
    if system.rate and abs(recording.rate / system.rate - 1) > RATE_TOLERANCE:
        raise InputError(
            f"The recording has {recording.rate:.6g} samples a second, and {system.name} is made for "
            f"{system.rate:g}. Build the model for that rate, or correct the file's with --rate."
        )
    chosen = {role: recording.select(text) for role, text in channels.items() if text}
    if "y" not in chosen:
        taken = {name for part in chosen.values() for name in part.names}
        rest = [number for number, name in enumerate(recording.names, 1) if name not in taken]
        if not rest:
            raise InputError(
                "--inputs and --truth take every channel. Name the measurements with --channels."
            )
        chosen["y"] = recording.select(rest)
    size = system.filter().measurement_size
    if len(system.filters) == 1 and size not in (None, len(chosen["y"].names)):
        raise InputError(
            f"The filter takes {size} channel(s). Choose --channels from: {list_channels(recording)}."
        )
    print(*(f"{role}: {', '.join(part.names)}" for role, part in chosen.items()), sep="; ", file=sys.stderr)

    if "truth" in chosen and any(t is y for t in chosen["truth"].channels for y in chosen["y"].channels):
        message = "A measurement is also the truth, so tuning will favour a filter that copies its noise."
        warnings.warn(message, DifffilterWarning, stacklevel=2)

    steps = np.diff(recording.time) * recording.rate
    whole = steps.round().clip(min=1)
    if whole.sum() > MOST_FILLED * len(steps):
        raise InputError("The recording is mostly gaps. Cut it to one stretch of evenly spaced samples.")
    if np.abs(steps - whole).max() > 0.25:
        message = f"The samples are unevenly spaced. They are taken as steps of {1 / recording.rate:.6g} s."
        warnings.warn(message, DifffilterWarning, stacklevel=2)
    rows = np.concatenate([[0], whole.cumsum()]).astype(int)
    series = {role: np.full((rows[-1] + 1, len(part.names)), np.nan) for role, part in chosen.items()}
    for role, part in chosen.items():
        series[role][rows] = part.values
    if "u" in series:
        from difffilter._lab import held

        series["u"] = held(series["u"])
    return Runs(**series)  # type: ignore[arg-type]
