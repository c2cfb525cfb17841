"""Excel and OpenDocument workbooks, through calamine. A sheet is then read as any table is."""

import datetime
import io
import re
import zipfile
from dataclasses import replace
from typing import Any

from difffilter.errors import InputError
from difffilter.recordings.extras import damage_explained, library
from difffilter.recordings.limits import MAX_FILE_BYTES, check_size
from difffilter.recordings.options import Options, chosen_part
from difffilter.recordings.recording import Recording
from difffilter.recordings.table import read_lines

_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
_LAST_CELL = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]{1,3})([0-9]{1,7})"')


def is_workbook(content: bytes) -> bool:
    """Whether a ZIP archive is one."""
    try:
        return any(name in _PARTS for name in zipfile.ZipFile(io.BytesIO(content)).namelist())
    except (zipfile.BadZipFile, ValueError, OverflowError, NotImplementedError):
        return False


def read_workbook(content: bytes, options: Options, notes: list[str]) -> Recording:
    calamine = library("python_calamine", "python-calamine", "a workbook")
    with damage_explained("a workbook without a password"):
        _check_unpacked_size(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
        }
    tables = [name for name, rows in sheets.items() if sum(map(_holds_a_number, rows)) > 1]
    name = chosen_part("sheet", list(sheets), tables, options.sheet)
    lines = ["\t".join(map(_text, row)) for row in sheets[name]]
    recording = read_lines(lines, replace(options, separator="\t"), notes)
    return replace(recording, details={"Format": "Workbook", "Sheet": name})


def _check_unpacked_size(content: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell in a far corner could fill the memory."""
    if not content.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_FILE_BYTES:
        raise InputError(f"It unpacks to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Split it.")
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and (last := _LAST_CELL.search(archive.open(name).read(4096))):
            columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(last[1][::-1]))
            check_size(int(last[2]), columns)


def _holds_a_number(row: list[Any]) -> bool:
    return any(not isinstance(cell, str) or re.fullmatch(r"[-+]?[0-9][0-9.,eE+-]*", cell) for cell in row)


def _text(cell: Any) -> str:
    """As a table would spell it, with every digit."""
    if isinstance(cell, str):
        return " ".join(cell.replace('"', "'").split())
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return repr(float(cell)).removesuffix(".0")
