import dataclasses
import math

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tests.lab import cart

RUNS = cart.system.simulate(runs=12, seed=3)
SCORED = slice(10, None)


def errors(flt, runs=RUNS):
    return flt(runs.y).mean - runs.truth


def gradient(loss, flt):
    return torch.cat(torch.autograd.grad(loss, list(flt.parameters())))


def test_the_default_loss_and_its_gradient_are_those_of_the_score_written_by_hand():
    flt = cart.tunable()
    by_hand = errors(flt)[:, SCORED].square().mean(dim=(0, 1)).sqrt().sum()
    folded = tuning.loss_of(cart.system, flt, RUNS)
    torch.testing.assert_close(folded, by_hand, rtol=1e-12, atol=0)
    torch.testing.assert_close(gradient(folded, flt), gradient(by_hand, flt), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("weights", "factors"), [([2, 0.5], [2, 0.5]), ({"position": 3}, [3000, 0]), ([0, 1], [0, 1])]
)
def test_weights_and_a_window_choose_what_counts(weights, factors):
    flt = cart.tunable()
    expected = errors(flt)[:, 20:50].abs().mean(dim=(0, 1)) @ torch.tensor(factors).double()
    loss = tuning.Loss("mae", weights=weights, window=(20, 50))
    torch.testing.assert_close(tuning.loss_of(cart.system, flt, RUNS, loss=loss), expected)


def test_errors_are_scaled_run_by_run_and_unknown_truth_is_left_out():
    flt, truth = cart.tunable(), RUNS.truth.clone()
    truth[::2, ::3, 0] = math.nan
    scale = torch.linspace(1, 3, 24).double().reshape(12, 1, 2)
    runs = df.Runs(y=RUNS.y, truth=truth, error_scale=scale)
    expected = (errors(flt, runs) / scale)[:, SCORED].square().nanmean(dim=(0, 1)).sqrt().sum()
    loss = tuning.loss_of(cart.system, flt, runs)
    torch.testing.assert_close(loss, expected)
    assert gradient(loss, flt).isfinite().all()


def test_errors_of_angles_are_wrapped():
    flt = cart.tunable()
    flt.state_angles = (0,)
    turned = dataclasses.replace(
        RUNS, truth=RUNS.truth + torch.tensor([3 * math.tau, 0], dtype=torch.float64)
    )
    torch.testing.assert_close(
        tuning.loss_of(cart.system, flt, turned), tuning.loss_of(cart.system, flt, RUNS)
    )


def test_nll_needs_no_truth_and_counts_only_measured_samples():
    flt, y = cart.tunable(), RUNS.y.clone()
    y[:, 30:40] = math.nan
    expected = -flt(y).log_likelihood.sum() / (12 * 70)
    loss = tuning.loss_of(cart.system, flt, df.Runs(y=y), loss=tuning.Loss(window=(0, None)))
    torch.testing.assert_close(loss, expected)


def test_consistency_losses_follow_their_formula():
    flt = cart.tunable()
    out = flt(RUNS.y, keep=["covariance", "nis"])
    e = out.mean - RUNS.truth
    nees = (e * torch.linalg.solve(out.covariance, e)).sum(dim=-1)
    for name, q in (("nees", nees[:, SCORED]), ("nis", out.nis[:, SCORED])):
        expected = (q.mean() / 2).log() ** 2 + ((q - 2).square().mean() / 4).log() ** 2
        torch.testing.assert_close(tuning.loss_of(cart.system, flt, RUNS, loss=name), expected)


def test_any_function_of_a_run_is_a_loss_even_one_that_leaves_torch():
    flt = cart.tunable()
    expected = errors(flt)[:, SCORED].abs().amax(dim=(1, 2)).mean()
    loss = tuning.loss_of(cart.system, flt, RUNS, loss=cart.peak_error)
    torch.testing.assert_close(gradient(loss, flt), gradient(expected, flt))
    with torch.no_grad():
        in_numpy = tuning.loss_of(
            cart.system, flt, RUNS, loss=lambda out, run: np.abs((out.mean - run.truth).numpy()).max()
        )
    torch.testing.assert_close(in_numpy, expected.detach())


def test_a_diverged_run_is_penalised_and_adds_nothing_to_the_gradient():
    flt, y = cart.Smoother(), RUNS.y.clone()
    y[0, 50] = 1e10
    loss = tuning.loss_of(cart.system, flt, dataclasses.replace(RUNS, y=y))
    healthy = tuning.loss_of(cart.system, flt, RUNS[1:])
    torch.testing.assert_close(loss, healthy * (1 + 100 / 12))
    torch.testing.assert_close(gradient(loss.log(), flt), gradient(healthy.log(), flt))
    assert tuning.loss_of(cart.system, flt, dataclasses.replace(RUNS, y=y + 1e10)) == math.inf


def test_a_batch_of_candidates_gives_a_loss_for_each():
    values = [0.01, 0.1, 1.0]
    together = cart.system.filter(**{"Q[1,1]": torch.tensor(values, dtype=torch.float64)[:, None]})
    alone = [tuning.loss_of(cart.system, cart.system.filter(**{"Q[1,1]": q}), RUNS) for q in values]
    torch.testing.assert_close(tuning.loss_of(cart.system, together, RUNS), torch.stack(alone))


@pytest.mark.parametrize("kind", ["rmse", "mae", "nll", "nees", "nis", cart.peak_error])
def test_every_loss_is_the_same_on_the_torch_back_end_and_runs_on_the_meta_device(kind):
    runs, flt = df.Runs(y=RUNS.y[:, :4], truth=RUNS.truth[:, :4]), cart.tunable()
    loss = tuning.Loss(kind, window=(1, None))
    fused, eager = (tuning.loss_of(cart.system, flt, runs, loss=loss, backend=b) for b in ("fused", "torch"))
    torch.testing.assert_close(fused, eager, rtol=1e-9, atol=0)
    assert tuning.loss_of(cart.system, flt.to("meta"), runs.to("meta"), loss=loss).is_meta


@pytest.mark.parametrize(
    ("flt", "runs", "loss", "message"),
    [
        (cart.Smoother, RUNS, "nll", "no noise model"),
        (cart.Smoother, RUNS, "nees", "no noise model"),
        (cart.tunable, df.Runs(y=RUNS.y), "rmse", "needs truth"),
        (cart.tunable, df.Runs(y=RUNS.y, truth=RUNS.truth[..., :1]), None, "truth of 1 states"),
        (cart.tunable, RUNS, "mse", "Unknown loss"),
        (cart.tunable, RUNS, tuning.Loss(window=(70, 90)), "a run has 80"),
        (cart.tunable, RUNS, tuning.Loss(weights={"mass": 1}), "Unknown quantity"),
        (cart.tunable, RUNS, lambda out, run: out.mean, "one number"),
        (cart.tunable, RUNS, lambda out, run: out.variance.sum(), "keep="),
    ],
)
def test_a_loss_that_cannot_be_computed_says_why(flt, runs, loss, message):
    with pytest.raises(df.InputError, match=message):
        tuning.loss_of(cart.system, flt(), runs, loss=loss)
