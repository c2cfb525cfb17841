"""`difffilter tune`"""

from pathlib import Path
from typing import Annotated

import typer


def tune(
    system: str,
    filter: Annotated[str | None, typer.Option()] = None,
    scenario: Annotated[str | None, typer.Option()] = None,
    method: Annotated[str, typer.Option()] = "gradient",
    loss: Annotated[str | None, typer.Option()] = None,
    seed: Annotated[int, typer.Option()] = 0,
    out: Annotated[Path | None, typer.Option()] = None,
) -> None:
    """Tune a filter, and compare it with the baseline on unseen runs."""
    import tuning
    from tuning.folder import chosen_folder

    with chosen_folder(out, "tune", system, False) as folder:
        print(
            tuning.tune(
                system,
                filter,
                scenario=scenario,
                method=method,
                loss=loss,
                seed=seed,
                out=folder,
                progress=True,
            )
        )
