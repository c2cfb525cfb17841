"""Real instruments' files, where they are at hand, against a plain decoding of their bytes."""

import struct
import wave
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings.sample_files import PACKING, read

FOLDER = Path(__file__).parents[3] / "shared" / "recordings"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the public recordings are not at hand")


def decoded(cfg, dat):
    lines = [line.split(",") for line in cfg.decode("latin-1").strip().split("\n")]
    analog, status = (int(count.strip()[:-1]) for count in lines[1][1:])
    gain, offset = np.array([line[5:7] for line in lines[2 : 2 + analog]], dtype=float).T
    kinds = [line[0].strip().upper() for line in lines]
    if "ASCII" in kinds:
        stored = np.array(
            [row.split(b",")[2 : 2 + analog] for row in dat.split(b"\n") if b"," in row], dtype=float
        )
        stored[np.isin(stored, [99999, 999999])] = np.nan
    else:
        code = next(PACKING[kind] for kind in kinds if kind in PACKING)
        stored = np.array(
            list(struct.iter_unpack(f"<8x{analog}{code}{(status + 15) // 16 * 2}x", dat)), dtype=float
        )
        stored[(stored == -32768) & (code == "h")] = np.nan
    return stored * gain + offset


@pytest.mark.parametrize(
    ("cfg", "dat", "seconds"),
    [
        ("go-comtrade/test1.cfg", "test1.dat", 11.0),
        ("go-comtrade/test2.cfg", "test2.dat", 0.949),
        ("ComtradeHandler/Comtrade1.cfg", "Comtrade1.dat", 7199 / 1200),
        ("wisp-comtrade/1.cfg", "1.dat", 2.2114),
        ("wisp-comtrade/3.cfg", "3.dat", 1.698295),
        ("wisp-comtrade/4.CFG", "4.DAT", 2399 / 600),
        ("wisp-comtrade/5.cfg", "5.dat", 0.1005),
        ("ieeecomtrade/keating_1999.CFG", "keating_1999.DAT", 2047 / 30707.244),
        ("comtrade-io/ascii_1991.cfg", "ascii_1991.dat", 17.335833),
        ("python-comtrade/sample_ascii.cfg", "sample_ascii_missing.dat", 39 / 1200),
        ("python-comtrade/sample_sub_char.cfg", "sample_ascii.dat", 39 / 1200),
        ("python-comtrade/sample_iso8859-1.cfg", "sample_iso8859-1.dat", 39 / 1200),
        ("python-comtrade/sample_bin.cfg", "sample_bin.dat", 4 / 15360),
        ("python-comtrade/sample_bin.cfg", "sample_bin_missing.dat", 4 / 15360),
    ],
)
def test_comtrade(cfg, dat, seconds):
    cfg, dat = FOLDER / cfg, (FOLDER / cfg).with_name(dat)
    recording = read(cfg) if cfg.stem == dat.stem else read(dat, cfg=cfg)
    assert_array_equal(recording.values, decoded(cfg.read_bytes(), dat.read_bytes()))
    assert recording.time[-1] == pytest.approx(seconds, rel=2e-5)


@pytest.mark.parametrize(
    "name",
    [
        "comtrade-io/ascii_cff_2013.cff",
        "python-comtrade/sample_ascii.cff",
        "python-comtrade/sample_float32.cff",
    ],
)
def test_combined(name):
    sections = [part.split(b"\n", 1)[1] for part in (FOLDER / name).read_bytes().split(b"file type")[1:]]
    assert_array_equal(read(FOLDER / name).values, decoded(sections[0], sections[-1]))


@pytest.mark.parametrize(
    ("pattern", "skipped", "columns", "rate"),
    [
        ("mhkit/*.csv", 1, range(1, 7), 50e3),
        ("mitdev/*.csv", 1, range(1, 19), 960),
        ("scope-rigol/*.csv", 2, range(1, 5), 2e9),
        ("scope-tek-tds/*.CSV", 0, [4], 5e9),
        ("scope-keysight/*.csv", 2, [1], 1e5),
    ],
)
def test_tables(pattern, skipped, columns, rate):
    path = next(FOLDER.glob(pattern))
    recording = read(path)
    assert_array_equal(
        recording.values, np.loadtxt(path, delimiter=",", skiprows=skipped, usecols=columns, ndmin=2)
    )
    assert_allclose(recording.rate, rate, rtol=2e-5)
    assert recording.gaps == []


@pytest.mark.parametrize("name", ["001_ref.wav", "038_ref.wav"])
def test_wav(name):
    with wave.open(str(FOLDER / "enf-whu" / name)) as stream:
        stored = np.frombuffer(stream.readframes(stream.getnframes()), "<i2")
    recording = read(FOLDER / "enf-whu" / name)
    assert_array_equal(recording.values[:, 0], stored / 32768)
    assert recording.rate == 400
