"""Fields that say a reply is wrong, such as KTO's `label: false` and OpenAI's `weight: 0`."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from rlc_evaluator.fields import ANSWER, RECORDED, REJECTED, SLOT
from rlc_evaluator.rows import Row
from rlc_evaluator.rows.row import Spoiled, plain_name
from rlc_evaluator.shaped import WHOLE_CHAT, Shaped, text_in, with_fields
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

_VERDICTS = ("label", "kto_tag", "desirable", "correct", "is_correct", "accepted", "approved", "passed", "thumbs_up")
_FEEDBACK = ("feedback", "user_feedback", "rating", "thumbs", "vote")
_WEIGHTS = ("weight", "sample_weight", "loss_weight", "loss_scale")
TURN_MARKS = tuple(map(plain_name, (*_VERDICTS, *_FEEDBACK, *_WEIGHTS, "train", "training", "loss")))

_RIGHT = {
    "true",
    "1",
    "yes",
    "y",
    "good",
    "desirable",
    "correct",
    "right",
    "chosen",
    "accepted",
    "pass",
    "wahr",
    "vrai",
}
_WRONG = {
    "false",
    "0",
    "-1",
    "no",
    "n",
    "bad",
    "undesirable",
    "incorrect",
    "wrong",
    "rejected",
    "fail",
    "falsch",
    "faux",
}
_LIKED = {"up", "thumbsup", "positive", "like", "helpful", "👍"}
_DISLIKED = {"down", "thumbsdown", "negative", "dislike", "unhelpful", "nothelpful", "👎"}


def marks_wrong(message: Mapping[str, Any]) -> bool:
    """Whether a chat message, with its fields under their plain names, is marked as not to be learnt."""
    return any(_word(message.get(name)) in _WRONG | _DISLIKED for name in TURN_MARKS)


def drop_marked(shaped: Shaped, replies: Sequence[str]) -> bool:
    """Leaves out the rows whose reply is marked wrong, and returns whether any field gives such verdicts.

    `replies` are those that end the rows' chats. Where a row has an expected output beside a recorded one, its mark
    is about the recorded one, so the row stays. Without any reply, a field such as `label` is the gold itself.
    """
    layout = shaped.layout
    recorded = shaped.first([name for name in RECORDED if plain_name(name) != plain_name(layout.answer_field or "")])
    gold = layout.answer_field or shaped.first(ANSWER)
    if gold and plain_name(gold) in map(plain_name, REJECTED):
        _log.warning("warning: --answer-field %s reads the replies that are marked as the wrong ones", gold)
    if not (gold or recorded or any(replies)):
        return False
    expected = gold if gold and plain_name(gold) not in map(plain_name, RECORDED) else None
    named = layout.question_field, layout.answer_field, layout.solution_field, layout.choices_field
    taken = {plain_name(name) for name in (*named, *SLOT.findall(layout.question_template or "")) if name}
    names = {plain_name(name) for row in shaped.rows for name in row.fields} - taken
    if not (present := [name for name in (*_VERDICTS, *_FEEDBACK, *_WEIGHTS) if plain_name(name) in names]):
        return False
    said = [reply or text_in(row, [gold or recorded or ""]) for row, reply in zip(shaped.rows, replies, strict=True)]
    marks = {name: verdicts for name in present if (verdicts := _verdicts(name, shaped.rows, said))}
    another = recorded or shaped.first(REJECTED)
    kept, dropped = [], list[tuple[Row, str]]()
    for number, row in enumerate(shaped.rows):
        corrected = expected and row.has([expected]) and (another or replies[number])
        own = {name: each[number] for name, each in marks.items() if name in _WEIGHTS or not corrected}
        if wrong := [name for name, verdict in own.items() if verdict is False]:
            dropped.append((row, wrong[0]))
            continue
        unclear = [f"{name} {text_in(row, [name])!r:.40}" for name, verdict in own.items() if verdict is None]
        fault = {WHOLE_CHAT: Spoiled(f"its {unclear[0]} says neither right nor wrong")} if unclear else {}
        kept.append(with_fields(row, fault, without=list(marks)))
    if dropped:
        (first, name), count = dropped[0], f"{len(dropped)} of {len(shaped.rows)} rows"
        cause = f"{name!r} marks the reply as wrong in {count}"
        if not kept:
            raise InvalidInput(f"{first.place}: {cause}, so none is left; --ignore-field {name} would keep them")
        _log.warning("%s: %s, which are left out (--ignore-field %s keeps them)", first.place, cause, name)
    shaped.rows = kept
    return any(name not in _WEIGHTS for name in marks)


def _verdicts(name: str, rows: Sequence[Row], replies: Sequence[str]) -> list[bool | None]:
    """For each row whether it may be learnt, or None if that is unclear. Empty if the field holds something else."""
    words = [_word(text_in(row, [name])) for row in rows]
    if name in _WEIGHTS:
        return [word != "0" for word in words] if set(words) <= {"", "0", "1"} or "0" in words else []
    right, wrong = (_RIGHT | _LIKED, _WRONG | _DISLIKED) if name in _FEEDBACK else (_RIGHT, _WRONG)
    filled = [word for word in words if word]
    known = [word for word in filled if word in right | wrong]
    numbers = {word for word in filled if word.lstrip("-").replace(".", "").isdecimal()}
    if 2 * len(known) <= len(filled) or not (numbers <= {"0", "1"} or numbers <= {"-1", "1"}):
        return []
    paired = len(set(zip(words, replies, strict=True))) == len(set(replies)) == len(set(words)) == 2 < len(rows)
    if paired and numbers and all(0 < len(reply.split()) <= 2 for reply in replies):
        return []  # it numbers the two answers, as 1 for "spam" and 0 for "ham"
    return [False if word in wrong else True if word in right or not word else None for word in words]


def _word(value: Any) -> str:
    text = "" if value is None else str(value).strip().casefold().replace(",", ".")
    number = text.lstrip("-+").replace(".", "", 1).isdecimal()
    return f"{float(text) + 0:g}" if number and text.count("-") + text.count("+") < 2 else plain_name(text)
