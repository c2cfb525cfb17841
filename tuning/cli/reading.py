"""The argument and options of every command that reads a recording.

A command declares each option under the name of its keyword in `read_recording`, with the default None,
and passes them to `read`. The reader issues its own warnings, so commands need not print them.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from difffilter.recordings import Recording

RecordingFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A COMTRADE (.cfg, .dat, .cff), CSV, WAV or NumPy recording.")
]
Channels = Annotated[
    str | None, typer.Option("--channels", metavar="A,B,C", help="Channels by name, or by number from 1.")
]
Rate = Annotated[
    float | None,
    typer.Option("--rate", metavar="HZ", help="Samples a second, if the file has no time or a wrong one."),
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="Text encoding, such as cp1251 or gbk.")
]
Separator = Annotated[
    str | None, typer.Option("--separator", metavar="MARK", help="CSV separator: a character, tab or space.")
]
Decimal = Annotated[str | None, typer.Option("--decimal", metavar="MARK", help="CSV decimal mark: . or ,")]
TimeUnit = Annotated[
    str | None,
    typer.Option("--time-unit", metavar="UNIT", help="Unit of the time column: ns, us, ms, s, min, h or d."),
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="ORDER", help="Order of CSV dates: dmy, mdy or ymd.")
]
Cfg = Annotated[
    Path | None,
    typer.Option("--cfg", metavar="FILE", help="COMTRADE configuration of a data file with another name."),
]


def read(
    file: Path,
    rate: float | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    time_unit: str | None,
    date_order: str | None,
    cfg: Path | None,
) -> "Recording":
    from difffilter.recordings import read_recording

    return read_recording(
        file,
        rate=rate,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        time_unit=time_unit,
        date_order=date_order,
        cfg=cfg,
    )
