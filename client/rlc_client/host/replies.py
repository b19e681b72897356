"""The API's replies: a whole one, or the chunks of a streamed one, under one id."""

import time
import uuid
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from rlc_client.host.loop import Done
from rlc_client.host.tools import message_of
from rlc_client.method.reasoning import Thought

Json = dict[str, Any]


class Reply:
    """A chat completion. If `tools` may be called, a stream gets an answer in one piece, since it may be a call."""

    _ID, _WHOLE, _CHUNK = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(self, model: str, tools: Collection[str] = (), choices_a_prompt: int | None = None) -> None:
        self._head = {"id": f"{self._ID}-{uuid.uuid4().hex}", "created": int(time.time()), "model": model}
        self._tools, self._choices_a_prompt = tools, choices_a_prompt
        self._held = defaultdict[int, str](str)

    def whole(self, texts: Sequence[str], ends: Sequence[Done], thoughts: Sequence[str] = ()) -> Json:
        choices = [self._choice(n, text, end) for n, (text, end) in enumerate(zip(texts, ends, strict=True))]
        for choice, thought in zip(choices, thoughts, strict=False):
            if thought:
                choice["message"] |= _reasoning(thought)
        return {**self._head, "object": self._WHOLE, "choices": choices, "usage": self._usage(ends)}

    def chunk(self, choice: int, event: str | Done) -> Json:
        if isinstance(event, Done):
            delta = message_of(self._held.pop(choice, ""), self._tools) if self._tools else {}
            for index, call in enumerate(delta.get("tool_calls", ())):
                call["index"] = index
            delta.pop("role", None)
            return self._chunk([{"index": choice, "delta": delta, **_ending(event, "tool_calls" in delta)}])
        if isinstance(event, Thought):
            return self._chunk([{"index": choice, "delta": _reasoning(event), "finish_reason": None}])
        delta = {"content": "" if self._tools else event} if event else {"role": "assistant", "content": ""}
        self._held[choice] += event if self._tools else ""
        return self._chunk([{"index": choice, "delta": delta, "finish_reason": None}])

    def usage_chunk(self, ends: Sequence[Done]) -> Json:
        return {**self._chunk([]), "usage": self._usage(ends)}

    def _choice(self, number: int, text: str, end: Done) -> Json:
        message = message_of(text, self._tools)
        return {"index": number, "message": message, "logprobs": None, **_ending(end, "tool_calls" in message)}

    def _chunk(self, choices: list[Json]) -> Json:
        return {**self._head, "object": self._CHUNK, "choices": choices}

    def _usage(self, ends: Sequence[Done]) -> Json:
        read = sum(end.prompt_tokens for end in ends[:: self._choices_a_prompt or len(ends)])
        written = sum(len(end.answer.token_ids) for end in ends)
        return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}


class TextReply(Reply):
    """Of /v1/completions."""

    _ID, _WHOLE, _CHUNK = "cmpl", "text_completion", "text_completion"

    def chunk(self, choice: int, event: str | Done) -> Json:
        if isinstance(event, Done):
            return self._chunk([self._choice(choice, "", event)])
        return self._chunk([{"index": choice, "text": event, "logprobs": None, "finish_reason": None}])

    def _choice(self, number: int, text: str, end: Done) -> Json:
        return {"index": number, "text": text, "logprobs": None, **_ending(end, False)}


def _reasoning(text: str) -> Json:
    """Under vLLM's name for it, and under DeepSeek's and llama.cpp's."""
    return {"reasoning": text, "reasoning_content": text}


def _ending(end: Done, calls: bool) -> Json:
    answer = end.answer
    counts = {"steps": len(answer.steps), "interventions": answer.interventions}
    return {
        "finish_reason": "length" if answer.cut_off and not end.stopped else "tool_calls" if calls else "stop",
        "rlc": {"bank": end.bank, **counts, "unavailable_steps": answer.unavailable_steps},
    }
