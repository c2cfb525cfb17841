"""Real instruments' files, where they are at hand, against sine fits."""

from pathlib import Path

import numpy as np
import pytest
from systems.mains.voltages import mean_frequency, sine_fit

import difffilter as df

FOLDER = Path(__file__).parents[4] / "shared" / "recordings"
pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="the public recordings are not at hand"),
    pytest.mark.filterwarnings("ignore::difffilter.DifffilterWarning"),
]


def estimated(pattern, channels=None):
    return df.estimate("grid-frequency", df.read_recording(next(FOLDER.glob(pattern))), channels)


@pytest.mark.parametrize(
    ("pattern", "first_channel", "windows"),
    [
        ("go-comtrade/test1.cfg", "LINE ULA", [(0, 0.9), (3, 4), (9, 10), (1.5, 2), (6.3, 6.8)]),
        ("ComtradeHandler/Comtrade1.cfg", "HV Bus VR", [(0, 0.9), (4, 5), (1.1, 1.6)]),
        ("wisp-comtrade/1.cfg", "UA", [(2, 2.2), (1.6, 2.2)]),
        ("wisp-comtrade/3.cfg", "F5-VA", [(0, 0.4), (0.6, 0.9)]),
        ("wisp-comtrade/4.CFG", "U21", [(start, start + 0.1) for start in np.arange(0.1, 3.9, 0.2)]),
        ("ieeecomtrade/keating_1999.CFG", "U1", [(0.03, 0.067)]),
        ("mhkit/*.csv", "MODAQ_Va_V", [(0, 0.16)]),
        ("mitdev/*.csv", "2-VGERA", [(0, 0.133)]),
        ("enf-whu/001_ref.wav", "ch1", [(start, start + 0.5) for start in range(0, 480, 5)]),
        ("enf-whu/038_ref.wav", "ch1", [(start, start + 0.5) for start in range(0, 950, 10)]),
    ],
)
def test_the_mean_frequency_is_that_of_a_sine_fit(pattern, first_channel, windows):
    estimates = estimated(pattern)
    assert estimates.recording.names[0] == first_channel
    assert 49 < estimates.values["frequency"].min() < estimates.values["frequency"].max() < 86
    for start, stop in windows:
        mean = mean_frequency(estimates, start, stop)
        fit = sine_fit(estimates.recording, start, stop, mean)
        assert mean == pytest.approx(fit, abs=0.005 if stop - start > 0.49 else 0.1), (start, stop)


def test_the_frequency_holds_through_the_collapse_and_return_of_a_phase():
    estimates = estimated("go-comtrade/test1.cfg", "9,10,11")
    assert np.abs(estimates.values["frequency"][estimates.time > 0.2] - 49.885).max() < 0.6


def test_the_loss_of_all_phases_is_flagged():
    estimates = estimated("wisp-comtrade/3.cfg")
    assert set(estimates.flags[estimates.time > 1.05]) == {"no-voltage"}
