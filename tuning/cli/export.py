"""`difffilter export`: a tuned filter as C."""

from pathlib import Path
from typing import Annotated

import typer

from tuning.cli.arguments import faults_explained


def export(
    params: Annotated[Path, typer.Argument(metavar="PARAMS", help="The params.json that tune wrote.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: beside PARAMS.")
    ] = None,
    name: Annotated[
        str, typer.Option(metavar="PREFIX", help="Names the two files, and starts every C identifier.")
    ] = "filter",
    precision: Annotated[str, typer.Option(metavar="double|float", help="The C type of numbers.")] = "double",
    keep: Annotated[
        str, typer.Option(metavar="A,B", help="Series to give beside the mean, such as variance.")
    ] = "",
    system: Annotated[
        str | None,
        typer.Option(metavar="FILE.py:NAME", help="Your own model, if the values were tuned for one."),
    ] = None,
    measurements: Annotated[
        int | None, typer.Option(metavar="N", help="The size of y, if your filter does not know it.")
    ] = None,
    inputs: Annotated[
        int | None, typer.Option(metavar="N", help="The size of u, if your filter does not know it.")
    ] = None,
    variable_dt: Annotated[
        bool, typer.Option("--variable-dt", help="Let the step take the seconds since the previous sample.")
    ] = False,
) -> None:
    """Write a tuned filter as one C99 source and header."""
    import difffilter as df
    from difffilter._lab import saved_origin
    from tuning.data.models import find_system

    origin, own = saved_origin(params), None
    if system is None and origin.system not in df.systems.names():
        raise df.InputError(
            f"{params} holds values for {origin.system or 'your own filter'}, which is not built in. "
            "Name its model too: --system my_model.py:name."
        )
    with faults_explained():
        if system is not None:
            model = find_system(system, **origin.options)
            if origin.filter not in (None, *model.filters):
                raise df.InputError(
                    f"{params} holds values for {origin.system}, not {model.name}. Give --system the model "
                    "as it was named for tuning."
                )
            own = model.filter(origin.filter)
        paths = df.export_c(
            df.load(params, into=own),
            out or params.parent,
            name=name,
            precision=precision,
            keep=[part.strip() for part in keep.split(",") if part.strip()],
            measurements=measurements,
            inputs=inputs,
            variable_dt=variable_dt,
        )
    for path in paths:
        print(f"Wrote {path}")
