import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.testing import assert_close

import difffilter as df

VALUES = {"Q": np.diag([1e-3, 2e-3]), "R": 0.01 * np.eye(2), "x0": [0.5, -0.2], "P0": 0.1 * np.eye(2)}
DT = 0.05
_rng = np.random.default_rng(0)
Y, U = torch.tensor(_rng.normal(0.3, 0.1, (2, 12, 2))), torch.tensor(_rng.normal(0, 0.2, (2, 12, 1)))


def f(x, y, u):
    return torch.stack([x[1] * y[1], u[0] - y[0] * y[1] - x[1]])


def g(x, y, u, gain=1.0):
    return torch.stack([y[0].sinh() - gain * x[0] - u[0], y[1] ** 2 - y[0] ** 2 - x[1].exp()])


def h(x, y, u):
    return torch.stack([y[0] * y[1], x[1]])


def solution(x, u, gain=1.0):
    first = (gain * x[0] + u[0]).asinh()
    return torch.stack([first, (first**2 + x[1].exp()).sqrt()])


def implicit(gain=1.0, **changes):
    model = {"f": f, "g": lambda x, y, u: g(x, y, u, gain), "h": h, "guess": [0.0, 1.0], "dt": DT}
    return df.DAEKalmanFilter(**(model | VALUES | {"integrator": "euler"} | changes))


def explicit(gain=1.0, substeps=1, **changes):
    """The same model with y written out, so that an ordinary EKF differentiates it."""
    step = df.Integrator(lambda x, u: f(x, solution(x, u, gain), u), method="euler", substeps=substeps)
    return df.ExtendedKalmanFilter(
        f=step, h=lambda x, u: h(x, solution(x, u, gain), u), dt=DT, **(VALUES | changes)
    )


@pytest.mark.parametrize(
    "options", [{}, {"substeps": 3, "input_noise": [[0.3]]}, {"square_root": True, "input_noise": [[0.3]]}]
)
def test_it_equals_an_ekf_on_the_model_solved_by_hand(options):
    y = Y.clone()
    y[0, 3], y[1, 5, 0] = torch.nan, torch.nan
    found = implicit(**options)(y, U, backend="fused", keep=["covariance", "algebraic"])
    expected = explicit(**options)(y, U, backend="torch", keep=["covariance"])
    for name in ("mean", "covariance", "log_likelihood"):
        assert_close(getattr(found, name), getattr(expected, name), rtol=1e-10, atol=1e-12)
    assert_close(found.algebraic, torch.vmap(torch.vmap(solution))(found.mean, U), rtol=1e-12, atol=1e-12)
    assert not found.status.any()


def test_smoothing_and_forecasting_equal_those_of_the_model_solved_by_hand():
    for ask in (lambda flt: flt.smooth(Y, U, "torch"), lambda flt: flt.forecast(12, U, backend="torch")):
        found, expected = ask(implicit(input_noise=[[0.3]])), ask(explicit(input_noise=[[0.3]]))
        assert_close((found.mean, found.covariance), (expected.mean, expected.covariance))


@pytest.mark.parametrize(
    ("integrator", "tolerance"), [("rk4", 1e-8), ("implicit-trapezoid", 1e-4), ("implicit-euler", 2e-2)]
)
def test_a_linear_model_matches_its_exact_discretisation(integrator, tolerance):
    # y = (x0 - u) / 2, so dx/dt = A x + B u.
    held = expm(DT * np.array([[0, 1, 0], [-1.5, -1, 1.5], [0, 0, 0]]))
    exact = df.KalmanFilter(F=held[:2, :2], B=held[:2, 2:], H=np.eye(2), input_noise=[[2.0]], **VALUES)
    flt = implicit(
        f=lambda x, y, u: torch.stack([x[1], -3 * y[0] - x[1]]),
        g=lambda x, y, u: 2 * y - x[0] + u,
        h=lambda x, u: x,
        guess=[0.0],
        algebraic_in_h=False,
        integrator=integrator,
        substeps=2,
        iterations=1,
        input_noise=[[2.0]],
    )
    assert_close(flt(Y, U, backend="fused").mean, exact(Y, U, backend="torch").mean, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("backend", "integrator"), [("fused", "rk4"), ("fused", "implicit-trapezoid"), ("torch", "euler")]
)
def test_gradients_through_the_solve_match_finite_differences(backend, integrator):
    point = [
        torch.tensor(v).double() for v in (1.25, [0.5, -0.25], [0.01, 0.02], [[0.1], [0], [0.3], [-0.2]])
    ]

    def loss(gain, x0, q, u):  # the differences come from the fused back end, being many
        unmoved = all(map(torch.equal, (gain, x0, q, u), point))
        flt = implicit(gain, x0=x0, Q=q.diag(), input_noise=[[0.3]], integrator=integrator, iterations=4)
        result = flt(Y[:, :4], u, backend=backend if unmoved else "fused", keep=["algebraic"])
        return result.log_likelihood.sum() + result.mean.square().sum() + result.algebraic.sum()

    assert torch.autograd.gradcheck(loss, [v.clone().requires_grad_() for v in point], rtol=1e-6, atol=1e-7)


def test_second_derivatives_through_the_solve_are_right():
    def curvature(build):
        return torch.autograd.functional.hessian(
            lambda gain: build(gain)(Y[0, :3], U[0, :3], backend="torch").log_likelihood,
            torch.tensor(1.25).double(),
        )

    assert_close(curvature(lambda gain: implicit(gain, iterations=6)), curvature(explicit), rtol=1e-8, atol=0)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_run_whose_constraint_has_no_solution_is_reported(backend):
    flt = implicit(f=lambda x, y, u: -x, g=lambda x, y, u: y**2 - u, h=lambda x, y, u: x, guess=[1.0])
    u = torch.tensor([[1.0, 1.1, 1.2, 1.1], [1.0, -0.7, 1.2, 1.1]]).double()[..., None]
    with pytest.warns(df.DifffilterWarning, match="1 of 2 runs had a solve that did not converge"):
        result = flt(Y[:, :4], u, backend=backend)
    assert result.status.tolist() == [df.Status.OK, df.Status.NOT_CONVERGED]


def test_the_tolerance_decides_what_counts_as_converged():
    with pytest.warns(df.DifffilterWarning, match="did not converge"):
        implicit(iterations=1)(Y, U)
    assert not implicit(iterations=1, tolerance=0.1)(Y, U).status.any()


def test_the_solution_is_followed_far_from_the_first_guess_across_calls():
    # Newton's method for atan(y - u) = 0 diverges from further than 1.4 away. Here u climbs to 30.
    flt = implicit(f=lambda x, y, u: -x, g=lambda x, y, u: (y - u).atan(), h=lambda x, y, u: x, guess=[0.0])
    y, u = torch.zeros(61, 2).double(), torch.linspace(0, 30, 61).double()[:, None]
    first = flt(y[:40], u[:40], keep=["algebraic"])
    rest = flt(y[40:], u[40:], first.state, keep=["algebraic"])
    assert_close(torch.cat([first.algebraic, rest.algebraic]), u)


def test_a_model_without_inputs_takes_x_and_y_alone():
    zero = torch.zeros(1).double()
    alone = implicit(f=lambda x, y: f(x, y, zero), g=lambda x, y: g(x, y, zero), h=lambda x, y: h(x, y, zero))
    assert_close(alone(Y, backend="fused").mean, explicit()(Y, 0 * U, backend="torch").mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": None}, "needs dt="),
        ({"guess": [0.0, 1.0, 2.0]}, r"g returns shape \(2,\); expected \(3,\)"),
        ({"guess": []}, "guess is empty"),
        ({"guess": 1.0}, "guess has shape"),
        ({"h": lambda x, u: x}, r"h is called as h\(x, y, u\)"),
        ({"g": None}, "g is a NoneType"),
        ({"integrator": "midpoint"}, "Unknown integrator"),
        ({"iterations": 0}, "iterations is 0"),
        ({"substeps": 1.5}, "substeps is 1.5"),
    ],
)
def test_mistakes_are_explained(changes, message):
    with pytest.raises(df.InputError, match=message):
        implicit(**changes)(Y, U)
