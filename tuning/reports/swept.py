"""What `sweep` returns, and its files: results.csv and sweep.png."""

import csv
import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from difffilter._lab import atomic_path, spreadsheet_text, write_text
from tuning.evidence.sweep_table import SweepTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Swept(SweepTable):
    """What `sweep` returns. `points` go filter by filter, and the last axis changes fastest."""

    def figure(self) -> "Figure":
        """The Matplotlib figure of sweep.png: curves for one axis, and heat maps for two."""
        from tuning.reports.sweep_plots import draw  # loads Matplotlib

        return draw(self)

    def _repr_html_(self) -> str:
        from tuning.reports.page import sweep_of  # loads Matplotlib

        return sweep_of(self)


def write_sweep(result: Swept, path: Path) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return value if math.isfinite(value) else ""

    rows, text = result.rows(), io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    table = [columns, *([row.get(column, "") for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in table)
    write_text(path / "results.csv", text.getvalue())
    with atomic_path(path / "sweep.png") as temporary:
        result.figure().savefig(temporary, dpi=130)
