"""difffilter on each piece of work, through its public interface."""

import numpy as np
import torch
from work import HERTZ, LOG_VALUES, P0, SCORE_FROM, X0, Call, Size, grid_runs, linear_model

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


def linear_gradient(size: Size, backend: str) -> Call:
    model, y = linear_model(size)
    Q = df.Diagonal(np.diag(model["Q"]))
    kf, y = df.KalmanFilter(**{**model, "Q": Q}).to(size.device), torch.from_numpy(y).to(size.device)
    return lambda: torch.autograd.grad(kf(y, backend=backend).log_likelihood.mean(), Q.raw)[0]
