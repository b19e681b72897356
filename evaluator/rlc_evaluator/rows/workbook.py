"""Rows of an xlsx workbook: those of the one sheet that has the wanted fields."""

import datetime
import io
import logging
import re
import warnings
from collections.abc import Sequence
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import Any

from rlc_evaluator.rows.cells import RETYPE, restore_cells
from rlc_evaluator.rows.grid import HEADER_WITHIN, find_header, header_rank, last_column, named_rows, tell_skipped
from rlc_evaluator.rows.row import Layout, Names, Spoiled, Table, is_blank, plain_name
from rlc_proto.errors import InvalidInput, first_line

_log = logging.getLogger(__name__)

_Grid = list[list[Any]]


def workbook_table(data: bytes, path: Path, wanted: Sequence[Names], layout: Layout) -> Table:
    (sheets, hidden), sheet = _sheets(data, path), layout.sheet
    if not sheets:
        return Table([], ())
    ranks = {title: [header_rank(cells, wanted) for cells in grid[:HEADER_WITHIN]] for title, grid in sheets.items()}
    if sheet is None:
        merits = {title: (max(ranks[title]), title not in hidden) for title in sheets}
        fitting = [title for title in sheets if merits[title] == max(merits.values())]
    else:
        fitting = [sheet] if sheet in sheets else [title for title in sheets if plain_name(title) == plain_name(sheet)]
    if not fitting:
        raise InvalidInput(f"{path} has no sheet {sheet!r} with anything on it, only {', '.join(map(repr, sheets))}")
    if len(fitting) > 1:
        raise InvalidInput(f"{path} has rows on the sheets {', '.join(map(repr, fitting))}; choose one with --sheet")
    (title,) = fitting
    if sheet is None and len(sheets) > 1:
        others = ", ".join(repr(other) for other in sheets if other != title)
        _log.warning("%s: read the sheet %r and not %s; --sheet chooses another", path, title, others)

    grid, name = sheets[title], f"{path}, sheet {title!r}"
    start, named = find_header(grid, wanted, layout.header)
    tell_skipped(name, grid[:start])
    header = [*grid[start] * named, *[None] * max(map(len, grid))][: max(map(len, grid))]
    rows = named_rows(header, ((f"{name}, row {n + 1}", grid[n]) for n in range(start + named, len(grid))))
    rows, _ = restore_cells(rows, last_column(rows, wanted), None, layout.decimal_mark)
    return Table(rows, ("xlsx", f"sheet {title!r}", f"header on row {start + 1}" if named else "no header"))


def _sheets(data: bytes, path: Path) -> tuple[dict[str, _Grid], set[str]]:
    """The sheets that have anything on them, and the titles of the hidden ones."""
    from openpyxl import load_workbook

    def opened(results: bool) -> Any:
        return closing(load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False))

    try:
        # It warns of styles and extensions that it lacks, none of which holds a value.
        with warnings.catch_warnings(action="ignore"), opened(True) as results, opened(False) as formulas:
            grids = {sheet.title: _grid(sheet, formulas[sheet.title]) for sheet in results.worksheets}
            hidden = {sheet.title for sheet in results.worksheets if sheet.sheet_state != "visible"}
    except Exception as error:  # whatever zipfile, the XML parser or openpyxl makes of a broken file
        raise InvalidInput(
            f"{path} is not a readable xlsx workbook ({first_line(error)}); save it as xlsx or CSV"
        ) from None
    return {title: grid for title, grid in grids.items() if any(grid)}, hidden


def _grid(results: Any, formulas: Any) -> _Grid:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs record too small a range, which would hide rows
    grid = []
    for cells, sources in zip(results.iter_rows(), formulas.iter_rows(), strict=True):
        values = [_value(cell, source) for cell, source in zip(cells, sources, strict=True)]
        while values and is_blank(values[-1]):
            values.pop()
        grid.append(values)
    return grid


def _value(cell: Any, source: Any) -> Any:
    from openpyxl.utils.escape import unescape

    value = cell.value
    if value is None:
        if source.data_type == "f" and cell.data_type != "str":  # "str" marks a result that is empty text
            return Spoiled("is a formula with no saved result; open the workbook in a spreadsheet and save it")
        return None
    if cell.data_type == "e":
        return Spoiled(f"is a spreadsheet's error, {value}; {RETYPE}")
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        shown = str(value).removesuffix(" 00:00:00")
        return Spoiled(f"is the date or time {shown}, which is also what becomes of 3/4 or 3:4; {RETYPE}")
    if isinstance(value, str):
        return unescape(value)
    return value if isinstance(value, bool) else _number(value, re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""))


def _number(value: float, style: str) -> float | str:
    """As it was typed, where the cell's format tells: 50% is stored as 0.5, and 1/3 as 0.333."""
    if "%" in style:
        return f"{value * 100:.15g}%"
    if re.search(r"\?/[?\d]", style):
        fraction = Fraction(value).limit_denominator(9999)
        if abs(fraction - value) < 1e-12:
            return str(fraction)
    return value if isinstance(value, int) else float(f"{value:.15g}")  # a spreadsheet's own precision
