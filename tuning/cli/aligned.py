"""Tables on the terminal as plain text: nothing in a cell is markup, and no line is wrapped or cut."""

from collections.abc import Sequence


def print_aligned(rows: Sequence[Sequence[str]]) -> None:
    from rich.cells import cell_len  # Chinese and Japanese characters are two cells wide

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())
