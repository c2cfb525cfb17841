"""The `difffilter` command. Each command imports what it needs when it runs, so that help is instant."""

import atexit
import gc
import io
import sys
import warnings
from typing import Annotated

import typer

from difffilter import CompileError, InputError, __version__
from difffilter._lab import naming_flags
from tuning.cli.check import check
from tuning.cli.export import export
from tuning.cli.flag_groups import with_flag_groups
from tuning.cli.inspect import inspect
from tuning.cli.listing import list_systems
from tuning.cli.pst import pst
from tuning.cli.run import run
from tuning.cli.sweep import sweep
from tuning.cli.tune import tune

app = typer.Typer(
    help="Tune state estimators, sweep their parameters, and run them on recordings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(list_systems)
for _command in (tune, sweep, run, inspect, pst, export, check):
    app.command()(with_flag_groups(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"difffilter {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _is_out_of_memory(error: Exception) -> bool:
    """Torch reports it as a RuntimeError, in words that depend on the device."""
    words = ("can't allocate memory", "out of memory", "not enough memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(word in str(error) for word in words)


def main() -> None:
    """Run the command, turning what a user can mend into one line and a non-zero exit status."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {naming_flags(message)}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # channel names may be in a script that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # or Python spends a second collecting the objects of torch as it exits
    try:
        app()
    except (InputError, CompileError) as error:
        sys.exit(f"Error: {naming_flags(error)}")
    except (MemoryError, RuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        sys.exit("Error: Out of memory. Use fewer runs or channels, or a shorter recording or scenario.")
    except FileExistsError as error:  # from making the folders of an output
        sys.exit(f"Error: {error.filename} is a file, where a folder is needed. Give --out another path.")
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
