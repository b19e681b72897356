"""The requests of OpenAI's Chat Completions and Completions APIs, as far as this host speaks them."""

import dataclasses
import json
from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError

from rlc_client.host.replies import Json, Reply, TextReply
from rlc_client.method.sampling import Sampling
from rlc_client.method.steps import Message

__all__ = ["ChatRequest", "CompletionRequest", "Json", "Refusal", "Reply", "Request"]

# What would change the answer and is not done here, with the values that ask for nothing. Other fields are ignored.
_UNSUPPORTED: dict[str, tuple[object, ...]] = {
    "functions": (),
    "logprobs": (),
    "top_logprobs": (),
    "logit_bias": (),
    "audio": (),
    "modalities": (["text"],),
    "response_format": ({"type": "text"},),
    "tool_choice": ("none", "auto"),
    "echo": (),
    "suffix": (),
    "best_of": (1,),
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


class _Function(BaseModel):
    model_config = ConfigDict(extra="allow")

    name: str


class _Tool(BaseModel):
    type: Literal["function"]
    function: _Function


class _Called(BaseModel):
    name: str
    arguments: str = "{}"


class _Call(BaseModel):
    id: str = ""
    function: _Called

    def for_template(self) -> Json:
        """Templates take the arguments as an object, where the API has text."""
        try:
            arguments = json.loads(self.function.arguments)
        except (ValueError, RecursionError):
            arguments = self.function.arguments
        return {"id": self.id, "type": "function", "function": {"name": self.function.name, "arguments": arguments}}


class _Turn(BaseModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[_Part] | None = None
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None

    def for_template(self) -> Message:
        text = self.content if isinstance(self.content, str) else "\n".join(part.text for part in self.content or ())
        calls = {"tool_calls": [call.for_template() for call in self.tool_calls]} if self.tool_calls else {}
        answered = {"tool_call_id": self.tool_call_id} if self.tool_call_id else {}
        return {"role": "system" if self.role == "developer" else self.role, "content": text, **calls, **answered}


class _StreamOptions(BaseModel):
    include_usage: bool | None = None


_Stop = Annotated[str, Field(max_length=256)]
_Prompts = Annotated[list[str] | list[list[StrictInt]], Field(max_length=2048)]


class Request(BaseModel, ABC):
    """What both APIs have. `top_k` and `rlc` are this host's own additions; `rlc: false` asks for the plain model."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    usual_max_tokens: ClassVar[int | None] = None

    model: str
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
    def parse(cls, body: bytes) -> Self:
        try:
            request = cls.model_validate_json(body)
        except ValidationError as error:
            fault = max(error.errors(), key=lambda each: len(each["loc"]))  # of a union's, the one that got furthest
            where = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
            raise Refusal(400, f"{where or 'the body'}: {fault['msg']}", param=where or None) from None
        for name, value in (request.model_extra or {}).items():
            if name in _UNSUPPORTED and value and value not in _UNSUPPORTED[name]:
                only = f" other than {' or '.join(map(json.dumps, _UNSUPPORTED[name]))}" if _UNSUPPORTED[name] else ""
                raise Refusal(400, f"this host does not support {name}{only}", "unsupported_parameter", name)
        return request

    @abstractmethod
    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        """For each prompt, the fields of an Order that say what it is."""

    @abstractmethod
    def reply(self) -> Reply: ...

    def stops(self) -> list[str]:
        return [self.stop] if isinstance(self.stop, str) else self.stop or []

    def sampling(self, choice: int) -> Sampling:
        """Greedy, as banks are built and tested, unless the request asks for sampling. A `top_p` of 1 does not."""
        asked = self.top_p not in (None, 1) or (self.top_k or 0) > 0 or (self.n or 1) > 1
        names = {field.name for field in dataclasses.fields(Sampling)}
        given = {"temperature": float(asked), **self.model_dump(include=names, exclude_none=True)}
        given |= {"top_k": max(self.top_k or 0, 0), "seed": None if self.seed is None else self.seed + choice}
        return Sampling(**given)


class ChatRequest(Request):
    messages: list[_Turn] = Field(min_length=1)
    tools: list[_Tool] | None = None
    chat_template_kwargs: dict[str, Any] | None = None
    reasoning_effort: str | None = Field(None, max_length=16)

    def turns(self) -> list[Message]:
        return [turn.for_template() for turn in self.messages]

    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        variables = self.model_dump(include={"reasoning_effort"}, exclude_none=True) | (self.chat_template_kwargs or {})
        if self.tools and takes_tools:
            variables["tools"] = [tool.model_dump() for tool in self.tools]
        elif self._callable_tools():
            message = 'this model\'s chat template takes no tools; leave them out, or set tool_choice to "none"'
            raise Refusal(400, message, "unsupported_parameter", "tools")
        return [{"messages": self.turns(), "variables": variables}]

    def reply(self) -> Reply:
        return Reply(self.model, self._callable_tools())

    def _callable_tools(self) -> set[str]:
        forbidden = (self.model_extra or {}).get("tool_choice") == "none"
        return set() if forbidden else {tool.function.name for tool in self.tools or ()}


class CompletionRequest(Request):
    usual_max_tokens: ClassVar[int | None] = 16

    prompt: str | list[StrictInt] | _Prompts = Field(min_length=1)

    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        one = isinstance(self.prompt, str) or isinstance(self.prompt[0], int)
        return [{"messages": [], "prompt": prompt} for prompt in ([self.prompt] if one else self.prompt)]

    def reply(self) -> Reply:
        return TextReply(self.model, choices_a_prompt=self.n or 1)
