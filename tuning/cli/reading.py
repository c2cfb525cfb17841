"""The argument and options of every command that reads a recording."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from tuning.cli.flag_groups import option

if TYPE_CHECKING:
    from difffilter import Recording

RecordingFile = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="COMTRADE, CSV, Excel, Parquet, MATLAB, LVM, TDMS, WAV or NumPy."),
]
Channels = Annotated[
    str | None, typer.Option("--channels", metavar="A,B,C", help="Channels by name, or by number from 1.")
]


class ReaderFlags(NamedTuple):
    """Each field is a keyword of `read_recording`."""

    rate: Annotated[
        float | None,
        option("--rate", "HZ", "Samples a second, if the file has no time or a wrong one."),
    ] = None
    encoding: Annotated[str | None, option("--encoding", "NAME", "Text encoding, such as cp1251 or gbk.")] = (
        None
    )
    separator: Annotated[
        str | None, option("--separator", "MARK", "CSV separator: a character, tab or space.")
    ] = None
    decimal: Annotated[str | None, option("--decimal", "MARK", "CSV decimal mark: . or ,")] = None
    time_unit: Annotated[
        str | None,
        option("--time-unit", "UNIT", "Unit of the time column: ns, us, ms, s, min, h or d."),
    ] = None
    date_order: Annotated[
        str | None, option("--date-order", "ORDER", "Order of CSV dates: dmy, mdy or ymd.")
    ] = None
    cfg: Annotated[
        Path | None,
        option("--cfg", "FILE", "COMTRADE configuration of a data file with another name."),
    ] = None
    sheet: Annotated[str | None, option("--sheet", "NAME", "A workbook's sheet, or a TDMS group.")] = None

    def read(self, file: Path) -> "Recording":
        """The reader issues its own warnings, so commands need not print them."""
        from difffilter import read_recording

        return read_recording(file, **self._asdict())
