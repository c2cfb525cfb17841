import numpy as np

import difffilter as df
import tuning

CHARGE = np.linspace(0, 1, 6)
VOLTS = np.array([3.0, 3.5, 3.65, 3.7, 3.9, 4.2])


def test_a_voltage_table_is_recovered_from_discharges_by_likelihood():
    rng = np.random.default_rng(0)
    charge = 1 - np.arange(25)[:, None] / 25
    y = np.interp(charge, CHARGE, VOLTS) + rng.normal(0, 0.01, (24, 25, 1))
    table = df.Bounded(np.linspace(3.1, 4.1, 6), bounds=(2.5, 4.5), name="volts")
    flt = df.ExtendedKalmanFilter(
        f=lambda x: x - 0.04,
        h=lambda x: df.interp(x, CHARGE, table),
        Q=[[1e-10]],
        R=[[1e-4]],
        x0=[1.0],
        P0=[[1e-10]],
    )
    flt.table = table
    tuned = tuning.tune(flt, data=df.Runs(y=y), starts=1, refit=False)
    np.testing.assert_allclose(tuned.filter.table().detach(), VOLTS, atol=0.01)
