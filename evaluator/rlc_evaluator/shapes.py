"""Brings the shapes that data sets come in to one: rows whose question is whole, and in one field."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import mean
from typing import Any

from rlc_evaluator.chats.examples import Chats
from rlc_evaluator.chats.marks import drop_marked
from rlc_evaluator.chats.wrappers import gather_messages, unwrap_requests
from rlc_evaluator.choices import LETTERS
from rlc_evaluator.fields import (
    ANSWER,
    EXPECTED,
    QUESTION,
    RECORDED,
    REJECTED,
    REPLY,
    SLOT,
    SOLUTION,
    TEXT,
    WANTED,
    field_names,
    is_bookkeeping,
)
from rlc_evaluator.rows import Layout, Names, Row
from rlc_evaluator.rows.row import Spoiled, is_blank, is_empty, missing, plain_name
from rlc_evaluator.shaped import LAST_REPLY, WHOLE_CHAT, WHOLE_QUESTION, text_in, with_fields
from rlc_evaluator.shaped import Shaped as Shaped
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

_BEFORE = {"instruction": "\n\n", "context": "\n\n", "passage": "\n\n", "story": "\n\n", "body": " "}
"""Fields that hold a question's beginning, each with what joins it to the rest."""
_PLACEHOLDER = re.compile(r"\bnumber(\d{1,2})\b")
_PASSED_OVER = ("model_answer", *REJECTED, WHOLE_QUESTION, WHOLE_CHAT, LAST_REPLY)


def shape(rows: Sequence[Row], layout: Layout) -> Shaped:
    """A row that does not fit the shape is left to fail when it is read."""
    shaped = Shaped(rows, layout)
    if not rows:
        return shaped
    if layout.question_template and layout.question_field:
        raise InvalidInput("give --question-field or --question-template, not both")
    _ignore_fields(shaped)
    unwrap_requests(shaped)
    gather_messages(shaped)
    _prefer_expected(shaped)
    chats = Chats(shaped)
    judged = drop_marked(shaped, [chats.last_reply(row) for row in shaped.rows])
    if chats.chat:
        chats.read(judged)
        _assume_fields(shaped)
        return shaped
    if layout.question_template:
        _fill_template(shaped, layout.question_template)
    elif not layout.question_field:
        _join_parts(shaped)
    _assume_fields(shaped)
    _fill_placeholders(shaped)
    chats.read(judged)
    return shaped


def tell_assumed(shaped: Shaped, source: str) -> None:
    """It also names each field that no problem takes. Long text gets a warning: it may be half of the question."""
    if shaped.assumed:
        _log.warning("%s: assumed that %s", source, "; ".join(shaped.assumed))
    layout, rows = shaped.layout, shaped.rows
    names = field_names(layout)
    read = [*shaped.used, *(shaped.first(group) or "" for group in names.values()), *shaped.known, *_PASSED_OVER]
    read += [*(layout.choices_field or "").split(","), *layout.own_fields]
    if not layout.answer_field and not shaped.first([*ANSWER, *SOLUTION]):
        read.append(shaped.first(WANTED) or "")
    known = {plain_name(name.partition(".")[0]) for name in read} | set(map(plain_name, read))
    unread = []
    for name in dict.fromkeys(name for row in rows for name in row.fields):
        if plain_name(name) in known or plain_name(name).startswith("incorrectanswer"):
            continue
        pairs = ((text_in(row, [name]), text_in(row, names["question"])) for row in rows[:200])
        new = [text for text, question in pairs if text not in question and question not in text]
        if 10 * sum(map(_is_long, new)) > len(rows[:200]):
            _log.warning(
                "warning: %s: its field %r is not read; if it is part of the question, give --question-template %s",
                *(rows[0].place, name.strip(), f"'{{{name.strip()}}} {{{(shaped.used or read)[0]}}}'"),
            )
        elif not is_bookkeeping(name) and any(_adds_to(row, name, names["question"]) for row in rows):
            unread.append(name.strip())
    if unread := [*unread, *sorted(shaped.unread)]:
        _log.warning("%s: these fields are left unread: %s", source, ", ".join(f"{name!r:.60}" for name in unread))


def _adds_to(row: Row, name: str, question: Names) -> bool:
    """Whether a field holds anything but a copy of the question."""
    return not is_empty(row.fields.get(name)) and (text_in(row, [name]) or None) != text_in(row, question)


def _ignore_fields(shaped: Shaped) -> None:
    if ignored := shaped.layout.ignored_fields:
        if absent := [name for name in ignored if not any(row.has([name]) for row in shaped.rows)]:
            _log.warning("warning: %s: there is no field %r to ignore", shaped.rows[0].place, absent[0])
        shaped.rows = [with_fields(row, {}, without=ignored) for row in shaped.rows]


def _prefer_expected(shaped: Shaped) -> None:
    """An expected output outranks a recorded one, even if that is called `answer`."""
    if shaped.layout.answer_field:
        return
    expected = shaped.first([name for name in EXPECTED if any(text_in(row, [name]) for row in shaped.rows[:200])])
    if expected and any(row.has([expected]) and row.has(["answer"]) for row in shaped.rows[:200]):
        shaped.layout = replace(shaped.layout, answer_field=expected)
    elif not shaped.first([*ANSWER, *SOLUTION]) and shaped.first(["reference"]) and shaped.first(RECORDED):
        shaped.layout = replace(shaped.layout, answer_field="reference")
    gold = shaped.layout.answer_field or shaped.first(ANSWER)
    recorded = shaped.first([name for name in ("answer", *RECORDED) if name not in (gold, *_PASSED_OVER)])
    if gold and recorded and (expected or len(shaped.rows[0].fields) > 2):  # else it may be the question
        shaped.assumed.append(f"the gold is {gold!r}, and {recorded!r} is only what a model said")
        shaped.known.append(recorded)


def _fill_template(shaped: Shaped, template: str) -> None:
    shaped.used = [name for name in SLOT.findall(template) if name]
    if not shaped.used:
        raise InvalidInput(f"--question-template {template!r} names no field; write them as in '{{context}} {{q}}'")
    for name in shaped.used:
        if not shaped.first([name]):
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
    parts = [name for name in _BEFORE if any(text_in(row, [name]) for row in shaped.rows)]
    last = [name for name in QUESTION if shaped.first([name])][:1]
    if not parts or not (last or "instruction" in parts):
        return

    def joined(row: Row) -> Any:
        question = text_in(row, QUESTION)
        if not question and (other := [each for name in QUESTION for each in row.values(name) if not is_blank(each)]):
            return other[0]
        for name in reversed(parts):
            if (text := text_in(row, [name])) not in question:
                question = f"{text}{_BEFORE[name]}{question}".strip()
        return question if text_in(row, [*QUESTION, "instruction"]) else ""

    shaped.used = [*last, *parts]
    shaped.assumed.append(f"the question is {' and then '.join(map(repr, [*parts, *last]))}")
    _set_questions(shaped, [joined(row) for row in shaped.rows])


def _assume_fields(shaped: Shaped) -> None:
    """By less usual names, and then by what the columns hold."""
    rows, layout, names = shaped.rows, shaped.layout, field_names(shaped.layout)
    golds = [*names["answer"], *names["solution"], *WANTED]
    question = layout.question_field or shaped.first(QUESTION)
    answer = layout.answer_field or shaped.first(golds)
    if question and answer:
        return
    texts = [*TEXT, "user"] if shaped.first(["assistant"]) else TEXT
    found = {"question_field": question or shaped.first(texts), "answer_field": answer or shaped.first(REPLY)}
    taken = {
        plain_name(name)
        for name in (
            *found.values(),
            *shaped.used,
            *shaped.known,
            *_PASSED_OVER,
            *layout.own_fields,
            *(layout.choices_field or "").split(","),
        )
        if name
    }
    columns = {name: [text_in(row, [name]) for row in rows[:200]] for name in rows[0].fields}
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
    questions = [text_in(row, names) for row in shaped.rows]
    count = sum(bool(_PLACEHOLDER.search(question)) for question in questions)
    if not count or (2 * count <= len(questions) and not shaped.first(["numbers"])):
        return
    if not shaped.first(["numbers"]):
        _log.warning("warning: %s: questions say number0, and no field 'numbers' tells its value", shaped.rows[0].place)
        return

    def filled(row: Row, question: str) -> str | Spoiled:
        numbers = [each.removesuffix(".0") for each in re.findall(r"-?[\d.]+", str(row.values("numbers")))]
        if beyond := [slot[0] for slot in _PLACEHOLDER.finditer(question) if int(slot[1]) >= len(numbers)]:
            return Spoiled(f"has {beyond[0]}, and there are only {len(numbers)} numbers")
        return _PLACEHOLDER.sub(lambda slot: numbers[int(slot[1])], question)

    shaped.used += [name for name in (shaped.first(names), "numbers", "body", "ques") if name]
    shaped.assumed.append("number0 and so on are filled in from 'numbers'")
    _set_questions(shaped, [filled(*pair) for pair in zip(shaped.rows, questions, strict=True)])


def _set_questions(shaped: Shaped, questions: Sequence[Any]) -> None:
    shaped.rows = [
        Row(row.place, {**row.fields, WHOLE_QUESTION: text}) for row, text in zip(shaped.rows, questions, strict=True)
    ]
    shaped.layout = replace(shaped.layout, question_field=WHOLE_QUESTION)


def _is_index(name: str, cells: Sequence[str]) -> bool:
    counting = all(map(str.isdecimal, cells)) and [int(n) - int(cells[0]) for n in cells] == list(range(len(cells)))
    return plain_name(name) in ("id", "idx", "index") or (counting and (name == "column 1" or name[:7] == "Unnamed"))


def _repeats(cells: Sequence[str]) -> bool:
    return len(set(cells)) < len(cells) or all(len(cell.split()) == 1 for cell in cells)


def _is_long(text: str) -> bool:
    return len(text.split()) >= 6 or len(re.findall(r"[^\x00-\u2e7f]", text)) >= 12
