"""The replies of Chat Completions and Completions: a whole one, or the chunks of a streamed one, under one id."""

import json
import time
import uuid
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import Any

from rlc_client.host.errors import Refusal
from rlc_client.host.orders import Done, Progress
from rlc_client.host.tools import CallPiece, call_id, message_from, message_of
from rlc_client.method.logprobs import Logprob
from rlc_client.method.reasoning import Thought

Json = dict[str, Any]


class BaseReply(ABC):
    """A reply is given its answers' events, either all through `stream` or all through `add`."""

    id: str

    @abstractmethod
    def add(self, choice: int, event: Progress) -> None: ...

    @abstractmethod
    def body(self, ends: Sequence[Done]) -> Json:
        """The whole reply, once every answer has ended."""

    @abstractmethod
    def stream(self, choice: int, event: Progress) -> str:
        """The server-sent events for it, if any."""

    @abstractmethod
    def stream_end(self, ends: Sequence[Done]) -> str: ...

    @abstractmethod
    def stream_error(self, refusal: Refusal) -> str: ...


class Reply(BaseReply):
    """A chat completion. `tools` names those to look for in a text that has not been searched for calls yet."""

    _ID, _WHOLE, _CHUNK = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(
        self,
        model: str,
        tools: Collection[str] = (),
        choices_a_prompt: int | None = None,
        logprobs: bool = False,
        usage: bool = False,
    ) -> None:
        self.id = f"{self._ID}-{uuid.uuid4().hex}"
        self._head = {"id": self.id, "created": int(time.time()), "model": model}
        self._tools, self._choices_a_prompt = tools, choices_a_prompt
        self._wants_logprobs, self._wants_usage = logprobs, usage
        self._events = defaultdict[int, list[Progress]](list)
        self._logprobs = defaultdict[int, list[Logprob]](list)
        """Those that have not been sent yet."""
        self._calls, self._offsets = Counter[int](), Counter[int]()

    def add(self, choice: int, event: Progress) -> None:
        if isinstance(event, Logprob):
            self._logprobs[choice].append(event)
        else:
            self._events[choice].append(event)

    def body(self, ends: Sequence[Done]) -> Json:
        def joined(kind: type[str]) -> list[str]:
            return ["".join(each for each in self._events[n] if type(each) is kind) for n in range(len(ends))]

        return self.whole(joined(str), ends, joined(Thought))

    def stream(self, choice: int, event: Progress) -> str:
        if isinstance(event, Logprob):
            self.add(choice, event)
            return ""
        return _line(self.chunk(choice, event))

    def stream_end(self, ends: Sequence[Done]) -> str:
        return (_line(self.usage_chunk(ends)) if self._wants_usage else "") + "data: [DONE]\n\n"

    def stream_error(self, refusal: Refusal) -> str:
        return _line(refusal.body)

    def whole(self, texts: Sequence[str], ends: Sequence[Done], thoughts: Sequence[str] = ()) -> Json:
        choices = [self._choice(n, text, end) for n, (text, end) in enumerate(zip(texts, ends, strict=True))]
        for choice, thought in zip(choices, thoughts, strict=False):
            if thought:
                choice["message"] |= _reasoning(thought)
        return {**self._head, "object": self._WHOLE, "choices": choices, "usage": self._usage(ends)}

    def chunk(self, choice: int, event: str | CallPiece | Done) -> Json:
        delta: Json
        ending: Json = {"finish_reason": None}
        if isinstance(event, Done):
            delta, ending = {}, _ending(event, self._calls[choice] > 0)
        elif isinstance(event, CallPiece):
            self._calls[choice] += bool(event.name)
            start = {"id": call_id(), "type": "function", "function": event._asdict()}
            call = start if event.name else {"function": {"arguments": event.arguments}}
            delta = {"tool_calls": [{"index": self._calls[choice] - 1, **call}]}
        elif isinstance(event, Thought):
            delta = _reasoning(event)
        else:
            delta = {"content": event} if event else {"role": "assistant", "content": ""}
        return self._chunk([{"index": choice, "delta": delta, "logprobs": self._take_logprobs(choice), **ending}])

    def usage_chunk(self, ends: Sequence[Done]) -> Json:
        return {**self._chunk([]), "usage": self._usage(ends)}

    def _choice(self, number: int, text: str, end: Done) -> Json:
        calls = [each for each in self._events[number] if isinstance(each, CallPiece)]
        message = message_from([text, *calls]) if calls else message_of(text, self._tools)
        ending = _ending(end, "tool_calls" in message)
        return {"index": number, "message": message, "logprobs": self._take_logprobs(number), **ending}

    def _take_logprobs(self, choice: int) -> Json | None:
        return self._listed(choice, self._logprobs.pop(choice, [])) if self._wants_logprobs else None

    def _listed(self, choice: int, logprobs: Sequence[Logprob]) -> Json:
        return {"content": [logprob_json(each) for each in logprobs], "refusal": None}

    def _chunk(self, choices: list[Json]) -> Json:
        return {**self._head, "object": self._CHUNK, "choices": choices}

    def _usage(self, ends: Sequence[Done]) -> Json:
        read = sum(end.prompt_tokens for end in ends[:: self._choices_a_prompt or len(ends)])
        written = sum(len(end.answer.token_ids) for end in ends)
        return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}


class TextReply(Reply):
    """Of /v1/completions."""

    _ID, _WHOLE, _CHUNK = "cmpl", "text_completion", "text_completion"

    def chunk(self, choice: int, event: str | CallPiece | Done) -> Json:
        if isinstance(event, Done):
            return self._chunk([self._choice(choice, "", event)])
        logprobs = self._take_logprobs(choice)
        return self._chunk([{"index": choice, "text": event, "logprobs": logprobs, "finish_reason": None}])

    def _choice(self, number: int, text: str, end: Done) -> Json:
        return {"index": number, "text": text, "logprobs": self._take_logprobs(number), **_ending(end, False)}

    def _listed(self, choice: int, logprobs: Sequence[Logprob]) -> Json:
        """An offset counts the characters that have begun before a token, from the start of the answer."""
        lengths = (sum(byte >> 6 != 0b10 for byte in each.data) for each in logprobs)
        *offsets, self._offsets[choice] = accumulate(lengths, initial=self._offsets[choice])
        return {
            "tokens": [_token(each) for each in logprobs],
            "token_logprobs": [each.value for each in logprobs],
            "top_logprobs": [{_token(other): other.value for other in (*each.top, each)} for each in logprobs],
            "text_offset": offsets,
        }


def logprob_json(logprob: Logprob) -> Json:
    def one(each: Logprob) -> Json:
        return {"token": _token(each), "logprob": each.value, "bytes": list(each.data)}

    return {**one(logprob), "top_logprobs": [one(each) for each in logprob.top]}


def bank_json(end: Done) -> Json:
    """The `rlc` field of a reply."""
    answer = end.answer
    counts = {"steps": len(answer.steps), "interventions": answer.interventions}
    fixes = {"fixes": list(answer.fixes)} if answer.fixes else {}
    return {"bank": end.bank, **counts, "unavailable_steps": answer.unavailable_steps, **fixes}


def ran_out(end: Done) -> bool:
    return end.answer.cut_off and not end.stopped


def _token(logprob: Logprob) -> str:
    return logprob.data.decode(errors="backslashreplace")


def _line(data: Json) -> str:
    return f"data: {json.dumps(data)}\n\n"


def _reasoning(text: str) -> Json:
    """Under vLLM's name for it, and under DeepSeek's and llama.cpp's."""
    return {"reasoning": text, "reasoning_content": text}


def _ending(end: Done, calls: bool) -> Json:
    return {"finish_reason": "length" if ran_out(end) else "tool_calls" if calls else "stop", "rlc": bank_json(end)}
