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

_DEEPEST = 6
_GAP = re.compile(r"[\s\ufeff\x1a]*")
# Valid JSON, but \f, \b and \t are control characters there.
_EATEN_LATEX = re.compile(r"(?<!\\)\\(?:frac\{|boxed\{|text\{|times\b|theta\b|binom\{|begin\{)")


def json_rows(text: str, path: Path, wanted: Sequence[Names], skip_bad_lines: bool = False) -> list[Row]:
    """Objects one after another, on one line each or on several; arrays of them; or one object around them."""
    try:
        values = list(_values(text, path))
    except InvalidInput:
        if not (skip_bad_lines and (values := _good_lines(text, path))):
            raise
    if eaten := _EATEN_LATEX.search(text):
        _log.warning(
            "warning: %s, line %d: JSON reads the start of %s as a control character; LaTeX needs two backslashes",
            *(path, text.count("\n", 0, eaten.start()) + 1, eaten[0].rstrip("{")),
        )
    if len(values) == 1 and isinstance(values[0][1], dict):
        values = [(values[0][0], _unwrapped(values[0][1], path, wanted))]
    rows = []
    for line, value in values:
        if len(values) > 1 and _is_chat(value):
            value = {"messages": value}
        for number, item in enumerate(value if isinstance(value, list) else [value], 1):
            place = f"{path}, item {number}" if isinstance(value, list) else f"{path}, line {line}"
            item = {"messages": item} if _is_chat(item) else item
            if not isinstance(item, dict):
                raise InvalidInput(f"{place}: a row must be a JSON object, not {json.dumps(item)[:40]}")
            rows.append(Row(place, item))
    if wanted and not any(_is_row(row.fields, wanted) for row in rows):
        nested = [(row, list(_nested(row.fields, wanted, len(rows) > 1))) for row in rows]
        if len(paths := dict.fromkeys(name for _, found in nested for name, _ in found)) > 1:
            raise InvalidInput(
                f"{path} has rows under each of {', '.join(paths)}; save the ones you want by themselves"
            )
        if paths:  # an item that has none of them stays, so that it is not lost in silence
            return [each for row, found in nested for each in _numbered(row, found) or [row]]
    return rows


def _numbered(outer: Row, found: Sequence[tuple[str, Any]]) -> list[Row]:
    rows = [Row(f"{outer.place}, item {number} of {name}", item) for number, (name, item) in enumerate(found, 1)]
    if odd := next((row for row in rows if not isinstance(row.fields, dict)), None):
        raise odd.fault(f"a row must be a JSON object, not {json.dumps(odd.fields)[:40]}")
    return rows


def _is_row(value: Any, wanted: Sequence[Names]) -> bool:
    return isinstance(value, dict) and all(Row("", value).has(names) for names in wanted)


def _is_chat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(Row("", each).has(["role", "from"]) for each in value)


def _nested(holder: dict[str, Any], wanted: Sequence[Names], listed: bool, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """(the path of its list, row) for the rows at any depth. Those inside a list's item also get its plain fields."""
    shared = {key: value for key, value in holder.items() if listed and not isinstance(value, list | dict)}
    for name, part in holder.items() if depth < _DEEPEST else ():
        items = part if isinstance(part, list) else [part]
        items = [shared | item if isinstance(item, dict) else item for item in items]
        if _is_chat(part):
            continue
        if isinstance(part, list) and any(_is_row(item, wanted) for item in items):
            yield from ((name, item) for item in items)
            continue
        for item in (item for item in items if isinstance(item, dict)):
            inner = _nested(item, wanted, listed or isinstance(part, list), depth + 1)
            yield from ((f"{name}.{path}", row) for path, row in inner)


def _good_lines(text: str, path: Path) -> list[tuple[int, Any]]:
    """The objects of a file that has one on each line. Empty if it has another form, or if most lines are bad."""
    values, faults = list[tuple[int, Any]](), []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            values += list(_values(line, path, number))
        except InvalidInput as fault:
            faults.append(fault)
    if len(faults) > len(values) or not all(isinstance(value, dict) for _, value in values):
        return []
    for each in faults:
        _log.warning("warning: left out %s", each)
    return values


def _values(text: str, path: Path, first_line: int = 1) -> Iterator[tuple[int, Any]]:
    """Each top-level value, with the line on which it starts."""
    # Numbers keep their spelling, but for the ".0" that data frames put on whole ones.
    decoder = json.JSONDecoder(
        parse_float=lambda number: Numeral(number.removesuffix(".0")),
        parse_int=Numeral,
        parse_constant=lambda _: None,
        object_pairs_hook=distinct,
    )
    line, start, end = first_line, 0, 0
    while (skipped := _GAP.match(text, end)) and skipped.end() < len(text):
        line, start = line + text.count("\n", start, skipped.end()), skipped.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            at = (
                line if text.startswith('{"', start) else error.lineno + first_line - 1
            )  # a cut line fails only on the next one
            raise InvalidInput(f"{path}, line {at}: not valid JSON ({error.msg.removesuffix(' at')})") from None
        except RecursionError:
            raise InvalidInput(f"{path}, line {line}: nested too deeply") from None
        yield line, value


def _unwrapped(whole: dict[str, Any], path: Path, wanted: Sequence[Names]) -> Any:
    """The rows in {"data": [...]}, in {id: row} or in a data frame's columns; or else the object, as one row."""

    def is_row(value: Any) -> bool:
        return _is_row(value, wanted)

    parts = list(whole.values())
    if is_row(whole):
        if all(isinstance(part, dict) for part in parts) and len({tuple(part) for part in parts}) == 1:
            return [{name: column[key] for name, column in whole.items()} for key in parts[0]]
        chat = any(isinstance(part, list) and part and isinstance(part[0], dict) for part in parts) and (
            len(parts) == 1 or any(map(_is_chat, parts))
        )
        if not chat and all(isinstance(part, list) for part in parts) and len({len(part) for part in parts}) == 1:
            return [dict(zip(whole, values, strict=True)) for values in zip(*parts, strict=True)]
        return whole
    lists = [name for name, part in whole.items() if isinstance(part, list) and any(map(is_row, part))]
    if len(lists) > 1:
        raise InvalidInput(f"{path} has rows under each of {', '.join(lists)}; save the ones you want by themselves")
    if lists:
        return whole[lists[0]]
    if wanted and any(_nested(whole, wanted, listed=False)):
        return whole
    if (
        any(map(is_row, parts))
        and all(isinstance(part, dict) for part in parts)
        and not Row("", whole).has(["request"])
    ):
        return parts
    records = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
    asks = _is_row(whole, wanted[:1]) if wanted else False
    return records[0] if len(records) == 1 and not asks else whole
