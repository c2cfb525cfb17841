"""Tables, phasors and continuous models in exported C."""

import numpy as np
import pytest
import torch
from export.compiled import Compiled

import difffilter as df

KNOTS = np.linspace(-1, 1, 101) ** 3
SURFACE = np.random.default_rng(0).normal(size=(101, 3)).cumsum(axis=0) / 99
Y = torch.tensor([[1 - 5j, -1 + 5j], [-1 + 5j, 2 - 6j]], dtype=torch.complex128)


def sensors(x, u):
    V = torch.polar(torch.ones_like(x), x)
    tables = [df.interp(x[0], KNOTS, np.sin(KNOTS)), df.interp2d(x[1], u[0], KNOTS, [0, 0.1, 1], SURFACE)]
    return torch.cat([torch.stack(tables), (V * (Y @ V).conj()).imag])


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("float", 2e-4)])
def test_c_matches_the_eager_back_end(precision, tolerance, tmp_path):
    def model(u):
        return df.discretize([[0, 1], [0, -0.4]], dt=u[0], noise_density=np.diag([0, 0.1]))

    flt = df.ExtendedKalmanFilter(
        f=lambda x, u: model(u).F @ x,
        h=sensors,
        Q=lambda x, u: model(u).Q,
        R=np.eye(4),
        x0=[0.3, -0.4],
        P0=np.eye(2) / 9,
    )
    rng = np.random.default_rng(1)
    y, u = rng.normal(size=(4, 4)), rng.uniform(0, 0.5, (4, 1))
    header, source = df.export_c(flt, tmp_path, precision=precision, inputs=1)
    assert f"static const {precision} table" in source.read_text()
    found = Compiled(header, source)(y, u)["mean"]
    np.testing.assert_allclose(found, flt(y, u, backend="eager").mean, atol=tolerance)


@pytest.mark.parametrize("index", [101, -102, 1e30, np.inf, np.nan])
def test_an_index_out_of_range_diverges(index, tmp_path):
    class Reader(df.Filter):
        def initial_state(self):
            return {"sum": torch.zeros(1, dtype=torch.float64)}

        def step(self, state, y, u):
            entry = torch.from_numpy(KNOTS)[y.long()]
            return {"sum": state["sum"] + entry}, {"mean": entry}

    found = Compiled(*df.export_c(Reader(), tmp_path, measurements=1))(
        np.array([[100], [-101], [index], [0]])
    )
    assert found["status"].tolist() == [0, 0, 1, 1]
    np.testing.assert_array_equal(found["mean"][:3, 0], [1, -1, np.nan])
