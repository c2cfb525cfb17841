import dataclasses
import math

import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart

WHOLE = cart.system.simulate(runs=30, seed=1)
TRUTH = WHOLE.truth.clone()
TRUTH[:, -1], TRUTH[::2, 20:30, 0] = math.nan, math.nan
RUNS = dataclasses.replace(WHOLE, truth=TRUTH)

SPELLINGS = {
    "square": lambda out, run: torch.nanmean((out.mean - run.truth) ** 2),
    "norm": lambda out, run: (out.mean - run.truth).norm(dim=-1).nanmean(),
    "mask": lambda out, run: (out.mean - run.truth).square()[~run.truth.isnan()].mean().sqrt(),
    "huber": lambda out, run: torch.nn.functional.huber_loss(out.mean, run.truth, reduction="none").nansum(),
    "weighted": lambda out, run: ((out.mean - run.truth) ** 2 / out.variance + out.variance.log()).nanmean(),
    "with a term that needs no truth": lambda out, run: (
        (out.mean - run.truth).square().nan_to_num().mean() + out.mean.diff(dim=0).square().mean()
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_loss_that_leaves_nan_out_has_the_gradient_of_finite_differences(name):
    flt, loss = cart.tunable(), tuning.Loss(SPELLINGS[name], keep=["variance"])
    tuning.loss_of(cart.system, flt, RUNS[:4], loss=loss).backward()
    with torch.no_grad():
        ends = []
        for step in (1e-6, -2e-6):
            flt.Q.raw[0] += step
            ends.append(tuning.loss_of(cart.system, flt, RUNS[:4], loss=loss).item())
    assert flt.Q.raw.grad[0].item() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_tuning_with_unknown_truth_finds_what_it_finds_with_all_of_it():
    gaps, whole = (
        tuning.tune(cart.system, data=runs, loss=SPELLINGS["square"], freeze="R", starts=1)
        for runs in (RUNS, WHOLE)
    )
    assert gaps.change.high < 0 and not any("gradient" in warning for warning in gaps.warnings)
    assert gaps.values["Q[0,0]"].after == pytest.approx(whole.values["Q[0,0]"].after, rel=0.1)


def root_of_zero_where(chosen):
    def loss(out, run):
        error = (out.mean - run.truth).square().mean()
        return error + (error - error.detach() + ~chosen(run)).sqrt()

    return loss


def test_runs_without_a_finite_gradient_are_counted_and_a_loss_without_any_is_refused():
    loss = root_of_zero_where(lambda run: run.y[0, 0] > 1)
    result = tuning.tune(cart.system, data=WHOLE, loss=loss, starts=1, steps=5)
    assert f"not finite in {int((WHOLE.y[:, 10, 0] > 1).sum())} of 30 runs" in result.warnings[0]
    with pytest.raises(df.InputError, match=r"not finite in 18 of 18 runs.*optuna"):
        tuning.tune(cart.system, data=WHOLE, loss=root_of_zero_where(lambda run: run.y[0, 0] < 99))
