import io
import pickle
import struct
import wave
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings.sample_files import counts, read, warned, wav_bytes

from difffilter.errors import InputError

SIGNAL = counts() / 2**15
TIME = np.arange(40) / 400


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_pcm_as_the_standard_library_writes_it(tmp_path, width):
    full = 2 ** (8 * width - 1)
    whole = np.round(SIGNAL * full).astype(int)
    with wave.open(str(tmp_path / "r.WAV"), "wb") as stream:
        stream.setparams((3, width, 400, 0, "NONE", ""))
        stored = (whole + (128 if width == 1 else 0)).ravel().tolist()
        stream.writeframes(b"".join(x.to_bytes(width, "little", signed=width > 1) for x in stored))
    recording = read(tmp_path / "r.WAV")
    assert_array_equal(recording.values, whole / full)
    assert_array_equal(recording.time, TIME)
    assert (recording.names, recording.warnings) == (["ch1", "ch2", "ch3"], ())


PCM = counts().astype("<i2").tobytes()
SIZES = b"ds64" + struct.pack("<IQQQI", 28, 0, len(PCM), 40, 0)
WAVS = {
    "float": wav_bytes(SIGNAL.astype("<f4").tobytes(), 3, 32, code=3),
    "big-endian": wav_bytes(counts().astype(">i2").tobytes(), 3, order=">"),
    "odd chunk first": wav_bytes(PCM, 3, extra=b"bext\3\0\0\0abc\0"),
    "chunk after": wav_bytes(PCM, 3) + b"LIST\4\0\0\0INFO",
    "rf64": b"RF64" + wav_bytes(PCM, 3, claimed=2**32 - 1, extra=SIZES)[4:] + b"LIST\4\0\0\0INFO",
    "unfinished, no size": wav_bytes(PCM, 3, claimed=0),
    "unfinished, in a frame": wav_bytes(PCM + b"\1\2\3", 3, claimed=2**32 - 2),
}


@pytest.mark.parametrize("form", WAVS)
def test_wav_containers(tmp_path, form):
    (tmp_path / "r.wav").write_bytes(WAVS[form])
    recording = read(tmp_path / "r.wav")
    assert_array_equal(recording.values, SIGNAL)
    assert warned(recording, "declares") == form.startswith("unfinished")


def test_clipped_and_compressed_wav(tmp_path):
    path = tmp_path / "r.wav"
    path.write_bytes(wav_bytes((2 * counts()).clip(-32768, 32767).astype("<i2").tobytes(), 3))
    assert warned(read(path), "clipped")
    path.write_bytes(wav_bytes(PCM, bits=8, code=7))
    with pytest.raises(InputError, match="uncompressed"):
        read(path)


@pytest.mark.parametrize("array", [SIGNAL, SIGNAL[:, 0], np.asfortranarray(SIGNAL), counts().astype(">i2")])
def test_arrays_in_memory_and_on_disk(tmp_path, array):
    np.save(tmp_path / "r.npy", array)
    np.savez_compressed(tmp_path / "r.npz", array)
    for source in (array, array.tolist(), tmp_path / "r.npy", tmp_path / "r.npz"):
        recording = read(source, rate=400)
        assert_array_equal(recording.values, array.reshape(40, -1))
        assert_array_equal(recording.time, TIME)
        assert recording.values.dtype == np.float64
        with pytest.raises(InputError, match="--rate"):
            read(source)


@pytest.mark.parametrize(
    "arrays",
    [
        {"time": TIME + 5, "values": SIGNAL[:, :2], "names": np.array(["a", "b"])},
        {"a": SIGNAL[:, 0], "b": SIGNAL[:, 1], "fs": 400},
        {
            "a": SIGNAL[:, 0],
            "b": SIGNAL[:, 1],
            "when": np.datetime64("2024-01-01", "us") + 2500 * np.arange(40),
        },
    ],
)
def test_named_arrays(tmp_path, arrays):
    np.savez(tmp_path / "r.npz", **arrays)
    for recording in (read(arrays), read(tmp_path / "r.npz")):
        assert_array_equal(recording.values, SIGNAL[:, :2])
        assert_allclose(recording.time, TIME, atol=1e-12)
        assert recording.names == ["a", "b"]


def test_structured_and_masked_arrays_and_the_source_is_untouched():
    assert read(np.rec.fromarrays([TIME, SIGNAL[:, 0]], names="time_s,a")).names == ["a"]
    source = np.ma.masked_equal([1.0, 2.0, np.inf, 4.0], 2.0)
    assert_array_equal(read(source, rate=1).values[:, 0], [1, np.nan, np.nan, 4])
    assert_array_equal(source.data, [1, 2, np.inf, 4])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SIGNAL.T, "Transpose"),
        (SIGNAL * 1j, "real numbers"),
        (SIGNAL[None], "shape"),
        (None, "shape"),
        ([1.0], "2 samples"),
        ([[1, 2], [3]], "NumPy array"),
        ({"a": TIME, "b": TIME[1:]}, "one length"),
    ],
)
def test_unusable_arrays(source, message):
    with pytest.raises(InputError, match=message):
        read(source, rate=400)


def test_objects_are_never_unpickled(tmp_path, monkeypatch):
    objects = np.array([{"a": 1}, None])
    np.save(tmp_path / "r.npy", objects)
    np.savez(tmp_path / "r.npz", a=objects)
    monkeypatch.delattr(pickle, "load")
    for name in ("r.npy", "r.npz"):
        with pytest.raises(InputError, match="Python objects"):
            read(tmp_path / name, rate=1)


def test_a_claimed_shape_is_not_allocated(tmp_path):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    (tmp_path / "r.npy").write_bytes(stream.getvalue() + bytes(64))
    with zipfile.ZipFile(tmp_path / "r.npz", "w") as archive:
        archive.write(tmp_path / "r.npy", "a.npy")
    for name in ("r.npy", "r.npz"):
        with pytest.raises(InputError, match="does not hold"):
            read(tmp_path / name, rate=1)
