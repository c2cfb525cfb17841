"""The filters whose pickles and state_dicts are in released/. The pickles name things in this module."""

import torch
from torch import nn

import difffilter as df

EYE = [[1.0, 0.0], [0.0, 1.0]]
STEPS = 6


def swing(x):
    return torch.stack([x[0] + 0.1 * x[1], 0.98 * x[1] - 0.5 * x[0].sin()])


def swing_rate(x):
    return torch.stack([x[1], -x[0].sin()])


def first_state(x):
    return x[:1]


def charging(x, y, u):
    return u - y


def resistor(x, y, u):
    return y + y**3 - x


def current(x, y, u):
    return y


class GrowingNoise(nn.Module):
    def __init__(self):
        super().__init__()
        self.q = df.Positive(0.01, name="q")

    def forward(self, x):
        return self.q() * (1 + x**2).diag()


class Smoother(df.Filter):
    def __init__(self):
        super().__init__()
        self.declare("alpha", df.Bounded(0.5, bounds=(0.01, 1)), ())

    def initial_state(self):
        return {"x": self.alpha.new_zeros(1)}

    def step(self, state, y, u):
        x = state["x"] + self.alpha * (y - state["x"])
        return {"x": x}, {"mean": x}


def noise():
    Q = df.Covariance([[0.02, 0.005], [0.005, 0.03]], name="Q")
    return {"Q": Q, "R": df.Diagonal([0.1], name="R"), "x0": [0.5, 0.0], "P0": EYE}


def kf(**changes):
    return df.KalmanFilter(**{"F": [[1, 0.1], [0, 0.9]], "H": [[1, 0]], **noise(), **changes})


def nonlinear(family, **changes):
    return family(**{"f": swing, "h": first_state, **noise(), **changes})


def imm():
    still = df.KalmanFilter(F=[[1]], H=[[1]], Q=[[1e-4]], R=[[0.25]], x0=[0], P0=[[1]])
    return df.IMM([still, kf()], df.Stochastic([[0.9, 0.1], [0.2, 0.8]]))


def dae():
    values = {"Q": df.Diagonal([1e-3]), "R": [[0.01]], "x0": [1.0], "P0": [[1.0]], "input_noise": [[0.01]]}
    return df.DAEKalmanFilter(
        f=charging, g=resistor, h=current, guess=[0.7], dt=0.1, integrator="euler", **values
    )


def observer():
    model = {"F": [[1, 0.1], [0, 1]], "H": [[1, 0]]}
    return df.LuenbergerObserver(**model, x0=[0, 0], L=df.PoleShift(**model, decay=df.Positive(3.0), dt=0.1))


def epll():
    return df.EPLL(rate=4000, nominal=50, harmonics=(3,), mu1=df.Positive(800.0, name="mu1"))


def coasting(x, dt):
    return torch.stack([x[0] + dt * x[1], x[1]])


def wandering(x, dt):
    return dt * torch.eye(2, dtype=x.dtype)


def at_rest(y):
    return torch.cat([y, 0 * y])


def in_range(x):
    return x.clamp(-1, 1)


def attitude():
    start = {"x0": [0.8, 0.6, 0.0, 0.0], "P0": 0.1 * torch.eye(3), "Q": df.Diagonal([1e-3] * 3)}
    return df.ExtendedKalmanFilter(f=torch.clone, h=first_state, R=[[0.1]], state_quaternions=[0], **start)


OWN = {
    "kf": kf,
    "kf-inputs": lambda: kf(B=[[0], [1]], input_noise=[[0.1]], relative_noise=[[0.01]]),
    "kf-square-root": lambda: kf(square_root=True),
    "kf-gate": lambda: kf(gate=df.Bounded(0.42, bounds=(0.1, 9), name="gate")),
    "kf-per-step": lambda: kf(R=df.PerStep(torch.linspace(0.1, 1, STEPS).double().reshape(-1, 1, 1))),
    "ekf": lambda: nonlinear(df.ExtendedKalmanFilter, Q=GrowingNoise()),
    "ekf-integrator": lambda: nonlinear(df.ExtendedKalmanFilter, f=df.Integrator(swing_rate), dt=0.1),
    "ukf-angles": lambda: nonlinear(
        df.UnscentedKalmanFilter, x0=[-3.0, 0.0], state_angles=[0], measurement_angles=[0]
    ),
    "cubature": lambda: nonlinear(df.UnscentedKalmanFilter, cubature=True, square_root=True),
    "imm": imm,
    "dae": dae,
    "fictitious-noise": lambda: df.FictitiousProcessNoise(
        kf(),
        Q=df.Diagonal([0, 0.1], name="extra"),
        trigger="innovation",
        threshold=0.2,
        hold=df.Integer(2, bounds=(0, 9)),
    ),
    "observer": observer,
    "epll": epll,
    "cascade": lambda: df.Cascade(epll(), kf(), feed=[0], warm_up=2),
    "subclass": Smoother,
    # From 0.2.0 on:
    "kf-diffuse": lambda: kf(P0=df.Diffuse()),
    "kf-correlated": lambda: kf(cross_covariance=[[0.01], [0.0]]),
    "kf-constrained": lambda: kf(constrain=in_range),
    "kf-sensor-gates": lambda: kf(H=EYE, R=EYE, gate=df.SensorGates([3, 0.5], sensors=[[0], [1]])),
    "ekf-iterated": lambda: nonlinear(df.ExtendedKalmanFilter, iterations=3),
    "ekf-timed": lambda: nonlinear(df.ExtendedKalmanFilter, f=coasting, Q=wandering, x0=at_rest, dt=0.1),
    "ekf-attitude": attitude,
}


def build(name):
    """With its baseline values. A built-in filter is named "system.filter"."""
    if name in OWN:
        return OWN[name]()
    system, flt = name.split(".")
    return df.systems.get(system).filter(flt)


def estimates(flt, backend="torch"):
    """On a fixed input near the operating point of every built-in system."""
    channels = flt.measurement_size or 1
    y = 1 + 0.1 * torch.arange(STEPS * channels, dtype=torch.float64).sin().reshape(STEPS, channels)
    inputs = 1 if isinstance(flt, df.DAEKalmanFilter) else flt.input_size
    u = torch.full((STEPS, inputs), 0.125, dtype=torch.float64) if inputs else None
    return flt(y, u, backend=backend).mean.detach()
