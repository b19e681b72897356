"""Rows on their way to one shape, with what has been assumed about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rlc_evaluator.rows import Layout, Names, Row
from rlc_evaluator.rows.row import plain_name
from rlc_proto.errors import InvalidInput

WHOLE_QUESTION, WHOLE_CHAT, LAST_REPLY = "whole question", "whole conversation", "last reply"
"""Fields that are added to a row."""


@dataclass
class Shaped:
    """`layout` names the fields that were made or assumed, and `assumed` says so for the user.

    `system_prompt` is the one that all rows have. `used` are the fields that went into the question, and `known` the
    others that were understood. `unread` are fields of chat messages that were not.
    """

    rows: Sequence[Row]
    layout: Layout
    assumed: list[str] = field(default_factory=list)
    system_prompt: str | None = None
    used: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)

    def first(self, names: Names) -> str | None:
        """The first of these fields that the rows have."""
        return next((name for name in names if any(row.has([name]) for row in self.rows[:200])), None)


def text_in(row: Row, names: Names) -> str:
    """Empty where a field holds no text."""
    try:
        return row.get(names)
    except InvalidInput:
        return ""


def value_in(row: Row, name: str | None) -> Any:
    return next(iter(row.values(name)), None) if name else None


def with_fields(row: Row, fields: Mapping[str, Any], without: Names = ()) -> Row:
    """The new fields take the place of any that have their names in another spelling."""
    gone = {plain_name(name) for name in (*fields, *without)}
    return Row(
        row.place, {name: value for name, value in row.fields.items() if plain_name(name) not in gone} | {**fields}
    )
