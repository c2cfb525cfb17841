"""What `tune` leaves in its folder: params.json, the front's values, summary.json and report.html."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from difffilter import save
from difffilter._lab import write_text
from tuning.evidence.tuned import Findings, FrontPoint, summary_of
from tuning.jobs.tuning_job import TuningJob


def write_tuning(
    path: Path,
    result: Findings,
    job: TuningJob,
    best: np.ndarray,
    front: list[tuple[FrontPoint, np.ndarray]],
    provenance: dict[str, Any],
) -> None:
    points = {"params.json": best}
    points |= {f"front/trial-{measured.trial}.json": point for measured, point in front}
    for file, point in points.items():
        with job.problem.space.at(torch.tensor(point)):
            save(result.filter, path / file)
    summary = json.dumps(summary_of(result, provenance), indent=2, default=repr)
    write_text(path / "summary.json", summary + "\n")
    job.progress("Writing the report", 0, 1, "")

    from tuning.reports.page import report_of  # loads Matplotlib

    write_text(path / "report.html", report_of(result, result._traces, provenance))
