"""Logs as they come: timestamps, unequal lengths, and values for each run."""

import numpy as np
import pytest
import torch

import difffilter as df
import tuning
from tuning.evidence import evaluation
from tuning.objective import problem

Q, R = 0.3, 0.25


def walker(q=1.0, r=1.0, x0=(0.0,)):
    """A random walk whose variance grows by q a second."""
    rate = df.Positive(q, name="q")
    flt = df.ExtendedKalmanFilter(
        f=lambda x, dt: x,
        h=lambda x: x,
        Q=lambda x, dt: (rate() * dt).reshape(1, 1),
        dt=1.0,
        R=df.Diagonal([r], name="r"),
        x0=x0,
        P0=[[1.0]],
    )
    flt.rate = rate
    return flt


def logs(count, seed=0, spread=0.0):
    rng, found = np.random.default_rng(seed), []
    for length in rng.integers(5, 120, count):
        steps = rng.exponential(2.0, length)
        truth = (spread * rng.normal() + rng.normal(0, np.sqrt(Q * steps)).cumsum())[:, None]
        found.append(df.Runs(y=truth + rng.normal(0, R**0.5, truth.shape), truth=truth, time=steps.cumsum()))
    return found


def by_hand(log, q=1.0, r=1.0, x=0.0):
    """Each sample's negative log-likelihood and error."""
    P, rows, time = 1.0, [], log.time[0].numpy()
    for y, truth, dt in zip(
        log.y.ravel().tolist(), log.truth.ravel().tolist(), np.diff(time, prepend=time[0]), strict=True
    ):
        P += q * dt
        nll = (np.log(2 * np.pi * (P + r)) + (y - x) ** 2 / (P + r)) / 2
        x, P = x + P / (P + r) * (y - x), P * r / (P + r)
        rows.append((nll, x - truth))
    return np.array(rows).T


def test_evaluate_and_sweep_follow_the_time_and_the_length_of_each_log(monkeypatch):
    monkeypatch.setattr(problem, "CHUNK_SAMPLES", 1)
    monkeypatch.setattr(evaluation, "CHUNK_NUMBERS", 1)
    data = logs(70)
    nll, errors = np.concatenate([by_hand(log, q=0.5) for log in data], axis=1)
    found = tuning.evaluate(walker(0.5), data=data, loss="nll")
    assert (found.runs, found.diverged) == (70, 0) and found.loss.value == pytest.approx(nll.mean())
    assert found.score.value == pytest.approx(np.sqrt(np.mean(errors**2)))
    swept = tuning.sweep(walker, {"q": [0.5, 1]}, data=data, loss="nll")
    assert swept.points[0].evaluation.loss == pytest.approx(found.loss)


def test_a_custom_loss_sees_each_run_with_its_time_and_without_padding():
    def weighted(out, run):
        return ((out.mean - run.truth)[1:, 0].square() * run.time.diff()).sum()

    data, flt = logs(25), walker()
    expected = np.mean([(by_hand(log)[1, 1:] ** 2 * np.diff(log.time[0])).sum() for log in data])
    assert tuning.evaluate(flt, data=data, loss=weighted).loss.value == pytest.approx(expected)
    together = df.Runs(**{name: [getattr(log, name)[0] for log in data] for name in ("y", "truth", "time")})
    loss = tuning.loss_of(flt, flt, together, loss=weighted)
    nearby = tuning.loss_of(flt, walker(1 + 1e-6), together, loss=weighted)
    assert torch.autograd.grad(loss, flt.rate.raw)[0].item() == pytest.approx(
        (nearby - loss).item() / 1e-6, rel=1e-4
    )


@pytest.mark.parametrize(("count", "folds"), [(30, None), (8, 2)])
def test_each_log_keeps_its_own_start_however_the_logs_are_divided(count, folds):
    data = logs(count, spread=100)
    starts = torch.stack([log.y[0, 0] for log in data])
    result = tuning.tune(walker(x0=starts), data=data, loss="nll", folds=folds, starts=1)
    q, r = result.values["q"].after, result.values["r"].after

    def nll(q, r):
        return sum(by_hand(log, q, r, x0.item())[0].sum() for log, x0 in zip(data, starts, strict=True))

    assert nll(q, r) < min(nll(q * a, r * b) for a, b in ((1.02, 1), (0.98, 1), (1, 1.02), (1, 0.98)))
    assert result.tuned.loss.value < 2


def test_a_simulator_may_give_runs_of_unequal_length():
    def simulate(runs, rng):
        return df.Runs(y=[rng.normal(size=(n, 1)) for n in rng.geometric(0.05, runs)])

    system = df.System(filters={"kf": walker}, scenarios={"noise": simulate})
    runs = system.simulate(runs=640, stream="test")
    assert runs.y.shape[1] > runs[:64].y.shape[1]
    expected = tuning.evaluate(system, data=runs).loss.value
    assert tuning.evaluate(system, runs=640).loss.value == pytest.approx(expected)


@pytest.mark.parametrize("data", [[], [np.zeros((60, 1))], "log.csv"])
def test_data_that_is_not_runs_is_refused(data):
    with pytest.raises(df.InputError, match=r"expected difffilter\.Runs"):
        tuning.evaluate(walker, data=data)
