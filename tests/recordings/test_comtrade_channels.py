"""What a header says about time and channels beyond their scaling."""

import numpy as np
import pytest
from recordings.sample_files import cfg_text, counts, dat_bytes, read, warned, write_comtrade


def test_binary_status_channels_follow_the_analog_ones(tmp_path):
    recording = read(write_comtrade(tmp_path, cfg_text("BINARY"), dat_bytes(counts(), "BINARY")))
    assert recording.names == ["Ua", "Ub", "Uc"] and recording.values.shape == (40, 3)
    assert np.flatnonzero(recording.status[7]).tolist() == [0, 2, 16]  # the words are 5 and 1
    chosen = recording.select("trip 2,2,5")
    assert chosen.names == ["Trip 2", "Ub", "Trip 1"] and chosen.values[0, [0, 2]].tolist() == [1, 0]


@pytest.mark.parametrize("year", [1991, 1999])
def test_ascii_status_channels(tmp_path, year):
    lines = dat_bytes(counts()).decode().splitlines()
    dat = "".join(line[:-1] + f"{int(row >= 25)}\n" for row, line in enumerate(lines))
    recording = read(write_comtrade(tmp_path, cfg_text(year=year), dat.encode()))
    assert recording.select("Trip 16").values[:, 0].tolist() == [0] * 25 + [1] * 15
    assert not recording.status[:, :16].any()


@pytest.mark.parametrize("true_rate", [795.2, 799.7, 803.0, 760.0])
def test_timestamps_that_follow_the_mains_win_over_the_rate(tmp_path, true_rate):
    stamps = np.round(1e6 * np.arange(400) / true_rate).astype(int)
    cfg = cfg_text(rates=((800, 400),))
    recording = read(write_comtrade(tmp_path, cfg, dat_bytes(counts(400), stamps=stamps)))
    assert recording.rate == pytest.approx(true_rate, rel=3e-6) and warned(
        recording, "timed by the timestamps"
    )
    assert read(tmp_path / "r.cfg", rate=800).rate == 800


@pytest.mark.parametrize("stamps", [208 * np.arange(400), np.round(np.arange(400) / 4.8e-3).astype(int)])
def test_timestamps_that_only_round_the_rate_do_not(tmp_path, stamps):
    recording = read(
        write_comtrade(tmp_path, cfg_text(rates=((4800, 400),)), dat_bytes(counts(400), stamps=stamps))
    )
    assert recording.rate == 4800 and not recording.warnings


@pytest.mark.parametrize(
    ("year", "rate", "step", "options"),
    [
        (1999, 0, 1000, {}),
        (1999, 0, 10**6, {"time_unit": "ns"}),
        (1999, 1000, 10**6, {}),
        (2013, 1000, 1000, {}),
    ],
)
def test_many_decimals_mean_nanoseconds_only_where_they_can(tmp_path, year, rate, step, options):
    cfg = cfg_text(year=year, rates=((rate, 40),), digits=9)
    recording = read(
        write_comtrade(tmp_path, cfg, dat_bytes(counts(), stamps=step * np.arange(40))), **options
    )
    assert recording.rate == 1000 and bool(recording.warnings) == (not rate and not options)


def test_clipping_is_told_from_a_range_that_only_states_the_extremes(tmp_path):
    cfg = cfg_text(span="-15000,15000")
    clipped = read(write_comtrade(tmp_path, cfg, dat_bytes(counts().clip(-15000, 15000))))
    assert warned(clipped, "clipped") and clipped.channels[1].clipped_at == (-3747, 3753)
    slow = np.round(300 * np.sin(np.arange(400)[:, None] / 60 + np.arange(3)))  # flat on top, by rounding
    cfg = cfg_text("BINARY", rates=((1000, 400),), span="-300,300")
    assert not read(write_comtrade(tmp_path, cfg, dat_bytes(slow, "BINARY"))).warnings
    slow[7] = np.nan
    cfg = cfg_text(rates=((1000, 400),), span="-300,300")
    assert not warned(read(write_comtrade(tmp_path, cfg, dat_bytes(slow))), "clipped")


@pytest.mark.parametrize("zeros", [0, 1, 300])
def test_whole_samples_do_not_hide_the_clipping_of_floating_point_values(tmp_path, zeros):
    stored = np.clip(1.5 * np.sin(0.0731 * np.arange(1, 501)[:, None] + np.arange(3)), -1, 1)
    stored[42 : 42 + zeros] = 0
    cfg = cfg_text("FLOAT32", 2013, rates=((1000, 500),), span="-1,1")
    recording = read(write_comtrade(tmp_path, cfg, dat_bytes(stored, "FLOAT32")))
    assert all(channel.clipped_at for channel in recording.channels)
