"""The baseline and the tuned filter over time, on a few unseen runs, for the report's plots."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from difffilter import Quantity
from difffilter._lab import Outputs, Plan, Sample, State, data_series, step_on
from tuning.data.sources import Part
from tuning.jobs.tuning_job import TuningJob
from tuning.objective.measures import Errors
from tuning.objective.problem import Task

MOST_RUNS = 64
MOST_SAMPLES = 160_000  # over all runs, unless one run is longer
MOST_SHOWN = 6  # quantities
BINS = 300


@dataclass(frozen=True)
class Track:
    """One quantity. Of several states, the first is drawn. A first axis of 2 is baseline, then tuned."""

    quantity: Quantity
    truth: np.ndarray | None  # (time,), of one run
    mean: np.ndarray  # (2, time), of that run
    deviation: np.ndarray | None  # (2, time)
    error: np.ndarray | None  # (2, bins), pooled over the runs


@dataclass(frozen=True)
class Traces:
    time: np.ndarray  # of the samples that are scored
    bin_time: np.ndarray
    time_label: str
    metric: str
    runs: int
    tracks: list[Track]
    consistency: dict[str, tuple[np.ndarray, np.ndarray]]  # the ratio, (2, bins), and its freedom, (bins,)


@torch.no_grad()
def traces_of(job: TuningJob, test: Part) -> Traces:
    problem, flt = job.problem, job.problem.filter
    count = min(test.size, MOST_RUNS, max(MOST_SAMPLES // problem.steps, 1))
    points = np.stack([problem.space.start, job.best])
    runs, spans = problem.runs_of(Task(problem.test_measures, points, test, test._replace(size=count)))
    checks = problem.scoring.checks()

    def step(state: State, sample: Sample) -> tuple[State, Outputs]:
        state, outputs = step_on(flt, state, sample)
        kept = {name: outputs[name] for name in ("mean", "variance") if name in outputs}
        return state, kept | {name: check.terms(outputs, sample) for name, check in checks.items()}

    signals = {name: signal for check in checks.values() for name, signal in check.signals(runs).items()}
    with problem.space.at(torch.tensor(points)[:, None]):
        plan = Plan(flt, {**data_series(flt, runs.y, runs.u), **signals}, flt.initial_state)
        scanned = plan.scan(step, "auto")
    first, healthy = spans[0].start, ~scanned.diverged[..., None, None]
    series = {name: values[:, :, first:] for name, values in scanned.outputs.items()}
    samples = torch.arange(first, spans[-1].stop, dtype=torch.float64)
    bins = torch.arange(len(samples)) * min(BINS, len(samples)) // len(samples)
    widths = torch.bincount(bins)

    def pooled(name: str) -> Tensor:
        """(2, bins, terms)"""
        terms = checks[name].rescaled(series[name], runs).where(healthy, 0).sum(dim=1).cpu().double()
        return terms.new_zeros(2, len(widths), terms.shape[-1]).index_add_(1, bins, terms)

    errors, tracks = checks.get("score"), []
    size = series["mean"].shape[-1]
    quantities = problem.scoring.quantities or [q for q in problem.system.quantities if q.states[0] < size]
    quantities = quantities or [Quantity(f"x{i + 1}", (i,)) for i in range(size)]
    for quantity in sorted(quantities, key=lambda quantity: not quantity.weight)[:MOST_SHOWN]:
        state, scale = quantity.states[0], quantity.scale
        truth = (
            None if runs.truth is None or not errors else scale * runs.truth[0, first:, state].cpu().numpy()
        )
        mean, deviation = scale * series["mean"][:, 0, :, state].cpu().numpy(), None
        if "variance" in series and state < series["variance"].shape[-1]:
            deviation = abs(scale) * series["variance"][:, 0, :, state].sqrt().cpu().numpy()
        error = errors.of_quantity(quantity, pooled("score")).numpy() if isinstance(errors, Errors) else None
        tracks.append(Track(quantity, truth, mean, deviation, error))

    consistency = {}
    for name in ("nees", "nis"):
        totals = pooled(name) if name in checks else None
        if totals is not None and totals[..., 1].any():
            # Innovations are white, but errors are not, so averaging over a bin adds no freedom to NEES.
            freedom = totals[1, :, 1] / (widths if name == "nees" else 1)
            consistency[name.upper()] = (totals[..., 0] / totals[..., 1]).numpy(), freedom.numpy()
    rate = problem.system.rate
    time = samples / (rate or 1)
    bin_time = torch.bincount(bins, time) / widths
    label = "time (s)" if rate else "sample"
    return Traces(time.numpy(), bin_time.numpy(), label, problem.scoring.metric, count, tracks, consistency)
