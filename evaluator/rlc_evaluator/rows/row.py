"""A row of named fields, what is said about where to find them, and a cell that has lost its value."""

import functools
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

from rlc_proto.errors import InvalidInput

Names = Sequence[str]
"""What one field may be called, the likeliest first."""


class MissingField(InvalidInput):
    """A row or a header has no field of any of the names tried."""


@dataclass(frozen=True)
class Layout:
    """What the user says of a source. Whatever is None is found out from the source itself.

    With `skip_bad_rows`, a row without a usable question or gold is named in a warning and left out.
    With `json_golds`, a gold that is stored as a list is one value, not several answers.
    A row whose gold is blank is refused, skipped or kept, as `unanswered` says.
    A `question_template` makes the question of several fields, as in "{context} {q}".
    A table without a `header` has the fields "column 1", "column 2" and so on.
    Rows are read as if they had none of the `ignored_fields`. The caller reads the `own_fields` itself.
    """

    question_field: str | None = None
    answer_field: str | None = None
    solution_field: str | None = None
    choices_field: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal_mark: Literal["point", "comma"] | None = None
    skip_bad_rows: bool = False
    json_golds: bool = False
    unanswered: Literal["refuse", "skip", "keep"] = "refuse"
    question_template: str | None = None
    header: bool | None = None
    ignored_fields: tuple[str, ...] = ()
    own_fields: tuple[str, ...] = ()


class Numeral(str):
    """A number in JSON, as it was spelt."""


@dataclass(frozen=True)
class Spoiled:
    """A cell whose text can't be told. It is an error only in a field that is read."""

    cause: str


@dataclass(frozen=True)
class Row:
    """`place` is where a user finds it: "train.jsonl, line 7"."""

    place: str
    fields: dict[str, Any]

    def has(self, names: Names) -> bool:
        return any(self.values(name) for name in names)

    def values(self, name: str) -> list[Any]:
        """Whatever is stored under a name, in any letter case and spacing, or under a path such as `answers.0.text`."""
        found = _inside(self.fields, name)
        if not found and "." in name:
            found = [self.fields]
            for part in name.split("."):
                found = [inner for outer in found for inner in _inside(outer, part)]
        return found

    def get(self, names: Names) -> str:
        """The text of the first of these fields that is filled."""
        for name in names:
            texts = {self.text(value, name) for value in self.values(name)} - {""}
            if len(texts) > 1:
                raise self.fault(f"it has several fields called {name!r}, with different values")
            if texts:
                return texts.pop()
        return ""

    def require(self, names: Names) -> str:
        if text := self.get(names):
            return text
        if self.has(names):
            raise self.fault(f"its {next(name for name in names if self.values(name))} is empty")
        raise missing(self.place, names, list(self.fields))

    def fault(self, cause: str) -> InvalidInput:
        return InvalidInput(f"{self.place}: {cause}")

    def text(self, value: Any, name: str) -> str:
        if isinstance(value, list) and len(value) == 1 and not isinstance(value[0], list | dict):
            value = value[0]
        if isinstance(value, Spoiled):
            raise self.fault(f"its {name} {value.cause}")
        if isinstance(value, list | dict):
            kind, part = ("list", "0") if isinstance(value, list) else ("mapping", next(iter(value), "KEY"))
            raise self.fault(f"its {name} is a {kind}, not text; a field flag can name a part, as in {name}.{part}")
        if isinstance(value, bytes):
            try:
                value = value.decode()
            except UnicodeDecodeError:
                raise self.fault(f"its {name} is binary data, not text") from None
        text = _spelled(value).replace("\r\n", "\n").strip()
        if re.search("[\ud800-\udfff]", text):
            raise self.fault(f"its {name} holds half of a Unicode surrogate pair")
        return text


@dataclass(frozen=True)
class Table:
    """`form` says how the rows were stored: ("CSV", "semicolons", "cp1252", "header on line 3")."""

    rows: list[Row]
    form: tuple[str, ...]


@functools.lru_cache(maxsize=1024)
def plain_name(name: str) -> str:
    """What "Expected Answer:", "expectedAnswer" and "expected_answer" have in common."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", name.casefold()).rstrip(":*")


def distinct(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Keeps every field of a repeated name, by padding the name, so that a row can tell when they disagree."""
    fields: dict[str, Any] = {}
    for name, value in pairs:
        while name in fields:
            name += " "
        fields[name] = value
    return fields


def is_blank(value: Any) -> bool:
    return not _spelled(value).strip()


def is_empty(value: Any) -> bool:
    """Blank, or a list or an object with nothing in it."""
    return not value if isinstance(value, list | dict) else is_blank(value)


def with_numbers(value: Any) -> Any:
    """A value from a JSON file, with its numbers as numbers again."""
    if isinstance(value, dict):
        return {key: with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_numbers(item) for item in value]
    return json.loads(value) if isinstance(value, Numeral) else value


def missing(place: str, names: Names, present: Sequence[str]) -> MissingField:
    listed = ", ".join(f"{name.strip():.40}" for name in present[:30]) or "none"
    return MissingField(f"{place}: it has no field {' or '.join(names[:3])}, only {listed}")


def _inside(holder: Any, name: str) -> list[Any]:
    if isinstance(holder, dict):
        wanted = plain_name(name)
        return [value for key, value in holder.items() if plain_name(key) == wanted]
    if isinstance(holder, list) and re.fullmatch(r"-?\d{1,9}", name) and -len(holder) <= int(name) < len(holder):
        return [holder[int(name)]]
    return []


def _spelled(value: Any) -> str:
    """A stored number as it would be typed: 18, not 18.0; 0.00001, not 1e-05."""
    if isinstance(value, float | Decimal):
        if math.isnan(value):
            return ""
        number = Decimal(str(value))
        if number.is_finite() and abs(number.adjusted()) < 21:
            digits = f"{number:f}"
            return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "" if value is None else str(value)
