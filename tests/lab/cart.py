"""A cart on a rail: a linear model whose true Q and R are known. Tests also load it as cart.py:NAME."""

import functools

import numpy as np
import torch

import difffilter as df

F = np.array([[0.95, 0.2], [0.0, 0.9]])
TRUE_Q, TRUE_R = (0.02, 0.1), (0.3, 0.5)
STEPS, JUMP_AT = 80, 40


def kalman(Q, R):
    return df.KalmanFilter(F=F, H=np.eye(2), Q=Q, R=R, x0=np.zeros(2), P0=np.eye(2))


def tunable(q=(1.0, 0.001), r=(3.0, 0.05), **options):
    return kalman(df.Diagonal(q, name="Q", **options), df.Diagonal(r, name="R"))


def true_filter():
    return tunable(TRUE_Q, TRUE_R)


def simulate(runs, rng, noise=1.0, push=0.0, steps=STEPS):
    """Written out in NumPy, so that it is independent of the engine."""
    x, truth = rng.normal(size=(runs, 2)), []
    for t in range(steps):
        truth.append(x)
        x = x @ F.T + rng.normal(size=(runs, 2)) * np.sqrt(TRUE_Q) + [0, push * (t == JUMP_AT - 1)]
    truth = np.stack(truth, axis=1)
    after = (np.arange(steps) >= JUMP_AT) & (np.arange(steps) < JUMP_AT + 8)
    y = truth + noise * rng.normal(size=truth.shape) * np.sqrt(TRUE_R)
    return df.Runs(y=y, truth=truth, transient=after[None, :, None])


system = df.System(
    name="cart",
    filters={"kf": tunable, "true": true_filter},
    scenarios={"calm": simulate, "pushed": functools.partial(simulate, push=8.0)},
    quantities=[
        df.Quantity("position", (0,), "mm", scale=1000, weight=0.001),
        df.Quantity("speed", (1,), "m/s"),
    ],
    score_from=10,
    tuning_runs=64,
)


def peak_error(out, run):
    return (out.mean - run.truth).abs().amax()


def broken():
    return df.System(filters={"kf": tunable}, scenarios={"calm": lambda runs, rng: 1 / 0})


class Smoother(df.Filter):
    """x += gain (y - x), with no noise model. A measurement above `limit` makes the run diverge."""

    def __init__(self, gain=0.9, limit=1e9):
        super().__init__()
        self.gain = df.Bounded(gain, bounds=(0.01, 1), name="gain")
        self.declare("limit", limit, ())

    def initial_state(self):
        return {"x": torch.zeros(2, dtype=torch.float64)}

    def step(self, state, y, u):
        x = state["x"] + self.gain * (y.where(y <= self.limit, torch.nan) - state["x"])
        return {"x": x}, {"mean": x}
