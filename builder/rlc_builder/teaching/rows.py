"""Fixes as rows of a file: `rlc teach` reads them, and `rlc fixes --json` writes them."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from rlc_builder.teaching.requests import FixEdit
from rlc_client.method.conversation import Question, as_messages
from rlc_evaluator.problems import Problem
from rlc_evaluator.rows import Row
from rlc_proto.errors import InvalidInput
from rlc_proto.fixes import Fix

FIELDS = "fix_id", "wordings", "must_miss", "changed_by", "changed_at", "checked"
"""Those that a row may have beside a problem's. The last three are only written."""

_log = logging.getLogger(__name__)


def edits_in(problems: Sequence[Problem], rows: Sequence[Row]) -> list[FixEdit]:
    """A row whose fields can't be read is named and left out. Those of a chat go with its last reply."""
    edits, faults = [], []
    for at, (problem, row) in enumerate(zip(problems, rows, strict=True)):
        source = row.place.partition(" (turn")[0]
        if at + 1 < len(rows) and rows[at + 1].place.startswith(f"{source} (turn"):
            edits.append(FixEdit.of(problem))
            continue
        try:
            wordings, must_miss = _questions(row, "wordings"), _questions(row, "must_miss")
            edits.append(
                FixEdit(problem.asked, problem.answer, row.get(["fix_id"]), wordings, must_miss, (), problem.solution)
            )
        except InvalidInput as fault:
            faults.append(fault)
    if faults and not edits:
        raise faults[0]
    for each in faults:
        _log.warning("warning: left out %s", each)
    return edits


def _questions(row: Row, name: str) -> list[Question]:
    """A list of texts and chats. In a table's cell, that list as JSON, or one question on each line."""
    found: list[Question] = []
    for value in row.values(name):
        if isinstance(value, str) and value.lstrip().startswith("["):
            with suppress(ValueError, RecursionError):
                value = json.loads(value)
        if not isinstance(value, list):
            found += filter(None, map(str.strip, row.text(value, name).splitlines()))
            continue
        for item in [value] if value and all(isinstance(each, dict) for each in value) else value:
            try:
                found += [as_messages(item)] if isinstance(item, list) else filter(None, [row.text(item, name)])
            except InvalidInput as error:
                raise row.fault(f"its {name} must be texts or lists of chat messages") from error
    return found


def as_row(fix: Fix) -> dict[str, Any]:
    """Teaching it makes the same fix."""
    pairs = list(zip(fix.wordings, fix.conversations, strict=True))[1:]
    others = [
        [*own, {"role": "user", "content": text}] if own not in ([], fix.conversation) else text for text, own in pairs
    ]
    row = {"fix_id": fix.id, "question": fix.question, "answer": fix.answer, "solution": fix.solution}
    told = {"changed_by": fix.changed_by, "changed_at": fix.changed_at, "checked": fix.checked}
    return {**row, "wordings": others, "must_miss": list(fix.must_miss), "history": fix.conversation, **told}
