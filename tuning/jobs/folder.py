"""The folder that a tuning or a sweep writes to. Earlier results are replaced only on request."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from difffilter import InputError
from difffilter._lab import option
from tuning.jobs.identity import digests_of
from tuning.jobs.journal import Journal
from tuning.objective.problem import Problem

JOURNAL, LOCK = "journal.jsonl", ".lock"
TUNE_FILES = ("params.json", "summary.json", "report.html", "study.log", "front/trial-*.json")
SWEEP_FILES = ("results.csv", "sweep.png")
DEFAULT_PARENT = Path("results")


class Folder:
    """With `path` None, nothing is written. Only files that match `own` are ever removed."""

    def __init__(self, path: str | Path | None, own: Sequence[str], resume: bool, overwrite: bool) -> None:
        self.path = None if path is None else Path(path)
        self._own, self._resume, self._overwrite = own, resume, overwrite
        if resume and overwrite:
            raise InputError("Choose --resume or --overwrite, not both.")
        if self.path is None:
            if resume:
                raise InputError(f"To resume, name the folder of the interrupted job with {option('out')}.")
            return
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; expected a folder for the results.")
        self._earlier_results(self.path)

    def _earlier_results(self, path: Path) -> dict[Path, os.stat_result]:
        earlier = {file: file.stat() for pattern in self._own for file in path.glob(pattern)}
        begun = (path / JOURNAL).exists()
        if (earlier or begun) and not (self._overwrite or (self._resume and begun)):
            resume = "continue with --resume, " if begun else ""
            raise InputError(
                f"{path} holds earlier results. Choose another folder, {resume}or replace them with "
                "--overwrite."
            )
        return earlier

    @contextmanager
    def journal(
        self, settings: dict[str, Any], problems: Sequence[Problem], others: Sequence[Problem] = ()
    ) -> Iterator[Journal]:
        """Earlier results stay until the block succeeds. Then those that it did not replace are removed."""
        if self.path is None:
            yield Journal()
            return
        settings = settings | {
            "the starting values": [problem.space.natural(problem.space.start) for problem in problems],
            "the bounds": [[problem.space.lower, problem.space.upper] for problem in problems],
        }
        digests = digests_of(problems, others)
        with _locked(self.path):
            earlier = self._earlier_results(self.path)  # again, as another job may have come and gone
            journal = Journal(self.path / JOURNAL, settings, self._resume, digests)
            try:
                yield journal
            except InputError:
                if not (earlier or self._resume) and journal.length < 2:  # there is nothing to resume
                    (self.path / JOURNAL).unlink()
                raise
            for file, before in earlier.items():
                now = file.stat() if file.exists() else None
                if now and (now.st_ino, now.st_mtime_ns) == (before.st_ino, before.st_mtime_ns):
                    file.unlink()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, and so lets go of it however the process ends."""
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another job is running in {folder}. Wait for it, stop it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps an open file, and removes it on release
            (folder / LOCK).unlink()
        lock.release()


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
