"""The options that `tune` and `sweep` share, and the reading of their text."""

import math
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from difffilter.errors import InputError

if TYPE_CHECKING:
    from difffilter import Filter, System
    from tuning.objective.losses import Loss


def option(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


SystemName = Annotated[
    str, typer.Argument(metavar="SYSTEM", help="A name from `difffilter list`, or my_model.py:name.")
]
Scenario = Annotated[str | None, option("--scenario", "NAME", "What to simulate; see `difffilter list`.")]
Options = Annotated[list[str] | None, option("--option", "NAME=VALUE", "Set an option of the scenario.")]
Plant = Annotated[list[str] | None, option("--plant", "NAME=VALUE", "Set a constant of the plant.")]
Values = Annotated[list[str] | None, option("--set", "NAME=VALUE", "Replace a baseline value of the filter.")]
Params = Annotated[Path | None, option("--params", "FILE", "Take the baseline values from a params.json.")]
Data = Annotated[Path | None, option("--data", "FILE", "Use a recording in place of a scenario.")]
Truth = Annotated[
    str | None, option("--truth", "A,B", "Channels that hold the truth of your model's first states.")
]
Inputs = Annotated[str | None, option("--inputs", "A,B", "Channels that are your model's inputs u.")]
LossName = Annotated[str | None, option("--loss", "NAME", "rmse, mae, nll, nees, nis or my_model.py:name.")]
Weights = Annotated[
    str | None, option("--weights", "NAME=W,...", "Of the quantities, or W,W,... of the states.")
]
Window = Annotated[str | None, option("--window", "FIRST:STOP", "The samples that are scored.")]
Seed = Annotated[int, option("--seed", "N", "The same seed gives the same result. Default: 0.")]
Out = Annotated[Path | None, option("--out", "DIR", "Where to write; by default a new folder in results/.")]
Resume = Annotated[bool, option("--resume", None, "Go on with an interrupted job.")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace earlier results in --out.")]
Workers = Annotated[int | None, option("--workers", "N", "Start a local Dask cluster.")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Join a Dask cluster.")]
Device = Annotated[str, option("--device", "NAME", "The torch device. Default: cpu.")]

LOG_RANGE = 100  # a positive range at least this wide is spaced by ratios


def number(text: str) -> float:
    """An int if it is written as one."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{text!r} is not a number; expected one like 3, 0.5 or 1e-6.")
    return int(text) if text.strip().lstrip("+-").isdecimal() else value


def _named(flag: str, texts: Sequence[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in found:
            raise InputError(f"Cannot use {flag} {text!r}; expected NAME=VALUE, with each name once.")
        found[name] = value
    return found


def assignments(flag: str, texts: Sequence[str] | None) -> dict[str, Any]:
    """Each value is a number, numbers with commas, true or false, or a word."""

    def value(text: str) -> Any:
        if text[0].isalpha() and text.lower() not in ("nan", "inf", "infinity"):
            return {"true": True, "false": False}.get(text.lower(), text)
        return [number(part) for part in text.rstrip(",").split(",")] if "," in text else number(text)

    return {name: value(text) for name, text in _named(flag, texts).items()}


def axes(texts: Sequence[str]) -> dict[str, list[float]]:
    return {name: _axis(text) for name, text in _named("--vary", texts).items()}


def _axis(text: str) -> list[float]:
    import numpy as np

    if ":" not in text:
        return [number(part) for part in text.split(",")]
    expected = f"Cannot vary over {text!r}; expected LOW:HIGH:COUNT, perhaps with :log or :lin, or A,B,C."
    parts = text.split(":")
    spacing = parts.pop() if parts[-1] in ("log", "lin") else None
    if len(parts) != 3:
        raise InputError(expected)
    low, high, count = map(number, parts)
    if not isinstance(count, int) or count < 2 or low == high:
        raise InputError(f"{expected} LOW and HIGH differ, and COUNT is 2 or more.")
    if spacing == "log" and min(low, high) <= 0:
        raise InputError(f"{expected} A logarithmic range lies above zero.")
    wide = min(low, high) > 0 and max(low / high, high / low) >= LOG_RANGE * (1 - 1e-9)
    space = np.geomspace if spacing == "log" or (wide and not spacing) else np.linspace
    return [number(f"{value:.12g}") for value in space(low, high, count)]


def chosen_loss(name: str | None, weights: str | None, window: str | None) -> "Loss":
    from tuning.data.models import find_object
    from tuning.objective.losses import Loss

    given: dict[str, Any] = {}
    if weights is not None:
        parts = weights.split(",")
        named = {key: number(w) for key, w in _named("--weights", parts).items()} if "=" in weights else None
        given["weights"] = named or [number(part) for part in parts]
    if window is not None:
        first, colon, stop = window.partition(":")
        if not colon or not all(end.isdecimal() for end in (first, stop) if end):
            raise InputError(f"Cannot use --window {window!r}; expected samples, as in 120:1200 or 900:.")
        given["window"] = int(first or 0), int(stop) if stop else None
    kind = find_object(name) if name and ":" in name else name
    return Loss(**{**vars(kind), **given}) if isinstance(kind, Loss) else Loss(kind, **given)


def chosen_filters(
    system: "System", names: Sequence[str | None], params: Path | None, values: Sequence[str] | None
) -> dict[str, "Filter"]:
    """By name, with the values of --params and --set."""
    from difffilter import load
    from difffilter.storage import saved_origin

    saved = saved_origin(params).filter if params else None
    saved = saved if saved in system.filters else None
    filters = {}
    for name in (name or saved or next(iter(system.filters)) for name in names):
        filters[name] = system.filter(name)
        if params and (name == saved or saved not in names):
            load(params, into=filters[name])
        _set(filters[name], name, values)
    return filters


def _set(flt: "Filter", filter_name: str, texts: Sequence[str] | None) -> None:
    from difffilter import tunables
    from difffilter.modelling.system import assign

    for (name, value), text in zip(assignments("--set", texts).items(), texts or (), strict=True):
        try:
            assign(flt, {name: value})
        except InputError as error:
            labels = tunables(flt)[name].labels(name) if name in tunables(flt) else []
            hint = f" Set its entries one by one: {', '.join(labels)}." * (len(labels) > 1)
            raise InputError(f"Cannot use --set {text} on {filter_name}: {error}{hint}") from None


@contextmanager
def job(name: str, system: str, out: Path | None, resume: bool) -> Iterator[Path]:
    """The folder to write to. After Ctrl-C it says how to go on."""
    from tuning.jobs.folder import JOURNAL, chosen_folder
    from tuning.jobs.provenance import command_line

    words = [word for word in sys.argv[1:] if word not in ("--resume", "--overwrite")]
    with chosen_folder(out, name, system, resume) as folder:
        token = command_line.set(shlex.join(["difffilter", *words]))
        try:
            yield folder
        except KeyboardInterrupt:
            if (folder / JOURNAL).exists():
                again = shlex.join(
                    ["difffilter", *words, *([] if out else ["--out", str(folder)]), "--resume"]
                )
                print(f"\nInterrupted. To go on from here: {again}", file=sys.stderr)
            raise typer.Exit(130) from None
        finally:
            command_line.reset(token)


@contextmanager
def faults_explained() -> Iterator[None]:
    """An error that passes through the user's model file names its line there."""
    from tuning.data.models import fault_in_model

    try:
        yield
    except Exception as error:
        if message := fault_in_model(error):
            raise InputError(message) from None
        raise
