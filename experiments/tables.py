"""How the studies write their tables."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def as_markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, to `path` and to the terminal."""
    text = as_markdown(header, rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(f"{path}\n{text}")
