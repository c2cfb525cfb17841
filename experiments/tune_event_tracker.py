"""Tunes `event-tracker` on the `field` scenario, for its frequency, its phasor and honest variances.

In a few runs the modes' contest is chaotic, and their gradients drown the others: `difffilter tune` does not
improve on the starting values. So this is Adam with each run's gradient cut to the median length.

The params.json that this writes is kept as difffilter/systems/grid_frequency/field_values/event-tracker.json.
"""

import argparse
import math
from pathlib import Path

import torch

import difffilter as df

SYSTEM = df.systems.get("grid-frequency").for_filter("event-tracker")
HERTZ = SYSTEM.rate / math.tau


def accuracy(squares, usual, gross):
    """The mean error in units of `usual`. Beyond `gross`, where rows are flagged, its logarithm counts.

    The root keeps the hardest runs from deciding everything.
    """
    return (gross / usual * ((squares + 1e-14).sqrt() / gross).log1p().mean()).sqrt()


def dishonesty(squares, variances):
    """The negative log-likelihood of the errors, under Student's t with 4 degrees and half these variances.

    The half leaves a margin: 99.6 % of that distribution lies within three of the filter's deviations.
    """
    return (variances.log() / 2 + 2.5 * (squares / variances).log1p()).mean()


def loss(mean, variance, y, truth):
    """Of one run. Each series is (time, k)."""
    known = truth[:, 4].isfinite()
    mean, variance, truth = mean[known], variance[known], truth[known]
    squares = (mean[:, :5] - truth).square()
    # With a single phase there is no beta to estimate.
    measured = (~y.isnan()).any(dim=0).repeat_interleave(2)
    phasor, phasor_variance = (
        (series[:, :4] * measured).sum(dim=1) / measured.sum() for series in (squares, variance)
    )
    frequency, frequency_variance = HERTZ**2 * squares[:, 4], HERTZ**2 * variance[:, 4]
    return (
        accuracy(frequency, 0.004, 0.2)
        + 0.3 * accuracy(phasor, 0.001, 0.05)
        + 0.3 * dishonesty(frequency / 0.004**2, frequency_variance / 0.004**2 + 0.1)
        + 0.3 * dishonesty(phasor / 0.001**2, phasor_variance / 0.001**2 + 1e-3)
    )


def clipped_gradient(flt, runs) -> list[torch.Tensor]:
    """For each tunable. Every run gets its own copy of the values, and so its own gradient."""
    copy = SYSTEM.filter("event-tracker")
    raws = [value.raw for value in df.tunables(copy).values()]
    for raw, value in zip(raws, df.tunables(flt).values(), strict=True):
        raw.data = value.raw.detach().repeat(len(runs), 1)
    out = copy(runs.y, keep=["variance"])
    scored = (
        series[:, SYSTEM.score_from :].unbind() for series in (out.mean, out.variance, runs.y, runs.truth)
    )
    total = sum(loss(*run) for run in zip(*scored, strict=True))
    print(f"loss {total.item() / len(runs):.3f}", flush=True)
    slopes = [slope.nan_to_num(0, 0, 0) for slope in torch.autograd.grad(total, raws)]
    lengths = torch.cat(slopes, dim=1).norm(dim=1, keepdim=True)
    return [(slope / lengths.clamp(min=lengths.median())).mean(dim=0) for slope in slopes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--runs", type=int, default=48, help="fresh ones for each step")
    parser.add_argument("--out", type=Path, default=Path("results/event-tracker"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    flt = SYSTEM.filter("event-tracker")
    values = df.tunables(flt)
    # The noise floor sets the speed on signals that are cleaner than any in the scenario, so it stays.
    free = [value.raw for name, value in values.items() if name != "noise_floor"]
    optimiser = torch.optim.Adam(free, lr=0.2, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
    for step in range(arguments.steps):
        runs = SYSTEM.simulate("field", arguments.runs, seed=step, stream="tuning", events=0.3)
        for value, slope in zip(values.values(), clipped_gradient(flt, runs), strict=True):
            value.raw.grad = slope
        optimiser.step()
        schedule.step()
        for value in values.values():
            value.raw.data.clamp_(value.lower, value.upper)
    # By hand. With the tuned memory, about 1.8 cycles, the step mode can stay on a second harmonic that has
    # no noise. With the longer one, the tuned limit of about 11 lets a real fault pass for a step.
    for name, chosen in {"noise_memory": 2.5, "noise_limit": 14.0}.items():
        values[name].set(torch.tensor(chosen, dtype=torch.float64))
    df.save(flt, arguments.out / "params.json")


if __name__ == "__main__":
    main()
