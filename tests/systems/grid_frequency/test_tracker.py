"""The tracker as a filter in its own right, and the scenario that it is tuned on."""

import pickle

import pytest
import torch

import difffilter as df
from difffilter.systems.grid_frequency.adapter import FIELD_VALUES

SYSTEM = df.systems.get("grid-frequency").for_filter("tracker")


@pytest.fixture(scope="module")
def runs():
    return SYSTEM.simulate(runs=64, stream="test of the tracker")


def test_the_truth_of_the_field_scenario_explains_its_measurements(runs):
    left = (runs.y - runs.truth[..., 0:3:2]).square().nanmean(dim=(1, 2)).sqrt()
    assert left.median() < 0.05
    angles = torch.view_as_complex(runs.truth[..., :2].contiguous())
    turned = (angles[:, 1:] / angles[:, :-1]).angle()
    assert (turned - runs.truth[:, :-1, 4]).abs().median() < 1e-9


def test_the_field_values_beat_those_that_tuning_starts_from(runs):
    with torch.no_grad():
        start, tuned = (
            (flt(runs.y).mean[..., 4] - runs.truth[..., 4])[:, SYSTEM.score_from :].abs().mean()
            for flt in (SYSTEM.filter("tracker"), df.load(FIELD_VALUES / "tracker.json"))
        )
    assert tuned < start
    assert tuned * SYSTEM.rate / (2 * torch.pi) < 0.01


def test_both_back_ends_agree_with_a_channel_missing_and_after_pickling(runs):
    y = runs.y[:4, :12].clone()
    y[0, :, 1], y[1, 5] = torch.nan, torch.nan
    flt = pickle.loads(pickle.dumps(SYSTEM.filter("tracker")))
    with torch.no_grad():
        fused, plain = (flt(y, backend=backend).mean for backend in ("fused", "torch"))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-9)
