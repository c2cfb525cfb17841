"""A larger filter exported as C loops, against the eager back end."""

import math

import numpy as np
import pytest
import torch
from export.compiled import Compiled

import difffilter as df

N, M = 18, 7


def model(**changes):
    random = torch.Generator().manual_seed(0)
    A, C = (torch.randn(rows, N, generator=random, dtype=torch.float64) / N**0.5 for rows in (N, M))
    eye = torch.eye(N, dtype=torch.float64)
    return {
        "f": lambda x: torch.linalg.solve(2 * eye + A * x.cos(), x),
        "h": lambda x: C @ (x + 0.1 * x.cos()),
        "Q": 0.01 * eye,
        "R": eye[:M, :M],
        "x0": A[0],
        "P0": eye,
    } | changes


@pytest.mark.parametrize(
    ("options", "precision", "tolerance"),
    [
        ({"gate": 4.0}, "double", 1e-12),
        ({"square_root": True}, "float", 1e-4),
        ({"x0": lambda y: y.repeat(3)[:N]}, "double", 1e-12),
    ],
)
def test_a_larger_filter_is_short_and_right(tmp_path, options, precision, tolerance):
    flt = df.ExtendedKalmanFilter(**model(**options))
    y = torch.randn(6, M, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    y[2, 1], y[4] = math.nan, 50
    keep = ["covariance", "step_log_likelihood"]
    header, source = df.export_c(flt, tmp_path, precision=precision, keep=keep)
    found, expected = Compiled(header, source)(y.numpy()), flt(y, backend="eager", keep=keep)
    for name in ("mean", *keep):
        np.testing.assert_allclose(found[name], getattr(expected, name), rtol=tolerance, atol=tolerance)
    assert source.stat().st_size < 100_000
