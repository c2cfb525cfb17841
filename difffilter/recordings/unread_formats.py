"""Formats that are known but not read, each with the way to convert it."""

import re
from typing import NamedTuple

from difffilter.errors import InputError


class _Unread(NamedTuple):
    name: str
    start: bytes | None  # a pattern for the file's first bytes
    suffixes: tuple[str, ...]
    remedy: str


_UNREAD = (
    _Unread(
        "a SEL compressed event report",
        rb'(?s).{0,200}?"FID",[^\r\n]*[\r\n]+"FID=',
        (".cev",),
        "Export it as COMTRADE with SEL's SynchroWAVe Event, or take the relay's own COMTRADE record.",
    ),
    _Unread("an ATP plot file", None, (".pl4",), "Convert it to COMTRADE or MATLAB with GTPPLOT or Pl42mat."),
    _Unread(
        "PQDIF",
        re.escape(bytes.fromhex("4014114a9fe4cf119900505144494600")),
        (".pqd", ".pqdif"),
        "Export its waveforms as COMTRADE or CSV from the meter's software or a PQDIF viewer.",
    ),
    _Unread(
        "HDF5 that is no MAT-file",
        rb"\x89HDF\r\n",
        (".h5", ".hdf5"),
        "Read its datasets with h5py, and save them with numpy.savez.",
    ),
    _Unread(
        "a SPICE raw file",
        rb"T\0?i\0?t\0?l\0?e\0?:(?s:.{0,2000}?)P\0?l\0?o\0?t\0?n\0?a\0?m\0?e\0?:",
        (),
        "Export the traces as text from the simulator.",
    ),
    _Unread("Feather or Arrow", rb"ARROW1\0", (), "Save it as Parquet."),
    _Unread("an ASAM MDF file", rb"MDF {5}[234]\.", (), "Export it as Parquet or CSV, as asammdf can."),
    _Unread("compressed with gzip", rb"\x1f\x8b\x08", (), "Unpack it."),
)


def refuse_unread_format(content: bytes, suffix: str) -> None:
    for known in _UNREAD:
        if suffix in known.suffixes or (known.start and re.match(known.start, content[:4096])):
            raise InputError(f"This is {known.name}, which is not read. {known.remedy}")
