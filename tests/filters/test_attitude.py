"""Error-state filters for quaternions, against a plain loop on SciPy's rotations."""

import numpy as np
import pytest
import torch
from filters.small_models import assert_close, tensor
from scipy.spatial.transform import Rotation

import difffilter as df

DT, DIRECTIONS = 0.1, tensor([[0, 0, 1], [0.8, 0, -0.6]])
Q, R = np.diag([1e-4] * 3 + [1e-6] * 3), 0.01 * np.eye(6)
P0 = np.diag([0.1, 0.2, 0.3, 1e-3, 1e-3, 1e-3])


def turn(x, u):
    """x is a quaternion and the gyro's bias. Cayley's map turns by 2 atan(|half|)."""
    half, w, v = DT / 2 * (u - x[4:]), x[:1], x[1:4]
    return torch.cat([w - v @ half, v + w * half + torch.linalg.cross(v, half), x[4:]])


def look(x, u):
    """Two known directions, in the body's frame."""
    w, v = x[0], x[1:4].expand(2, 3)
    twice = 2 * torch.linalg.cross(DIRECTIONS.to(x), v)
    return (DIRECTIONS.to(x) + w * twice + torch.linalg.cross(twice, v)).flatten()


def attitude_filter(build=df.ExtendedKalmanFilter, **changes):
    model = {"f": turn, "h": look, "Q": Q, "R": R, "x0": [1, 0, 0, 0, 0, 0, 0], "P0": P0}
    return build(**model | {"state_quaternions": [0]} | changes)


def rotation(x):
    return Rotation.from_quat(np.asarray(x)[..., :4], scalar_first=True)


def plus(x, d):
    return np.r_[(rotation(x) * Rotation.from_rotvec(d[:3])).as_quat(scalar_first=True), x[4:] + d[3:]]


def minus(x, origin):
    x, origin = np.asarray(x), np.asarray(origin)
    return np.concatenate([(rotation(origin).inv() * rotation(x)).as_rotvec(), (x - origin)[..., 4:]], -1)


def slope(function, at=(0,) * 6):
    return np.stack([function(at + d) - function(at - d) for d in 1e-6 * np.eye(len(at))], axis=1) / 2e-6


def f(x, u):
    return plus(turn(tensor(x), tensor(u)).numpy(), np.zeros(6))


def h(x):
    return rotation(x).inv().apply(DIRECTIONS.numpy()).ravel()


def flight(steps, seed=0):
    """y, u and the truth of a tumbling body, drawn from the model."""
    rng = np.random.default_rng(seed)
    x, rows = plus(np.eye(7)[0], rng.multivariate_normal(np.zeros(6), P0)), []
    for u in rng.normal([2, -1, 3], 1, (steps, 3)):
        rows.append((h(x) + rng.normal(0, 0.1, 6), u, x))
        x = plus(f(x, u), rng.multivariate_normal(np.zeros(6), Q))
    return map(tensor, zip(*rows, strict=True))


def recentred(x, d, P):
    J = slope(lambda e: minus(plus(x, e), plus(x, d)), d)
    return plus(x, d), J @ P @ J.T


def plain_smoother(y, u, gyro):
    x, P, filtered, steps = np.eye(7)[0], P0, [], []
    for z, w in zip(y.numpy(), u.numpy(), strict=True):
        H = slope(lambda d, x=x: h(plus(x, d)))
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = recentred(x, K @ (z - h(x)), P - K @ H @ P)
        filtered.append((x, P))
        F = slope(lambda d, x=x, w=w: minus(f(plus(x, d), w), f(x, w)))
        G = slope(lambda v, x=x, w=w: minus(f(x, v), f(x, w)), w)
        x, P = f(x, w), F @ P @ F.T + Q + G @ gyro @ G.T
        steps.append((F, x, P))
    smoothed = [filtered[-1]]
    for (x, P), (F, ahead, spread) in zip(filtered[-2::-1], steps[-2::-1], strict=True):
        later, P_later = smoothed[0]
        J = slope(lambda d, later=later, ahead=ahead: minus(plus(later, d), ahead))
        C = P @ F.T @ np.linalg.inv(spread)
        smoothed.insert(0, recentred(x, C @ minus(later, ahead), P + C @ (J @ P_later @ J.T - spread) @ C.T))
    return filtered, smoothed


@pytest.mark.parametrize("square_root", [False, True])
def test_the_extended_filter_and_its_smoother(square_root):
    (y, u, _), gyro = flight(5), 0.01 * np.eye(3)
    flt = attitude_filter(square_root=square_root, input_noise=gyro)
    found = flt(y, u, backend="eager", keep=["covariance"]), flt.smooth(y, u, "eager")
    for out, expected in zip(found, plain_smoother(y, u, gyro), strict=True):
        assert_close(out.mean, [x for x, _ in expected], 1e-8)
        assert_close(out.covariance, [P for _, P in expected], 1e-7)


def two_modes(**changes):
    calm = attitude_filter(df.UnscentedKalmanFilter, **changes)
    return df.IMM([calm, attitude_filter(x0=-np.eye(7)[0], **changes)], [[0.9, 0.1], [0.2, 0.8]])


OTHERS = {
    "ukf": lambda **changes: attitude_filter(df.UnscentedKalmanFilter, **changes),
    "ukf-root": lambda **changes: attitude_filter(df.UnscentedKalmanFilter, square_root=True, **changes),
    "iterated": lambda **changes: attitude_filter(iterations=2, **changes),
    "imm of q and -q": two_modes,
}


@pytest.mark.parametrize("name", OTHERS)
def test_with_small_errors_the_others_agree_with_it(name):
    (_, u, truth), scale = flight(4), 1e-8
    start, x, rows = {"Q": scale * Q, "R": scale * R, "P0": scale * P0}, np.eye(7)[0], []
    for w, noise in zip(u, truth[:, :6].numpy(), strict=True):
        rows.append(h(x) + 1e-5 * noise)
        x = f(x, w)
    found, expected = (
        flt.smooth(tensor(rows), u, "eager") for flt in (OTHERS[name](**start), attitude_filter(**start))
    )
    assert abs(minus(found.mean, expected.mean)).max() < 1e-3 * expected.variance.max().sqrt()
    assert_close(found.covariance, expected.covariance, 1e-3)
    assert_close(found.log_likelihood, expected.log_likelihood, 1e-5)


def test_the_unscented_filter_finds_an_unknown_attitude_and_knows_its_error():
    y, u, truth = flight(400)
    flt = attitude_filter(
        df.UnscentedKalmanFilter, x0=[0.3, 0.9, 0, 0.3, 0, 0, 0], P0=np.diag([4] * 3 + [1e-3] * 3)
    )
    out = flt(y, u, keep=["covariance"])
    errors = tensor(minus(truth, out.mean))[100:]
    nees = (errors * torch.linalg.solve(out.covariance[100:], errors)).sum(dim=1)
    assert 4 < nees.mean() < 8 and errors[:, :3].norm(dim=1).max() < 0.15
    assert_close(out.mean[:, :4].norm(dim=1), np.ones(400), 1e-14)


def test_modes_of_different_sizes_share_their_attitude():
    y, u, truth = flight(10)
    unbiased = attitude_filter(
        f=lambda x, u: turn(torch.cat([x, 0 * u]), u)[:4], x0=np.eye(4)[0], Q=Q[:3, :3], P0=P0[:3, :3]
    )
    imm = df.IMM(
        [unbiased, attitude_filter()], [[0.9, 0.1], [0.1, 0.9]], states=[[3, 4, 5, 6], [3, 4, 5, 6, 0, 1, 2]]
    )
    out = imm.smooth(y, u, "eager")
    assert imm.state_quaternions == (3,) and out.covariance.shape == (10, 6, 6)
    errors = minus(truth, out.mean.roll(-3, 1))[:, :3]
    assert (abs(errors) < 4 * out.variance[:, 3:].sqrt().numpy()).all()
    assert (out.variance[0, 3:] < imm(y[:1], u[:1], backend="eager", keep=["variance"]).variance[0, 3:]).all()
