"""difffilter on each piece of work, through its public interface."""

from collections.abc import Callable

import numpy as np
import torch
from work import HERTZ, LOG_VALUES, P0, SCORE_FROM, X0, Call, Size, dense_model, grid_runs, linear_model

import difffilter as df
import tuning


def rotate(x):
    c, s = x[4].cos(), x[4].sin()
    return torch.stack(
        [c * x[0] - s * x[1], s * x[0] + c * x[1], c * x[2] - s * x[3], s * x[2] + c * x[3], x[4]]
    )


def as_tuned(size: Size, name: str = "ekf", backend: str = "auto") -> Call:
    system, runs = df.systems.get("grid-frequency"), grid_runs(size)
    flt = system.filter(name).to(size.device)
    coordinates = [df.tunables(flt)[tunable].raw for tunable in ("q2", "phi", "R")]

    def call():
        loss = tuning.loss_of(system, flt, runs, backend=backend)
        gradients = torch.autograd.grad(loss, list(flt.parameters()))
        by_tensor = dict(zip(flt.parameters(), gradients, strict=True))
        return torch.cat([loss.detach().reshape(1), *(by_tensor[raw] for raw in coordinates)])

    return call


def plain_calls(size: Size) -> Call:
    runs = grid_runs(size)
    logs = torch.tensor(LOG_VALUES, device=size.device, requires_grad=True)

    def call():
        q, phi, r = logs.exp()
        Q, R = torch.stack([q * phi] * 4 + [q]).diag(), r.expand(2).diag()
        ekf = df.ExtendedKalmanFilter(f=rotate, h=lambda x: x[0:3:2], Q=Q, R=R, x0=X0, P0=P0)
        errors = ekf(runs.y).mean[:, SCORE_FROM:, 4] - runs.truth[:, SCORE_FROM:, 4]
        loss = HERTZ * errors.square().mean().sqrt()
        return torch.cat([loss.detach().reshape(1), *torch.autograd.grad(loss, logs)])

    return call


def grid_means(size: Size, name: str = "ekf") -> Call:
    flt, y = df.systems.get("grid-frequency").filter(name).to(size.device), grid_runs(size).y
    return torch.no_grad()(lambda: flt(y).mean)


def ship_means(size: Size) -> Call:
    system = df.systems.get("ship-dc")
    flt, runs = system.filter("ekf-fpn").to(size.device), system.simulate(runs=size.runs, device=size.device)
    return torch.no_grad()(lambda: flt(runs.y[:, : size.steps], runs.u[:, : size.steps]).mean)


def linear_means(size: Size, backend: str = "auto") -> Call:
    model, y = linear_model(size)
    kf, y = df.KalmanFilter(**model).to(size.device), torch.from_numpy(y).to(size.device)
    return lambda: kf(y, backend=backend).mean


def _dense_arguments(size: Size, noisier: float = 1.0) -> tuple[dict, torch.Tensor]:
    A, C, logs, y = (torch.from_numpy(array).to(size.device) for array in dense_model(size))
    q, r = logs.exp().split([len(A), len(C)])
    return {
        "f": lambda x: A @ (x + 0.1 * x.sin()),
        "h": lambda x: C @ (x + 0.1 * x.cos()),
        "Q": df.Diagonal(noisier * q),
        "R": df.Diagonal(r),
        "x0": torch.zeros_like(q),
        "P0": torch.ones_like(q).diag(),
    }, y


def _with_gradient(flt: df.Filter, loss: Callable[[], torch.Tensor]) -> Call:
    def call():
        value = loss()
        return torch.cat([value.detach()[None], *(g.flatten() for g in torch.autograd.grad(value, tuned))])

    tuned = [parameter for parameter in flt.parameters() if parameter.requires_grad]
    return call


def dense_gradient(size: Size, backend: str = "auto", kind: str = "ekf") -> Call:
    """The mean log-likelihood and its gradient; for "smoother", those of the smoothed means' mean square."""
    arguments, y = _dense_arguments(size)
    family = df.UnscentedKalmanFilter if kind == "ukf" else df.ExtendedKalmanFilter
    flt = family(**arguments, square_root=kind == "square-root")
    if kind == "imm":
        flt = df.IMM([flt, family(**_dense_arguments(size, noisier=10)[0])], [[0.9, 0.1], [0.1, 0.9]])
    if kind == "smoother":
        return _with_gradient(flt, lambda: flt.smooth(y, backend=backend).mean.square().mean())
    return _with_gradient(flt, lambda: flt(y, backend=backend).log_likelihood.mean())


def six_generators_gradient(size: Size, backend: str = "auto") -> Call:
    system = df.systems.get("ship-dc", ratings=[1 / 6] * 6, droops=[0.1] * 6)
    flt, runs = system.filter("ekf").to(size.device), system.simulate(runs=size.runs, device=size.device)
    y, u = (series[:, : size.steps].clone() for series in (runs.y, runs.u))
    return _with_gradient(flt, lambda: flt(y, u, backend=backend).log_likelihood.mean())


def live_means(size: Size) -> Call:
    live, y = df.systems.get("grid-frequency").filter("ekf").stream(), grid_runs(size).y[0].cpu().numpy()
    start, samples = live.state, list(y)

    def call():
        live.state = start
        return np.array([live(sample) for sample in samples])[None]

    return call


def evaluation(size: Size) -> Call:
    def call():
        tuning.evaluate("grid-frequency", "ekf", scenario="random", runs=size.runs, device=size.device)
        return np.zeros(1)

    return call


def drawing(size: Size, scenario: str) -> Call:
    system = df.systems.get("grid-frequency")
    return lambda: system.simulate(scenario, size.runs, device=size.device).y
