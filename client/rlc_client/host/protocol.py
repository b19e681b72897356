"""The requests of OpenAI's Chat Completions and Completions APIs, as far as this host speaks them."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError, model_validator

from rlc_client.host.errors import Refusal, invalid_body, unsupported
from rlc_client.host.fields import check_extra_fields
from rlc_client.host.replies import BaseReply, Json, Reply, TextReply
from rlc_client.method.conversation import Message, Tool, as_messages, as_tool
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.sampling import Sampling

__all__ = ["ChatRequest", "CompletionRequest", "Json", "Refusal", "Reply", "Request"]

TopLogprobs = Annotated[int, Field(ge=0, le=20)]


class _Part(BaseModel):
    type: Literal["text"]
    text: str


class _Called(BaseModel):
    name: str
    arguments: str = "{}"


class _Call(BaseModel):
    id: str = ""
    function: _Called


class _Turn(BaseModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[_Part] | None = None
    name: str | None = None
    reasoning: str | None = None
    reasoning_content: str | None = None
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None
    prefix: bool | None = None
    function_call: None = None
    audio: None = None

    def for_template(self) -> Message:
        text = self.content if isinstance(self.content, str) else "\n".join(part.text for part in self.content or ())
        fields = self.model_dump(include={"name", "tool_calls", "tool_call_id"})
        fields["reasoning_content"] = self.reasoning_content or self.reasoning
        role = "system" if self.role == "developer" else self.role
        return {"role": role, "content": text, **{name: value for name, value in fields.items() if value}}


class OfferedTool(BaseModel):
    """Chat Completions has a function's fields under `function`, and Responses has them beside `type`."""

    model_config = ConfigDict(extra="allow")

    type: str

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.type == "function" and not isinstance(self.tool["function"].get("parameters", {}), dict):
            raise ValueError("a function's parameters must be a JSON Schema object")
        return self

    @property
    def tool(self) -> Tool:
        return as_tool(self.model_dump())


class _AllowedTools(BaseModel):
    mode: Literal["auto", "required"] = "auto"
    tools: list[OfferedTool] = []


class _ToolChoice(_AllowedTools):
    model_config = ConfigDict(extra="allow")

    type: Literal["function", "allowed_tools"]
    allowed_tools: _AllowedTools | None = None


class _JsonSchema(BaseModel):
    json_schema: Json | None = Field(None, alias="schema")
    strict: bool | None = None


class TextFormat(BaseModel):
    """Chat Completions has the schema's fields under `json_schema`, and Responses has them beside `type`."""

    type: Literal["text", "json_object", "json_schema"]
    json_schema: _JsonSchema

    @model_validator(mode="before")
    @classmethod
    def _nest(cls, given: Any) -> Any:
        return {**given, "json_schema": given.get("json_schema") or given} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.type == "json_schema" and self.json_schema.json_schema is None:
            raise ValueError("the type json_schema needs a schema")
        return self

    def reply_format(self) -> ReplyFormat:
        if self.type == "text":
            return ReplyFormat()
        schema = self.json_schema.json_schema
        return ReplyFormat({"type": "object"} if schema is None else schema, bool(self.json_schema.strict))


class _StreamOptions(BaseModel):
    include_usage: bool | None = None


_Stop = Annotated[str, Field(max_length=256)]
_Prompts = Annotated[list[str] | list[list[StrictInt]], Field(max_length=2048)]


class Request(BaseModel, ABC):
    """What all the APIs have. `top_k` and `rlc` are this host's additions; `rlc: false` asks for the plain model."""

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
    user: str | None = None
    safety_identifier: str | None = None
    rlc: bool = True

    @classmethod
    def parse(cls, body: bytes) -> Self:
        try:
            request = cls.model_validate_json(body)
        except ValidationError as error:
            raise invalid_body(error) from None
        check_extra_fields(request.model_extra or {})
        return request

    @abstractmethod
    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        """For each prompt, the fields of an Order that say what it is and what its answer must look like."""

    @abstractmethod
    def reply(self) -> BaseReply: ...

    def budget(self) -> int | None:
        return self.max_completion_tokens or self.max_tokens or self.usual_max_tokens

    def stops(self) -> list[str]:
        return [self.stop] if isinstance(self.stop, str) else self.stop or []

    def sampling(self, choice: int) -> Sampling:
        """Greedy, as banks are built and tested, unless the request asks for sampling. A `top_p` of 1 does not."""
        asked = self.top_p not in (None, 1) or (self.top_k or 0) > 0 or (self.n or 1) > 1
        names = {field.name for field in dataclasses.fields(Sampling)}
        given = {"temperature": float(asked), **self.model_dump(include=names, exclude_none=True)}
        given |= {"top_k": max(self.top_k or 0, 0), "seed": None if self.seed is None else self.seed + choice}
        return Sampling(**given)

    @property
    def _wants_usage(self) -> bool:
        return bool(self.stream_options and self.stream_options.include_usage)


class ConversationRequest(Request):
    """What Chat Completions and Responses have in common."""

    tools: list[OfferedTool] | None = None
    tool_choice: Literal["none", "auto", "required"] | _ToolChoice | None = None
    parallel_tool_calls: bool | None = None
    top_logprobs: TopLogprobs | None = None
    chat_template_kwargs: dict[str, Any] | None = None

    def _order_fields(
        self, messages: Sequence[Message], text: TextFormat | None, effort: str | None, takes_tools: bool
    ) -> dict[str, Any]:
        """Tools that run at OpenAI, such as web search, are not shown to the model, which never calls them."""
        variables = ({"reasoning_effort": effort} if effort else {}) | (self.chat_template_kwargs or {})
        if not isinstance(variables.get("tools", []), list):
            raise Refusal(400, "chat_template_kwargs.tools must be a list", param="chat_template_kwargs")
        tools = [each.tool for each in self.tools or () if each.type == "function"]
        if tools and (takes_tools or self.tool_choice != "none"):
            variables["tools"] = tools
        reply_format = dataclasses.replace(text.reply_format() if text else ReplyFormat(), **self._calls())
        return {"messages": as_messages(messages), "variables": variables, "reply_format": reply_format}

    def _calls(self) -> dict[str, Any]:
        """The fields of a ReplyFormat that are about calls."""
        choice, fields = self.tool_choice, {"parallel_calls": self.parallel_tool_calls is not False}
        if not isinstance(choice, _ToolChoice):
            return {**fields, "must_call": choice == "required", "allowed_tools": () if choice == "none" else None}
        if choice.type == "function":
            name = as_tool(choice.model_extra)["function"]["name"]
            return {"must_call": True, "allowed_tools": (name,), "parallel_calls": False}
        allowed = choice.allowed_tools or choice
        names = tuple(each.tool["function"]["name"] for each in allowed.tools if each.type == "function")
        return {**fields, "must_call": allowed.mode == "required", "allowed_tools": names}


class ChatRequest(ConversationRequest):
    messages: list[_Turn] = Field(min_length=1)
    response_format: TextFormat | None = None
    reasoning_effort: str | None = Field(None, max_length=16)
    logprobs: bool | None = None
    continue_final_message: bool | None = None
    add_generation_prompt: bool | None = None

    def turns(self) -> list[Message]:
        return as_messages([turn.for_template() for turn in self.messages])

    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        messages, prefill = self.turns(), ""
        if self.continue_final_message or self.messages[-1].prefix:
            last = messages.pop()
            if last["role"] != "assistant" or "tool_calls" in last or not messages or self.add_generation_prompt:
                cause = "needs a last message of the assistant's, with no tool_calls, and no add_generation_prompt"
                raise Refusal(400, f"continue_final_message {cause}", param="continue_final_message")
            prefill = last["content"]
        elif self.add_generation_prompt is False:
            raise unsupported("add_generation_prompt", " other than true, unless continue_final_message is set")
        fields = self._order_fields(messages, self.response_format, self.reasoning_effort, takes_tools)
        return [{**fields, "prefill": prefill, "logprobs": self._top}]

    def reply(self) -> Reply:
        return Reply(self.model, logprobs=self._top is not None, usage=self._wants_usage)

    @property
    def _top(self) -> int | None:
        return self.top_logprobs or (0 if self.logprobs else None)


class CompletionRequest(Request):
    usual_max_tokens: ClassVar[int | None] = 16

    prompt: str | list[StrictInt] | _Prompts = Field(min_length=1)
    logprobs: TopLogprobs | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_logprobs(cls, given: Any) -> Any:
        """0 asks for the written tokens' alone, and false for none."""
        return {**given, "logprobs": None} if isinstance(given, dict) and given.get("logprobs") is False else given

    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        one = isinstance(self.prompt, str) or isinstance(self.prompt[0], int)
        prompts = [self.prompt] if one else self.prompt
        return [{"messages": [], "prompt": prompt, "logprobs": self.logprobs} for prompt in prompts]

    def reply(self) -> Reply:
        return TextReply(self.model, (), self.n or 1, logprobs=self.logprobs is not None, usage=self._wants_usage)
