"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, int, int, str], None]  # stage, done, of how many, remark


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    """In a log or a pipe, where nothing can be redrawn, it writes a line for each quarter of a stage."""
    if not shown:
        yield lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        written = set()

        def write(stage: str, done: int, total: int, remark: str) -> None:
            if (mark := (stage, 4 * done // total)) not in written:
                written.add(mark)
                console.out(f"{stage} {done}/{total} {remark}".rstrip(), highlight=False)

        yield write
        return
    stage, remark = (
        bars.TextColumn(f"{{task.fields[{name}]}}", markup=False) for name in ("stage", "remark")
    )
    columns = (stage, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(), remark)
    with bars.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None, stage="Compiling", remark="")
        yield lambda stage, done, total, remark: bar.update(
            task, completed=done, total=total, stage=stage, remark=remark
        )
