"""The folder that a tuning or a sweep writes to. Earlier results are replaced only on request."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from difffilter import InputError
from tuning.jobs.journal import Journal
from tuning.objective.problem import Problem

JOURNAL = "journal.jsonl"
TUNE_FILES = ("params.json", "summary.json", "report.html", "study.log", "front/trial-*.json")
SWEEP_FILES = ("results.csv", "sweep.png")
DEFAULT_PARENT = Path("results")


class Folder:
    """With `path` None, nothing is written. Only files that match `own` are ever removed."""

    def __init__(self, path: str | Path | None, own: Sequence[str], resume: bool, overwrite: bool) -> None:
        self.path, self._resume = None if path is None else Path(path), resume
        if resume and overwrite:
            raise InputError("Choose --resume or --overwrite, not both.")
        if self.path is None:
            if resume:
                raise InputError("To resume, name the folder of the interrupted job with `out`.")
            return
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; expected a folder for the results.")
        self._earlier = {file: file.stat() for pattern in own for file in self.path.glob(pattern)}
        begun = (self.path / JOURNAL).exists()
        if (self._earlier or begun) and not (overwrite or (resume and begun)):
            choices = (
                "Choose another folder, continue with --resume, " if begun else "Choose another folder, "
            )
            raise InputError(f"{self.path} holds earlier results. {choices}or replace them with --overwrite.")

    @contextmanager
    def journal(self, settings: dict[str, Any], problems: Sequence[Problem]) -> Iterator[Journal]:
        """Earlier results stay until the block succeeds. Then those that it did not replace are removed."""
        if self.path is None:
            yield Journal()
            return
        identity = {
            "the starting values": [problem.space.natural(problem.space.start) for problem in problems],
            "the bounds": [[problem.space.lower, problem.space.upper] for problem in problems],
            "the fingerprint of the model and its runs": [problem.fingerprint() for problem in problems],
        }
        journal = Journal(self.path / JOURNAL, settings | identity, self._resume)
        try:
            yield journal
        except InputError:
            if not self._earlier and journal.length < 2:  # a job that could not start need not be resumed
                (self.path / JOURNAL).unlink()
            raise
        for file, before in self._earlier.items():
            now = file.stat() if file.exists() else None
            if now and (now.st_ino, now.st_mtime_ns) == (before.st_ino, before.st_mtime_ns):
                file.unlink()


@contextmanager
def chosen_folder(out: Path | None, job: str, system: str, resume: bool) -> Iterator[Path]:
    """`out`, or a new results/JOB-SYSTEM-N, or to resume, the last of those."""
    if out is not None:
        yield out
        return
    stem = f"{job}-{re.sub(r'[^A-Za-z0-9_-]+', '_', system)[:60]}-"
    taken = [p.name.removeprefix(stem) for p in DEFAULT_PARENT.glob(stem + "*")]
    last = max((int(number) for number in taken if number.isdecimal()), default=0)
    if resume:
        if not last:
            raise InputError(f"There is no {DEFAULT_PARENT / stem}N to resume. Name the folder with --out.")
        yield DEFAULT_PARENT / f"{stem}{last}"
        return
    DEFAULT_PARENT.mkdir(exist_ok=True)
    for number in itertools.count(last + 1):
        path = DEFAULT_PARENT / f"{stem}{number}"
        try:
            path.mkdir()  # claims it, should two jobs start together
            break
        except FileExistsError:
            continue
    try:
        yield path
    finally:
        if not any(path.iterdir()):
            path.rmdir()
