"""The recordings that a list of files and folders stands for."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

from difffilter import InputError

_RECORDING = re.compile(r"\.(csv|tsv|txt|dat|cfg|cff|wav|npy|npz|parquet|pq|xls[xmb]?|ods|mat|tdms|lvm)")
_COMTRADE_PARTS = (".dat", ".hdr", ".inf")
_ABOUT_THE_FOLDER = re.compile(r"readme|licen[cs]e")
_MOST_LISTED = 5


def log_files(paths: Sequence[Path]) -> list[Path]:
    """In the order given, and those of a folder by name. A file is refused if it comes twice."""
    files = [file for path in paths for file in (_in_folder(path) if path.is_dir() else [path])]
    seen = set()
    for file in files:
        if not file.exists():
            raise InputError(f"--data: there is no file or folder {file}.")
        if file.resolve() in seen:
            raise InputError(
                f"--data has {file} twice, so it could be both tuned and tested on. Give it once."
            )
        seen.add(file.resolve())
    headers = {file.with_suffix("") for file in files if file.suffix.lower() == ".cfg"}
    return [f for f in files if not (f.suffix.lower() in _COMTRADE_PARTS and f.with_suffix("") in headers)]


def _in_folder(folder: Path) -> list[Path]:
    """Not those in folders below it, nor hidden files."""
    entries = sorted(
        (path for path in folder.iterdir() if not path.name.startswith((".", "~$"))), key=_by_number
    )
    files = [path for path in entries if _is_recording(path)]
    if not files:
        raise InputError(
            f"The folder {folder} holds no recording, such as a .csv file. Give --data the files."
        )
    if others := [path.name for path in entries if not _is_recording(path)]:
        more = f" and {len(others) - _MOST_LISTED} more" if len(others) > _MOST_LISTED else ""
        print(
            f"Not taken as recordings in {folder}: {', '.join(others[:_MOST_LISTED])}{more}.", file=sys.stderr
        )
    return files


def _is_recording(path: Path) -> bool:
    name = path.name.lower()
    return bool(
        path.is_file() and _RECORDING.fullmatch(path.suffix.lower()) and not _ABOUT_THE_FOLDER.match(name)
    )


def _by_number(path: Path) -> list[int | str]:
    """So that log2 comes before log10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", path.name))]
