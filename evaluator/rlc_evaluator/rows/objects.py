"""Rows of JSON and JSONL."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rlc_evaluator.rows.row import Names, Numeral, Row, distinct
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

_GAP = re.compile(r"[\s\ufeff\x1a]*")
# Valid JSON, but \f, \b and \t are control characters there.
_EATEN_LATEX = re.compile(r"(?<!\\)\\(?:frac\{|boxed\{|text\{|times\b|theta\b|binom\{|begin\{)")


def json_rows(text: str, path: Path, wanted: Sequence[Names]) -> list[Row]:
    """Objects one after another, on one line each or on several; arrays of them; or one object around them."""
    values = list(_values(text, path))
    if eaten := _EATEN_LATEX.search(text):
        _log.warning(
            "warning: %s, line %d: JSON reads the start of %s as a control character; LaTeX needs two backslashes",
            *(path, text.count("\n", 0, eaten.start()) + 1, eaten[0].rstrip("{")),
        )
    if len(values) == 1 and isinstance(values[0][1], dict):
        values = [(values[0][0], _unwrapped(values[0][1], path, wanted))]
    rows = []
    for line, value in values:
        for number, item in enumerate(value if isinstance(value, list) else [value], 1):
            place = f"{path}, item {number}" if isinstance(value, list) else f"{path}, line {line}"
            if not isinstance(item, dict):
                raise InvalidInput(f"{place}: a row must be a JSON object, not {json.dumps(item)[:40]}")
            rows.append(Row(place, item))
    return rows


def _values(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Each top-level value, with the line on which it starts."""
    # Numbers keep their spelling, but for the ".0" that data frames put on whole ones.
    decoder = json.JSONDecoder(
        parse_float=lambda number: Numeral(number.removesuffix(".0")),
        parse_int=Numeral,
        parse_constant=lambda _: None,
        object_pairs_hook=distinct,
    )
    line, start, end = 1, 0, 0
    while (skipped := _GAP.match(text, end)) and skipped.end() < len(text):
        line, start = line + text.count("\n", start, skipped.end()), skipped.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            at = line if text.startswith('{"', start) else error.lineno  # a cut line fails only on the next one
            raise InvalidInput(f"{path}, line {at}: not valid JSON ({error.msg.removesuffix(' at')})") from None
        except RecursionError:
            raise InvalidInput(f"{path}, line {line}: nested too deeply") from None
        yield line, value


def _unwrapped(whole: dict[str, Any], path: Path, wanted: Sequence[Names]) -> Any:
    """The rows in {"data": [...]}, in {id: row} or in a data frame's columns; or else the object, as one row."""

    def is_row(value: Any) -> bool:
        return isinstance(value, dict) and all(Row("", value).has(names) for names in wanted)

    parts = list(whole.values())
    if is_row(whole):
        if all(isinstance(part, dict) for part in parts) and len({tuple(part) for part in parts}) == 1:
            return [{name: column[key] for name, column in whole.items()} for key in parts[0]]
        chat = any(Row("", whole).has([f"{name}.0.role", f"{name}.0.from"]) for name in whole)
        if not chat and all(isinstance(part, list) for part in parts) and len({len(part) for part in parts}) == 1:
            return [dict(zip(whole, values, strict=True)) for values in zip(*parts, strict=True)]
        return whole
    lists = [name for name, part in whole.items() if isinstance(part, list) and any(map(is_row, part))]
    if len(lists) > 1:
        raise InvalidInput(f"{path} has rows under each of {', '.join(lists)}; save the ones you want by themselves")
    if lists:
        return whole[lists[0]]
    if any(map(is_row, parts)):
        return parts
    records = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
    return records[0] if len(records) == 1 else whole
