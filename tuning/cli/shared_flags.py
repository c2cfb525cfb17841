"""The groups of flags that `tune` and `sweep` share, each with what it stands for."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from difffilter import InputError
from tuning.cli.arguments import named_texts, number
from tuning.cli.flag_groups import option

if TYPE_CHECKING:
    from tuning.objective.losses import Loss

SystemName = Annotated[
    str, typer.Argument(metavar="SYSTEM", help="A name from `difffilter list`, or my_model.py:name.")
]
Plant = Annotated[list[str] | None, option("--plant", "NAME=VALUE", "Set a constant of the plant.")]


class ModelFlags(NamedTuple):
    """The scenario, the plant, and the filter's baseline values."""

    scenario: Annotated[
        str | None, option("--scenario", "NAME", "What to simulate; see `difffilter list`. tune takes A,B,C.")
    ] = None
    options: Annotated[
        list[str] | None,
        option("--option", "NAME=VALUE", "Set an option of the scenario, or draw it from LOW:HIGH."),
    ] = None
    plant: Plant = None
    values: Annotated[
        list[str] | None, option("--set", "NAME=VALUE", "Replace a baseline value of the filter.")
    ] = None
    params: Annotated[
        Path | None, option("--params", "FILE", "Take the baseline values from a params.json.")
    ] = None


class LossFlags(NamedTuple):
    name: Annotated[
        str | None, option("--loss", "NAME", "rmse, mae, nll, nees, nis or my_model.py:name.")
    ] = None
    weights: Annotated[
        str | None, option("--weights", "NAME=W,...", "Of the quantities, or W,W,... of the states.")
    ] = None
    window: Annotated[str | None, option("--window", "FIRST:STOP", "The samples that are scored.")] = None

    def chosen(self) -> "Loss":
        from tuning.data.models import find_object
        from tuning.objective.losses import Loss

        given: dict[str, Any] = {}
        if self.weights is not None:
            parts = self.weights.split(",")
            if "=" in self.weights:
                given["weights"] = {name: number(w) for name, w in named_texts("--weights", parts).items()}
            else:
                given["weights"] = [number(part) for part in parts]
        if self.window is not None:
            first, colon, stop = self.window.partition(":")
            if not colon or not all(end.isdecimal() for end in (first, stop) if end):
                raise InputError(
                    f"Cannot use --window {self.window!r}; expected samples, as in 120:1200 or 900:."
                )
            given["window"] = int(first or 0), int(stop) if stop else None
        kind = find_object(self.name) if self.name and ":" in self.name else self.name
        return Loss(**{**vars(kind), **given}) if isinstance(kind, Loss) else Loss(kind, **given)


class JobFlags(NamedTuple):
    """Each field is a keyword of `tuning.tune` and `tuning.sweep`."""

    seed: Annotated[int, option("--seed", "N", "The same seed gives the same result. Default: 0.")] = 0
    out: Annotated[
        Path | None, option("--out", "DIR", "Where to write; by default a new folder in results/.")
    ] = None
    resume: Annotated[bool, option("--resume", None, "Go on with an interrupted job.")] = False
    overwrite: Annotated[bool, option("--overwrite", None, "Replace earlier results in --out.")] = False
    workers: Annotated[int | None, option("--workers", "N", "Start a local Dask cluster.")] = None
    scheduler: Annotated[str | None, option("--scheduler", "ADDRESS", "Join a Dask cluster.")] = None
    device: Annotated[str, option("--device", "NAME", "The torch device. Default: cpu.")] = "cpu"
    dtype: Annotated[str | None, option("--dtype", "NAME", "float64, or float32 for speed on a GPU.")] = None
    draw_on_device: Annotated[
        bool, option("--draw-on-device", None, "Draw the runs there; a seed then gives other runs.")
    ] = False

    def keywords(self, folder: Path) -> dict[str, Any]:
        return {**self._asdict(), "out": folder, "progress": True}

    @contextmanager
    def folder(self, command: str, system: str) -> Iterator[Path]:
        """The folder to write to. After Ctrl-C it says how to go on."""
        from tuning.jobs.folder import JOURNAL, chosen_folder
        from tuning.jobs.provenance import command_line

        words = [word for word in sys.argv[1:] if word not in ("--resume", "--overwrite")]
        with chosen_folder(self.out, command, system, self.resume) as folder:
            token = command_line.set(shlex.join(["difffilter", *words]))
            try:
                yield folder
            except KeyboardInterrupt:
                if (folder / JOURNAL).exists():
                    where = [] if self.out else ["--out", str(folder)]
                    again = shlex.join(["difffilter", *words, *where, "--resume"])
                    print(f"\nInterrupted. To go on from here: {again}", file=sys.stderr)
                raise typer.Exit(130) from None
            finally:
                command_line.reset(token)
