import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from scipy import optimize

import difffilter as df
import tuning
from tests.lab import cart
from tuning.objective.problem import Problem


def level(q=1.0, r=1.0, x0=(0,), P0=1e7):
    return df.KalmanFilter(F=[[1]], H=[[1]], Q=df.Diagonal([q]), R=df.Diagonal([r]), x0=x0, P0=[[P0]])


def walk(seed, steps=100, q=1469, r=15099):
    rng = np.random.default_rng(seed)
    return (1000 + rng.normal(0, q**0.5, steps).cumsum() + rng.normal(0, r**0.5, steps))[:, None]


def terms(y, q, r):
    """The negative log-likelihood of each sample under the local level model, by a plain loop."""
    x, P, found = 0.0, 1e7, []
    for z in y[:, 0].tolist():
        if math.isnan(z):
            found.append(0.0)
        else:
            S = P + r
            found.append((math.log(math.tau * S) + (z - x) ** 2 / S) / 2)
            x, P = x + P / S * (z - x), P * r / S
        P += q
    return np.array(found)


def likeliest(logs, counted=slice(None)):
    def nll(logarithms):
        return sum(terms(y, *np.exp(logarithms))[counted].sum() for y in logs)

    return np.exp(optimize.minimize(nll, np.log([1469, 15099]), method="Nelder-Mead", tol=1e-5).x)


def values(result):
    return [value.after for value in result.values.values()]


def test_the_nile_series_gives_its_published_fit():
    nile = pytest.importorskip("statsmodels.datasets.nile").load().data["volume"].to_numpy()
    result = tuning.tune(level, data=df.Runs(y=nile[:, None]))
    assert values(result) == pytest.approx([1469.1, 15099], rel=0.01)  # Durbin and Koopman (2012)
    assert result.filter.R().item() == result.values["R"].after and "then refitted" in result.verdict


@pytest.mark.parametrize("seed", [0, 7])
def test_a_short_series_reaches_its_likeliest_values_from_a_start_that_is_already_good(seed):
    result = tuning.tune(level(1000, 10000), data=df.Runs(y=walk(seed)))
    assert values(result) == pytest.approx(likeliest([walk(seed)]), rel=0.01)


def test_the_verdict_is_that_of_the_held_out_part_whether_or_not_a_refit_follows(tmp_path):
    y = walk(0, 400)
    plain = tuning.tune(level, data=df.Runs(y=y), refit=False)
    refitted = tuning.tune(level, data=df.Runs(y=y), out=tmp_path)
    assert refitted.comparison == plain.comparison and "not refitted" in plain.verdict
    assert plain.tuned.loss.value == pytest.approx(terms(y, *values(plain))[320:].mean())
    assert values(refitted) == pytest.approx(likeliest([y]), rel=0.01) != values(plain)
    assert df.load(tmp_path / "params.json", into=level()).Q().item() == pytest.approx(values(refitted)[0])


def test_values_that_harm_the_held_out_part_are_not_refitted():
    y = np.concatenate([walk(0, 400, q=1, r=1), walk(1, 100, q=1, r=1e4)])
    result, plain = (tuning.tune(level(1, 1e4), data=df.Runs(y=y), refit=refit) for refit in (True, False))
    assert result.change.low > 0 and "harm" in result.verdict and result.values == plain.values


def test_a_trifling_rise_on_the_held_out_part_does_not_stop_the_refit():
    y = np.repeat([0.99, 10.0], [400, 100])[:, None]
    R = df.Diagonal([1.0], bounds=(0.999, 1e4))
    flt = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[0]], R=R, x0=[0], P0=[[0]])
    result = tuning.tune(flt, data=df.Runs(y=y))
    assert result.change.low > 0 and flt.R().item() == pytest.approx(np.mean(y**2), rel=1e-3)


def test_folds_in_time_score_every_sample_with_values_fitted_to_the_others():
    y = walk(2, 120)
    result = tuning.tune(level, data=df.Runs(y=y), folds=3)
    held_out = [np.arange(120) // 40 == fold for fold in range(3)]
    expected = sum(terms(y, *likeliest([y], ~mask))[mask].sum() for mask in held_out) / 120
    assert result.tuned.loss.value == pytest.approx(expected, rel=1e-4) and result.tuned.runs == 1
    assert values(result) == pytest.approx(likeliest([y]), rel=0.01) and "3 held-out folds" in result.verdict


def test_folds_take_whole_runs_when_there_are_enough():
    logs = [walk(seed, 40) for seed in range(3)]
    result = tuning.tune(level, data=df.Runs(y=np.stack(logs)), folds=3, refit=False)
    fits = [likeliest(logs[:fold] + logs[fold + 1 :]) for fold in range(3)]
    expected = np.mean([terms(y, *fit) for y, fit in zip(logs, fits, strict=True)])
    assert result.tuned.loss.value == pytest.approx(expected, rel=1e-4) and result.tuned.runs == 3
    assert values(result) == pytest.approx(fits[-1], rel=0.01)


def test_a_series_too_short_for_fifths_is_fitted_with_folds():
    y = walk(2, 30, q=15000)
    with pytest.raises(df.InputError, match="try --folds 5"):
        tuning.tune(level, data=df.Runs(y=y))
    found = values(tuning.tune(level, data=df.Runs(y=y), folds=2))
    assert terms(y, *found).sum() == pytest.approx(terms(y, *likeliest([y])).sum(), abs=0.01)


def test_each_padded_run_is_divided_by_its_own_samples():
    lengths, y = (200, 50, 100), np.stack([walk(seed, 300) for seed in range(3)])
    for run, length in zip(y, lengths, strict=True):
        run[length:] = np.nan
    result = tuning.tune(level, data=df.Runs(y=y), refit=False)
    last_fifths = [terms(run, *values(result))[n * 4 // 5 : n] for run, n in zip(y, lengths, strict=True)]
    assert result.tuned.loss.value == pytest.approx(np.concatenate(last_fifths).mean())


def test_a_log_is_divided_where_it_has_truth():
    runs = cart.simulate(1, np.random.default_rng(0), steps=400)
    truth = runs.truth.clone()
    truth[:, 210:] = math.nan
    result = tuning.tune(cart.system, data=dataclasses.replace(runs, truth=truth), refit=False, steps=5)
    errors = (result.filter(runs.y).mean - truth)[0, 170:210]
    assert result.tuned.score.value == pytest.approx(errors.square().mean(dim=0).sqrt().sum().item())
    truth[:, 100:, 1] = math.nan
    with pytest.raises(df.InputError, match="validation part lacks one"):
        tuning.tune(cart.system, data=dataclasses.replace(runs, truth=truth))


@pytest.mark.parametrize("settings", [{"steps": 8}, {"method": "optuna", "sampler": "tpe", "trials": 9}])
def test_folds_and_the_refit_resume_exactly(tmp_path, monkeypatch, without_plots, settings):
    arguments = {"data": df.Runs(y=walk(4)), "folds": 2, **settings}
    unbroken = tuning.tune(level, **arguments)
    assert tuning.tune(level, out=tmp_path, **arguments).values == unbroken.values
    journal = tmp_path / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(lines[: len(lines) // 2]))
    resumed = tuning.tune(level, out=tmp_path, resume=True, **arguments)
    assert (resumed.values, resumed.verdict) == (unbroken.values, unbroken.verdict)
    monkeypatch.setattr(Problem, "checked_gradients", None)  # all are in the journal now
    assert tuning.tune(level, out=tmp_path, resume=True, **arguments).values == unbroken.values
    for change, message in (({"folds": 3}, "folds was 2"), ({"refit": False}, "refit was True")):
        with pytest.raises(df.InputError, match=message):
            tuning.tune(level, out=tmp_path, resume=True, **arguments | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 3}, "Folds divide logged data"),
        ({"folds": 1, "data": df.Runs(y=torch.ones(90, 2))}, "from 2 to"),
        ({"folds": 2.5, "data": df.Runs(y=torch.ones(90, 2))}, "whole number"),
        ({"folds": 100, "data": df.Runs(y=torch.ones(90, 2))}, "too few for 100 folds"),
        ({"data": df.Runs(y=torch.full((90, 2), math.nan))}, "No sample can be scored"),
    ],
)
def test_a_division_that_cannot_be_made_is_refused(arguments, message):
    with pytest.raises(df.InputError, match=message):
        tuning.tune(cart.system, **arguments)


def test_an_erratic_start_is_left_by_further_starts(monkeypatch):
    def rough_near_the_start(out, run):
        """There, the slope is huge and points the wrong way."""
        error = (out.mean - run.truth).square().mean()
        return error - (out.variance[-1, 1] < 0.02) * 1e9 * (error - error.detach())

    loss = tuning.Loss(rough_near_the_start, keep=["variance"])
    monkeypatch.setattr("tuning.methods.method.FEW_SAMPLES", 0)
    one, default = (
        tuning.tune(cart.system, loss=loss, starts=starts, steps=10, runs=16, test_runs=16)
        for starts in (1, None)
    )
    assert one.change.value == 0 and default.change.high < 0


def test_the_command_takes_folds_and_no_refit(command, tmp_path):
    y = cart.simulate(1, np.random.default_rng(0), steps=200).y[0]
    np.savetxt("log.csv", np.c_[np.arange(200), y], delimiter=",", header="time_s,a,b", comments="")
    printed = command(f"tune {cart.__file__}:tunable --data log.csv --folds 2 --no-refit --steps 5 --out o")
    settings = json.loads((tmp_path / "o" / "summary.json").read_text())["settings"]
    assert (settings["folds"], settings["refit"]) == (2, False) and "not refitted" in printed
