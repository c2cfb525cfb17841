"""A cart with real time steps, and a plain NumPy Kalman filter of it to compare with."""

import numpy as np
import torch

import difffilter as df

DENSITY, NOISE = 0.7, 0.2


def cart(x0=(0.0, 0.0), kind=df.ExtendedKalmanFilter, density=DENSITY, **options):
    def f(x, u, dt):
        return torch.stack([x[0] + dt * x[1], x[1] + dt * u[0]])

    def Q(x, u, dt):
        return density * dt * torch.eye(2, dtype=x.dtype)

    options = {"R": df.Diagonal([NOISE]), "dt": 0.1, **options}
    return kind(f=f, h=lambda x, u: x[:1], Q=Q, x0=x0, P0=np.eye(2), **options)


def logs(counts, seed=0):
    """y, u and time of each run, with a fifth of y missing after the first sample."""
    rng = np.random.default_rng(seed)
    y = [
        np.where((rng.random((n, 1)) < 0.2) & (np.arange(n) > 0)[:, None], np.nan, rng.normal(3, 1, (n, 1)))
        for n in counts
    ]
    return y, [rng.normal(size=(n, 1)) for n in counts], [rng.uniform(0.01, 0.4, n).cumsum() for n in counts]


def by_hand(y, u, time, x0=(0.0, 0.0)):
    """The filtered means, the smoothed means and the log-likelihood. It predicts first, as textbooks do."""
    x, P, total, rows = np.array(x0, dtype=float), np.eye(2), 0.0, []
    for k in range(len(y)):
        F = np.eye(2)
        if k:
            F[0, 1] = dt = time[k] - time[k - 1]
            x, P = F @ x + [0, dt * u[k - 1, 0]], F @ P @ F.T + DENSITY * dt * np.eye(2)
        predicted = x, P
        if not np.isnan(y[k, 0]):
            e, S = y[k, 0] - x[0], P[0, 0] + NOISE
            x, P = x + P[0] * e / S, P - np.outer(P[0], P[0]) / S
            total -= (e * e / S + np.log(2 * np.pi * S)) / 2
        rows.append((x, P, F, *predicted))
    smooth = [x]
    for (x, P, *_), (_, _, F, next_x, next_P) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        smooth.insert(0, x + P @ F.T @ np.linalg.solve(next_P, smooth[0] - next_x))
    return np.array([row[0] for row in rows]), np.array(smooth), total


def close(found, expected, tolerance=1e-10):
    found, expected = (v.detach().numpy() if torch.is_tensor(v) else v for v in (found, expected))
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
