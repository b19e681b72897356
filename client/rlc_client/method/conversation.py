"""What a model is asked: chat messages, with the tools that it may call. This module knows no chat template."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self, overload

from rlc_proto.errors import InvalidInput

Message = dict[str, Any]
Tool = dict[str, Any]
Question = str | Sequence[Message]
"""A problem's text, or chat messages that end with it or with a tool's result."""

RESULT_OF = "Result of the tool "
"""How the text that is looked up begins after a tool's result."""


class Conversation(Sequence[Message]):
    """Chat messages in OpenAI's form, with their tools. It can be given wherever a question can."""

    def __init__(self, messages: Question, tools: Iterable[Mapping[str, Any]] = ()) -> None:
        self._messages, self.tools = as_messages(messages), [as_tool(tool) for tool in tools]
        self.json = json.dumps(self.as_dict(), ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            stored = json.loads(text)
            return cls(stored["messages"], stored.get("tools", ()))
        except (ValueError, TypeError, KeyError, RecursionError):
            raise InvalidInput(f"a conversation is a JSON object with messages and tools, not {text!r:.80}") from None

    def as_dict(self) -> dict[str, Any]:
        return {"messages": self._messages, **({"tools": self.tools} if self.tools else {})}

    @overload
    def __getitem__(self, index: int) -> Message: ...
    @overload
    def __getitem__(self, index: slice) -> list[Message]: ...
    def __getitem__(self, index: int | slice) -> Message | list[Message]:
        return self._messages[index]

    def __len__(self) -> int:
        return len(self._messages)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Conversation) and self.json == other.json

    def __hash__(self) -> int:
        return hash(self.json)

    def __repr__(self) -> str:
        return f"Conversation({self._messages!r}, {self.tools!r})"


def tools_of(question: Question) -> list[Tool]:
    return question.tools if isinstance(question, Conversation) else []


def as_messages(question: Question) -> list[Message]:
    """New messages in the form that chat templates take.

    Content is always text, a call's arguments are an object, and a result has the name of the tool that gave it.
    """
    if isinstance(question, str):
        return [{"role": "user", "content": question}]
    messages: list[Message] = []
    unanswered: list[dict[str, Any]] = []
    for given in question if isinstance(question, Iterable) else [question]:
        calls = given.get("tool_calls") if isinstance(given, dict) else None
        if not isinstance(given, dict) or not isinstance(content := given.get("content") or "", str):
            raise InvalidInput(f"a question is text or a list of chat messages, not {question!r:.80}")
        message: Message = {key: value for key, value in given.items() if key != "tool_calls"} | {"content": content}
        if calls:
            unanswered = [_as_call(call) for call in calls]
            message["tool_calls"] = list(unanswered)
        elif message.get("role") == "tool" and unanswered:
            call = next((each for each in unanswered if each["id"] == message.get("tool_call_id")), unanswered[0])
            unanswered.remove(call)
            message.setdefault("name", call["function"]["name"])
        messages.append(message)
    return messages


def _as_call(call: Any) -> dict[str, Any]:
    function = call.get("function", call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise InvalidInput(f"a tool call needs a function's name, and this has none: {call!r:.80}")
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        with suppress(ValueError, RecursionError):
            arguments = json.loads(arguments)
    called = {"name": function["name"], "arguments": arguments}
    return {"id": call.get("id") or "", "type": "function", "function": called}


def as_tool(tool: Any) -> Tool:
    """In OpenAI's form, with its fields in one order, so that a log and a request give the same prompt."""
    function = tool.get("function", tool) if isinstance(tool, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise InvalidInput(f"a tool needs a name, and this has none: {tool!r:.80}")
    names = dict.fromkeys(["name", "description", "parameters", *function])
    fields = {name: function[name] for name in names if function.get(name) is not None and name != "type"}
    return {"type": "function", "function": fields}


def newest_messages(messages: Sequence[Message]) -> range:
    """Where the newest turn is: the user's last message or, if tools have answered since, their last results."""
    roles = [message.get("role") for message in messages]
    first = last = max((at for at, role in enumerate(roles) if role in ("user", "tool")), default=len(roles) - 1)
    while first > 0 and roles[first - 1] == roles[last] == "tool":
        first -= 1
    return range(first, last + 1)


def newest_turn(question: Question) -> str:
    """The text that a bank looks up: what the user said last, or the results that tools have given since.

    The turn after a result is not the turn that asked. Were both looked up alike, a bank would repeat the call.
    """
    messages = as_messages(question)
    newest = [messages[at] for at in newest_messages(messages)]
    if newest[0].get("role") != "tool":
        return str(newest[0]["content"])
    return results_text((str(message.get("name") or ""), message["content"]) for message in newest)


def results_text(results: Iterable[tuple[str, str]]) -> str:
    """What is looked up for these pairs of a tool's name and its result."""
    return "\n".join(f"{RESULT_OF}{name}: {result.strip()}".strip() for name, result in results)
