"""Reads chat messages and tools as the usual APIs and trainers store them, and gives them in OpenAI's form.

    {"role": "assistant", "content": "One moment.", "tool_calls": [{"function": {"name": "f", "arguments": "{}"}}]}
    {"from": "function_call", "value": "{\\"name\\": \\"f\\", \\"arguments\\": {}}"}

A function here raises InvalidInput with a cause that can follow "its field 'messages' ...".
"""

import ast
import json
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from rlc_client.method.conversation import Message, Tool, as_tool
from rlc_client.method.tool_calls import RESULT_CLOSING, RESULT_OPENING, Call, read_reply
from rlc_evaluator.chats.marks import TURN_MARKS, marks_wrong
from rlc_evaluator.fields import is_bookkeeping
from rlc_evaluator.rows.row import is_empty, plain_name, with_numbers
from rlc_proto.errors import InvalidInput

_ROLE_NAMES = {
    "system": ("system", "developer"),
    "user": ("user", "human", "prompter", "customer"),
    "assistant": ("assistant", "gpt", "chatgpt", "model", "bot", "chatbot", "ai", "agent"),
    "call": ("functioncall", "toolcall", "tooluse"),
    "tool": ("tool", "function", "observation", "ipython", "functionresponse", "functioncalloutput", "toolresponse"),
}
_ROLES = {name: role for role, names in _ROLE_NAMES.items() for name in names}
_ROLE_KEYS = ("role", "from", "speaker", "sender", "author", "type")
_CONTENT_KEYS = ("content", "value", "text", "parts", "message", "output", "refusal")
_CALL_KEYS = ("toolcalls", "functioncall", "functioncalls")
_READ = {*_ROLE_KEYS, *_CONTENT_KEYS, *_CALL_KEYS, *TURN_MARKS, "toolcallid", "callid", "name", "arguments"}
_PAIRS = (("user", "assistant"), ("human", "assistant"), ("input", "output"), ("prompt", "response"))
_RESULT = re.compile(rf"\s*{RESULT_OPENING}(.*?){RESULT_CLOSING}\s*", re.DOTALL)
_SPEAKER = re.compile(
    r"(?:\A|\n)\s*(?:### )?(Human|User|USER|Assistant|ASSISTANT|System|SYSTEM|FUNCTION RESPONSE):|<\|im_start\|>(\w+)\n"
)


@dataclass
class LoggedTurn:
    """One message. `call_ids` go with `calls`, and `answers` is the id of the call that a result belongs to."""

    role: str
    text: str = ""
    calls: list[Call] = field(default_factory=list)
    call_ids: list[str] = field(default_factory=list)
    answers: str = ""
    wrong: bool = False
    unread: tuple[str, ...] = ()


def decoded(value: Any) -> Any:
    """A list or an object that a cell holds as JSON, or as Python prints it. Any other value as it is."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value)
    with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return json.loads(json.dumps(ast.literal_eval(value.strip())))
    return value


def role_of(item: Any) -> str | None:
    """None for what is no message, or has a role that is not known."""
    if not isinstance(item, dict):
        return None
    fields = _plainly(item)
    key = next((key for key in _ROLE_KEYS if isinstance(fields.get(key), str)), "")
    said = any(name in fields for name in (*_CONTENT_KEYS, *_CALL_KEYS, "arguments", "data"))
    return _ROLES.get(plain_name(fields[key])) if key and said else None


def is_chat(value: Any) -> bool:
    return isinstance(value, list) and any(map(role_of, value))


def is_pairs(value: Any) -> bool:
    """Whether it is a list of exchanges, each of a question and its reply."""
    return isinstance(value, list) and bool(value) and all(map(_pair, value))


def read_turns(value: Any) -> list[LoggedTurn]:
    """Of a list of messages or of exchanges. Messages of the assistant's in a row are one turn."""
    if not isinstance(value, list):
        raise InvalidInput(f"is not a list of chat messages, or not valid JSON: {value!r:.60}")
    turns: list[LoggedTurn] = []
    for item in value:
        for turn in _turns_of(item):
            if turns and turn.role == turns[-1].role == "assistant":
                last = turns[-1]
                last.text, last.wrong = f"{last.text}\n\n{turn.text}".strip(), last.wrong or turn.wrong
                last.calls += turn.calls
                last.call_ids += turn.call_ids
            else:
                turns.append(turn)
    return turns


def transcript(text: Any) -> list[dict[str, str]]:
    """The messages of a chat that is written out, as in "Human: ... Assistant: ...". Empty for other text."""
    before, *parts = _SPEAKER.split(text) if isinstance(text, str) else [""]
    messages = [
        {"role": named or marked, "content": re.sub(r"<\|(?:im_end|endoftext)\|>\s*\Z", "", said)}
        for named, marked, said in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    ]
    return messages if not before.strip() and {"user", "assistant"} <= set(map(role_of, messages)) else []


def reply_messages(value: Any) -> list[Any]:
    """The messages in a field that holds a reply: one, several, or an API's whole response. Empty if it has none."""
    value = decoded(value)
    if isinstance(value, list):
        return value if any(map(_is_reply, value)) else []
    if not isinstance(value, dict):
        return []
    if _is_reply(value):
        return [value]
    for name in ("choices", "candidates"):
        if isinstance(value.get(name), list) and value[name]:
            return reply_messages(value[name][0])
    inner = (reply_messages(value.get(name)) for name in ("message", "messages", "body", "output", "content"))
    calling = value.get("tool_calls") and value.keys() <= {"content", "tool_calls"}
    return next(filter(None, inner), [{"role": "assistant", **value}] if calling else [])


def read_calls(value: Any) -> list[tuple[Call, str]]:
    """(call, its id) of one call or of a list. Arguments that are no JSON stay text."""
    if isinstance(value, str):  # some data sets put the arguments' JSON in single quotes
        value = decoded(re.sub(r"""(?s)("arguments": )'(\{.*\})'(\s*\}\s*)\Z""", r"\1\2\3", value))
    calls = []
    for item in value if isinstance(value, list) else [value]:
        function = item.get("function") or item if isinstance(item := decoded(item), dict) else None
        if not isinstance(function, dict) or not isinstance(function.get("name"), str):
            raise InvalidInput(f"has a tool call that is not an object with a name: {item!r:.60}")
        if not re.fullmatch(r"[^\x00-\x1f]+", function["name"]):
            raise InvalidInput(f"has a call whose name is empty or has a control character: {function['name']!r:.60}")
        given = (
            function[key] for key in ("arguments", "args", "input", "parameters") if not is_empty(function.get(key))
        )
        call = Call(function["name"], with_numbers(decoded(next(given, {}))))
        calls.append((call, str(item.get("call_id") or item.get("id") or "")))
    return calls


def read_tools(value: Any) -> list[Tool]:
    tools = []
    for item in listed if isinstance(listed := decoded(value), list) else [listed]:
        item = with_numbers(decoded(item))
        if isinstance(item, dict) and (declared := _plainly(item).get("functiondeclarations")):
            tools += read_tools(declared)
            continue
        try:
            function = as_tool(item)["function"]
        except InvalidInput:
            raise InvalidInput(f"has a tool that is not an object with a name: {item!r:.60}") from None
        schema = decoded(function.pop("input_schema", function.get("parameters")))
        tools.append(as_tool(function | {"parameters": schema}))
    return tools


def text_of(content: Any) -> str:
    """Of text, or of a message or list of parts that holds nothing but text."""
    return "\n".join(turn.text for turn in _turns_of({"role": "system", "content": content}))


def as_openai(turns: list[LoggedTurn]) -> list[Message]:
    """A call without an id gets one, and a result without an id answers the first call that is still open."""
    messages: list[Message] = []
    unanswered: list[str] = []
    for number, turn in enumerate(turns):
        message: Message = {"role": turn.role, "content": turn.text}
        if turn.calls:
            unanswered = [own or f"call{number:03}{at:02}" for at, own in enumerate(turn.call_ids)]
            message["tool_calls"] = [call.as_dict(own) for call, own in zip(turn.calls, unanswered, strict=True)]
        elif turn.role == "tool" and (answered := turn.answers or next(iter(unanswered), "")):
            message["tool_call_id"] = answered
            unanswered = [each for each in unanswered if each != answered]
        messages.append(message)
    return messages


def _is_reply(item: Any) -> bool:
    """Stricter than `role_of`, since a gold in JSON may well have a sender and a text."""
    role = role_of(item)
    return role == "call" or (role == "assistant" and ("role" in item or "from" in item or item.get("type") == "ai"))


def _plainly(item: dict[str, Any]) -> dict[str, Any]:
    return {plain_name(key): value for key, value in item.items()}


def _pair(item: Any) -> list[dict[str, Any]]:
    if isinstance(item, list) and len(item) == 2 and all(isinstance(text, str) for text in item):
        item = dict(zip(_PAIRS[0], item, strict=True))
    for asked, replied in _PAIRS if isinstance(item, dict) else ():
        if asked in item and replied in item:
            rest = {key: value for key, value in item.items() if key not in ("system", asked, replied)}
            system = [{"role": "system", "content": item["system"]}] if item.get("system") else []
            question = {"role": "user", "content": item[asked]}
            return [*system, question, {**rest, "role": "assistant", "content": item[replied]}]
    return []


def _turns_of(item: Any) -> list[LoggedTurn]:
    """A message may be several turns: some APIs put tools' results among the parts of the user's."""
    if (role := role_of(item)) is None:
        if pair := _pair(item):
            return [turn for message in pair for turn in _turns_of(message)]
        if isinstance(item, dict) and item.get("type") == "reasoning":
            return []
        raise InvalidInput(f"has a message without content, or without a known role such as user: {item!r:.80}")
    fields = _plainly(item["data"] if isinstance(item.get("data"), dict) else item)
    content = next((fields[key] for key in _CONTENT_KEYS if fields.get(key) not in (None, "")), "")
    turn = LoggedTurn("assistant" if role == "call" else role, wrong=marks_wrong(fields))
    turn.unread = tuple(
        key for key, value in item.items() if not (plain_name(key) in _READ or is_bookkeeping(key) or is_empty(value))
    )
    if role == "tool":
        return _results(content, str(fields.get("toolcallid") or fields.get("callid") or ""))
    calls = [each for key in _CALL_KEYS if not is_empty(fields.get(key)) for each in read_calls(fields[key])]
    if role == "call":
        calls, content = calls or read_calls(content or item), ""
    texts, results = [], []
    for part in _parts(content, role):
        kind, inner = (part.get("type"), _plainly(part)) if isinstance(part, dict) else (None, {})
        if kind == "tool_use" or inner.get("functioncall"):
            calls += read_calls(inner.get("functioncall") or part)
        elif kind == "tool_result":
            results += _results(part.get("content", ""), str(part.get("tool_use_id") or ""))
        elif isinstance(inner.get("functionresponse"), dict):
            results += _results(inner["functionresponse"].get("response", ""), "")
        elif kind in ("thinking", "redacted_thinking") or inner.get("thought") is True:
            turn.unread += ("thinking",)
        elif isinstance(text := inner.get("text", inner.get("refusal")) if inner else part, str):
            texts.append(text)
        else:  # such as an image, without which the text would mislead
            raise InvalidInput(f"has a part that is not text: {kind or part!r:.60}")
    turn.text = "\n".join(texts).replace("\r\n", "\n").strip()
    if turn.role == "assistant":
        said, tag, call = turn.text.partition("<functioncall>")
        turn.text, written = read_reply(said if tag else turn.text)
        calls += [*((each, "") for each in written), *(read_calls(call.strip()) if tag else ())]
    elif turn.role == "user" and turn.text and not _RESULT.sub("", turn.text):
        return _results(turn.text, "")
    turn.text, turn.calls, turn.call_ids = turn.text.strip(), [call for call, _ in calls], [own for _, own in calls]
    return [*results, turn] if turn.text or not results else results


def _parts(content: Any, role: str) -> list[Any]:
    """An object that is no part is a reply in JSON."""
    if isinstance(content, dict) and isinstance(content.get("parts"), list):
        return list(content["parts"])
    if isinstance(content, list):
        return content
    if isinstance(content, str) or (isinstance(content, dict) and role != "assistant" and "text" in content):
        return [content]
    return [_as_json(content)]


def _results(content: Any, call_id: str) -> list[LoggedTurn]:
    if isinstance(content, list) and content and all(isinstance(p, dict) and p.get("type") == "text" for p in content):
        content = text_of(content)
    text = content if isinstance(content, str) else _as_json(content)
    tagged = _RESULT.findall(text) if not _RESULT.sub("", text) else []
    return [LoggedTurn("tool", each.strip(), answers=call_id) for each in tagged or [text]]


def _as_json(value: Any) -> str:
    return json.dumps(with_numbers(value), ensure_ascii=False, default=str)
