"""The Chat Completions API's requests and replies, as far as this host speaks it."""

import dataclasses
import time
import uuid
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rlc_client.host.loop import Done
from rlc_client.method.sampling import Sampling
from rlc_client.method.steps import Message

Json = dict[str, Any]

# What would change the answer and is not done here, with the values that ask for nothing. Other fields are ignored.
_UNSUPPORTED: dict[str, tuple[object, ...]] = {
    "tools": (),
    "functions": (),
    "logprobs": (),
    "top_logprobs": (),
    "logit_bias": (),
    "audio": (),
    "modalities": (["text"],),
    "response_format": ({"type": "text"},),
}


class Refusal(Exception):
    """An error as the API words it."""

    def __init__(self, status: int, message: str, code: str | None = None, param: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        kind = "server_error" if status >= 500 else "invalid_request_error"
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}


class _Part(BaseModel):
    type: Literal["text"]
    text: str


class _Turn(BaseModel):
    role: Literal["system", "developer", "user", "assistant"]
    content: str | list[_Part]


class _StreamOptions(BaseModel):
    include_usage: bool | None = None


_Stop = Annotated[str, Field(max_length=256)]


class ChatRequest(BaseModel):
    """`top_k` and `rlc` are this host's own additions; `rlc: false` asks for the plain model."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    model: str
    messages: list[_Turn] = Field(min_length=1)
    max_tokens: int | None = Field(None, ge=1)
    max_completion_tokens: int | None = Field(None, ge=1)
    n: int | None = Field(None, ge=1, le=16)
    stream: bool | None = None
    stream_options: _StreamOptions | None = None
    stop: _Stop | Annotated[list[_Stop], Field(max_length=16)] | None = None
    temperature: float | None = Field(None, ge=0, le=2)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=-1)
    presence_penalty: float | None = Field(None, ge=-2, le=2)
    frequency_penalty: float | None = Field(None, ge=-2, le=2)
    seed: int | None = None
    rlc: bool = True

    @classmethod
    def parse(cls, body: bytes) -> "ChatRequest":
        try:
            request = cls.model_validate_json(body)
        except ValidationError as error:
            fault = max(error.errors(), key=lambda each: len(each["loc"]))  # of a union's, the one that got furthest
            where = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
            raise Refusal(400, f"{where or 'the body'}: {fault['msg']}", param=where or None) from None
        for name, value in (request.model_extra or {}).items():
            if name in _UNSUPPORTED and value and value not in _UNSUPPORTED[name]:
                raise Refusal(400, f"this host does not support {name}", "unsupported_parameter", name)
        return request

    def turns(self) -> list[Message]:
        return [
            {
                "role": "system" if turn.role == "developer" else turn.role,
                "content": turn.content if isinstance(turn.content, str) else "\n".join(p.text for p in turn.content),
            }
            for turn in self.messages
        ]

    def stops(self) -> list[str]:
        return [self.stop] if isinstance(self.stop, str) else self.stop or []

    def sampling(self, choice: int) -> Sampling:
        """Greedy, as banks are built and tested, unless the request says anything about sampling."""
        asked = any(value is not None for value in (self.top_p, self.top_k)) or (self.n or 1) > 1
        names = {field.name for field in dataclasses.fields(Sampling)}
        given = {"temperature": float(asked), **self.model_dump(include=names, exclude_none=True)}
        given |= {"top_k": max(self.top_k or 0, 0), "seed": None if self.seed is None else self.seed + choice}
        return Sampling(**given)


class Reply:
    """The whole completion, or the chunks of a streamed one, under one id."""

    def __init__(self, model: str) -> None:
        self._head = {"id": f"chatcmpl-{uuid.uuid4().hex}", "created": int(time.time()), "model": model}

    def whole(self, texts: Sequence[str], ends: Sequence[Done]) -> Json:
        choices = [
            {"index": n, "message": {"role": "assistant", "content": text}, "logprobs": None, **_ending(end)}
            for n, (text, end) in enumerate(zip(texts, ends, strict=True))
        ]
        return {**self._head, "object": "chat.completion", "choices": choices, "usage": _usage(ends)}

    def chunk(self, choice: int, event: str | Done) -> Json:
        if isinstance(event, Done):
            return self._chunk([{"index": choice, "delta": {}, **_ending(event)}])
        delta = {"content": event} if event else {"role": "assistant", "content": ""}
        return self._chunk([{"index": choice, "delta": delta, "finish_reason": None}])

    def usage_chunk(self, ends: Sequence[Done]) -> Json:
        return {**self._chunk([]), "usage": _usage(ends)}

    def _chunk(self, choices: list[Json]) -> Json:
        return {**self._head, "object": "chat.completion.chunk", "choices": choices}


def _ending(end: Done) -> Json:
    answer = end.answer
    counts = {"steps": len(answer.steps), "interventions": answer.interventions}
    return {
        "finish_reason": "length" if answer.cut_off and not end.stopped else "stop",
        "rlc": {"bank": end.bank, **counts, "unavailable_steps": answer.unavailable_steps},
    }


def _usage(ends: Sequence[Done]) -> Json:
    read, written = ends[0].prompt_tokens, sum(len(end.answer.token_ids) for end in ends)
    return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
