"""The result of a sweep, and its forms as `results.csv` and `sweep.png`."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from difffilter._files import atomic_path, spreadsheet_text, write_text
from tuning.evidence.evaluation import Evaluation
from tuning.objective.intervals import Interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Point(NamedTuple):
    filter: str
    values: dict[str, float]
    evaluation: Evaluation


@dataclass(frozen=True)
class Swept:
    """What `sweep` returns. `points` go filter by filter, and the last axis changes fastest."""

    points: list[Point]
    axes: dict[str, list[float]]
    units: dict[str, str]  # of "loss", "score" and each quantity
    metric: str
    loss: str
    scenario: str
    folder: Path | None = None

    def measures(self) -> list[dict[tuple[str, str], Interval]]:
        """For each point, by title and unit: the errors, and the score and the loss if they add something."""
        results = [point.evaluation for point in self.points]
        with_score = any(repr(r.score) not in map(repr, r.errors.values()) for r in results)
        with_loss = any(repr(r.loss) != repr(r.score) for r in results)  # as text, because NaN != NaN
        return [
            {(f"{name} {self.metric}", self.units[name]): error for name, error in r.errors.items()}
            | ({("score", self.units["score"]): r.score} if with_score and r.score else {})
            | ({(self.loss, self.units["loss"]): r.loss} if with_loss else {})
            for r in results
        ]

    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv."""
        rows = []
        for (name, values, result), measures in zip(self.points, self.measures(), strict=True):
            row = {"filter": name, **values, "runs": result.runs, "diverged": result.diverged}
            for (title, unit), interval in measures.items():
                column = re.sub(r"\W+", "_", f"{title} {unit.lower()}").strip("_")
                row |= dict(zip((column, f"{column}_low", f"{column}_high"), interval, strict=True))
            checks = {"nees_ratio": result.nees, "nis_ratio": result.nis}
            rows.append(row | {column: check.ratio.value for column, check in checks.items() if check})
        return rows

    def figure(self) -> "Figure":
        """The Matplotlib figure of sweep.png: curves for one axis, and heat maps for two."""
        from tuning.reports.sweep_plots import draw

        return draw(self)


def write_sweep(result: Swept, path: Path) -> None:
    def cell(value: Any) -> Any:
        return spreadsheet_text(value) if isinstance(value, str) else value if math.isfinite(value) else ""

    rows, text = result.rows(), io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    table = [columns, *([row.get(column, "") for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in table)
    write_text(path / "results.csv", text.getvalue())
    with atomic_path(path / "sweep.png") as temporary:
        result.figure().savefig(temporary, dpi=130)
