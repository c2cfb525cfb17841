"""Work that all runs have in common is done once, and changes no bit of the result."""

import math

import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.engine.fused import runner, sharing

RUNS, STEPS = sharing.LEAST_RUNS + 3, 70
rng = np.random.default_rng(0)
MODEL = {
    "F": 0.9 * np.linalg.qr(rng.normal(size=(5, 5)))[0],
    "H": rng.normal(size=(2, 5)),
    "B": rng.normal(size=(5, 1)),
    "Q": np.eye(5),
    "R": np.eye(2),
    "x0": np.zeros(5),
    "P0": np.eye(5),
}
Y, U = torch.from_numpy(rng.normal(size=(RUNS, STEPS, 2))), rng.normal(size=(STEPS, 1))
GAPPED = Y.clone()
GAPPED[5, 9, 0] = math.nan
DIVERGING = Y.clone()
DIVERGING[0, 9, 0] = math.inf


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(
    ("changes", "y", "expected"),
    [
        ({}, Y, True),
        ({}, DIVERGING, True),
        ({"R": df.PerStep(rng.uniform(1, 2, (STEPS, 1, 1)) * np.eye(2))}, Y, True),
        ({}, GAPPED, False),
        ({"Q": rng.uniform(1, 2, (RUNS, 1, 1)) * np.eye(5)}, Y, False),
        ({"gate": 2.0}, Y, False),
    ],
)
def test_sharing_is_used_just_where_runs_agree_and_is_exact(changes, y, expected, monkeypatch):
    calls, lead_and_follow = [], runner._Call._lead_and_follow
    monkeypatch.setattr(
        runner._Call, "_lead_and_follow", lambda *a: calls.append(lead_and_follow(*a)) or calls[-1]
    )

    def results():
        out = df.KalmanFilter(**MODEL | changes)(y, U, backend="fused", keep=["nis"])
        return out.mean, out.nis, out.log_likelihood, out.state, out.status

    first = results()
    assert calls == [expected]
    monkeypatch.setattr(sharing, "LEAST_RUNS", math.inf)
    torch.testing.assert_close(first, results(), rtol=0, atol=0, equal_nan=True)
