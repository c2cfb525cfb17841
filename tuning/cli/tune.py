"""`difffilter tune`"""

from typing import Annotated

from tuning.cli import arguments as shared
from tuning.cli import reading
from tuning.cli.aligned import print_aligned
from tuning.cli.arguments import option


def tune(
    system: shared.SystemName,
    filter: Annotated[str | None, option("--filter", "NAME", "By default the system's first.")] = None,
    scenario: shared.Scenario = None,
    method: Annotated[
        str, option("--method", "NAME", "gradient (default), adam, optuna or front.")
    ] = "gradient",
    loss: shared.LossName = None,
    seed: shared.Seed = 0,
    out: shared.Out = None,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    weights: shared.Weights = None,
    window: shared.Window = None,
    options: shared.Options = None,
    plant: shared.Plant = None,
    values: shared.Values = None,
    params: shared.Params = None,
    freeze: Annotated[
        list[str] | None, option("--freeze", "NAME", "Leave a tunable or an entry alone.")
    ] = None,
    runs: Annotated[int | None, option("--runs", "N", "Runs to train on, and to validate on.")] = None,
    test_runs: Annotated[int | None, option("--test-runs", "N", "Unseen runs for the verdict.")] = None,
    steps: Annotated[int | None, option("--steps", "N", "The most gradients from each start.")] = None,
    starts: Annotated[int | None, option("--starts", "N", "Starts of gradient descent.")] = None,
    sampler: Annotated[str | None, option("--sampler", "NAME", "Of a search: cmaes, tpe or gp.")] = None,
    trials: Annotated[int | None, option("--trials", "N", "Of a search.")] = None,
    polish: Annotated[bool, option("--polish", None, "Follow the search with gradient descent.")] = False,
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
    """Tune a filter, test it on unseen runs, and write a report."""
    import tuning
    from tuning.cli.logged import system_and_data
    from tuning.reports import tables

    roles = {"y": channels, "truth": truth, "u": inputs}
    reader = (rate, encoding, separator, decimal, time_unit, date_order, cfg)
    with shared.faults_explained(), shared.job("tune", system, out, resume) as folder:
        model, logged = system_and_data(system, plant, filter, data, roles, reader)
        (flt,) = shared.chosen_filters(model, [filter], params, values).values()
        result = tuning.tune(
            model,
            flt,
            scenario=scenario,
            options=shared.assignments("--option", options),
            data=logged,
            loss=shared.chosen_loss(loss, weights, window),
            freeze=freeze or (),
            method=method,
            steps=steps,
            starts=starts,
            sampler=sampler,
            trials=trials,
            polish=polish,
            runs=runs,
            test_runs=test_runs,
            seed=seed,
            out=folder,
            resume=resume,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            device=device,
            progress=True,
        )
    consistency = tables.consistency_table(result) or [["This filter has no noise model, so no NEES or NIS."]]
    shown = (tables.value_table, tables.quantity_table, tables.scenario_table, tables.front_table)
    for table in (*(table(result) for table in shown), consistency):
        if table:
            print()
            print_aligned(table)
    print(f"\n{result}\n\nValues: {folder / 'params.json'}\nReport: {folder / 'report.html'}")
