"""`Runs` with time and unequal lengths, and a filter over them."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from filters.logged_models import by_hand, cart, close, logs

import difffilter as df
from difffilter.filters.plan import only_runs
from difffilter.modelling.running import run_over, sum_over
from difffilter.modelling.runs import concatenate, first_samples, lengths_of

Y, U, TIME = logs([6, 11, 3, 6])
RUNS = df.Runs(y=Y, u=U, time=TIME)


def assert_holds(runs, numbers, counts=None):
    counts = counts or [len(Y[number]) for number in numbers]
    assert lengths_of(runs).tolist() == counts
    assert runs.y.shape[1] == max(counts)
    assert (runs.lengths is None) == (len(set(counts)) == 1)
    for place, (number, count) in enumerate(zip(numbers, counts, strict=True)):
        for held, given in ((runs.y, Y), (runs.u, U), (runs.time, TIME)):
            close(held[place, :count], given[number][:count])
            assert held[place, count:].isnan().all()


def test_choosing_cutting_and_joining():
    assert_holds(RUNS, [0, 1, 2, 3])
    assert_holds(RUNS[2:], [2, 3])
    assert_holds(RUNS[[3, 0]], [3, 0])
    assert_holds(first_samples(RUNS, 5), [0, 1, 2, 3], [5, 5, 3, 5])
    assert_holds(first_samples(RUNS, torch.tensor([2, 7, 9, 1])), [0, 1, 2, 3], [2, 7, 3, 1])
    assert_holds(concatenate([RUNS[[1]], df.Runs(y=Y[2], u=U[2], time=TIME[2]), RUNS[[0, 2]]]), [1, 2, 0, 2])
    assert_holds(pickle.loads(pickle.dumps(dataclasses.replace(RUNS, truth=Y))), [0, 1, 2, 3])


def test_time_stays_in_float64():
    runs = RUNS.to(torch.float32)
    assert (runs.y.dtype, runs.time.dtype, runs.lengths.dtype) == (torch.float32, torch.float64, torch.int64)


def test_only_truth_may_be_absent_from_some_blocks():
    joined = concatenate([df.Runs(y=Y[0]), df.Runs(y=Y[2], truth=U[2])])
    assert joined.truth[0].isnan().all()
    close(joined.truth[1, :3], U[2])
    with pytest.raises(df.InputError, match="number 1 have time, and number 0 do not"):
        concatenate([df.Runs(y=Y[0]), df.Runs(y=Y[2], time=TIME[2])])


def test_a_filter_sees_each_runs_time_and_no_padding():
    flt, late = cart(), (torch.arange(11.0) >= 2)[:, None]
    result = run_over(flt, RUNS)
    sums, _ = sum_over(
        flt, RUNS, {"late": late}, lambda out, row: torch.stack([out["log_likelihood"], row["late"][0]]), 2
    )
    for run, log in enumerate(zip(Y, U, TIME, strict=True)):
        mean, _, likelihood = by_hand(*log)
        close(result.mean[run, : len(mean)], mean)
        assert result.mean[run, len(mean) :].isnan().all()
        close(sums[run], [likelihood, len(mean) - 2])


def test_values_for_each_run_are_divided_with_the_runs():
    x0 = np.arange(8.0).reshape(4, 2)
    flt = cart(x0=x0, R=df.PerStep([np.full((len(y), 1, 1), 0.2) for y in Y]))
    with only_runs([2, 1], 4):
        result = run_over(flt, RUNS[[2, 1]])
    close(result.log_likelihood, [by_hand(Y[run], U[run], TIME[run], x0[run])[2] for run in (2, 1)])
    with only_runs(slice(0, 2), 5), pytest.raises(df.InputError, match="x0 has values for 4 runs"):
        run_over(flt, RUNS[:2])
