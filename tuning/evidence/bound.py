"""The posterior Cramer-Rao bound: an error covariance that no filter can beat."""

import torch
from torch import Tensor

from difffilter import Filter, InputError, Runs, jacobian
from difffilter._lab import GaussianModel, Outputs, Plan, Sample, State, data_series

FLOOR = 1e-12  # stands for a process noise of zero, relative to the state's own spread


def cramer_rao_bound(model: Filter, runs: Runs) -> Tensor:
    """The least error covariance of any estimate of x[t] from y[0..t], of shape (time, n, n).

    `model` is a Kalman, extended or unscented filter that holds the true, additive Q and R, and x0 and P0.
    Expectations are means over `runs`, which hold the truth of every state. With D = F - E[F]:

        inv(B[t]) = inv(P[t]) + E[H' inv(R) H]
        P[t + 1] = Q + E[F] inv(inv(B[t]) + E[D' inv(Q) D]) E[F]'

    This is Tichavsky's recursion in a form that allows a singular Q or P0. If the model is linear, B is the
    Kalman filter's covariance.
    """
    return scaled_bound(GaussianModel(model), runs)


@torch.no_grad()
def scaled_bound(
    model: GaussianModel, runs: Runs, process_noise: float = 1.0, measurement_noise: float = 1.0
) -> Tensor:
    """With the standard deviations of the noises multiplied, as in a `GaussianScenario`."""
    parts, P = _along_truth(model, runs)
    F, H, Q, R = parts["F"], parts["H"], process_noise**2 * parts["Q"], measurement_noise**2 * parts["R"]
    if not all(torch.allclose(noise, noise[:1], rtol=1e-9, atol=0) for noise in (Q, R)):
        raise InputError(
            "Q or R differs between runs. The bound needs noise that is independent of the state."
        )
    Q, observed, identity = Q[0], ~runs.y.isnan(), torch.eye(len(P)).to(P)
    R = R.where(observed[..., None] & observed[..., None, :], torch.eye(R.shape[-1]).to(R))
    measured = _information(H.where(observed[..., None], 0), R, "R")
    spread = (Q + P).diagonal(dim1=-2, dim2=-1)
    floor = FLOOR * spread.where(spread > 0, 1).diag_embed()
    mean_F = F.mean(dim=0)
    curved = _information(F - mean_F, Q + floor, "Q")

    def informed(P: Tensor, information: Tensor) -> Tensor:
        """inv(inv(P) + information)"""
        result = torch.linalg.solve(identity + P @ information, P)
        return (result + result.mT) / 2

    bounds = []
    for t in range(len(Q)):
        bounds.append(informed(P, measured[t]))
        P = Q[t] + mean_F[t] @ informed(bounds[-1], curved[t]) @ mean_F[t].mT
    return torch.stack(bounds)


def _information(G: Tensor, noise: Tensor, name: str) -> Tensor:
    """E[G' inv(noise) G] over the first axis."""
    root, failed = torch.linalg.cholesky_ex(noise)
    if failed.any():
        raise InputError(f"{name} is singular; the bound needs a positive definite one.")
    whitened = torch.linalg.solve_triangular(root, G, upper=False)
    return torch.einsum("rtki,rtkj->tij", whitened, whitened) / len(G)


def _along_truth(model: GaussianModel, runs: Runs) -> tuple[Outputs, Tensor]:
    """F, H, Q and R at each true state, (runs, time, ...), and P0."""
    flt = model.filter
    if runs.truth is None or runs.truth.shape[-1] != flt.state_size or runs.truth.isnan().any():
        raise InputError(f"The bound needs the truth of all {flt.state_size} states at every sample.")

    def step(state: State, sample: Sample) -> tuple[State, Outputs]:
        x, u = sample["truth"], sample.get("u")
        F, H = (jacobian(lambda x, g=g: g(x, u), x)[1] for g in (model.f, model.h))  # type: ignore[misc]
        return state, {"F": F, "H": H, "Q": model.Q(x, u), "R": model.R(x, u)}

    series = {**data_series(flt, runs.y, runs.u), "truth": runs.truth}
    scanned = Plan(flt, series, lambda: {"P0": flt.P0}).scan(step, "auto")
    return scanned.outputs, scanned.state["P0"][0]
