import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import difffilter as df

RATE = 4000
TIME = np.arange(RATE) / RATE


@settings(max_examples=15)
@given(amplitude=st.floats(0.5, 1.5), frequency=st.floats(55, 65), phase=st.floats(-3, 3))
def test_finds_amplitude_frequency_and_phase(amplitude, frequency, phase):
    angle = math.tau * frequency * TIME + phase
    x = df.EPLL(rate=RATE, nominal=60)(amplitude * np.sin(angle)[:, None], backend="fused").mean[-1]
    assert x[:2].tolist() == pytest.approx([amplitude, frequency], abs=1e-6)
    assert math.remainder(x[2] - angle[-1], math.tau) == pytest.approx(0, abs=1e-6)


def test_learns_each_harmonic():
    angle = math.tau * 51 * TIME
    y = 0.9 * (np.sin(angle) + 0.05 * np.sin(3 * angle) - 0.02 * np.cos(5 * angle))
    x = df.EPLL(rate=RATE, nominal=50, harmonics=(3, 5))(y[:, None]).mean[-1]
    assert x[[0, 3, 4, 5, 6]].tolist() == pytest.approx([0.9, 0.05, 0, 0, -0.02], abs=1e-4)


def test_orders_from_half_the_rate_up_are_left_out():
    assert df.EPLL(rate=500, nominal=50, harmonics=(3, 5, 7)).harmonics == (3,)


def test_coasts_across_a_gap():
    y = np.sin(math.tau * 49 * TIME)[:, None]
    y[3000:3500] = math.nan
    result = df.EPLL(rate=RATE, nominal=50)(y, keep=["innovation"])
    assert result.innovation[3000:3500].isnan().all()
    assert result.innovation[3500:].abs().max() < 1e-6


def test_frequency_stays_within_its_limit():
    x = df.EPLL(rate=RATE, nominal=50, max_deviation=2)(np.sin(math.tau * 55 * TIME)[:, None]).mean
    assert x[:, 1].max() == pytest.approx(52)


def test_gain_gradients_match_finite_differences():
    y = 1.1 * np.sin(math.tau * 52 * TIME[:200] + 0.3)[:, None]
    y[50] = math.nan

    def last(logs):
        mu1, mu2, mu3, muh = logs.exp()
        return df.EPLL(rate=RATE, nominal=50, harmonics=[3], mu1=mu1, mu2=mu2, mu3=mu3, muh=muh)(y).mean[-1]

    assert torch.autograd.gradcheck(last, torch.tensor([400, 2e4, 300, 30]).double().log().requires_grad_())


@pytest.mark.parametrize(
    "options",
    [{"rate": 100}, {"mu1": -1}, {"harmonics": (1,)}, {"harmonics": (3, 3)}, {"harmonics": 3}, {"x0": [1]}],
)
def test_bad_setting_is_refused(options):
    with pytest.raises(df.InputError, match=next(iter(options))):
        df.EPLL(**{"rate": RATE, "nominal": 50, **options})
