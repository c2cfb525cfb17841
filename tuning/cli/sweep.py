"""`difffilter sweep`"""

from typing import Annotated

from tuning.cli import arguments as shared
from tuning.cli import reading
from tuning.cli.aligned import print_aligned
from tuning.cli.arguments import option

MOST_ROWS_PRINTED = 60
VARY = "An axis, as NAME=LOW:HIGH:COUNT or NAME=A,B,C: a tunable or a scenario's option. Give one or two."


def sweep(
    system: shared.SystemName,
    vary: Annotated[list[str], option("--vary", "NAME=RANGE", VARY)],
    filter: Annotated[str | None, option("--filter", "A,B", "By default the system's first.")] = None,
    scenario: shared.Scenario = None,
    runs: Annotated[int | None, option("--runs", "N", "Runs at each point.")] = None,
    seed: shared.Seed = 0,
    out: shared.Out = None,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    loss: shared.LossName = None,
    weights: shared.Weights = None,
    window: shared.Window = None,
    options: shared.Options = None,
    plant: shared.Plant = None,
    values: shared.Values = None,
    params: shared.Params = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    device: shared.Device = "cpu",
    data: shared.Data = None,
    channels: reading.Channels = None,
    truth: shared.Truth = None,
    inputs: shared.Inputs = None,
    rate: reading.Rate = None,
    encoding: reading.Encoding = None,
    separator: reading.Separator = None,
    decimal: reading.Decimal = None,
    time_unit: reading.TimeUnit = None,
    date_order: reading.DateOrder = None,
    cfg: reading.Cfg = None,
) -> None:
    """Measure filters over a grid of one or two values."""
    import tuning
    from tuning.cli.logged import system_and_data
    from tuning.reports.tables import named, number

    names = [name.strip() for name in filter.split(",")] if filter else [None]
    roles = {"y": channels, "truth": truth, "u": inputs}
    reader = (rate, encoding, separator, decimal, time_unit, date_order, cfg)
    with shared.faults_explained(), shared.job("sweep", system, out, resume) as folder:
        model, logged = system_and_data(system, plant, names[0], data, roles, reader)
        result = tuning.sweep(
            model,
            shared.axes(vary),
            filters=shared.chosen_filters(model, names, params, values),
            scenario=scenario,
            options=shared.assignments("--option", options),
            data=logged,
            loss=shared.chosen_loss(loss, weights, window),
            runs=runs,
            seed=seed,
            out=folder,
            resume=resume,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            device=device,
            progress=True,
        )
    measured = result.measures()
    titles = list(dict.fromkeys(title for measures in measured for title in measures))
    rows = [["filter", *result.axes, *(named(*title) for title in titles), "diverged"]]
    for point, measures in zip(result.points, measured, strict=True):
        figures = [number(measures[title].value) if title in measures else "" for title in titles]
        rows.append(
            [point.filter, *map(number, point.values.values()), *figures, str(point.evaluation.diverged)]
        )
    print(f"{result.points[0].evaluation.runs} run(s) of {result.scenario} at each point\n")
    print_aligned(rows[: MOST_ROWS_PRINTED + 1])
    if len(measured) > MOST_ROWS_PRINTED:
        print(f"and {len(measured) - MOST_ROWS_PRINTED} more rows")
    print(f"\nTable, with 95 % intervals: {folder / 'results.csv'}\nPlot: {folder / 'sweep.png'}")
