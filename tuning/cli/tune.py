"""`difffilter tune`"""

from typing import Annotated, NamedTuple

from tuning.cli.aligned import print_aligned
from tuning.cli.arguments import assignments, chosen_filters, faults_explained
from tuning.cli.flag_groups import option
from tuning.cli.logged import DataFlags, system_and_data
from tuning.cli.reading import ReaderFlags
from tuning.cli.shared_flags import JobFlags, LossFlags, ModelFlags, SystemName


class MethodFlags(NamedTuple):
    """Each field is a keyword of `tuning.tune`."""

    method: Annotated[str, option("--method", "NAME", "gradient (default), adam, optuna or front.")] = (
        "gradient"
    )
    runs: Annotated[int | None, option("--runs", "N", "Runs to train on, and to validate on.")] = None
    test_runs: Annotated[int | None, option("--test-runs", "N", "Unseen runs for the verdict.")] = None
    steps: Annotated[int | None, option("--steps", "N", "The most gradients from each start.")] = None
    starts: Annotated[int | None, option("--starts", "N", "Starts of gradient descent.")] = None
    sampler: Annotated[str | None, option("--sampler", "NAME", "Sampler of a search: cmaes, tpe or gp.")] = (
        None
    )
    trials: Annotated[int | None, option("--trials", "N", "Trials of a search.")] = None
    polish: Annotated[bool, option("--polish", None, "Follow the search with gradient descent.")] = False
    consistent: Annotated[
        bool, option("--consistent", None, "Find the least error with an honest covariance.")
    ] = False
    combine: Annotated[
        str, option("--combine", "HOW", "Of --scenario A,B: tune their mean (default) or their worst.")
    ] = "mean"
    folds: Annotated[int | None, option("--folds", "K", "Cross-validate --data in K parts.")] = None
    refit: Annotated[
        bool, option("--refit/--no-refit", None, "After the verdict, fit to all of --data. Default: refit.")
    ] = True


def tune(
    system: SystemName,
    filter: Annotated[str | None, option("--filter", "NAME", "By default the system's first.")] = None,
    freeze: Annotated[
        list[str] | None, option("--freeze", "NAME", "Leave a tunable or an entry alone.")
    ] = None,
    *,
    method: MethodFlags,
    model: ModelFlags,
    loss: LossFlags,
    job: JobFlags,
    data: DataFlags,
    reader: ReaderFlags,
) -> None:
    """Tune a filter, test it on unseen runs, and write a report."""
    import tuning
    from tuning.reports import tables

    with faults_explained(), job.folder("tune", system) as folder:
        found, logged = system_and_data(system, model.plant, filter, data, reader)
        (flt,) = chosen_filters(found, [filter], model.params, model.values).values()
        result = tuning.tune(
            found,
            flt,
            scenario=model.scenario,
            options=assignments("--option", model.options),
            data=logged,
            loss=loss.chosen(),
            freeze=freeze or (),
            **method._asdict(),
            **job.keywords(folder),
        )
    for table in tables.terminal_tables(result):
        print()
        print_aligned(table)
    print(f"\n{result}\n\nValues: {folder / 'params.json'}\nReport: {folder / 'report.html'}")
