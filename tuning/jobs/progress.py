"""Progress on standard error: a bar on a terminal, and lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, int, int, str], None]  # stage, done, of how many, remark

FIRST_STAGE = "Preparing"
FIRST_LINE_SECONDS, LINE_SECONDS = 2, 20  # of silence, after which a log is told that the job still runs


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    if not shown:
        yield lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        with _ProgressLines() as lines:
            yield lines.update
        return
    stage, remark = (
        bars.TextColumn(f"{{task.fields[{name}]}}", markup=False) for name in ("stage", "remark")
    )
    columns = (stage, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(), remark)
    with bars.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None, stage=FIRST_STAGE, remark="")
        yield lambda stage, done, total, remark: bar.update(
            task, completed=done, total=total, stage=stage, remark=remark
        )


class _ProgressLines:
    """Where nothing can be redrawn: a line for each quarter of a stage, and one after a long silence."""

    def __init__(self) -> None:
        self._text, self._quarters = FIRST_STAGE, set[tuple[str, int]]()
        self._began = time.monotonic()
        self._due = self._began + FIRST_LINE_SECONDS
        self._ended = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> "_ProgressLines":
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._watcher.join()

    def update(self, stage: str, done: int, total: int, remark: str) -> None:
        self._text = f"{stage} {done}/{total} {remark}".rstrip()
        quarter = (stage, 4 * done // total)
        if quarter not in self._quarters:
            self._quarters.add(quarter)
            self._write(self._text)

    def _watch(self) -> None:
        while not self._ended.wait(max(self._due - time.monotonic(), 0)):
            if time.monotonic() >= self._due:
                self._write(f"{self._text} ({time.monotonic() - self._began:.0f} s so far)")

    def _write(self, text: str) -> None:
        self._due = time.monotonic() + LINE_SECONDS
        print(text, file=sys.stderr, flush=True)
