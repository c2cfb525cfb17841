"""Numerical failure shows in the status, healthy models raise no alarm, and unused samples do no harm."""

import math

import numpy as np
import pytest
import torch
from export.compiled import Compiled
from filters.small_models import assert_close, data, linear_filter, tensor

import difffilter as df
import tuning

every_backend = pytest.mark.parametrize("backend", ["fused", "torch", "eager"])


def moving(kind="kf", p0=1.0, **changes):
    """A position and its speed, of which the position is measured."""
    values = {"F": [[1, 0.1], [0, 1]], "B": [[0], [0]], "H": [[1, 0]], "Q": np.zeros((2, 2)), "R": [[0.01]]}
    values |= {"x0": [0, 0], "P0": p0 * np.eye(2)} | changes
    return linear_filter(kind, {name: tensor(value) for name, value in values.items()})


def quiet(steps=5, channels=1, dtype=torch.float64):
    return torch.zeros(steps, channels, dtype=dtype), torch.zeros(steps, 1, dtype=dtype)


@pytest.mark.parametrize("kind", ["kf", "kf-root", "ukf", "imm"])
@pytest.mark.parametrize("name", ["R", "Q", "P0"])
def test_a_variance_stepped_below_zero_is_flagged_in_its_own_run(kind, name):
    flt = moving(kind, Q=np.eye(2))
    for part in flt.modules():
        if hasattr(part, name):
            setattr(part, name, getattr(part, name).repeat(2, 1, 1))
            getattr(part, name)[1, -1, -1] = -1e-3
    with pytest.warns(df.DifffilterWarning, match="1 of 2 runs had a negative variance.*Diagonal"):
        assert flt(*quiet(), backend="torch").status.tolist() == [df.Status.OK, df.Status.NEGATIVE_VARIANCE]


@pytest.mark.parametrize("kind", ["kf", "kf-root"])
def test_an_indefinite_q_with_a_positive_diagonal_is_flagged(kind):
    flt = moving(kind, Q=np.eye(2))
    flt.Q[0, 1] = flt.Q[1, 0] = 3
    with pytest.warns(df.DifffilterWarning, match="negative variance"):
        assert flt(*quiet()).status == df.Status.NEGATIVE_VARIANCE


@pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning")
@pytest.mark.parametrize("kind", ["kf", "ukf"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("H", [[[1, 0]], [[0.3, 0]], [[1, 1]], [[1, 0], [1, 0]], [[0.3, 0], [0, 0.7]]])
def test_a_wide_start_is_right_or_flagged(kind, dtype, H):
    """And it is not flagged while it has four digits to spare."""
    widths = np.logspace(-2, 15 if dtype == torch.float32 else 20, 60)
    changes = {"H": H, "R": 0.01 * np.eye(len(H)), "P0": widths[:, None, None] * np.eye(2)}
    right = moving("kf-root", **changes)(*quiet(5, len(H)), backend="torch", keep=["variance"]).variance
    out = moving(kind, **changes).to(dtype)(*quiet(5, len(H), dtype), backend="torch", keep=["variance"])
    errors = (out.variance / right - 1).abs().amax(dim=(1, 2))
    assert (errors[out.status == df.Status.OK] < 0.1).all()
    assert not out.status[widths * torch.finfo(dtype).eps < 1e-6].any()


@every_backend
def test_lost_digits_name_the_remedy_and_stay_in_a_continued_run(backend):
    with pytest.warns(df.DifffilterWarning, match="lost the digits.*square_root=True"):
        first = moving(p0=1e18)(*quiet(), backend=backend)
        assert moving()(*quiet(), state=first.state, backend=backend).status == df.Status.LOST_PRECISION


def test_exported_c_reports_lost_digits(tmp_path):
    compiled = Compiled(*df.export_c(moving(p0=1e9), tmp_path, precision="float"))
    assert compiled(*quiet(3))["status"].tolist() == [0, df.Status.LOST_PRECISION, df.Status.LOST_PRECISION]


def test_the_lab_counts_a_flagged_run_as_failed():
    runs = df.Runs(y=torch.zeros(5, 10, 1).double(), u=torch.zeros(10, 1).double())
    assert tuning.evaluate(moving(), data=runs).diverged == 0
    with pytest.warns(df.DifffilterWarning):
        evaluation = tuning.evaluate(moving(p0=1e18), data=runs)
    assert evaluation.diverged == evaluation.runs > 0


def test_a_state_without_a_fault_entry_continues():
    flt, (y, u) = linear_filter("imm"), data(6)
    state = flt(y[:3], u[:3], backend="torch").state
    state["modes"] = [{key: mode[key] for key in ("mean", "covariance")} for mode in state["modes"]]
    assert_close(flt(y[3:], u[3:], state, "torch").mean, flt(y, u, backend="torch").mean[3:])


@pytest.mark.parametrize("kind", ["kf", "kf-root"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_variances_that_rightly_fall_to_zero_raise_no_alarm(kind, dtype):
    """ARMA(2, 1) models, observed without noise."""
    rng = np.random.default_rng(0)
    F, shock = np.zeros((40, 2, 2)), np.c_[np.ones(40), rng.uniform(-0.9, 0.9, 40)]
    F[:, :, 0], F[:, 0, 1], shock[:5, 1] = rng.uniform(-0.45, 0.45, (40, 2)), 1, 0
    flt = moving(kind, F=F, Q=shock[:, :, None] * shock[:, None], R=[[0]]).to(dtype)
    assert not flt(tensor(rng.normal(size=(300, 1))).to(dtype), quiet(300, dtype=dtype)[1]).status.any()


def constrained_walk(shares, p0=1.0):
    """a x[0] + (1 - a) x[1] is measured without noise, and the process noise leaves it alone."""
    along = np.c_[1 - shares, -shares]
    H = np.stack([np.broadcast_to([1.0, 0], along.shape), np.c_[shares, 1 - shares]], axis=1)
    Q = 0.01 * along[:, :, None] * along[:, None]
    return {"F": np.eye(2), "H": H, "Q": Q, "R": np.diag([0.1, 0]), "p0": p0}


@pytest.mark.parametrize(
    ("kind", "backend"), [("kf", "fused"), ("kf", "torch"), ("ekf", "eager"), ("ukf", "fused")]
)
@pytest.mark.parametrize("level", [0, 1])
def test_a_repeated_exact_constraint_counts_once(kind, backend, level):
    steps = 8 if backend == "eager" else 40
    y = tensor(np.c_[np.random.default_rng(0).normal(size=steps), np.full(steps, level)])
    once, u = y.clone(), quiet(steps)[1]
    once[1:, 1] = math.nan
    for share, p0 in ((0, 1), (0.3, 1), (0.6, 1e4), (0.9, 1)):
        model = {name: np.squeeze(value) for name, value in constrained_walk(np.array([share]), p0).items()}
        results = []
        for flt, samples in ((moving(f"{kind}-root", **model), y), (moving("kf", **model), once)):
            out = flt(samples.requires_grad_(), u, backend=backend, keep=["covariance"])
            assert out.status == df.Status.OK
            slope = torch.autograd.grad(out.log_likelihood, samples)[0][:, 0]
            results.append([out.mean, out.covariance, out.log_likelihood, slope])
        for found, expected in zip(*results, strict=True):
            torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)


def test_a_contradicted_constraint_is_flagged_unless_a_gate_rejects_it():
    y, u = quiet(5, 2)
    y[3, 1] = 1e-3
    flt = moving("kf-root", **constrained_walk(np.array([0.3])))
    with pytest.warns(df.DifffilterWarning, match="diverged.*contradict"):
        assert flt(y, u, backend="torch").status == df.Status.DIVERGED
    flt.gate = 5.0
    assert flt(y, u, backend="torch", keep=["rejected"]).rejected.tolist() == [[0, 0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("kind", "backend"), [("kf", "fused"), ("kf", "eager"), ("ukf-root", "torch"), ("imm", "torch")]
)
def test_an_infinite_outlier_is_rejected_like_any_other(kind, backend):
    results = []
    for outlier in (1e6, math.inf, -1e308):
        y, u = data(5)
        y[2, 0] = outlier
        flt = linear_filter(kind, gate=6, Q=(Q := torch.eye(3, dtype=torch.float64, requires_grad=True)))
        out = flt(y, u, backend=backend, keep=["nis"])
        results.append([out.mean, out.log_likelihood, *torch.autograd.grad(out.log_likelihood, Q)])
    torch.testing.assert_close(results[1:], [results[0]] * 2)


def at_rest(x, *_):
    return x


def build_dae(f, h, **values):
    return df.DAEKalmanFilter(
        f=lambda x, y: 0 * x,
        g=lambda x, y: y - x,
        h=lambda x, y: h(y),
        guess=[0],
        dt=1,
        iterations=1,
        **values,
    )


@every_backend
@pytest.mark.parametrize("build", [df.ExtendedKalmanFilter, df.UnscentedKalmanFilter, build_dae])
def test_h_need_not_be_defined_in_a_channel_that_is_missing(build, backend):
    y, results = tensor([[-2, math.nan], [-1.5, math.nan], [math.nan, math.nan]]), []
    for m, own in ((2, backend), (1, "eager")):
        Q, scale = tensor([[0.1]]).requires_grad_(), tensor(1.1).requires_grad_()

        def h(x, m=m, scale=scale):
            return scale * (torch.cat([x, x.sqrt()]) if m == 2 else x)

        out = build(f=at_rest, h=h, Q=Q, R=np.eye(m), x0=[-2], P0=[[1]])(y[:, :m], backend=own)
        results.append([out.mean, out.status, *torch.autograd.grad(out.log_likelihood, [Q, scale])])
    torch.testing.assert_close(*results)


@every_backend
def test_an_infinite_angle_with_relative_noise_is_rejected(backend):
    y, u = data(4)
    y[2, 0] = math.inf
    noise = (0.01 * torch.eye(2, dtype=torch.float64)).requires_grad_()
    flt = linear_filter("kf", gate=50, relative_noise=noise, measurement_angles=[0])
    out = flt(y, u, backend=backend, keep=["rejected"])
    assert out.rejected.tolist() == [0, 0, 1, 0]
    assert torch.autograd.grad(out.log_likelihood, noise)[0].isfinite().all()


@every_backend
def test_the_gradient_by_a_transition_probability_of_zero(backend):
    walks = [df.KalmanFilter(F=[[1]], H=[[1]], Q=[[q]], R=[[0.5]], x0=[0], P0=[[1]]) for q in (0.1, 4)]

    def loss(p):
        transition = torch.stack([1 - p, p, 0 * p + 0.3, 0 * p + 0.7]).view(2, 2)
        out = df.IMM(walks, transition)(tensor([[0], [2], [2.5], [-1]]), backend=backend)
        return out.log_likelihood + out.mean.sum()

    p = tensor(0.0).requires_grad_()
    assert_close(torch.autograd.grad(loss(p), p)[0], (loss(p + 1e-8) - loss(p)) / 1e-8, 1e-5)
