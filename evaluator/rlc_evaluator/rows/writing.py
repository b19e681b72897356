"""Writes rows in the format that a file's name asks for. No text in a CSV file can run as a formula."""

import csv
import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rlc_proto.errors import InvalidInput
from rlc_proto.files import replacing
from rlc_proto.spreadsheets import safe_cell

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check_writable(path: str | Path) -> Path:
    """For a command to call before its work."""
    if not (path := Path(path)).parent.is_dir():
        raise InvalidInput(f"can't write {path}: there is no folder {path.parent}")
    if path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz"):
        raise InvalidInput(f"can't write {path}: the formats written are .jsonl, .csv and .tsv")
    return path


def write_rows(path: str | Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """CSV or TSV by the suffix, and otherwise a JSON line for each row."""
    separator = _SEPARATORS.get(check_writable(path).suffix.lower())
    text = _delimited(list(rows), separator) if separator else "".join(json.dumps(row) + "\n" for row in rows)
    with replacing(path) as draft:
        draft.write_bytes(text.encode("utf-8-sig" if separator else "utf-8"))  # Excel needs the mark


def _delimited(rows: list[Mapping[str, Any]], separator: str) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_ALL)
    writer.writerow(map(safe_cell, names))
    writer.writerows([safe_cell(row.get(name)) for name in names] for row in rows)
    return text.getvalue()
