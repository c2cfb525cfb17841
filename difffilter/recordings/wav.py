"""WAV files: integer or floating-point PCM in a RIFF, RIFX or RF64 container."""

import io
import struct
import warnings

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.limits import check_length, check_size
from difffilter.recordings.options import Options, option
from difffilter.recordings.recording import Channel, Recording

SIGNATURES = (b"RIFF", b"RIFX", b"RF64")
_MOST_CHUNKS = 1000


def read_wav(content: bytes, options: Options, notes: list[str]) -> Recording:
    """The samples as fractions of full scale, from -1 to 1."""
    from scipy.io import wavfile

    container, bits = _repaired_container(content, notes)
    try:
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            stated_rate, stored = wavfile.read(io.BytesIO(container))
    except (ValueError, TypeError, struct.error) as error:
        raise InputError(f"The WAV format cannot be read ({error}). Save it as uncompressed PCM.") from None
    values = stored.reshape(len(stored), -1).astype(float)
    if stored.dtype.kind != "f":
        full_scale = 2.0 ** (8 * stored.dtype.itemsize - 1)
        values = values / full_scale - (stored.dtype.kind == "u")
        at_limit = np.abs(values) >= 1 - 2.0 ** (1 - bits)
        if clipped := np.count_nonzero(at_limit[1:] & (values[1:] == values[:-1])):
            notes.append(f"{clipped} sample(s) stay at full scale: the signal is probably clipped.")
    rate = options.rate or stated_rate
    if rate <= 0:
        raise InputError(f"The WAV header gives no sampling rate. Give {option('rate')}.")
    if stated_rate not in (rate, 0):
        notes.append(f"The given rate of {rate:g} Hz replaces the header's {stated_rate} Hz.")
    channels = (Channel(""),) * values.shape[1]
    kind = "floating point" if stored.dtype.kind == "f" else "PCM"
    details = {"Format": f"WAV, {bits}-bit {kind}, in fractions of full scale"}
    return Recording(np.arange(len(values)) / rate, values, channels, details=details)


def _repaired_container(content: bytes, notes: list[str]) -> tuple[bytes, int]:
    """A container with only the format and the whole frames that are really there, and the bits a sample."""
    order = ">" if content.startswith(b"RIFX") else "<"
    chunks = _chunks(content, order)
    if content[8:12] != b"WAVE" or b"fmt " not in chunks or b"data" not in chunks:
        raise InputError("There is no WAV format and data chunk. The file is cut short, or is not WAV.")
    start, size = chunks[b"fmt "]
    description = content[start : start + min(size, 40) // 2 * 2].ljust(16, b"\0")
    _, channels, _, _, frame, bits = struct.unpack_from(order + "HHIIHH", description)
    if channels == 0 or frame % channels or not 0 < bits <= 8 * frame // channels < bits + 16 or bits > 64:
        raise InputError(
            f"The WAV header has {channels} channel(s) of {bits} bits in frames of {frame} bytes. "
            "It is damaged or compressed; save it as uncompressed PCM."
        )
    start, claimed = chunks[b"data"]
    if claimed == 0xFFFFFFFF and b"ds64" in chunks:
        claimed = int.from_bytes(content[chunks[b"ds64"][0] + 8 :][:8], "little")
    held = len(content) - start
    if claimed > held or claimed == 0:  # a recorder that was stopped abruptly never fills in the size
        notes.append(f"The header declares {claimed // frame} samples, but there are {held // frame}.")
        claimed = held
    check_size(claimed // frame, channels)
    check_length(claimed // frame)
    data = content[start : start + claimed // frame * frame]

    def chunk(name: bytes, body: bytes) -> bytes:
        return name + struct.pack(order + "I", len(body)) + body

    body = b"WAVE" + chunk(b"fmt ", description) + chunk(b"data", data)
    return chunk(b"RIFX" if order == ">" else b"RIFF", body), bits


def _chunks(content: bytes, order: str) -> dict[bytes, tuple[int, int]]:
    """The start and claimed size of the first chunk of each name."""
    found: dict[bytes, tuple[int, int]] = {}
    position = 12
    for _ in range(_MOST_CHUNKS):
        if position + 8 > len(content):
            break
        name, size = struct.unpack_from(order + "4sI", content, position)
        found.setdefault(name, (position + 8, size))
        position += 8 + size + size % 2
    return found
