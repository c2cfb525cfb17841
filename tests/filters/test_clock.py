"""Timestamps: each real step in place of the filter's own dt."""

import numpy as np
import pytest
import torch
from filters.logged_models import by_hand, cart, close, logs

import difffilter as df

(Y,), (U,), (TIME,) = logs([40])


@pytest.mark.parametrize("kind", [df.ExtendedKalmanFilter, df.UnscentedKalmanFilter])
def test_real_steps_give_the_textbook_filter(kind):
    mean, _, likelihood = by_hand(Y, U, TIME)
    result = cart(kind=kind)(Y, U, time=TIME)
    close(result.mean, mean)
    close(result.log_likelihood, likelihood)


def test_each_run_of_a_batch_has_its_own_time():
    y, u, time = map(np.stack, logs([15, 15, 15]))
    close(cart()(y, u, time=time).mean[2], by_hand(y[2], u[2], time[2])[0])
    close(cart()(y, u, time=time[0]).mean[2], by_hand(y[2], u[2], time[0])[0])


def test_every_mode_of_an_imm_gets_the_steps():
    def imm(**options):
        return df.IMM([cart(**options), cart(density=9.0, **options)], [[0.9, 0.1], [0.2, 0.8]])

    steps = df.PerStep(np.append(np.diff(TIME), 1.0))
    close(imm()(Y, U, time=TIME).mean, imm(dt=steps)(Y, U).mean)


def test_epoch_seconds_keep_their_steps_in_float32():
    flt = cart().float()
    result = flt(Y.astype(np.float32), U.astype(np.float32), time=1.7e9 + TIME)
    assert result.mean.dtype == torch.float32
    close(result.mean, by_hand(Y, U, TIME)[0], 1e-4)
    with pytest.raises(df.InputError, match="Read the timestamps as float64"):
        flt(Y, U, time=(1.7e9 + TIME).astype(np.float32))


def test_a_repeated_timestamp_is_a_step_of_zero():
    time = TIME.copy()
    time[5] = time[4]
    close(cart()(Y, U, time=time).mean, by_hand(Y, U, time)[0])


@pytest.mark.parametrize("dates", [False, True])
def test_calls_in_pieces_equal_one_call(dates):
    ticks = (1e9 * TIME).astype(np.int64)
    time = np.datetime64("2031-03-01T12:00:00.25", "ns") + ticks if dates else ticks / 1e9
    flt, state, means, total = cart(R=df.PerStep(np.full((40, 1, 1), 0.2))), None, [], 0
    for piece in map(slice, [0, 1, 2, 17, 17, 18], [1, 2, 17, 17, 18, 40]):
        result = flt(Y[piece], U[piece], state, time=time[piece])
        state, total = (
            {name: entry.detach() for name, entry in result.state.items()},
            total + result.log_likelihood,
        )
        means.append(result.mean)
    mean, _, likelihood = by_hand(Y, U, ticks / 1e9)
    close(torch.cat(means), mean)
    close(total, likelihood)


def test_unequal_runs_go_on_from_their_own_last_times():
    series, cuts, flt = logs([9, 5, 12]), [1, 4, 7], cart()
    y, u, time = ([run[:cut] for run, cut in zip(runs, cuts, strict=True)] for runs in series)
    state = flt(y, u, time=time).state
    y, u, time = ([run[cut:] for run, cut in zip(runs, cuts, strict=True)] for runs in series)
    result = flt(y, u, state, time=time)
    for run, log in enumerate(zip(*series, strict=True)):
        close(result.mean[run], by_hand(*log)[0][cuts[run] :])


def test_the_last_step_repeats_the_one_before():
    steps = np.diff(TIME)
    expected = cart(dt=df.PerStep(np.append(steps, steps[-1])))(Y, U).state
    close(cart()(Y, U, time=TIME).state["covariance"], expected["covariance"])


def test_a_changed_state_is_not_passed_over():
    state = cart()(Y[:9], U[:9], time=TIME[:9]).state
    state["mean"] = state["mean"] + 1
    with pytest.raises(df.InputError, match=r"delete state\['last_time'\]"):
        cart()(Y[9:], U[9:], state, time=TIME[9:])
    del state["last_time"]
    assert cart()([[np.nan]], U[:1], state, time=TIME[9:10]).mean[0].equal(state["mean"])


def test_a_call_without_time_joins_by_the_filters_own_step():
    time = np.append(TIME[:9], TIME[8] + 0.1 * np.arange(1, 32))
    state = cart()(Y[:9], U[:9], time=TIME[:9]).state
    for piece in (slice(9, 9), slice(9, 10), slice(10, 40)):
        result = cart()(Y[piece], U[piece], state)
        close(result.mean, by_hand(Y, U, time)[0][piece])
        state = result.state


def test_a_call_without_time_takes_a_changed_state_as_it_stands():
    state = cart()(Y[:9], U[:9], time=TIME[:9]).state
    state["mean"] = state["mean"] + 1
    assert cart()([[np.nan]], U[:1], state).mean[0].equal(state["mean"])


def test_time_after_a_call_without_it_warns():
    time = np.append(TIME[9] + 0.1 * np.arange(-9, 0), TIME[9:])
    with pytest.warns(df.DifffilterWarning, match="state has no timestamp"):
        result = cart()(Y[9:], U[9:], cart()(Y[:9], U[:9]).state, time=TIME[9:])
    close(result.mean, by_hand(Y, U, time)[0][9:])


def test_time_that_runs_backwards_names_the_row():
    y, u, time = logs([5, 8])
    state = cart()(y[0], u[0], time=time[0]).state
    with pytest.raises(df.InputError, match="backwards at row 0"):
        cart()(y[0], u[0], state, time=time[0])
    time[1][6] = 0
    with pytest.raises(df.InputError, match="backwards at row 6, counted"):
        cart()(y[1], u[1], time=time[1])
    with pytest.raises(df.InputError, match="backwards at row 6 of run 1"):
        df.Runs(y=y, time=time)
    time[1][2] = np.nan
    with pytest.raises(df.InputError, match="no time at row 2 of run 1"):
        cart()(y, u, time=time)
    with pytest.raises(df.InputError, match="time has 39 samples; expected 40"):
        cart()(Y, U, time=TIME[1:])


def test_a_filter_without_dt_says_that_it_ignores_uneven_time():
    flt = df.KalmanFilter(F=[[1.0]], H=[[1.0]], Q=[[1.0]], R=[[1.0]], x0=[0.0], P0=[[1.0]])
    assert flt(Y, time=np.arange(40) / 7).mean.equal(flt(Y).mean)
    with pytest.warns(df.DifffilterWarning, match="has no dt, so each row is one equal step"):
        flt(Y, time=TIME)
