"""`--data`: recordings as the runs that a filter is tuned or swept on, prepared as `run` prepares one."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from difffilter import DifffilterWarning, InputError
from difffilter._lab import naming_flags
from tuning.cli.arguments import assignments
from tuning.cli.flag_groups import option
from tuning.cli.log_files import log_files
from tuning.cli.reading import Channels, ReaderFlags

if TYPE_CHECKING:
    from difffilter import Recording, Runs, System
    from difffilter._lab import Prepared

RATE_TOLERANCE = 0.02  # between files, for a filter whose values hold at one rate

Inputs = Annotated[str | None, option("--inputs", "A,B", "Channels that are your model's inputs u.")]
Truth = Annotated[
    str | None, option("--truth", "A,B", "Channels that hold the truth of your model's first states.")
]


class DataFlags(NamedTuple):
    """Recordings, and what their channels are."""

    paths: Annotated[
        list[Path] | None,
        option("--data", "PATH...", "Use recordings, or folders of them, in place of a scenario."),
    ] = None
    channels: Channels = None
    truth: Truth = None
    inputs: Inputs = None
    # An option takes one value, so the further files of `--data logs/*.csv` arrive as arguments.
    further: Annotated[list[Path] | None, typer.Argument(metavar="PATH", hidden=True)] = None


def system_and_data(
    name: str, plant: Sequence[str] | None, filter: str | None, data: DataFlags, reader: ReaderFlags
) -> "tuple[System, Runs | None]":
    """The system, at the recordings' rate if it can be built for that, and a run for each recording."""
    from difffilter._lab import adapter_of, concatenate, prepare, takes_nominal
    from tuning.data.models import find_system

    if data.further and not data.paths:
        raise InputError(
            f"Unexpected argument {data.further[0]}. To use it as a recording, put --data before it."
        )
    options = assignments("--plant", plant)
    system = find_system(name, **options)
    if not data.paths:
        if any(value is not None for value in (data.channels, data.truth, data.inputs, *reader)):
            raise InputError("Channels and the reader's options describe a recording. Name it with --data.")
        return system, None
    nominal = options.get("nominal") if takes_nominal(system, filter, name) else None

    def prepared(recording: "Recording") -> "Prepared":
        roles: dict[str, Any] = {"inputs": data.inputs, "truth": data.truth}
        return prepare(system, recording, data.channels, **roles, filter=filter, nominal=nominal, named=name)

    by_order = data.channels is None and adapter_of(system, filter, name) is None
    logs = _prepared_alike(log_files([*data.paths, *(data.further or ())]), reader.read, prepared, by_order)
    timed = any(log.real_steps for log in logs)
    runs = [run for log in logs for run in log.stretches(timed)]
    if len(runs) > 1:
        counts = [run.y.shape[1] for run in runs]
        cause = " Each long gap starts a new run." if len(runs) > len(logs) else ""
        sizes = f"{len(runs)} runs of {min(counts):,} to {max(counts):,} samples"
        print(f"{len(logs)} file(s) give {sizes}, {sum(counts):,} in all.{cause}", file=sys.stderr)
    return logs[0].system, concatenate(runs)


def _prepared_alike(
    files: Sequence[Path],
    read: "Callable[[Path], Recording]",
    prepared: "Callable[[Recording], Prepared]",
    by_order: bool,
) -> "list[Prepared]":
    """If the channels get their roles `by_order`, each file's are put in the order of the first file's."""
    logs: list[Prepared] = []
    notes: list[Any] = []
    warned: list[Any] = []
    names: list[Any] = []
    for file in files:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DifffilterWarning)
            recording = read(file)
            names = names or recording.names
            if by_order and recording.names != names and sorted(recording.names) == sorted(names):
                recording = recording.select(names)
            try:
                logs.append(prepared(recording))
            except InputError as error:
                raise (InputError(f"{file}: {error}") if len(files) > 1 else error) from None
        _check_alike(logs[-1], file, logs[0], files[0], by_order)
        notes += [(file, note) for note in logs[-1].notes]
        warned += [(file, str(warning.message)) for warning in caught]
    for message in _each_kind_once(warned, len(files)):
        warnings.warn(message, DifffilterWarning, stacklevel=2)
    print(*map(naming_flags, _each_kind_once(notes, len(files))), sep="\n", file=sys.stderr)
    return logs


def _check_alike(log: "Prepared", file: Path, first: "Prepared", first_file: Path, by_order: bool) -> None:
    found, expected = (one.recording.names for one in (log, first))
    if len(found) != len(expected) or (by_order and found != expected):
        raise InputError(
            f"{file} has the channels {', '.join(found)}, and {first_file} has {', '.join(expected)}. Choose "
            "the same in each with --channels, by name or by number."
        )
    for name, unit, first_unit in zip(found, log.recording.units, first.recording.units, strict=True):
        if log.as_logged and unit and first_unit and unit != first_unit:
            raise InputError(
                f"{file} has {name} in {unit}, and {first_file} in {first_unit}. Nothing is converted, so "
                "give both one unit."
            )
    found_plant, expected_plant = ({**one.system.options, "rate": None} for one in (log, first))
    if found_plant != expected_plant:
        raise InputError(
            f"{file} needs the plant {dict(log.system.options)}, and {first_file} needs "
            f"{dict(first.system.options)}. Tune on them separately."
        )
    if log.fixed_step and abs(log.rate / first.rate - 1) > RATE_TOLERANCE:
        raise InputError(
            f"{file} has {log.rate:.6g} samples a second and {first_file} has {first.rate:.6g}, but the "
            "filter's values hold for one step. Tune on them separately; or give your filter dt, or your "
            "System a rate."
        )


def _each_kind_once(messages: Iterable[tuple[Path, str]], files: int) -> list[str]:
    """Messages that differ only in their numbers are of one kind. The first stands for the rest."""
    kinds: dict[str, list[tuple[Path, str]]] = {}
    for file, message in messages:
        kinds.setdefault(re.sub(r"[0-9][0-9,.e+-]*", "", message), []).append((file, message))
    lines = []
    for (file, message), *others in kinds.values():
        if len(others) + 1 >= files and all(other == message for _, other in others):
            lines.append(message)
        else:
            lines.append(
                f"{file.name}: {message}" + (f" Likewise in {len(others)} more file(s)." if others else "")
            )
    return lines
