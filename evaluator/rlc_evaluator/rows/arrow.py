"""Rows of Arrow tables, which is what Parquet files and the hub's data sets become."""

from pathlib import Path
from typing import Any

from rlc_evaluator.rows.row import Row, Table, distinct
from rlc_proto.errors import InvalidInput, first_line


def parquet_table(data: bytes, path: Path) -> Table:
    import pyarrow
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pyarrow.BufferReader(data)).read(use_threads=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise InvalidInput(f"{path} is a damaged or incomplete Parquet file ({first_line(error)})") from None
    return Table(arrow_rows(table, str(path)), ("Parquet",))


def arrow_rows(table: Any, name: str) -> list[Row]:
    import pyarrow

    # By way of text, a float32 comes out as the 0.1 that was stored and not as 0.10000000149.
    columns = [
        (column.cast("string").cast("float64") if column.type == pyarrow.float32() else column).to_pylist()
        for column in table.columns
    ]
    return [
        Row(f"{name}, row {number}", distinct(zip(table.column_names, map(_unpadded, values), strict=True)))
        for number, values in enumerate(zip(*columns, strict=True), 1)
    ]


def _unpadded(value: Any, inside: bool = False) -> Any:
    """Arrow gives every call the arguments of all the others, as nulls, and every tool their parameters."""
    if isinstance(value, list):
        return [_unpadded(item, inside) for item in value]
    if not isinstance(value, dict):
        return value
    items = ((key, item) for key, item in value.items() if item is not None or not inside)
    return {
        key: _unpadded(item, inside or ("name" in value and key in ("arguments", "parameters"))) for key, item in items
    }
