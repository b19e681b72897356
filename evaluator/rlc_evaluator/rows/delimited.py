"""Rows of CSV and TSV. The separator is the one that splits the header into the wanted fields."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from rlc_evaluator.rows.cells import restore_cells
from rlc_evaluator.rows.grid import HEADER_WITHIN, find_header, header_rank, last_column, named_rows, tell_skipped
from rlc_evaluator.rows.row import Layout, Names, Table
from rlc_proto.errors import InvalidInput

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}


def delimited_table(text: str, path: Path, wanted: Sequence[Names], layout: Layout) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    lines = [line + "\n" for line in text.split("\n")]
    separators = list(_SEPARATORS)
    if declared := re.fullmatch(r'"?sep=([^"\w ])"?[,;\t]*\n', lines[0]):  # Excel's hint
        separators, lines[0] = [declared[1]], "\n"

    def cells_at(start: int, separator: str) -> list[str]:
        return next(csv.reader(islice(lines, start, start + 5), delimiter=separator, skipinitialspace=True))

    grids = {each: [cells_at(n, each) for n in range(min(len(lines), HEADER_WITHIN))] for each in separators}

    def merit(separator: str) -> tuple[int, int]:
        """The wanted fields that it shows, and then the lines that it splits alike."""
        widths = Counter(len(cells) for cells in grids[separator] if len(cells) > 1)
        found = max(header_rank(cells, wanted)[0] for cells in grids[separator])
        return found, 0 if found else max(widths.values(), default=0)

    separator = max(separators, key=merit)
    start, named = find_header(grids[separator], wanted, layout.header)
    body = _records(lines, start, separator, path)
    header = body.pop(0)[1] if named else [None] * len(body[0][1])
    rows = named_rows(header, body)
    if not named or len(header) > 1:
        tell_skipped(str(path), grids[separator][:start])
    wanted = wanted if named and header_rank(header, wanted)[0] == len(wanted) else last_column(rows, wanted)
    rows, mark = restore_cells(rows, wanted, separator, layout.decimal_mark)
    form = ["TSV"] if separator == "\t" else [f"CSV with {_SEPARATORS.get(separator, repr(separator))}"]
    return Table(
        rows, (*form, *["decimal commas"] * (mark == "comma"), f"header on line {start + 1}" if named else "no header")
    )


def _records(lines: Sequence[str], start: int, separator: str, path: Path) -> list[tuple[str, list[str]]]:
    """(place, cells) from the header on."""
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
    records, line = [], start + 1
    try:
        for cells in reader:
            records.append((f"{path}, line {line}", cells))
            line = start + reader.line_num + 1
    except csv.Error:
        # Many programs write TSV with no quoting at all, so that a quote is only text.
        split = [(f"{path}, line {n}", text[:-1].split("\t")) for n, text in enumerate(lines[start:], start + 1)]
        if separator == "\t" and len({len(cells) for _, cells in split if "".join(cells).strip()}) == 1:
            return split
        raise InvalidInput(
            f"{path}, line {line}: a quoted cell does not end at a separator; "
            'close its quote, and write a quote within it as ""'
        ) from None
    return records
