"""`difffilter run`: a filter on a recording."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from difffilter import InputError
from difffilter._lab import atomic_path, naming_flags, spreadsheet_text
from tuning.cli import reading
from tuning.cli.aligned import print_aligned
from tuning.cli.arguments import assignments, faults_explained
from tuning.cli.flag_groups import option
from tuning.cli.logged import Inputs, Truth
from tuning.cli.shared_flags import Plant, SystemName

if TYPE_CHECKING:
    from difffilter import Estimates

_ROWS_AT_ONCE = 20_000


def run(
    system: SystemName,
    file: reading.RecordingFile,
    channels: reading.Channels = None,
    inputs: Inputs = None,
    truth: Truth = None,
    params: Annotated[Path | None, option("--params", "FILE", "A params.json from tuning.")] = None,
    out: Annotated[
        Path | None, option("--out", "FILE", "The CSV file, with a PNG beside it; by default in results/.")
    ] = None,
    filter: Annotated[
        str | None,
        option("--filter", "NAME", "By default the system's first; event-tracker for grid-frequency."),
    ] = None,
    nominal: Annotated[
        float | None, option("--nominal", "HZ", "Nominal frequency; by default from the waveform.")
    ] = None,
    base: Annotated[
        float | None, option("--base", "VOLTS", "RMS voltage of one per unit; by default from the waveform.")
    ] = None,
    plant: Plant = None,
    *,
    reader: reading.ReaderFlags,
) -> None:
    """Run a filter on a recording, and write its estimates as a CSV file and a plot."""
    table = out or Path("results") / f"{file.stem}-estimates.csv"
    picture = table.with_suffix(".png") if table.name else table
    _check_outputs(table, picture, [file, reader.cfg, params])
    recording = reader.read(file)

    from difffilter import estimate
    from difffilter._lab import takes_nominal
    from tuning.cli.run_plot import plot_estimates
    from tuning.data.models import find_system

    with faults_explained():
        constants = assignments("--plant", plant)
        model = find_system(system, **constants)
        if nominal is None and takes_nominal(model, filter):
            nominal = constants.get("nominal")
        estimates = estimate(
            model,
            recording,
            channels,
            inputs=inputs,
            truth=truth,
            filter=filter,
            params=params,
            nominal=nominal,
            base=base,
        )
    print(*map(naming_flags, estimates.notes), "", sep="\n")
    _print_summary(estimates)
    with atomic_path(table) as new_table, atomic_path(picture) as new_picture:
        _write_table(estimates, new_table)
        plot_estimates(estimates, f"{model.name}: {file.name}").savefig(new_picture, dpi=100)
    print(f"\nEstimates: {table}\nPlot: {picture}")


def _check_outputs(table: Path, picture: Path, inputs: list[Path | None]) -> None:
    if table.suffix.lower() != ".csv":
        raise InputError(f"--out is {table}; expected the name of a .csv file.")
    for output in (table, picture):
        if output.is_dir():
            raise InputError(f"{output} is a folder. Give --out another name.")
        if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
            raise InputError(f"{output} is an input, and would be overwritten. Give --out another name.")


def _print_summary(estimates: "Estimates") -> None:
    import numpy as np

    trusted = estimates.trusted
    flags, counts = np.unique(estimates.flags[~trusted].astype(str), return_counts=True)
    others = "".join(f", {count:,} {flag}" for flag, count in zip(flags, counts, strict=True))
    print(f"{len(trusted):,} rows: {trusted.sum():,} trusted{others}.")
    if not trusted.any():
        return
    rows = [["Trusted rows", "Unit", "Mean", "Lowest", "Highest", "Median std"]]
    for name, values in estimates.values.items():
        if (name, estimates.units[name]) != ("phase", "deg"):  # which wraps
            figures = (f"{figure(values[trusted]):.6g}" for figure in (np.mean, np.min, np.max))
            std = f"{np.median(estimates.std[name][trusted]):.2g}" if name in estimates.std else "-"
            rows.append([name, estimates.units[name], *figures, std])
    print_aligned(rows)


def _text_cell(text: str) -> str:
    """An adapter's flag may hold a comma, or look like a formula."""
    line = io.StringIO()
    csv.writer(line).writerow([spreadsheet_text(text)])
    return line.getvalue().removesuffix("\r\n")


def _write_table(estimates: "Estimates", path: Path) -> None:
    """Many rows go through one format string, which is several times faster than `csv` or `savetxt`."""
    import numpy as np

    cell_of = {flag: _text_cell(str(flag)) for flag in set(estimates.flags)}
    columns = estimates.columns() | {"flag": np.array([cell_of[f] for f in estimates.flags], dtype=object)}
    known = {"time_s": "%.11g", "trusted": "%d", "flag": "%s"}
    deviations = {id(std) for std in estimates.std.values()}
    formats = [known.get(name, "%.3g" if id(c) in deviations else "%.8g") for name, c in columns.items()]
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerow(map(spreadsheet_text, columns))
        for start in range(0, len(estimates.time), _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, len(estimates.time) - start)
            cells: list[object] = [None] * (count * len(columns))
            for place, column in enumerate(columns.values()):
                cells[place :: len(columns)] = column[start : start + count].tolist()
            stream.write((",".join(formats) + "\n") * count % tuple(cells))
