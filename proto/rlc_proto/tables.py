"""Rows as aligned text, for reports and commands."""

from collections.abc import Iterable, Sequence


def table(rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Columns are set to the right, but for those listed in `left`."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[n]) if n in left else cell.rjust(widths[n]) for n, cell in enumerate(row)).rstrip()
        for row in cells
    )
