"""Whatever happens to a file, reading it gives a sound recording or an InputError."""

import io
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings.sample_files import cff_bytes, cfg_text, counts, dat_bytes, read, wav_bytes

from difffilter.errors import InputError


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


def table(heading, row):
    return (
        heading + "".join(row.format(i=i, a=a / 8, b=b) for i, (a, b, _) in enumerate(counts(12)))
    ).encode()


SAMPLES = {
    "ascii": {"r.cfg": cfg_text(rates=[(1000, 5), (500, 8)]).encode(), "r.dat": dat_bytes(counts(8))},
    "binary": {
        "r.cfg": cfg_text("BINARY", 1991, [(0, 12)]).encode(),
        "r.dat": dat_bytes(counts(12), "BINARY"),
    },
    "combined": {"r.cff": cff_bytes("FLOAT32")},
    "scope": {"r.csv": table("X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,0,1e-3\n", "{i},{a},{b},\n")},
    "logger": {"r.csv": table("Log\nDate;Time;U (V)\n", '31.01.2024;10:00:{i:02},5;"{a}"\r\n')},
    "plain": {"r.csv": table("t (s),a,b\n", "0.{i:03},{a},{b}\n")},
    "wav": {"r.wav": wav_bytes(counts(6).astype("<i2").tobytes(), 3)},
    "npy": {"r.npy": saved(np.save, np.column_stack([np.arange(6) / 8, counts(6)]))},
    "npz": {"r.npz": saved(np.savez_compressed, a=counts(6), rate=50)},
}
TOKENS = [
    b"",
    b"0",
    b"-1",
    b"nan",
    b"inf",
    b"1e308",
    b"1e-320",
    b"9" * 30,
    b"\xff" * 4,
    b"\0" * 4,
    b'"',
    b",",
    b"\n",
    b" ",
]
EDITS = st.tuples(
    st.sampled_from(["overwrite", "insert", "delete", "cut", "repeat", "number"]),
    st.integers(0, 9999),
    st.integers(1, 40),
    st.sampled_from(TOKENS) | st.binary(min_size=1, max_size=3),
)


def mutated(content, kind, where, length, token):
    start = where * len(content) // 10000
    stop = start
    if kind == "number" and (number := re.compile(rb"[0-9.]+").search(content, start)):
        start, stop = number.span()
    elif kind == "repeat":
        token = content[start : start + length]
    elif kind in ("delete", "cut"):
        stop, token = start + length if kind == "delete" else len(content), b""
    elif kind == "overwrite":
        stop = start + len(token)
    return content[:start] + token + content[stop:]


def check(folder, files, **options):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    with warnings.catch_warnings(action="error"):
        recording = read(folder / next(iter(files)), **options)
    assert recording.values.shape == (len(recording.time), len(recording.names))
    assert recording.values.dtype == recording.time.dtype == np.float64
    assert recording.time[0] == 0 and (np.diff(recording.time) > 0).all()
    assert 0 < recording.rate < np.inf and not np.isinf(recording.values).any()
    assert np.isnan(recording.values).any() == any("are NaN" in warning for warning in recording.warnings)
    assert "".join([*recording.names, *recording.warnings, *recording.details.values()]).isprintable()


@pytest.mark.parametrize("sample", SAMPLES)
def test_the_samples_are_sound(tmp_path, sample):
    check(tmp_path, SAMPLES[sample])


@pytest.mark.parametrize("sample", SAMPLES)
@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(
    edits=st.lists(EDITS, min_size=1, max_size=3), which=st.integers(0, 1), rate=st.sampled_from([None, 1000])
)
def test_a_damaged_file_gives_data_or_a_clear_error(tmp_path_factory, sample, edits, which, rate):
    files = dict(SAMPLES[sample])
    name = list(files)[which % len(files)]
    for edit in edits:
        files[name] = mutated(files[name], *edit)
    try:
        check(tmp_path_factory.getbasetemp(), files, rate=rate)
    except InputError as error:
        assert next(iter(files)) in str(error) and str(error).isprintable()
