"""The baseline and the tuned filter over time, on a few unseen runs, for the report's plots."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from difffilter import Quantity, Runs
from difffilter._lab import Outputs, Sample, StateSpace
from tuning.data.division import UNDIVIDED
from tuning.data.sources import Logged, Part
from tuning.evidence.innovations import Innovations, innovations_of, standardised
from tuning.evidence.series import series_of
from tuning.jobs.tuning_job import TuningJob
from tuning.objective.losses import with_attitudes
from tuning.objective.measures import Errors
from tuning.objective.problem import Problem, Task

MOST_RUNS = 64
MOST_SAMPLES = 160_000  # over all runs, unless one run is longer
MOST_SHOWN = 6  # quantities
BINS = 120


@dataclass(frozen=True)
class Track:
    """One quantity. A first axis of 2 is baseline, then tuned.

    Of several states, the first is drawn. An attitude is drawn as the angle of its rotation.
    """

    quantity: Quantity
    truth: np.ndarray | None  # (time,), of one run
    mean: np.ndarray  # (2, time), of that run
    miss: np.ndarray | None  # (2, time), the estimate's error in that run
    deviation: np.ndarray | None  # (2, time)
    error: np.ndarray | None  # (2, bins), pooled over the runs


@dataclass(frozen=True)
class Traces:
    time: np.ndarray  # of the samples that are scored in one run
    time_label: str
    bin_time: np.ndarray
    bin_label: str
    metric: str
    runs: int
    tracks: list[Track]
    consistency: dict[str, tuple[np.ndarray, np.ndarray]]  # the ratio, (2, bins), and its freedom, (bins,)


def traces_of(job: TuningJob, test: Part, returned: TuningJob) -> tuple[Traces, Innovations | None]:
    """Of a log, the innovations are those of the `returned` values on the whole, as a fifth shows little."""
    problem, checks = job.problem, job.problem.scoring.checks()
    count = min(test.size, MOST_RUNS, max(MOST_SAMPLES // problem.steps, 1))
    points = np.stack([problem.space.start, job.best])

    def kept(outputs: Outputs, sample: Sample) -> Outputs:
        moments = {name: outputs[name] for name in ("mean", "variance") if name in outputs}
        terms = {name: check.terms(outputs, sample) for name, check in checks.items()}
        return moments | terms | standardised(outputs, sample)

    task = Task(problem.test_measures, points, test, test._replace(size=count))
    with problem.at(torch.tensor(points)[:, None], task) as (runs, spans):
        signals = {name: signal for check in checks.values() for name, signal in check.signals(runs).items()}
        series, failed = series_of(problem.filter, runs, kept, signals)
    series = {name: values.expand(2, *values.shape[-3:]) for name, values in series.items()}
    runs = runs.to("cpu")
    counts = (
        (spans.numbers(runs) > 0) & series["mean"].isfinite().all(-1, keepdim=True) & ~failed[..., None, None]
    )
    traces = _traces(problem, runs, series, counts)
    if isinstance(problem.source, Logged):
        return traces, _innovations_of_log(returned)
    return traces, innovations_of({name: values[1] for name, values in series.items()}, counts[1])


def _innovations_of_log(job: TuningJob) -> Innovations | None:
    problem = job.problem.divided(UNDIVIDED)
    part = problem.source.part(job.training.stream, 0)
    task = problem.tasks(problem.test_measures, job.best[None], part)[0]  # as much as memory holds at once
    with problem.at(torch.tensor(job.best), task) as (runs, spans):
        series, failed = series_of(problem.filter, runs, standardised)
    return innovations_of(series, (spans.numbers(runs).cpu() > 0) & ~failed[..., None, None])


def _traces(problem: Problem, runs: Runs, series: Outputs, counts: Tensor) -> Traces:
    """`series` are (2, runs, time, k), and `counts`, (2, runs, time, 1), marks what is scored."""
    checks, samples = problem.scoring.checks(), _between(counts.any(dim=0).any(dim=0))
    bins = torch.arange(len(samples)) * min(BINS, len(samples)) // len(samples)
    widths = torch.bincount(bins)

    def pooled(name: str) -> Tensor:
        """(2, bins, terms)"""
        terms = checks[name].rescaled(series[name], runs).where(counts, 0).sum(dim=1).double()[:, samples]
        return terms.new_zeros(2, len(widths), terms.shape[-1]).index_add_(1, bins, terms)

    shown = int(counts[1].sum(dim=(1, 2)).argmax())  # the first of the longest
    own = _between(counts[1, shown])
    of_run: dict[str, Tensor] = {
        name: series[name][:, shown, own] for name in ("mean", "variance") if name in series
    }
    errors, truth, tracks = checks.get("score"), None, []
    if errors and runs.truth is not None:
        truth = runs.truth.expand(len(runs), -1, -1)[shown, own]
    sums = pooled("score") if errors else None
    for quantity in _shown_quantities(problem, series["mean"].shape[-1]):
        error = (
            errors.of_quantity(quantity, sums).numpy()
            if isinstance(errors, Errors) and sums is not None
            else None
        )
        tracks.append(_track(quantity, problem.scoring.space, of_run, truth, error))

    consistency = {}
    for name in ("nees", "nis"):
        totals = pooled(name) if name in checks else None
        if totals is not None and totals[..., 1].any():
            # Innovations are white, but errors are not, so averaging over a bin adds no freedom to NEES.
            freedom = totals[1, :, 1] / (widths if name == "nees" else 1)
            consistency[name.upper()] = (totals[..., 0] / totals[..., 1]).numpy(), freedom.numpy()

    rate = problem.system.rate
    clock, label = (
        torch.arange(runs.y.shape[1], dtype=torch.float64) / (rate or 1),
        "time (s)" if rate else "sample",
    )
    bin_clock, bin_label = clock, label
    if runs.time is not None:
        stamps = runs.time.expand(len(runs), -1)[shown]
        clock, label = stamps - stamps[0], "time (s)"
        shared = len(runs.time) == 1
        bin_clock, bin_label = (clock, label) if shared else (torch.arange(len(clock)).double(), "sample")
    bin_time = torch.bincount(bins, bin_clock[samples]) / widths
    metric = problem.scoring.metric
    return Traces(
        clock[own].numpy(), label, bin_time.numpy(), bin_label, metric, len(runs), tracks, consistency
    )


def _between(marked: Tensor) -> Tensor:
    """The samples from the first to the last that is marked, or all if none is. `marked` is (time, 1)."""
    places = marked.nonzero()[:, 0]
    return torch.arange(int(places[0]), int(places[-1]) + 1) if len(places) else torch.arange(len(marked))


def _shown_quantities(problem: Problem, size: int) -> list[Quantity]:
    quantities = problem.scoring.quantities or [q for q in problem.system.quantities if q.states[0] < size]
    entries = [Quantity(f"x{i + 1}", (i,)) for i in range(size)]
    quantities = quantities or with_attitudes(entries, problem.scoring.space)
    return sorted(quantities, key=lambda quantity: not quantity.weight)[:MOST_SHOWN]


def _track(
    quantity: Quantity, space: StateSpace, run: Outputs, truth: Tensor | None, error: np.ndarray | None
) -> Track:
    """`run` holds the mean and perhaps the variance, (2, time, k). `truth` is (time, first states)."""
    state, scale, mean = quantity.states[0], quantity.scale, run["mean"]
    start = space.quaternion_at(state)
    indexes = space.error_indexes([state])

    def drawn(x: Tensor) -> np.ndarray:
        if start is None:
            return scale * x[..., state].numpy()
        return scale * 2 * x[..., start + 1 : start + 4].norm(dim=-1).atan2(x[..., start].abs()).numpy()

    miss = deviation = None
    if "variance" in run and indexes[-1] < run["variance"].shape[-1]:
        deviation = abs(scale) * run["variance"][..., indexes].sum(dim=-1).sqrt().numpy()
    if truth is not None:
        whole, known = mean.clone(), min(truth.shape[-1], mean.shape[-1])
        whole[..., :known] = truth[:, :known]
        misses = space.minus(mean, whole)[..., indexes]
        miss = scale * (misses[..., 0] if start is None else misses.norm(dim=-1)).numpy()
    return Track(quantity, None if truth is None else drawn(truth), drawn(mean), miss, deviation, error)
