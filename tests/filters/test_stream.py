"""A stream gives the numbers of a call on the whole series."""

import copy
import io
import warnings

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter

import difffilter as df

F, H = np.array([[1, 0.1], [0, 0.9]]), np.array([[1.0, 0], [1, 1]])
NOISE = {"Q": 0.1 * np.eye(2), "R": np.eye(2), "x0": [0, 1], "P0": np.eye(2)}
rng = np.random.default_rng(0)
Y, U, TIME = rng.normal(size=(12, 2)), rng.normal(size=(12, 1)), 1e3 + rng.uniform(0.01, 1, 12).cumsum()
GAPS = Y.copy()
GAPS[3], GAPS[5, 0] = np.nan, np.nan


def linear(**values):
    return df.KalmanFilter(**{"F": F, "H": H, **NOISE, **values})


def pendulum(**values):
    model = {
        "f": lambda x, u, dt: x + dt * torch.stack([x[1], u[0] - x[0].sin()]),
        "h": lambda x, u: x,
        "Q": lambda x, u, dt: dt * torch.eye(2, dtype=x.dtype),
        "dt": 0.1,
    }
    return df.ExtendedKalmanFilter(**{**NOISE, **model, **values})


def assert_close(found, expected, tolerance=1e-11):
    expected = expected.detach() if torch.is_tensor(expected) else expected
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_equals_filterpy():
    peer = KalmanFilter(2, 2)
    peer.F, peer.H, peer.Q, peer.R, peer.x = F, H, NOISE["Q"], NOISE["R"], np.array([0.0, 1])
    live = linear().stream(keep=["covariance", "step_log_likelihood"])
    for y in Y:
        peer.update(y)
        assert_close(live(y), peer.x)
        assert_close(live.covariance, peer.P)
        assert_close(live.step_log_likelihood, peer.log_likelihood)
        peer.predict()


@pytest.mark.parametrize(
    ("system", "name"),
    [("grid-frequency", "imm"), ("flicker", None)],
)
def test_built_in_filters(system, name):
    system = df.systems.get(system)
    flt, runs = system.filter(name), system.for_filter(name).simulate(runs=1)
    series = [each[0, :40] for each in (runs.y, runs.u) if each is not None]
    live = flt.stream()
    torch.testing.assert_close(
        torch.stack([live(*row) for row in zip(*series, strict=True)]), flt(*series).mean
    )


@pytest.mark.parametrize("backend", ["auto", "eager"])
@pytest.mark.parametrize("clock", ["own", "dt", "time"])
def test_inputs_gaps_a_start_function_per_step_values_and_real_time(backend, clock):
    flt = pendulum(x0=lambda y, u: y + u, R=df.PerStep(np.eye(2) * np.arange(1, 13)[:, None, None]))
    expected = flt(GAPS, U, time=None if clock == "own" else TIME)
    clocks = {"own": {}, "dt": {"dt": np.diff(TIME, prepend=0)}, "time": {"time": TIME}}[clock]
    live = flt.stream(backend=backend)
    assert live.state is None
    found = [live(GAPS[t], U[t], **{key: values[t] for key, values in clocks.items()}) for t in range(12)]
    assert_close(found, expected.mean)
    assert_close(live.state["covariance"], expected.state["covariance"])
    with pytest.raises(df.InputError, match="used up"):
        live(Y[0], U[0])


def test_a_sample_without_dt_follows_the_filters_own():
    live = pendulum().stream()
    found = [live(Y[t], U[t], dt=dt) for t, dt in enumerate([None, 0.7, None, None, 0.0])]
    assert_close(found, pendulum()(Y[:5], U[:5], time=[0, 0.7, 0.8, 0.9, 0.9]).mean)


def test_state_is_saved_put_back_and_exchanged_with_whole_calls():
    flt = pendulum(R=df.PerStep(np.eye(2) * np.arange(1, 13)[:, None, None]))
    expected = flt(GAPS, U, time=TIME).mean

    def rest(live, start, stop=12):
        return [live(GAPS[t], U[t], time=TIME[t]) for t in range(start, stop)]

    live, file = flt.stream(), io.BytesIO()
    rest(live, 0, 4)
    torch.save(saved := live.state, file)
    assert_close(rest(live, 4), expected[4:])
    live.state = saved
    assert_close(rest(live, 4), expected[4:])
    file.seek(0)
    assert_close(rest(flt.stream(torch.load(file, weights_only=True)), 4), expected[4:])
    assert_close(flt(GAPS[4:], U[4:], saved, time=TIME[4:]).mean, expected[4:])
    live.state = flt(GAPS[:6], U[:6], time=TIME[:6]).state
    assert_close(rest(live, 6), expected[6:])
    live.state = None
    assert_close(rest(live, 0), expected)


def test_an_edited_state_is_taken_as_it_stands():
    live = pendulum().stream()
    live(Y[0], U[0])
    live.state = live.state | {"mean": torch.tensor([5.0, 6.0])}
    with pytest.warns(df.DifffilterWarning, match="no effect"):
        assert live([np.nan, np.nan], U[1], dt=3).tolist() == [5, 6]


@pytest.mark.parametrize("backend", ["auto", "eager"])
def test_values_are_those_at_the_time_of_the_call(backend):
    gain, network, R = torch.tensor(0.9), torch.nn.Linear(2, 2).double(), np.eye(2)
    Q = df.Diagonal([0.1, 0.2])
    flt = df.ExtendedKalmanFilter(f=lambda x: gain * x, h=network, **NOISE | {"Q": Q, "R": R})
    expected, live = flt(Y).mean, flt.stream(backend=backend)
    with torch.no_grad():
        gain += 1
        network.weight += 1
    R += 1
    Q.set(np.eye(2))
    flt.x0 = [7, 7]
    assert_close([live(y) for y in Y], expected)


def test_a_step_that_does_not_compile_runs_with_a_warning():
    flt = df.ExtendedKalmanFilter(f=lambda x: x, h=lambda x: torch.special.i0(x), **NOISE)
    with pytest.warns(df.DifffilterWarning, match="i0"):
        live = flt.stream()
    assert_close([live(y) for y in Y[:3]], flt(Y[:3], backend="eager").mean)


def test_kinds_of_sample():
    flt = linear(H=H[:1], R=[[1]])
    samples = [0.5, [1], np.float32(2), torch.tensor([3.0], requires_grad=True), np.ma.masked_all(1), [[4]]]
    live = flt.stream()
    found = [live(sample) for sample in samples]
    assert [torch.is_tensor(mean) for mean in found] == [False, False, False, True, False, False]
    assert_close([mean.tolist() for mean in found], flt([[0.5], [1], [2], [3], [np.nan], [4]]).mean)


def test_a_first_sample_in_another_byte_order():
    y, u = (series.astype(series.dtype.newbyteorder()) for series in (Y, U))
    assert_close(pendulum().stream()(y[0], u[0]), pendulum()(Y, U).mean[0])


def test_float32():
    flt, y = linear().float(), torch.tensor(Y).float()
    live = flt.stream()
    torch.testing.assert_close(torch.stack([live(sample) for sample in y]), flt(y).mean)


def test_divergence_warns_once_and_an_earlier_state_recovers():
    live = linear().stream()
    live(Y[0])
    saved = live.state
    with pytest.warns(df.DifffilterWarning, match="diverged at sample 1"):
        live([np.inf, 0])
    with warnings.catch_warnings(action="error"):
        assert np.isnan(live(Y[1])).all()
    assert live.status == df.Status.DIVERGED
    live.state = saved
    assert_close(live(Y[1]), linear()(Y[:2]).mean[1])
    assert live.status == df.Status.OK


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda live: live(np.zeros(1), U[1]), r"expected one sample, of shape \(2,\)"),
        (lambda live: live(Y[:2], U[1]), "expected one sample"),
        (lambda live: live(1.0, U[1]), "expected one sample"),
        (lambda live: live(Y[1] * 1j, U[1]), "real"),
        (lambda live: live(["a", "b"], U[1]), "real"),
        (lambda live: live(Y[1]), "needs inputs"),
        (lambda live: live(Y[1], [np.nan]), "u holds NaN"),
        (lambda live: live(Y[1], U[1], dt=-1.0), "backwards"),
        (lambda live: live(Y[1], U[1], time=TIME[0] - 1), "backwards"),
        (lambda live: live(Y[1], U[1], dt=np.nan), "finite"),
        (lambda live: live(Y[1], U[1], time=np.datetime64("2026-01-01")), "number of seconds"),
        (lambda live: live(Y[1], U[1], dt=np.timedelta64(1, "s")), "number of seconds"),
        (lambda live: live(Y[1], U[1], dt=1, time=1), "not both"),
        (lambda live: setattr(live, "state", {"mean": torch.zeros(3)}), "does not fit"),
        (lambda live: setattr(live, "state", pendulum()(np.stack([Y, Y]), U).state), "does not fit"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    live = pendulum().stream()
    live(Y[0], U[0], time=TIME[0])
    with pytest.raises(df.InputError, match=message):
        call(live)
    assert_close(live(Y[1], U[1], time=TIME[1]), pendulum()(Y[:2], U[:2], time=TIME[:2]).mean[1])


def test_what_a_stream_cannot_do_is_said():
    with pytest.raises(df.InputError, match="one run"):
        linear(x0=np.zeros((3, 2))).stream()
    with pytest.raises(df.InputError, match="Unknown series"):
        linear().stream(keep=["covarience"])
    with pytest.raises(df.InputError, match="has no dt"):
        linear().stream()(Y[0], dt=0.1)
    with pytest.raises(df.InputError, match="takes no input"):
        linear().stream()(Y[0], U[0])
    with pytest.raises(TypeError, match="state"):
        copy.deepcopy(linear().stream())


def test_a_large_model():
    rng, n, m = np.random.default_rng(1), 24, 12
    A, C = (torch.tensor(rng.normal(size=(rows, n)) / 6) for rows in (n, m))
    flt = df.ExtendedKalmanFilter(
        f=lambda x: A @ x.sin(), h=lambda x: C @ x, Q=np.eye(n), R=np.eye(m), x0=np.ones(n), P0=np.eye(n)
    )
    y = rng.normal(size=(5, m))
    y[2, 3] = np.nan
    live, expected = (
        flt.stream(backend="fused", keep=["variance"]),
        flt(y, backend="eager", keep=["variance"]),
    )
    assert_close([live(sample) for sample in y], expected.mean)
    assert_close(live.variance, expected.variance[-1])


def coasting(x0):
    moments = {"Q": 0.01 * np.eye(2), "R": [[1.0]], "P0": np.eye(2)}
    return df.ExtendedKalmanFilter(
        f=lambda x, dt: torch.stack([x[0] + dt * x[1], x[1]]), h=lambda x: x[:1], x0=x0, dt=0.1, **moments
    )


def test_a_restart_uses_the_tunables_that_the_start_function_had():
    speed = df.Positive(2.0, name="speed")
    flt = coasting(lambda y: torch.stack([y[0], speed()]))
    flt.speed = speed
    live = flt.stream(measurements=1, inputs=0)
    with torch.no_grad():
        speed.raw.add_(1)
    live.state = None
    np.testing.assert_allclose(live([1.0]), [1, 2])


def test_a_timestamp_after_a_sample_without_one_warns():
    live = coasting([0, 1]).stream()
    live([0.0], time=0.0)
    live([0.1])
    with pytest.warns(df.DifffilterWarning, match="previous sample has no timestamp"):
        live([2.0], time=2.0)


def state_after_six(clock):
    live, clocks = pendulum().stream(), {"dt": np.diff(TIME, prepend=0), "time": TIME}
    for t in range(6):
        live(Y[t], U[t], **({clock: clocks[clock][t]} if clock else {}))
    return live.state


@pytest.mark.parametrize("clock", ["dt", None])
def test_a_whole_call_with_time_needs_the_time_of_a_streams_last_sample(clock):
    flt, state = pendulum(), state_after_six(clock)
    time = TIME if clock else np.append(TIME[5] + 0.1 * np.arange(-5, 1), TIME[6:])
    expected = flt(Y, U, time=time).mean[6:]
    with pytest.raises(df.InputError, match=r"no timestamp.*set state\['last_time'\]"):
        flt(Y[6:], U[6:], state, time=time[6:])
    with pytest.raises(df.InputError, match="expected one number"):
        flt(Y[6:], U[6:], state | {"last_time": time[:6]}, time=time[6:])
    state["last_time"] = time[5]
    assert_close(flt(Y[6:], U[6:], state, time=time[6:]).mean, expected)
    assert_close(flt.stream(state)(Y[6], U[6], time=time[6]), expected[0])


@pytest.mark.parametrize("clock", ["dt", "time"])
def test_a_whole_call_without_time_joins_a_stream_by_the_filters_own_step(clock):
    expected = pendulum()(Y, U, time=np.append(TIME[:6], TIME[5] + 0.1 * np.arange(1, 7))).mean[6:]
    state = state_after_six(clock)
    assert_close(pendulum()(Y[6:], U[6:], state).mean, expected)
    assert_close(pendulum().stream(state)(Y[6], U[6]), expected[0])


def unpacking(x, u):
    a, b = u
    return x + a * b


@pytest.mark.parametrize("backend", ["auto", "eager"])
@pytest.mark.parametrize(
    "model",
    [
        {"f": lambda x, u: x + torch.tensor(H) @ u},
        {"f": lambda x, u: x + u[1]},
        {"f": unpacking},
        {"f": lambda x, u: x, "x0": lambda y, u: y + u[1]},
    ],
)
def test_a_first_u_of_the_wrong_length_is_named_and_changes_nothing(model, backend):
    flt = df.ExtendedKalmanFilter(h=lambda x, u: x, **NOISE | model)
    live = flt.stream(backend=backend)
    with pytest.raises(df.InputError, match="model failed on a u of length 1"):
        live(Y[0], U[0])
    assert_close([live(y, -y) for y in Y[:3]], flt(Y[:3], -Y[:3], backend="eager").mean)
    with pytest.raises(df.InputError, match="model failed on a u of length 1"):
        flt.stream(backend=backend, inputs=1)(Y[0], U[0])


def test_a_first_y_of_the_wrong_length_is_named():
    class Second(df.Filter):
        def initial_state(self):
            return {"x": torch.zeros(1)}

        def step(self, state, y, u):
            return {"x": state["x"] + y[1]}, {"mean": state["x"] + y[1]}

    live = Second().stream()
    with pytest.raises(df.InputError, match="model failed on a y of length 1"):
        live([1.0])
    assert live([1.0, 2.0]).tolist() == [2]


def test_a_start_function_of_y_and_u_asks_for_u():
    flt = pendulum(x0=lambda y, u: y + u)
    live = flt.stream()
    with pytest.raises(df.InputError, match="u is needed"):
        live(Y[0])
    assert_close(live(Y[0], U[0]), flt(Y[:1], U[:1]).mean[0])
