"""Brings the shapes that data sets come in to one: rows whose question is whole, and in one field."""

import json
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import mean
from typing import Any

from rlc_evaluator.choices import LETTERS
from rlc_evaluator.fields import ANSWER, CHAT, QUESTION, REPLY, SLOT, SOLUTION, TEXT, WANTED, field_names
from rlc_evaluator.rows import Layout, Names, Row
from rlc_evaluator.rows.row import Spoiled, is_blank, missing, plain_name
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

_BEFORE = {"instruction": "\n\n", "context": "\n\n", "passage": "\n\n", "story": "\n\n", "body": " "}
"""Fields that hold a question's beginning, each with what joins it to the rest."""
_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "bot": "assistant", "developer": "system"}
_PLACEHOLDER = re.compile(r"\bnumber(\d{1,2})\b")
_OURS = ("model_answer",)
_WHOLE, _REPLY = "whole question", "last reply"
"""Fields that are added to a row."""


@dataclass
class Shaped:
    """`layout` names the fields that were made or assumed, and `assumed` says so for the user.

    `system_prompt` is the one that all chat rows have. `used` are the fields that went into the question.
    """

    rows: Sequence[Row]
    layout: Layout
    assumed: list[str] = field(default_factory=list)
    system_prompt: str | None = None
    used: list[str] = field(default_factory=list)


def shape(rows: Sequence[Row], layout: Layout) -> Shaped:
    """A row that does not fit the shape is left to fail when it is read."""
    shaped = Shaped(rows, layout)
    if not rows:
        return shaped
    if layout.question_template and layout.question_field:
        raise InvalidInput("give --question-field or --question-template, not both")
    if layout.question_template:
        _fill_template(shaped, layout.question_template)
    elif chat := next((name for name in (*field_names(layout)["question"], *CHAT) if _turns(rows[0], name)), None):
        _read_chats(shaped, chat)
    elif not layout.question_field:
        _join_parts(shaped)
    _assume_fields(shaped)
    _fill_placeholders(shaped)
    return shaped


def tell_assumed(shaped: Shaped, source: str) -> None:
    """It also warns of long text that no problem takes, which may be half of its question."""
    if shaped.assumed:
        _log.warning("%s: assumed that %s", source, "; ".join(shaped.assumed))
    layout, rows = shaped.layout, shaped.rows[:200]
    names = field_names(layout)
    read = [*shaped.used, *(next((n for n in group if _any_has(rows, [n])), "") for group in names.values()), *_OURS]
    read += [*(layout.choices_field or "").split(","), *WANTED * (not _any_has(rows, [*ANSWER, *SOLUTION]))]
    known = {plain_name(name.partition(".")[0]) for name in read} | set(map(plain_name, read))
    for name in dict.fromkeys(name for row in rows for name in row.fields):
        pairs = [(text, _text(row, names["question"])) for row in rows if (text := _text(row, [name]))]
        new = [text for text, question in pairs if text not in question and question not in text]
        if plain_name(name) not in known and 10 * sum(map(_is_long, new)) > len(rows):
            _log.warning(
                "warning: %s: its field %r is not read; if it is part of the question, give --question-template %s",
                *(rows[0].place, name.strip(), f"'{{{name.strip()}}} {{{(shaped.used or read)[0]}}}'"),
            )


def _fill_template(shaped: Shaped, template: str) -> None:
    shaped.used = [name for name in SLOT.findall(template) if name]
    if not shaped.used:
        raise InvalidInput(f"--question-template {template!r} names no field; write them as in '{{context}} {{q}}'")
    for name in shaped.used:
        if not _any_has(shaped.rows, [name]):
            raise missing(f"--question-template, for {shaped.rows[0].place}", [name], list(shaped.rows[0].fields))

    def filled(row: Row) -> str | Spoiled:
        try:
            if not any(row.get([name]) for name in shaped.used):
                return ""
            return SLOT.sub(lambda slot: row.get([slot[1]]) if slot[1] else slot[0][0], template.replace("\\n", "\n"))
        except InvalidInput as fault:
            return Spoiled(f"can't be made: {str(fault).removeprefix(f'{row.place}: ')}")

    _set_questions(shaped, [filled(row) for row in shaped.rows])


def _join_parts(shaped: Shaped) -> None:
    parts = [name for name in _BEFORE if any(_text(row, [name]) for row in shaped.rows)]
    last = [name for name in QUESTION if _any_has(shaped.rows, [name])][:1]
    if not parts or not (last or "instruction" in parts):
        return

    def joined(row: Row) -> Any:
        question = _text(row, QUESTION)
        if not question and (other := [each for name in QUESTION for each in row.values(name) if not is_blank(each)]):
            return other[0]
        for name in reversed(parts):
            if (text := _text(row, [name])) not in question:
                question = f"{text}{_BEFORE[name]}{question}".strip()
        return question if _text(row, [*QUESTION, "instruction"]) else ""

    shaped.used = [*last, *parts]
    shaped.assumed.append(f"the question is {' and then '.join(map(repr, [*parts, *last]))}")
    _set_questions(shaped, [joined(row) for row in shaped.rows])


def _read_chats(shaped: Shaped, name: str) -> None:
    chats, layout = [_turns(row, name) for row in shaped.rows], shaped.layout
    systems = ["\n\n".join(text for role, text in turns if role == "system") for turns in chats]
    shared, questions, replies = len(set(systems)) == 1, list[str | Spoiled](), []
    for row, turns, system in zip(shaped.rows, chats, systems, strict=True):
        spoken = [(role, text) for role, text in turns if role != "system"] + _turns(row, "completion")
        replies.append(spoken.pop()[1] if spoken and spoken[-1][0] == "assistant" else "")
        if not spoken or spoken[-1][0] != "user":
            questions.append(Spoiled(f"is missing: no turn of the user's comes last in {name!r}, or before its reply"))
            continue
        told = [f"{role.capitalize()}: {text}" for role, text in spoken] if len(spoken) > 1 else [spoken[0][1]]
        questions.append("\n\n".join([system] * (not shared) + told).strip())
    _set_questions(shaped, questions)
    shaped.used, shaped.system_prompt = [name, "completion"], (systems[0] or None) if shared else None
    said = f"the question is the user's last turn in {name!r}"
    if any(len([role for role, _ in turns if role == "user"]) > 1 for turns in chats):
        said += ", after the earlier turns as text"
    shaped.assumed.append(said)
    if any(systems):
        shaped.assumed.append("its system turn is the system prompt" if shared else "system turns open the questions")
    golds = layout.answer_field or _any_has(shaped.rows, ANSWER)
    if any(replies) and not (golds and (layout.solution_field or _any_has(shaped.rows, SOLUTION))):
        shaped.rows = [Row(r.place, {**r.fields, _REPLY: text}) for r, text in zip(shaped.rows, replies, strict=True)]
        shaped.layout = replace(shaped.layout, **{"solution_field" if golds else "answer_field": _REPLY})  # type: ignore[arg-type]


def _assume_fields(shaped: Shaped) -> None:
    """By less usual names, and then by what the columns hold."""
    rows, layout, names = shaped.rows, shaped.layout, field_names(shaped.layout)
    golds = [*names["answer"], *names["solution"], *WANTED]
    question = layout.question_field or _first(rows, QUESTION)
    answer = layout.answer_field or _first(rows, golds)
    if question and answer:
        return
    found = {"question_field": question or _first(rows, TEXT), "answer_field": answer or _first(rows, REPLY)}
    taken = {
        plain_name(name) for name in (*found.values(), *shaped.used, *(layout.choices_field or "").split(",")) if name
    }
    columns = {name: [_text(row, [name]) for row in rows[:200]] for name in rows[0].fields}
    free = [name for name, cells in columns.items() if plain_name(name) not in taken and any(cells)]
    if len(free) > list(found.values()).count(None):
        free = [name for name in free if not _is_index(name, columns[name])]
    numbered = all(name.startswith("column ") for name in columns)
    if numbered and len(free) > 3 and not any(found.values()) and set(columns[free[-1]]) <= {*LETTERS[: len(free) - 2]}:
        found["choices_field"], free = ",".join(free[1:-1]), [free[0], free[-1]]
    if len(free) == len(open_fields := [role for role, name in found.items() if not name]):
        lengths = {name: mean(map(len, columns[name])) for name in free}
        if len(free) == 2 and 2 * lengths[free[0]] < lengths[free[1]] and _repeats(columns[free[0]]):
            free.reverse()
        guessed = dict(zip(open_fields, free, strict=True))
        # Under a name of its own, long text is likelier a context or a comment than a gold.
        if numbered or lengths.get(guessed.get("answer_field", ""), 0) <= 40:
            found |= guessed
    if found["question_field"] and (found["answer_field"] or layout.unanswered == "keep"):
        new: dict[str, Any] = {role: name for role, name in found.items() if name not in (None, question, answer)}
        shaped.layout = replace(layout, **new)
        shaped.assumed += [f"--{role.replace('_', '-')} is {name!r}" for role, name in new.items()]


def _fill_placeholders(shaped: Shaped) -> None:
    names = field_names(shaped.layout)["question"]
    questions = [_text(row, names) for row in shaped.rows]
    count = sum(bool(_PLACEHOLDER.search(question)) for question in questions)
    if not count or (2 * count <= len(questions) and not _any_has(shaped.rows, ["numbers"])):
        return
    if not _any_has(shaped.rows, ["numbers"]):
        _log.warning("warning: %s: questions say number0, and no field 'numbers' tells its value", shaped.rows[0].place)
        return

    def filled(row: Row, question: str) -> str | Spoiled:
        numbers = [each.removesuffix(".0") for each in re.findall(r"-?[\d.]+", str(row.values("numbers")))]
        if beyond := [slot[0] for slot in _PLACEHOLDER.finditer(question) if int(slot[1]) >= len(numbers)]:
            return Spoiled(f"has {beyond[0]}, and there are only {len(numbers)} numbers")
        return _PLACEHOLDER.sub(lambda slot: numbers[int(slot[1])], question)

    shaped.used += [name for name in (_first(shaped.rows, names), "numbers", "body", "ques") if name]
    shaped.assumed.append("number0 and so on are filled in from 'numbers'")
    _set_questions(shaped, [filled(*pair) for pair in zip(shaped.rows, questions, strict=True)])


def _set_questions(shaped: Shaped, questions: Sequence[Any]) -> None:
    shaped.rows = [
        Row(row.place, {**row.fields, _WHOLE: text}) for row, text in zip(shaped.rows, questions, strict=True)
    ]
    shaped.layout = replace(shaped.layout, question_field=_WHOLE)


def _turns(row: Row, name: str) -> list[tuple[str, str]]:
    """(role, text), in OpenAI's form or in ShareGPT's. Empty if the field holds no chat."""
    value, turns = next(iter(row.values(name)), None), []
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    for turn in value if isinstance(value, list) else ():
        if not isinstance(turn, dict) or not isinstance(role := turn.get("role") or turn.get("from"), str):
            return []
        content = turn.get("content") or turn.get("value") or ""
        parts = (
            [part.get("text") if isinstance(part, dict) else part for part in content]
            if isinstance(content, list)
            else [content]
        )
        if not all(isinstance(part, str) for part in parts):  # an image, without which the text would mislead
            return []
        role = role.strip().lower()
        turns.append((_ROLES.get(role, role), "\n".join(map(str, parts)).strip()))
    return turns


def _text(row: Row, names: Names) -> str:
    """Empty where a field holds no text."""
    try:
        return row.get(names)
    except InvalidInput:
        return ""


def _any_has(rows: Sequence[Row], names: Names) -> bool:
    return any(row.has(names) for row in rows[:200])


def _first(rows: Sequence[Row], names: Names) -> str | None:
    return next((name for name in names if _any_has(rows, [name])), None)


def _is_index(name: str, cells: Sequence[str]) -> bool:
    counting = all(map(str.isdecimal, cells)) and [int(n) - int(cells[0]) for n in cells] == list(range(len(cells)))
    return plain_name(name) in ("id", "idx", "index") or (counting and (name == "column 1" or name[:7] == "Unnamed"))


def _repeats(cells: Sequence[str]) -> bool:
    return len(set(cells)) < len(cells) or all(len(cell.split()) == 1 for cell in cells)


def _is_long(text: str) -> bool:
    return len(text.split()) >= 6 or len(re.findall(r"[^\x00-\u2e7f]", text)) >= 12
