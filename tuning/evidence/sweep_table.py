"""The figures of a sweep, by point and as rows."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from tuning.evidence.evaluation import Evaluation
from tuning.objective.intervals import Interval


class Point(NamedTuple):
    filter: str
    values: dict[str, float]
    evaluation: Evaluation


@dataclass(frozen=True)
class SweepTable:
    """An evaluation at each point. `points` go filter by filter, and the last axis changes fastest."""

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
        measures = []
        for result in results:
            errors = result.errors.items()
            found = {(f"{name} {self.metric}", self.units[name]): error for name, error in errors}
            if with_score and result.score:
                found["score", self.units["score"]] = result.score
            if with_loss:
                found[self.loss, self.units["loss"]] = result.loss
            measures.append(found)
        return measures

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
