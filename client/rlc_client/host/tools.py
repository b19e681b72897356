"""Calls of tools in a model's answer, in the formats that open chat templates teach."""

import json
import re
import uuid
from collections.abc import Collection
from typing import Any

_TAGGED = re.compile(r"<tool_call>(.*?)(?:</tool_call>|\Z)", re.DOTALL)
_ADDRESSED = re.compile(r"(?:<\|channel\|>\w+)?\s*to=functions\.([\w.-]+).{0,80}?<\|message\|>(.*)", re.DOTALL)


def message_of(text: str, tools: Collection[str]) -> dict[str, Any]:
    """The assistant's message. What is not a well-formed call of one of `tools` stays text.

    Calls are JSON between <tool_call> tags (Qwen, Hermes), are the whole answer (Llama 3, Mistral), or are a message
    to the function (gpt-oss).
    """
    if (sent := _ADDRESSED.search(text)) and (
        call := _calls(f'{{"name": "{sent[1]}", "arguments": {sent[2]}}}', tools)
    ):
        return {"role": "assistant", "content": text[: sent.start()].strip() or None, "tool_calls": call}
    tagged = _TAGGED.findall(text)
    calls = [_calls(part, tools) for part in tagged or [text]] if tools else []
    if not calls or not all(calls):
        return {"role": "assistant", "content": text}
    content = _TAGGED.sub("", text).strip() if tagged else ""
    return {"role": "assistant", "content": content or None, "tool_calls": [call for each in calls for call in each]}


def _calls(text: str, tools: Collection[str]) -> list[dict[str, Any]]:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        return []
    calls = []
    for call in found if isinstance(found, list) else [found]:
        if not isinstance(call, dict) or not isinstance(call.get("name"), str) or call["name"] not in tools:
            return []
        if not isinstance(arguments := call.get("arguments", call.get("parameters", {})), dict):
            return []
        function = {"name": call["name"], "arguments": json.dumps(arguments, ensure_ascii=False)}
        calls.append({"id": uuid.uuid4().hex[:9], "type": "function", "function": function})  # Mistral's want 9
    return calls
