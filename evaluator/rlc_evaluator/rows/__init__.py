"""Rows of a user's file, however it was saved. No row is dropped silently."""

import gzip
import logging
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from rlc_evaluator.rows.arrow import parquet_table
from rlc_evaluator.rows.decoding import decode
from rlc_evaluator.rows.delimited import delimited_table
from rlc_evaluator.rows.objects import json_rows
from rlc_evaluator.rows.row import Layout, MissingField, Names, Row, Table, is_blank
from rlc_evaluator.rows.torn import mend_torn_rows
from rlc_evaluator.rows.workbook import workbook_table
from rlc_proto.errors import InvalidInput

__all__ = ["Layout", "MissingField", "Names", "Row", "Table", "read_rows", "read_table"]

_log = logging.getLogger(__name__)


def read_rows(path: str | Path) -> list[Row]:
    return read_table(path).rows


def read_table(path: str | Path, wanted: Sequence[Names] = (), layout: Layout | None = None) -> Table:
    """The format is told by content. `wanted` are the fields that mark a header or a sheet, the gold's last."""
    table = _table(_contents(path := Path(path)), path, wanted, layout or Layout())
    rows = []
    for row in table.rows:
        if all(map(is_blank, row.fields.values())):
            _log.warning("%s: skipped an empty row", row.place)
        else:
            rows.append(row)
    if not rows:
        raise InvalidInput(f"{path} has no rows")
    return Table(rows, table.form)


def _contents(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InvalidInput(f"{path} is a damaged or incomplete gzip file ({error})") from None
    except OSError as error:
        raise InvalidInput(f"can't read {path}: {error.strerror}") from None


def _table(data: bytes, path: Path, wanted: Sequence[Names], layout: Layout) -> Table:
    if data.startswith(b"PAR1"):
        return parquet_table(data, path)
    if data.startswith(b"PK\x03\x04"):
        return workbook_table(data, path, wanted, layout)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidInput(f"{path} is an old xls workbook, or has a password; save it as plain xlsx or CSV")
    if data.startswith(b"version https://git-lfs"):
        raise InvalidInput(f"{path} is only a Git LFS pointer; `git lfs pull` fetches the file itself")
    text, encoding = decode(mend_torn_rows(data, path), path, layout.encoding)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(r'\s*(?:\{\s*["}]|\[\s*[{\]])', text):
        return Table(json_rows(text, path, wanted, layout.skip_bad_rows), ("JSON", encoding))
    if suffix in (".yml", ".yaml"):
        raise InvalidInput(f"{path} is YAML, which is not read; save its rows as JSON or CSV")
    table = delimited_table(text, path, wanted, layout)
    return Table(table.rows, (*table.form, encoding))
