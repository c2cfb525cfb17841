"""Small recordings with the traits of real ones, written without the code under test."""

import struct
import warnings

import numpy as np

from difffilter.errors import DifffilterWarning
from difffilter.recordings import read_recording

GAIN, OFFSET = np.array([0.5, -0.25, 2.0]), np.array([0.0, 3.0, -1.5])
STATUS = 17  # one more than fits a word
PACKING = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def read(source, **options):
    with warnings.catch_warnings(action="ignore", category=DifffilterWarning):
        return read_recording(source, **options)


def warned(recording, words):
    return any(words in warning for warning in recording.warnings)


def counts(rows=40):
    """Three phases of 50 Hz at 1 kHz, as whole numbers."""
    return np.round(20000 * np.sin(np.pi / 10 * np.arange(rows)[:, None] + 0.3 - 2.1 * np.arange(3)))


def scaled(stored):
    return stored * GAIN + OFFSET


def cfg_text(
    kind="ASCII", year=1999, rates=((1000, 40),), names=("Ua", "Ub", "Uc"), digits=6, span="-32767,32767"
):
    old = year == 1991
    lines = ["Station,Relay" + ("" if old else f",{year}"), f"{3 + STATUS},3A,{STATUS}D"]
    for i, name in enumerate(names):
        ratio = "" if old else ",11000,110,S"
        lines.append(f"{i + 1},{name},{'ABC'[i]},Bus,V,{GAIN[i]},{OFFSET[i]},0,{span}{ratio}")
    lines += [f"{i + 1},Trip {i},{'' if old else ',,'}0" for i in range(STATUS)]
    lines += ["50", str(len(rates) if rates[0][0] else 0), *(f"{rate},{last}" for rate, last in rates)]
    lines += [f"03/04/2021,10:20:30.{'1' * digits}"] * 2 + [kind] + ([] if old else ["1"])
    return "\r\n".join(lines + (["+1,+1", "0,0"] if year == 2013 else [])) + "\r\n"


def dat_bytes(stored, kind="ASCII", stamps=None, numbers=None):
    stamps = 1000 * np.arange(len(stored)) if stamps is None else stamps
    rows = zip(numbers or range(1, len(stored) + 1), stamps, stored, strict=True)
    if kind == "ASCII":
        cells = [[n, t, *("" if np.isnan(x) else int(x) for x in row), *[0] * STATUS] for n, t, row in rows]
        return "".join(",".join(map(str, row)) + "\r\n" for row in cells).encode()
    convert = float if kind == "FLOAT32" else int
    layout = f"<II3{PACKING[kind]}HH"
    return b"".join(struct.pack(layout, n, t, *map(convert, row), 5, 1) for n, t, row in rows)


def write_comtrade(folder, cfg=None, dat=None, names=("r.cfg", "r.dat")):
    cfg = cfg_text() if cfg is None else cfg
    (folder / names[0]).write_bytes(cfg.encode() if isinstance(cfg, str) else cfg)
    (folder / names[1]).write_bytes(dat_bytes(counts()) if dat is None else dat)
    return folder / names[0]


def cff_bytes(kind, mark="--- file type: {} ---"):
    dat = dat_bytes(counts(), kind)
    marks = [mark.format(name) + "\r\n" for name in ("CFG", "INF", "HDR", f"DAT {kind}: {len(dat)}")]
    return (marks[0] + cfg_text(kind, 2013) + marks[1] + marks[2] + "A note\r\n" + marks[3]).encode() + dat


def wav_bytes(data, channels=1, bits=16, rate=400, code=1, claimed=None, order="<", extra=b""):
    frame = channels * bits // 8
    body = (
        b"WAVE"
        + extra
        + b"fmt "
        + struct.pack(order + "IHHIIHH", 16, code, channels, rate, rate * frame, frame, bits)
    )
    body += b"data" + struct.pack(order + "I", len(data) if claimed is None else claimed) + data
    return (b"RIFF" if order == "<" else b"RIFX") + struct.pack(order + "I", len(body)) + body
