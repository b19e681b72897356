"""From a grid of cells, as in a CSV file or on a sheet, to rows: finds the header, and names the cells by it."""

import logging
import re
from collections.abc import Iterable, Sequence
from typing import Any

from rlc_evaluator.rows.row import Names, Row, distinct, is_blank, plain_name
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

HEADER_WITHIN = 100
"""Lines at the top in which the header is looked for."""

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")

Cells = Sequence[Any]


def header_rank(cells: Cells, wanted: Sequence[Names]) -> tuple[int, int]:
    """The header is the first line of the highest rank: the most wanted fields, or failing any, the most cells."""
    names = {plain_name(cell) for cell in cells if isinstance(cell, str)}
    found = sum(any(plain_name(name) in names for name in group) for group in wanted)
    filled = sum(not is_blank(cell) for cell in cells)
    return (found, 0) if found and filled > 1 else (0, min(filled, 2))


def find_header(grid: Sequence[Cells], wanted: Sequence[Names], has_header: bool | None) -> tuple[int, bool]:
    """The table's first line, and whether that is a header. Unless told, a line like those below is not."""
    ranks = [header_rank(cells, wanted) for cells in grid[:HEADER_WITHIN]]
    first, best = ranks.index(max(ranks, key=lambda rank: rank[0] > 0 or rank[1] > 1)), ranks.index(max(ranks))
    if has_header is False:
        return first, False
    # Below whole rows, a cell that says "query" or "label" is just a value.
    if ranks[best][0] and (ranks[best][0] == len(wanted) or len(_words(grid[first])) != len(_words(grid[best]))):
        return best, True
    return first, has_header or not _is_data(grid[first], grid[first + 1 :])


def _is_data(cells: Cells, below: Sequence[Cells]) -> bool:
    for column, cell in enumerate(cells):
        text = "" if is_blank(cell) else str(cell).strip()
        repeated = any(str(each[column]).strip() == text for each in below if column < len(each) and each != cells)
        if text and (
            repeated or len(text) > 40 or re.fullmatch(r"[-+$\d.,/% ]+|.*[?\uff1f\u3002]|(?:\S+ ){4}.*", text)
        ):
            return True
    return False


def last_column(rows: Sequence[Row], wanted: Sequence[Names]) -> Sequence[Names]:
    """The `wanted` fields, with the last column as the gold's if a table has none of its names."""
    if not rows or not wanted or rows[0].has(wanted[-1]):
        return wanted
    return [*wanted[:-1], [*rows[0].fields][-1:]]


def tell_skipped(name: str, above: Iterable[Cells]) -> None:
    titles = [text for cells in above if (text := " ".join(str(cell) for cell in cells if not is_blank(cell)))]
    if titles:
        count = "a title" if len(titles) == 1 else f"{len(titles)} lines"
        _log.warning("%s: skipped %s above the header: %r", name, count, " / ".join(titles)[:80])


def named_rows(header: Cells, body: Iterable[tuple[str, Cells]]) -> list[Row]:
    """`body` holds (place, cells). Empty lines are passed over, and so is the header where joined files repeat it."""
    names = [f"column {number}" if is_blank(cell) else str(cell) for number, cell in enumerate(header, 1)]
    rows, again = [], _words(header)
    for place, cells in body:
        if all(map(is_blank, cells)):
            continue
        if _words(cells) == again:
            _log.warning("%s: skipped a repeat of the header", place)
        elif not all(map(is_blank, cells[len(names) :])):
            raise InvalidInput(
                f"{place}: it has {len(cells)} cells and the header {len(names)}; "
                "text that holds the separator must be in double quotes"
            )
        else:
            rows.append(Row(place, distinct(zip(names, [*cells, *[None] * len(names)], strict=False))))
    if rows and _is_total(list(rows[-1].fields.values())):
        _log.warning("%s: skipped a row of totals", rows.pop().place)
    return rows


def _is_total(cells: Cells) -> bool:
    label, *others = _words(cells)
    return label.rstrip(":") in _TOTALS and not any(re.search(r"[^\W\d]", word) for word in others)


def _words(cells: Cells) -> list[str]:
    return [str(cell).strip().casefold() for cell in cells if not is_blank(cell)]
