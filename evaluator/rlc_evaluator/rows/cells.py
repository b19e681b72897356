"""Undoes what spreadsheets do to the text of a cell, or says that it can't be undone."""

import logging
import re
from collections.abc import Iterable, Sequence
from typing import Any

from rlc_evaluator.rows.row import Names, Row, Spoiled, plain_name
from rlc_proto.spreadsheets import FORMULA as FORMULA

_log = logging.getLogger(__name__)

RETYPE = "format the column as text and enter it again"

_ASK = "pass --decimal-mark point or --decimal-mark comma"
_ERROR = re.compile(r"#(?:NAME\?|N/A|(?:VALUE|REF|DIV/0|NUM|NULL|SPILL)!)")
_DATE = re.compile(r"\d{1,2}[-.] ?(?:Jan|Feb|Mar|Mrz|Apr|Ma[iy]|Ju[nl]|Aug|Sep|O[ck]t|Nov|De[cz])")
_SHORTENED = re.compile(r"-?\d[.,]\d{5}E\+(?:1[1-9]|[2-9]\d)")
_TYPOGRAPHY = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | dict.fromkeys((0x2212, 0x2013), ord("-"))
_GROUPING = r"[ '\u2019\xa0\u202f]"


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:(?:{thousands}|{_GROUPING})\d{{3}})+|\d+"
    return re.compile(rf"([-+]?(?:[$€£] ?)?)({whole})(?:{decimal}(\d+))?((?:[eE][-+]?\d+)?(?:\s?[%$€£])?)")


_NUMBERS = {"point": _number(r"\.", ","), "comma": _number(",", r"\.")}

_Cell = tuple[Row, str]


def restore_cells(
    rows: Sequence[Row], wanted: Sequence[Names], separator: str | None, mark: str | None
) -> tuple[list[Row], str | None]:
    """The rows with the wanted fields' numbers in plain spelling, and the file's decimal mark.

    `separator` is None for a workbook, where only numbers that were entered as text need this.
    """
    names = {plain_name(name) for group in wanted for name in group}
    golds = {plain_name(name) for group in wanted[-1:] for name in group}
    ours: list[_Cell] = []
    others: list[_Cell] = []
    for row in rows:
        for name, value in row.fields.items():
            if isinstance(value, str | float):
                (ours if plain_name(name) in names else others).append((row, _ascii(str(value).strip())))
    mark = mark or _decimal_mark(ours, others, separator)

    def restored(name: str, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if separator and value.startswith("'") and FORMULA.match(value, 1):
            value = value[1:]
        if plain_name(name) not in names:
            return value
        text = _restored(_ascii(value.strip()), mark, separator)
        # A model may write anything, so only a gold has to be beyond doubt.
        doubtful = isinstance(text, Spoiled) and plain_name(name) not in golds and not _ERROR.fullmatch(value.strip())
        return value if doubtful else text

    return [Row(row.place, {name: restored(name, v) for name, v in row.fields.items()}) for row in rows], mark


def _ascii(text: str) -> str:
    """A number with full-width digits, or with a minus that is a dash or comes last, as most people type it."""
    if len(text) > 40:
        return text
    typed = re.sub(r"^([\d.,]+)-$", r"-\1", text.translate(_TYPOGRAPHY))
    return typed if _marks(typed) else text


def _marks(text: str) -> list[str]:
    """The decimal marks under which the text is a number."""
    return [mark for mark, number in _NUMBERS.items() if number.fullmatch(text)]


def _witness(cells: Iterable[_Cell], mark: str) -> _Cell | None:
    """The first cell that is a number under this mark alone, as 0,5 is and 1,234 is not."""
    return next(((row, text) for row, text in cells if _marks(text) == [mark]), None)


def _decimal_mark(ours: Sequence[_Cell], others: Sequence[_Cell], separator: str | None) -> str | None:
    """Semicolons are the sign of a country with decimal commas. Elsewhere "1,2" may as well be a list."""
    point, comma = _witness(ours, "point"), _witness(ours, "comma")
    if separator == ";":
        if point and comma:
            raise comma[0].fault(
                f"{comma[1]!r} may have a decimal comma, but {point[0].place} has {point[1]!r}; {_ASK}"
            )
        if point:
            return "point"
        return "comma" if comma or _witness(others, "comma") else None  # a point there may be an exercise's number
    if comma:
        mark, reading = ("point", "it is written") if point or separator == "," else ("comma", "a decimal")
        _tell_reading(comma, reading, "comma" if mark == "point" else "point")
        return mark
    if not point and separator != ",":
        grouped = ((row, text) for row, text in ours if "," in text and _marks(text))
        if unsure := next(grouped, None):
            _tell_reading(unsure, "thousands", "comma")
    return "point"


def _tell_reading(cell: _Cell, reading: str, other: str) -> None:
    row, text = cell
    _log.warning("warning: %s: %r was read as %s; --decimal-mark %s changes that", row.place, text, reading, other)


def _restored(text: str, mark: str | None, separator: str | None) -> Any:
    if _ERROR.fullmatch(text):
        return Spoiled(f"is a spreadsheet's error, {text}; {RETYPE}")
    if separator and _DATE.fullmatch(text):
        return Spoiled(f"is {text!r}, the date that a spreadsheet makes of a fraction; {RETYPE}")
    if separator and _SHORTENED.fullmatch(text):
        return Spoiled(f"is {text}, a long number whose last digits a spreadsheet may have dropped; {RETYPE}")
    if bracketed := re.fullmatch(r"\((\d+(?:\.\d+)?)\)", text):
        return Spoiled(f"is {text}, which to an accountant is negative; write -{bracketed[1]} or {bracketed[1]}")
    if kept := re.fullmatch(r'="([^"]*)"', text):  # a way to keep leading zeros
        return kept[1]
    if mark is None and _marks(text) and re.search("[.,]", text):
        return Spoiled(f"is {text!r}, which may be a decimal or thousands; {_ASK}")
    if not (number := _NUMBERS[mark or "point"].fullmatch(text)):
        return text
    sign, whole, fraction, unit = number.groups()
    whole = re.sub(rf"\.|{_GROUPING}", "", whole)
    return f"{sign}{whole}{'' if fraction in (None, '0') else '.' + fraction}{unit}"
