import comtrade
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings.sample_files import (
    cff_bytes,
    cfg_text,
    counts,
    dat_bytes,
    read,
    scaled,
    warned,
    write_comtrade,
)

from difffilter.errors import DifffilterWarning, InputError
from difffilter.recordings import read_recording

KINDS = ["ASCII", "BINARY", "BINARY32", "FLOAT32"]
EVEN = np.arange(40) / 1000


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("year", [1991, 1999, 2013])
def test_every_revision_and_type_agrees_with_the_comtrade_package(tmp_path, kind, year):
    path = write_comtrade(tmp_path, cfg_text(kind, year), dat_bytes(counts(), kind))
    recording, peer = read(path), comtrade.load(str(path), use_double_precision=True)
    assert_array_equal(recording.values, scaled(counts()))
    assert_array_equal(recording.values, np.transpose(peer.analog))
    assert_allclose(recording.time, peer.time, atol=1e-15)
    assert (recording.names, recording.units) == (["Ua", "Ub", "Uc"], ["V"] * 3)
    assert (recording.rate, recording.nominal_frequency, recording.warnings) == (1000, 50, ())
    channel = recording.channels[1]
    assert (channel.phase, channel.side, channel.ratio) == (
        ("B", "", None) if year == 1991 else ("B", "secondary", 100)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mark", ["--- file type: {} ---", "-- file type  {} ---", "---FILE TYPE:{}---"])
def test_combined_files(tmp_path, kind, mark):
    (tmp_path / "r.CFF").write_bytes(cff_bytes(kind, mark))
    assert_array_equal(read(tmp_path / "r.CFF").values, scaled(counts()))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("gbk", "母线保护电压"),
        ("cp1251", "Напряжение фазы"),
        ("cp1252", "Tensão de medição"),
        ("cp932", "母線の電圧です"),
        ("utf-16", "Ü 电"),
        ("utf-16-be", "Ü 电"),
        ("utf-8-sig", "Ü 电"),
    ],
)
def test_encodings_are_recognised(tmp_path, encoding, name):
    names = [f"{name} {phase}" for phase in "ABC"]
    recording = read(write_comtrade(tmp_path, cfg_text(names=names).encode(encoding)))
    assert recording.names == names
    assert warned(recording, "--encoding") != encoding.startswith("utf")


def test_a_given_encoding_is_used(tmp_path):
    path = write_comtrade(tmp_path, cfg_text(names=("Τάση", "b", "c")).encode("cp1253"))
    assert read(path, encoding="cp1253").names[0] == "Τάση"
    for encoding in ("utf-8", "no-such", "hex"):
        with pytest.raises(InputError, match="encoding"):
            read(path, encoding=encoding)


def test_the_partner_file_is_found_in_any_letter_case_or_named(tmp_path):
    write_comtrade(tmp_path, names=("Fault.Cfg", "FAULT.dAt"))
    assert_array_equal(read(tmp_path / "Fault.Cfg").values, read(tmp_path / "FAULT.dAt").values)
    other = (tmp_path / "FAULT.dAt").rename(tmp_path / "other.dat")
    for alone in (other, tmp_path / "Fault.Cfg"):
        with pytest.raises(InputError, match="--cfg"):
            read(alone)
    assert_array_equal(read(other, cfg=tmp_path / "Fault.Cfg").values, scaled(counts()))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (",", " , "),
        ("\r\n", "\r\n\r\n"),
        ("\r\n", "\r"),
        ("\r\n", ",,\r\n"),
        ("ASCII\r\n1\r\n", "ascii\x1a"),
        ("Station,Relay,1999", "North, yard 2,Relay,2001"),
        ("1,Ua,", "1,Ua, busbar,"),
        ("11000,110,S", ",,"),
        (",0,-32767,32767,11000,110,S", ""),
        ("0.5,0.0", "5.0D-1,"),
        ("03/04/2021,10:20:30.111111", "99/99/21,10:20:60"),
        ("\r\n50\r\n", "\r\n\r\n"),
        ("3A,17D", "3a,17d"),
        ("1000,40", "1.0e3,40.0"),
    ],
)
def test_harmless_faults_in_the_header_are_mended(tmp_path, old, new):
    assert old in cfg_text()
    recording = read(write_comtrade(tmp_path, cfg_text().replace(old, new)))
    assert_array_equal(recording.values, scaled(counts()))
    assert_array_equal(recording.time, EVEN)


@pytest.mark.parametrize("year", [1991, 1999])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("V,0.5,", "V,0,5,", "Line 3"),
        ("V,0.5,0.0", "V,0,5,0,0", "Line 3"),
        ("V,0.5,", "V,,", "Line 3"),
        ("20,3A,17D", "21,4A,17D", "Line 6"),
        ("20,3A,17D", "19,3A,16D", "channel counts"),
        ("20,3A,17D", "999999999,999999999A,0D", "limit"),
        ("\r\n1\r\n1000", "\r\n999999999999\r\n1000", "sampling rate"),
        ("ASCII", "BINARY64", "data type"),
        ("ASCII", "BINARY", "sample numbers"),
    ],
)
def test_harmful_faults_in_the_header_are_refused(tmp_path, year, old, new, message):
    with pytest.raises(InputError, match=message):
        read(write_comtrade(tmp_path, cfg_text(year=year).replace(old, new)))


@pytest.mark.parametrize(
    ("stated", "real"), [("BINARY", "BINARY32"), ("FLOAT32", "BINARY"), ("ASCII", "BINARY")]
)
def test_data_of_another_type_are_refused(tmp_path, stated, real):
    with pytest.raises(InputError, match="CFG"):
        read(write_comtrade(tmp_path, cfg_text(stated), dat_bytes(counts(), real)))


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
@pytest.mark.parametrize("declared", [39, 4_000_000_000_000])
def test_the_rows_present_win_over_the_rows_declared(tmp_path, kind, declared):
    path = write_comtrade(tmp_path, cfg_text(kind, rates=[(1000, declared)]), dat_bytes(counts(), kind))
    with pytest.warns(DifffilterWarning, match=f"declares {declared} samples, but there are 40"):
        assert_array_equal(read_recording(path).values, scaled(counts()))


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_a_cut_row_and_padding_are_left_out(tmp_path, kind):
    dat = dat_bytes(counts(), kind)
    cut = read(write_comtrade(tmp_path, cfg_text(kind), dat[:-7]))
    assert_array_equal(cut.values, scaled(counts(39)))
    assert warned(cut, "left out")
    for padding in (b"\x1a", b"\0"):
        assert_array_equal(
            read(write_comtrade(tmp_path, cfg_text(kind), dat + 99 * padding)).values, scaled(counts())
        )


@pytest.mark.parametrize("tail", [b"\x1a" * 70 + b"\r\n", b"Left over from an earlier file on the disk"])
def test_bytes_after_the_last_row_are_not_samples(tmp_path, tail):
    path = write_comtrade(tmp_path, cfg_text("BINARY"), dat_bytes(counts(), "BINARY") + tail)
    assert_array_equal(read(path).values, scaled(counts()))


def test_the_time_multiplier_before_end_of_file_marks(tmp_path):
    cfg = cfg_text(rates=[(0, 40)]).replace("ASCII\r\n1", "ASCII\r\n2.5 \x1a\x1a\r\n ")
    assert read(write_comtrade(tmp_path, cfg)).rate == 400


@pytest.mark.parametrize("damaged", [b"\n3,2000,7,", b"\n3,", b"\n3,2000,x"])
def test_a_damaged_row_is_named(tmp_path, damaged):
    with pytest.raises(InputError, match="Line 3 of the data"):
        read(write_comtrade(tmp_path, dat=dat_bytes(counts()).replace(b"\n3,2000,", damaged)))


@pytest.mark.parametrize(
    ("kind", "year", "marker"),
    [
        ("ASCII", 1991, 999999),
        ("ASCII", 1999, 99999),
        ("ASCII", 1999, 999999),
        ("ASCII", 2013, np.nan),
        ("ASCII", 2013, 99999),
        ("BINARY", 1991, -1),
        ("BINARY", 1999, -(2**15)),
        ("BINARY32", 2013, -(2**31)),
        ("FLOAT32", 2013, np.finfo("f4").min),
    ],
)
def test_missing_sample_markers_become_nan(tmp_path, kind, year, marker):
    stored, expected = counts(), scaled(counts())
    stored[4:6, 0], expected[4:6, 0] = marker, np.nan
    recording = read(write_comtrade(tmp_path, cfg_text(kind, year), dat_bytes(stored, kind)))
    assert_array_equal(recording.values, expected)
    assert warned(recording, "2 value(s) are missing")


@pytest.mark.parametrize(
    ("kind", "year", "span", "stored"),
    [
        ("BINARY", 1991, "-32767,32767", counts() - counts()[10] - 1),
        ("BINARY", 1999, "-32767,32767", np.where(counts() < -19000, -32767, counts())),
        ("ASCII", 1999, "-500000,500000", 9 * counts() - 9 * counts()[10] + 99999),
    ],
)
def test_real_values_that_look_like_markers_are_kept(tmp_path, kind, year, span, stored):
    stored = stored.clip(-32767, 32767) if kind == "BINARY" else stored
    path = write_comtrade(tmp_path, cfg_text(kind, year, span=span), dat_bytes(stored, kind))
    assert_array_equal(read(path).values, scaled(stored))


def test_unsigned_storage(tmp_path):
    stored = counts() + 32768
    dat = dat_bytes(stored.astype("u2").view("i2"), "BINARY")
    assert_array_equal(
        read(write_comtrade(tmp_path, cfg_text("BINARY", span="0,65535"), dat)).values, scaled(stored)
    )


def timed(folder, stamps, rates=((1000, 40),), kind="ASCII", numbers=None, digits=6, **options):
    dat = dat_bytes(counts(), kind, stamps, numbers)
    return read(write_comtrade(folder, cfg_text(kind, 2013, rates, digits=digits), dat), **options)


@pytest.mark.parametrize("fast_steps", [19, 20])
@pytest.mark.parametrize(
    "table", [[(1000, 20), (250, 40)], [(1000, 20), (250, 20)], [(1000, 20), (250, 40), (0, 40)]]
)
def test_several_rates(tmp_path, fast_steps, table):
    stamps = np.cumsum([0] + [1000] * fast_steps + [4000] * (39 - fast_steps))
    recording = timed(tmp_path, stamps, table)
    assert_allclose(recording.time, stamps / 1e6)
    assert recording.gaps == []


@pytest.mark.parametrize(
    ("kind", "stamp"), [("ASCII", ""), ("ASCII", 0), ("BINARY", 0xFFFFFFFF), ("BINARY", 0)]
)
def test_without_timestamps_the_rate_and_the_sample_numbers_give_the_time(tmp_path, kind, stamp):
    numbers = [*range(1, 21), *range(26, 46)]
    recording = timed(tmp_path, [stamp] * 40, kind=kind, numbers=numbers)
    assert_allclose(recording.time, (np.array(numbers) - 1) / 1000)
    with pytest.raises(InputError, match="--rate"):
        timed(tmp_path, [stamp] * 40, [(0, 40)], kind)
    assert timed(tmp_path, [stamp] * 40, [(0, 40)], kind, rate=500).rate == 500


@pytest.mark.parametrize("rates", [[(1000, 40)], [(0, 40)]])
@pytest.mark.parametrize(("size", "digits"), [(2**32, 9), (2**32, 6), (2**16, 6), (10**6, 6)])
def test_wrapped_timestamps(tmp_path, rates, size, digits):
    stamps = (10 ** (digits - 3) * (np.arange(40) - 15)) % size
    recording = timed(tmp_path, stamps, rates, "FLOAT32", digits=digits)
    assert_allclose(recording.time, EVEN, atol=1e-12)
    assert recording.warnings == ()


def test_the_rate_wins_over_timestamps_cut_to_microseconds(tmp_path):
    recording = timed(tmp_path, 416 * np.arange(40), [(2400, 40)])
    assert (recording.rate, recording.warnings) == (2400, ())


@pytest.mark.parametrize("rates", [[(1000, 40)], [(0, 40)]])
@pytest.mark.parametrize("lost", [1000, 6_000_000])
def test_gaps_that_only_the_timestamps_show(tmp_path, rates, lost):
    stamps = 1000 * np.arange(40) + lost * (np.arange(40) >= 25) - 7000
    recording = timed(tmp_path, stamps, rates)
    assert_allclose(recording.gaps, [(0.024, 0.025 + lost / 1e6)])
    assert recording.rate == 1000


@pytest.mark.parametrize(
    ("stamps", "words"), [(1000 * (np.arange(40) % 15), "backwards"), (1200 * np.arange(40), "span")]
)
def test_timestamps_that_contradict_the_rate_are_reported(tmp_path, stamps, words):
    recording = timed(tmp_path, stamps)
    assert_array_equal(recording.time, EVEN)
    assert warned(recording, words)


def test_sampling_that_tracks_the_frequency_keeps_its_timestamps(tmp_path):
    stamps = np.cumsum([0, *range(1230, 1269)])
    assert_allclose(timed(tmp_path, stamps, [(0, 40)]).time, stamps / 1e6)
