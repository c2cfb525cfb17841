"""How many channels a filter takes, and whether the chosen ones fit."""

from collections.abc import Sequence

import numpy as np

from difffilter.errors import InputError
from difffilter.modelling.runs import Runs
from difffilter.modelling.system import System
from difffilter.recordings.options import option
from difffilter.recordings.recording import Recording, list_channels


def measurements_and_inputs(system: System, filter: str, channels: int, given: int | None) -> tuple[int, int]:
    """The sizes of y and u: from the filter, the `given` size of u, a scenario, or the channels on offer."""
    flt, system = system.filter(filter), system.for_filter(filter)
    measured, inputs = flt.measurement_size, flt.input_size
    if given is not None:
        if inputs not in (None, given):
            raise InputError(
                f"{option('inputs')} names {given} channel(s), but the filter takes {inputs} input(s)."
            )
        return measured or max(channels - given, 1), given
    if (measured is None or inputs is None) and system.scenarios:
        first = next(iter(system.scenarios.values()))
        example = first if isinstance(first, Runs) else system.simulate()
        measured = example.y.shape[-1]
        inputs = 0 if example.u is None else example.u.shape[-1]
    measured = measured or channels - (inputs or 0)
    if inputs is None:
        inputs = max(channels - measured, 0)
    return measured, inputs


def check_channels(
    system: System, recording: Recording, chosen: Recording, layouts: Sequence[Sequence[str]], inputs: int = 0
) -> None:
    """The chosen channels must be as many as the names in one of the layouts, and each have samples."""
    if len(chosen.channels) not in map(len, layouts):
        expected = " or ".join(f"({', '.join(layout)})" for layout in layouts)
        flags = option("channels") + (f" and {option('inputs')}" if inputs else "")
        raise InputError(
            f"{system.name} takes {expected}, not {len(chosen.channels)} channel(s). "
            f"Choose with {flags} from: {list_channels(recording)}."
        )
    for name, column in zip(chosen.names, chosen.values.T, strict=True):
        if not np.isfinite(column).any():
            raise InputError(f"Channel {name} has no samples. Choose others with {option('channels')}.")
