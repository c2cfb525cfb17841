"""The posterior Cramer-Rao bound: an error covariance that no filter can beat."""

import torch
from torch import Tensor

from difffilter import Filter, InputError, Runs, jacobian
from difffilter._lab import GaussianModel, Outputs, Sample, State, lengths_of, scan_over, state_space

FLOOR = 1e-12  # stands for a process noise of zero, relative to the state's own spread


def cramer_rao_bound(model: Filter, runs: Runs) -> Tensor:
    """The least error covariance of any estimate of x[t] from y[0..t], of shape (time, n, n).

    `model` is a Kalman, extended or unscented filter that holds the true, additive Q and R, and x0 and P0.
    Expectations are means over `runs`, which hold the truth of every state. With D = F - E[F]:

        inv(B[t]) = inv(P[t]) + E[H' inv(R) H]
        P[t + 1] = Q + E[F] inv(inv(B[t]) + E[D' inv(Q) D]) E[F]'

    This is Tichavsky's recursion in a form that allows a singular Q or P0. If the model is linear, B is the
    Kalman filter's covariance. Noises with the cross-covariance C are first made independent: with
    J = C inv(R), F becomes F - J H, and Q becomes Q - J C'.
    """
    return scaled_bound(GaussianModel(model), runs)


@torch.no_grad()
def scaled_bound(
    model: GaussianModel, runs: Runs, process_noise: float = 1.0, measurement_noise: float = 1.0
) -> Tensor:
    """With the standard deviations of the noises multiplied, as in a `GaussianScenario`."""
    inside = torch.arange(runs.y.shape[1], device=runs.y.device) < lengths_of(runs).to(runs.y.device)[:, None]
    parts, P = _along_truth(model, runs, inside)
    going_on = _going_on(inside)
    shares, step_shares = ((m / m.sum(dim=0, dtype=P.dtype))[..., None, None] for m in (inside, going_on))
    F, H, Q, R = parts["F"], parts["H"], process_noise**2 * parts["Q"], measurement_noise**2 * parts["R"]
    _check_shared(
        "Q or R differs between runs. The bound needs noise that is independent of the state.", Q, R
    )
    observed, identity = ~runs.y.isnan(), torch.eye(len(P)).to(P)
    R = R.where(observed[..., None] & observed[..., None, :], torch.eye(R.shape[-1]).to(R))
    H = H.where(observed[..., None], 0)
    measured = _information(H, R, shares, "R")
    if "C" in parts:
        C = process_noise * measurement_noise * parts["C"].where(observed[..., None, :], 0)
        J = torch.linalg.solve(R, C.mT).mT
        F, Q = F - J @ H, _beyond_the_end(Q - J @ C.mT, going_on)
        _check_shared("With correlated noise, the bound needs the same missing samples in every run.", Q)
    Q = Q[0]
    spread = (Q + P).diagonal(dim1=-2, dim2=-1)
    floor = FLOOR * spread.where(spread > 0, 1).diag_embed()
    mean_F = (step_shares * F).sum(dim=0)
    curved = _information(F - mean_F, Q + floor, step_shares, "Q")

    def informed(P: Tensor, information: Tensor) -> Tensor:
        """inv(inv(P) + information)"""
        result = torch.linalg.solve(identity + P @ information, P)
        return (result + result.mT) / 2

    bounds = []
    for t in range(len(Q)):
        bounds.append(informed(P, measured[t]))
        P = Q[t] + mean_F[t] @ informed(bounds[-1], curved[t]) @ mean_F[t].mT
    return torch.stack(bounds)


def _check_shared(complaint: str, *noises: Tensor) -> None:
    if not all(torch.allclose(noise, noise[:1], rtol=1e-9, atol=0) for noise in noises):
        raise InputError(complaint)


def _going_on(inside: Tensor) -> Tensor:
    """(runs, time): the samples whose step leads to another, and the very last."""
    return torch.cat([inside[:, 1:], inside[:, -1:]], dim=1)


def _beyond_the_end(series: Tensor, inside: Tensor) -> Tensor:
    """After its own end, each run repeats the longest, so that no NaN of padding enters a sum."""
    return series.where(inside[..., None, None], series[inside.sum(dim=1).argmax()])


def _information(G: Tensor, noise: Tensor, shares: Tensor, name: str) -> Tensor:
    """E[G' inv(noise) G] over the first axis."""
    root, failed = torch.linalg.cholesky_ex(noise)
    if failed.any():
        raise InputError(f"{name} is singular; the bound needs a positive definite one.")
    whitened = torch.linalg.solve_triangular(root, G, upper=False)
    return torch.einsum("rtki,rtkj->tij", shares * whitened, whitened)


def _along_truth(model: GaussianModel, runs: Runs, inside: Tensor) -> tuple[Outputs, Tensor]:
    """F, H, Q, R and any C at each true state, (runs, time, ...), and P0."""
    flt = model.filter
    if state_space(flt).quaternions or flt.constrain is not None:
        raise InputError(
            "The bound holds for additive noise on free states, so not with quaternions or `constrain`."
        )
    truth = runs.truth
    if truth is None or truth.shape[-1] != flt.state_size or (truth.isnan().any(dim=-1) & inside).any():
        raise InputError(f"The bound needs the truth of all {flt.state_size} states at every sample.")
    if runs.time is not None:
        steps = runs.time.expand(len(runs), -1).diff(dim=1)
        if ((steps - steps[inside.sum(dim=1).argmax()]).abs() > 1e-6 * steps).any():
            raise InputError(
                "The runs differ in their time steps. Ask for the bound of each schedule by itself."
            )

    def step(state: State, sample: Sample) -> tuple[State, Outputs]:
        x, u = sample["truth"], sample.get("u")
        F, H = (jacobian(lambda x, g=g: g(x, u), x)[1] for g in (model.f, model.h))  # type: ignore[misc]
        cross = {} if flt.cross_covariance is None else {"C": flt.cross_covariance}
        return state, {"F": F, "H": H, "Q": model.Q(x, u), "R": model.R(x, u), **cross}

    scanned = scan_over(flt, runs, {"truth": truth}, step, lambda: {"P0": flt.P0})
    parts = {
        name: _beyond_the_end(part, _going_on(inside) if name in ("F", "Q") else inside)
        for name, part in scanned.outputs.items()
    }
    return parts, scanned.state["P0"][0]
