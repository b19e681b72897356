"""Exports in which a conversation is not a field of one row: it is inside a request, or has a row for each message."""

from collections.abc import Sequence
from typing import Any

from rlc_evaluator.chats.messages import decoded, is_chat, role_of
from rlc_evaluator.fields import ANSWER, CHAT, QUESTION, RECORDED
from rlc_evaluator.rows import Row
from rlc_evaluator.rows.row import plain_name
from rlc_evaluator.shaped import Shaped, text_in, value_in, with_fields

_REQUESTS = ("request", "body", "input", "inputs", "item", "chat")
_CHAT_IDS = ("conversation_id", "session_id", "thread_id", "chat_id", "dialogue_id", "dialog_id", "conversation")


def unwrap_requests(shaped: Shaped) -> None:
    """The fields of a logged request, and of `inputs` and `outputs`, become the row's own."""
    layout = shaped.layout
    flags = layout.question_field, layout.answer_field, layout.solution_field, layout.question_template
    for name in (*_REQUESTS, "outputs"):
        if not shaped.first([name]) or any(name in flag.casefold() for flag in flags if flag):
            continue
        inner = [_request(name, value_in(row, name)) for row in shaped.rows]
        if any(inner):
            shaped.assumed.append(f"a row's fields are inside {name!r}")
            shaped.rows = [_lifted(row, name, own) for row, own in zip(shaped.rows, inner, strict=True)]


def _lifted(row: Row, wrapper: str, inner: dict[str, Any]) -> Row:
    new = {key: value for key, value in inner.items() if plain_name(key) == wrapper or not row.has([key])}
    return with_fields(row, new, without=[wrapper]) if inner else row


def _request(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value := decoded(value), dict):
        return {}
    row = Row("", value)
    chat = any(is_chat(value_in(row, key)) for key in (*CHAT, *QUESTION, "body.messages"))
    if name == "outputs":
        return value if not chat and row.has([*ANSWER, *RECORDED]) else {"output": value}
    return value if chat or (name in ("inputs", "item") and row.has(QUESTION)) else {}


def gather_messages(shaped: Shaped) -> None:
    """Rows that are single messages become a row for each conversation, which an id or a system turn tells."""
    layout, rows = shaped.layout, shaped.rows
    roles = [role_of(row.fields) for row in rows]
    spoken = {"user", "assistant"} <= set(roles) and 2 * roles.count(None) < len(rows)
    if (
        not spoken
        or layout.question_field
        or layout.answer_field
        or shaped.first([*ANSWER, *QUESTION, "category", "intent"])
    ):
        return
    name = shaped.first(_CHAT_IDS)
    chats: dict[str | int, list[Row]] = {}
    started = 0
    for row, role, before in zip(rows, roles, ["system", *roles], strict=False):
        started += role == "system" != before
        chats.setdefault(text_in(row, [name]) if name else started, []).append(row)
    shaped.rows = [Row(chat[0].place, {"messages": _messages(chat, name)}) for chat in chats.values()]
    shaped.assumed.append("each row is one message" + (f" of the conversation that {name!r} names" if name else ""))


def _messages(rows: Sequence[Row], id_field: str | None) -> list[dict[str, Any]]:
    return [with_fields(row, {}, [id_field or ""]).fields for row in rows]
