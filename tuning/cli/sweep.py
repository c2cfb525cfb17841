"""`difffilter sweep`"""

from typing import Annotated

from tuning.cli.aligned import print_aligned
from tuning.cli.arguments import assignments, axes, chosen_filters, faults_explained
from tuning.cli.flag_groups import option
from tuning.cli.logged import DataFlags, system_and_data
from tuning.cli.reading import ReaderFlags
from tuning.cli.shared_flags import JobFlags, LossFlags, ModelFlags, SystemName

MOST_ROWS_PRINTED = 60
VARY = "An axis, as NAME=LOW:HIGH:COUNT or NAME=A,B,C: a tunable or a scenario's option. Give one or two."


def sweep(
    system: SystemName,
    vary: Annotated[list[str], option("--vary", "NAME=RANGE", VARY)],
    filter: Annotated[str | None, option("--filter", "A,B", "By default the system's first.")] = None,
    runs: Annotated[int | None, option("--runs", "N", "Runs at each point.")] = None,
    *,
    model: ModelFlags,
    loss: LossFlags,
    job: JobFlags,
    data: DataFlags,
    reader: ReaderFlags,
) -> None:
    """Measure filters over a grid of one or two values."""
    import tuning
    from tuning.data.sources import in_words
    from tuning.reports.tables import named, number

    names = [name.strip() for name in filter.split(",")] if filter else [None]
    with faults_explained(), job.folder("sweep", system) as folder:
        found, logged = system_and_data(system, model.plant, names[0], data, reader)
        result = tuning.sweep(
            found,
            axes(vary),
            filters=chosen_filters(found, names, model.params, model.values),
            scenario=model.scenario,
            options=assignments("--option", model.options),
            data=logged,
            loss=loss.chosen(),
            runs=runs,
            **job.keywords(folder),
        )
    measured = result.measures()
    titles = list(dict.fromkeys(title for measures in measured for title in measures))
    rows = [["filter", *result.axes, *(named(*title) for title in titles), "diverged"]]
    for point, measures in zip(result.points, measured, strict=True):
        figures = [number(measures[title].value) if title in measures else "" for title in titles]
        rows.append(
            [point.filter, *map(number, point.values.values()), *figures, str(point.evaluation.diverged)]
        )
    print(f"{result.points[0].evaluation.runs} run(s) of {in_words(result.scenario)} at each point\n")
    print_aligned(rows[: MOST_ROWS_PRINTED + 1])
    if len(measured) > MOST_ROWS_PRINTED:
        print(f"and {len(measured) - MOST_ROWS_PRINTED} more rows")
    print(f"\nTable, with 95 % intervals: {folder / 'results.csv'}\nPlot: {folder / 'sweep.png'}")
