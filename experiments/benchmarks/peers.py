"""Other libraries on the same work, each in the fastest form we found. They need the extra `bench`."""

import os

import numpy as np
import torch
from work import HERTZ, LOG_VALUES, P0, SCORE_FROM, X0, Call, Size, dense_model, grid_runs, linear_model


def _jax():
    threads = str(max(4, os.cpu_count() or 1))  # with fewer, its batched solves can deadlock
    os.environ.setdefault("NPROC", threads)
    os.environ.setdefault("PJRT_NPROC", threads)
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _dynamax_means():
    """means(log values, y) for one run."""
    jax = _jax()
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def rotate(x):
        c, s = jnp.cos(x[4]), jnp.sin(x[4])
        return jnp.stack(
            [c * x[0] - s * x[1], s * x[0] + c * x[1], c * x[2] - s * x[3], s * x[2] + c * x[3], x[4]]
        )

    def means(logs, y):
        q, phi, r = jnp.exp(logs)
        Q = q * jnp.diag(jnp.array([phi, phi, phi, phi, 1]))
        model = ParamsNLGSSM(jnp.array(X0), jnp.array(P0), rotate, Q, lambda x: x[0:3:2], r * jnp.eye(2))
        return extended_kalman_filter(model, y, output_fields=["filtered_means"]).filtered_means

    return jax, means


def dynamax_means(size: Size) -> Call:
    jax, means = _dynamax_means()
    y = jax.numpy.asarray(grid_runs(size).y.cpu().numpy())
    if size.runs == 1:
        run, y = jax.jit(lambda logs, y: means(logs, y)[None]), y[0]
    else:
        run = jax.jit(jax.vmap(means, (None, 0)))
    return lambda: run(LOG_VALUES, y).block_until_ready()


def dynamax_gradient(size: Size) -> Call:
    jax, means = _dynamax_means()
    runs = grid_runs(size).to("cpu")
    y, frequency = jax.numpy.asarray(runs.y.numpy()), jax.numpy.asarray(runs.truth[..., 4].numpy())

    def loss(logs, y, frequency):
        errors = (jax.vmap(means, (None, 0))(logs, y)[..., 4] - frequency)[:, SCORE_FROM:]
        return HERTZ * (errors**2).mean() ** 0.5

    run = jax.jit(jax.value_and_grad(loss))
    return lambda: np.hstack(run(LOG_VALUES, y, frequency))


def _hand_written_step(x, P, y, truth, Q, r):
    """The EKF with the runs last, its Jacobian by hand, the short covariance update and no missing data."""
    C0, C2 = P[:, 0], P[:, 2]
    a, b, d = C0[0] + r, C0[2], C2[2] + r
    inverse = 1 / (a * d - b * b)
    K0, K2 = (C0 * d - C2 * b) * inverse, (C2 * a - C0 * b) * inverse
    x = x + K0 * (y[0] - x[0]) + K2 * (y[1] - x[2])
    P = P - K0[:, None] * C0 - K2[:, None] * C2
    c, s = x[4].cos(), x[4].sin()
    g = torch.stack(
        [c * x[0] - s * x[1], s * x[0] + c * x[1], c * x[2] - s * x[3], s * x[2] + c * x[3], x[4]]
    )

    def times_jacobian(M):
        rows = [c * M[0] - s * M[1] - g[1] * M[4], s * M[0] + c * M[1] + g[0] * M[4]]
        rows += [c * M[2] - s * M[3] - g[3] * M[4], s * M[2] + c * M[3] + g[2] * M[4]]
        return torch.stack([*rows, M[4]])

    P = times_jacobian(times_jacobian((P + P.transpose(0, 1)) / 2).transpose(0, 1)) + Q
    return g, P.contiguous(), (x[4] - truth).square()


def compiled_step_gradient(size: Size) -> Call:
    runs = grid_runs(size)
    y, frequency = runs.y.permute(1, 2, 0).contiguous(), runs.truth[..., 4].T.contiguous()
    logs = torch.tensor(LOG_VALUES, device=size.device, requires_grad=True)
    step = torch.compile(_hand_written_step, dynamic=False)

    def call():
        q, phi, r = logs.exp()
        Q = torch.stack([q * phi] * 4 + [q]).diag()[..., None]
        x, P = (
            y.new_tensor(v)[..., None].repeat_interleave(size.runs, -1).requires_grad_() for v in (X0, P0)
        )
        squares = []
        for sample, truth in zip(y, frequency, strict=True):
            x, P, square = step(x, P, sample, truth, Q, r)
            squares.append(square)
        loss = HERTZ * torch.stack(squares[SCORE_FROM:]).mean().sqrt()
        return torch.cat([loss.detach().reshape(1), *torch.autograd.grad(loss, logs)])

    return call


def _filterpy_ekf(q: float):
    """filterpy's linear filter with the model's own prediction, which is quicker than its EKF."""
    from filterpy.kalman import KalmanFilter

    class Rotating(KalmanFilter):
        def predict(self, u=None):
            c, s = np.cos(self.x[4]), np.sin(self.x[4])
            F = np.eye(5)
            F[:2, :2] = F[2:4, 2:4] = [[c, -s], [s, c]]
            self.x = F @ self.x
            F[:4, 4] = -self.x[1], self.x[0], -self.x[3], self.x[2]
            self.P = F @ self.P @ F.T + self.Q

    ekf = Rotating(5, 2)
    ekf.x, ekf.P, ekf.H = X0.copy(), P0.copy(), np.eye(5)[[0, 2]]
    ekf.Q, ekf.R = q * np.diag([1e-3] * 4 + [1]), 1e-4 / 3 * np.eye(2)
    return ekf


def _filterpy_means(size: Size, build) -> Call:
    def means(y):
        flt = build()
        for sample in y:
            flt.update(sample)
            yield flt.x.copy()
            flt.predict()

    y = grid_runs(size).y.cpu().numpy()
    return lambda: np.array([list(means(run)) for run in y])


def filterpy_ekf_means(size: Size) -> Call:
    return _filterpy_means(size, lambda: _filterpy_ekf(1e-3))


def filterpy_imm_means(size: Size) -> Call:
    from filterpy.kalman import IMMEstimator

    initial, transition = np.array([0.5, 0.5]), np.array([[0.99, 0.01], [0.01, 0.99]])
    return _filterpy_means(
        size, lambda: IMMEstimator([*map(_filterpy_ekf, (1e-15, 1e-3))], initial, transition)
    )


def torch_kf_means(size: Size) -> Call:
    """One covariance serves all runs, and only the means are kept."""
    from torch_kf import GaussianState, KalmanFilter

    model, y = linear_model(size)
    model = {name: torch.from_numpy(value).to(size.device) for name, value in model.items()}
    kf = KalmanFilter(model["F"], model["H"], model["Q"], model["R"])
    y = torch.from_numpy(y).to(size.device).transpose(0, 1).contiguous()[..., None]

    def call():
        state, means = GaussianState(model["x0"].expand(size.runs, -1)[..., None], model["P0"]), []
        for sample in y:
            state = kf.update(state, sample)
            means.append(state.mean[..., 0])
            state = kf.predict(state)
        return torch.stack(means).transpose(0, 1)

    return torch.no_grad()(call)


def simdkalman_means(size: Size) -> Call:
    import simdkalman

    model, y = linear_model(size)
    kf = simdkalman.KalmanFilter(model["F"], model["Q"], model["H"], model["R"])
    options = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return lambda: kf.compute(y, 0, model["x0"], model["P0"], **options).filtered.states.mean


def dynamax_dense_gradient(size: Size) -> Call:
    jax = _jax()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    jnp, n = jax.numpy, size.states
    A, C, logs, y = map(jnp.asarray, dense_model(size))

    def likelihood(logs, y):
        Q, R = jnp.diag(jnp.exp(logs[:n])), jnp.diag(jnp.exp(logs[n:]))
        model = ParamsNLGSSM(
            jnp.zeros(n),
            jnp.eye(n),
            lambda x: A @ (x + 0.1 * jnp.sin(x)),
            Q,
            lambda x: C @ (x + 0.1 * jnp.cos(x)),
            R,
        )
        return extended_kalman_filter(model, y, output_fields=[]).marginal_loglik

    def mean_likelihood(logs, y):
        return likelihood(logs, y[0]) if size.runs == 1 else jax.vmap(likelihood, (None, 0))(logs, y).mean()

    run = jax.jit(jax.value_and_grad(mean_likelihood))
    return lambda: np.hstack(run(logs, y))


def bmm_loop_gradient(size: Size) -> Call:
    """The EKF with its Jacobians by hand, the short covariance update, no missing data and a whole tape."""
    A, C, logs, y = (torch.from_numpy(array).to(size.device) for array in dense_model(size))
    logs.requires_grad_()

    def call():
        Q, R = (variances.diag() for variances in logs.exp().split([len(A), len(C)]))
        x, P, total = y.new_zeros(size.runs, len(A)), torch.eye(len(A)).to(y).expand(size.runs, -1, -1), 0
        for sample in y.unbind(1):
            H, e = C * (1 - 0.1 * x.sin())[:, None], sample - (x + 0.1 * x.cos()) @ C.T
            HP = H.bmm(P)
            L = torch.linalg.cholesky(HP.bmm(H.mT) + R)
            W, w = (torch.linalg.solve_triangular(L, B, upper=False) for B in (HP, e[..., None]))
            total = total - w.square().sum() / 2 - L.diagonal(dim1=1, dim2=2).log().sum()
            x, P = x + W.mT.bmm(w)[..., 0], P - W.mT.bmm(W)
            F = A * (1 + 0.1 * x.cos())[:, None]
            x, P = (x + 0.1 * x.sin()) @ A.T, F.bmm(P).bmm(F.mT) + Q
        value = total / size.runs - y[0].numel() * np.log(2 * np.pi) / 2
        return torch.cat([value.detach()[None], *torch.autograd.grad(value, logs)])

    return call
