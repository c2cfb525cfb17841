import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from recordings.sample_files import counts, read, write_comtrade

from difffilter.errors import InputError
from difffilter.recordings import limits
from difffilter.recordings.mains import mains_frequency


def named(*names):
    return read({"values": counts(), "names": np.array(names), "rate": 1000})


@pytest.mark.parametrize(
    "wanted", ["Line C,Ua", " line  c , UA", "3,1", "#3,Ua", [3, "Ua"], np.array([3, 1])]
)
def test_select_by_name_or_number(wanted):
    chosen = named("Ua", "Ub", "Line C").select(wanted)
    assert chosen.names == ["Line C", "Ua"]
    assert_array_equal(chosen.values, counts()[:, [2, 0]])


@pytest.mark.parametrize("wanted", ["Ux", "0", 4, -1, "", "Ua,1", [], 1.5])
def test_a_bad_selection_lists_the_channels(wanted):
    with pytest.raises(InputError, match="1 Ua, 2 Ub, 3 Uc"):
        named("Ua", "Ub", "Uc").select(wanted)


def test_awkward_names():
    recording = named("2", "a,b", "\x1b[2Jc")
    assert [recording.select(key).names[0] for key in ("2", "#2", 2, "a,b")] == ["2", "a,b", "a,b", "a,b"]
    assert recording.names[2] == "[2Jc"
    with pytest.raises(InputError, match="Channels 1, 3 are all named"):
        named("U", "I", "U").select("U")


@pytest.mark.parametrize(
    "options",
    [{"rate": 0}, {"rate": np.nan}, {"rate": "1"}, {"decimal": ";"}, {"time_unit": "x"}, {"separator": "ab"}],
)
def test_bad_options(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options)).replace("_", " ")):
        read(write_comtrade(tmp_path), **options)


def test_paths_that_hold_no_recording(tmp_path):
    (tmp_path / "empty.csv").touch()
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(limits.MAX_FILE_BYTES + 1)
    for name, message in [
        ("", "regular"),
        ("no.cfg", "Cannot open"),
        ("empty.csv", "empty"),
        ("huge.csv", "limit"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_limits_on_channels_and_values(tmp_path):
    (tmp_path / "wide.csv").write_text(("1.5," * (limits.MAX_CHANNELS + 5) + "\n") * 3)
    for source in (tmp_path / "wide.csv", np.broadcast_to(0.0, (limits.MAX_VALUES, 2))):
        with pytest.raises(InputError, match="limit"):
            read(source, rate=1)


def test_reading_does_not_import_torch(tmp_path):
    code = "import sys, difffilter as df; df.read_recording(sys.argv[1]); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, write_comtrade(tmp_path)], check=True)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    nominal=st.sampled_from([50, 60]),
    deviation=st.floats(-2.5, 2.5),
    rate=st.sampled_from([250, 400, 960, 30707]),
    seconds=st.sampled_from([0.07, 0.5, 3.0]),
    phase=st.floats(0, 6),
)
def test_mains_frequency_despite_distortion_offset_and_losses(nominal, deviation, rate, seconds, phase):
    time = np.arange(int(seconds * rate)) / rate
    angle = 2 * np.pi * (nominal + deviation) * time + phase
    voltage = 5 + np.sin(angle) * (time < 1) + 0.08 * np.sin(3 * angle) * (rate > 300)
    voltage[::11] = np.nan
    assert mains_frequency(time + 7 * (time > 0.3), voltage) == nominal


def test_no_mains_in_other_signals():
    time = np.arange(2000) / 1000
    noise = np.random.default_rng(0).normal(size=2000)
    for signal in (
        noise,
        0 * time,
        np.nan * time,
        time,
        *(np.sin(2 * np.pi * f * time) for f in (16.7, 55, 80, 400)),
    ):
        assert mains_frequency(time, signal) is None
