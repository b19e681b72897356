"""Our plain form for tools, calls and results. A model is shown it where its chat template has none of its own.

A wanted reply is also stored in this form, whatever the model, as text followed by a line for each call:

    One moment.
    <tool_call>{"name": "lamp_on", "arguments": {"room": "porch"}}</tool_call>
"""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from rlc_client.method.conversation import Message, Tool

CALL_OPENING, CALL_CLOSING = "<tool_call>", "</tool_call>"
RESULT_OPENING, RESULT_CLOSING = "<tool_response>", "</tool_response>"
CALL_MARKS = (
    *(CALL_OPENING, CALL_CLOSING, "<arg_key>", "</arg_key>", "<arg_value>", "</arg_value>"),
    *("<seed:tool_call>", "</seed:tool_call>", "<|tool_call_start|>", "<|tool_call_end|>", "<|tool_call|>"),
    *("<|tool_call>", "<tool_call|>", '<|"|>', "<start_function_call>", "<end_function_call>", "<escape>"),
    *("[TOOL_CALLS]", "[CALL_ID]", "[ARGS]"),
)
"""What models' own forms of calls are made of. Where these are special tokens, an answer's text keeps them."""

_TOOLS = "You may call these tools:"
_HOW = f'To call one, write {CALL_OPENING}{{"name": ..., "arguments": {{...}}}}{CALL_CLOSING}.'
_OPENED = re.compile(rf"{CALL_OPENING}\s*")
_CLOSED = re.compile(rf"\s*(?:{CALL_CLOSING}|\Z)")


class Call(NamedTuple):
    name: str
    arguments: Any

    def as_dict(self, call_id: str) -> dict[str, Any]:
        """As an item of a message's `tool_calls`."""
        return {"id": call_id, "type": "function", "function": self._asdict()}


def calls_of(message: Message) -> list[Call]:
    """Those of a message that `as_messages` has made."""
    return [Call(**call["function"]) for call in message.get("tool_calls", ())]


def write_reply(text: str, calls: Iterable[Call]) -> str:
    lines = [CALL_OPENING + json.dumps(call._asdict(), ensure_ascii=False) + CALL_CLOSING for call in calls]
    return "\n".join([text.strip(), *lines]).strip() if lines else text


def read_reply(reply: str) -> tuple[str, list[Call]]:
    """(text, calls). Whatever is not a well-formed call stays in the text. The last closing tag may be missing."""
    decoder, text, calls, done = json.JSONDecoder(), "", list[Call](), 0
    for opened in _OPENED.finditer(reply):
        if opened.start() < done:  # inside the arguments of the call before
            continue
        try:
            value, end = decoder.raw_decode(reply, opened.end())
        except (ValueError, RecursionError):
            continue
        found = [_call_in(item) for item in (value if isinstance(value, list) else [value])]
        if found and all(found) and (closed := _CLOSED.match(reply, end)):
            text, done = text + reply[done : opened.start()], closed.end()
            calls += filter(None, found)
    return ((text + reply[done:]).strip(), calls) if calls else (reply, [])


def _call_in(value: Any) -> Call | None:
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        return None
    arguments = value.get("arguments", value.get("parameters", {}))
    return Call(value["name"], arguments) if isinstance(arguments, dict) else None


def with_plain_tools(messages: Sequence[Message], tools: Sequence[Tool]) -> list[Message]:
    """The tools are listed at the end of the system turn, which is added if there is none."""
    listed = "\n".join([_TOOLS, *(json.dumps(tool["function"], ensure_ascii=False) for tool in tools), _HOW])
    if messages[0].get("role") != "system":
        return [{"role": "system", "content": listed}, *messages]
    return [{**messages[0], "content": f"{messages[0]['content']}\n\n{listed}".lstrip()}, *messages[1:]]


def with_plain_calls(messages: Sequence[Message]) -> list[Message]:
    """Each call becomes part of its message's text."""
    return [
        {key: value for key, value in message.items() if key != "tool_calls"}
        | {"content": write_reply(message["content"], calls_of(message))}
        for message in messages
    ]


def with_plain_results(messages: Sequence[Message]) -> list[Message]:
    """Results become a turn of the user's. Some templates need turns to alternate, so what follows them joins it."""
    plain: list[Message] = []
    joins = False
    for message in messages:
        result = message.get("role") == "tool"
        text = f"{RESULT_OPENING}{message['content']}{RESULT_CLOSING}" if result else message["content"]
        if joins and (result or message.get("role") == "user"):
            plain[-1]["content"] += f"\n{text}"
        else:
            plain.append({"role": "user", "content": text} if result else message)
        joins = result
    return plain
