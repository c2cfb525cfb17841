"""A system from outside the package: a conical tank, whose level is logged as 4 to 20 mA for 0 to 2 m."""

import numpy as np
import torch

import difffilter as df

RATE, DRIFT, NOISE = 2.0, 1e-5, 4e-4  # Hz, and two variances in m^2


def level_filter():
    Q, R = df.Diagonal([1e-3], name="Q"), df.Diagonal([1e-2], name="R")
    return df.KalmanFilter(F=[[1.0]], H=[[1.0]], Q=Q, R=R, x0=[1.0], P0=[[1.0]])


def drifting(runs, rng, steps=100):
    level = 1 + rng.normal(0, DRIFT**0.5, (runs, steps, 1)).cumsum(axis=1)
    return df.Runs(y=level + rng.normal(0, NOISE**0.5, level.shape), truth=level)


def level_and_volume(x):
    return torch.stack([x[0], 0.5 * x[0] ** 3])


class TankAdapter(df.Adapter):
    start_up = 5.0

    def select(self, recording, channels):
        return super().select(recording, channels or "gauge")

    def measurements(self, recording):
        time, milliamperes, u = super().measurements(recording)
        self.notes.append("The gauge is converted to metres.")
        return time, np.where(milliamperes < 3.6, np.nan, (milliamperes - 4) / 8), u

    def readings(self, states):
        return level_and_volume, [df.Quantity("level", (0,), "m"), df.Quantity("volume", (1,), "l", 1000)]

    def finish(self, time, values, std, flags):
        flags[(values["level"] > 1) & (flags == "ok")] = "high"


system = df.System(
    name="tank",
    filters={"kf": level_filter},
    scenarios={"drifting": drifting},
    quantities=[df.Quantity("level", (0,), "m")],
    rate=RATE,
    adapter=TankAdapter,
)
