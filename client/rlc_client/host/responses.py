"""OpenAI's Responses API, without stored state: each request brings its whole conversation."""

import json
import time
import uuid
from collections.abc import Sequence
from itertools import count
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field

from rlc_client.host.errors import Refusal
from rlc_client.host.orders import Done, Progress
from rlc_client.host.protocol import ConversationRequest, TextFormat
from rlc_client.host.replies import BaseReply, Json, bank_json, logprob_json, ran_out
from rlc_client.host.tools import CallPiece, call_id
from rlc_client.method.conversation import Message
from rlc_client.method.logprobs import Logprob
from rlc_client.method.reasoning import Thought

_LOGPROBS = "message.output_text.logprobs"


class _Text(BaseModel):
    type: Literal["input_text", "output_text", "text", "reasoning_text"]
    text: str


def _joined(content: str | Sequence[_Text] | None) -> str:
    return content if isinstance(content, str) else "\n".join(part.text for part in content or ())


class _Message(BaseModel):
    type: Literal["message"]
    role: Literal["system", "developer", "user", "assistant"]
    content: str | list[_Text]


class _FunctionCall(BaseModel):
    type: Literal["function_call"]
    call_id: str
    name: str
    arguments: str = "{}"


class _FunctionOutput(BaseModel):
    type: Literal["function_call_output"]
    call_id: str
    output: str | list[_Text]


class _ReasoningItem(BaseModel):
    type: Literal["reasoning"]
    content: list[_Text] | None = None


_Item = Annotated[
    _Message | _FunctionCall | _FunctionOutput | _ReasoningItem,
    Field(discriminator="type"),
    BeforeValidator(lambda item: {"type": "message", **item} if isinstance(item, dict) else item),
]


class _TextOptions(BaseModel):
    format: TextFormat | None = None
    verbosity: Literal["medium"] | None = None


class _ReasoningOptions(BaseModel):
    effort: str | None = Field(None, max_length=16)


class ResponsesRequest(ConversationRequest):
    input: str | Annotated[list[_Item], Field(min_length=1)]
    instructions: str | None = None
    max_output_tokens: int | None = Field(None, ge=1)
    n: Literal[1] | None = None
    text: _TextOptions | None = None
    reasoning: _ReasoningOptions | None = None
    include: list[str] | None = None
    metadata: dict[str, Any] | None = None

    def budget(self) -> int | None:
        return self.max_output_tokens or super().budget()

    def turns(self) -> list[Message]:
        """The items that one turn of the assistant's was split into are put together again."""
        messages: list[Message] = [{"role": "system", "content": self.instructions}] if self.instructions else []
        if isinstance(self.input, str):
            return [*messages, {"role": "user", "content": self.input}]
        for item in self.input:
            if isinstance(item, _FunctionOutput):
                messages.append({"role": "tool", "content": _joined(item.output), "tool_call_id": item.call_id})
                continue
            role = item.role.replace("developer", "system") if isinstance(item, _Message) else "assistant"
            if role == "user" or not messages or messages[-1]["role"] != role:
                messages.append({"role": role, "content": ""})
            message = messages[-1]
            if isinstance(item, _Message):
                message["content"] = "\n\n".join(filter(None, [message["content"], _joined(item.content)]))
            elif isinstance(item, _FunctionCall):
                function = {"name": item.name, "arguments": item.arguments}
                message.setdefault("tool_calls", []).append({"id": item.call_id, "function": function})
            elif item.content:
                message["reasoning_content"] = _joined(item.content)
        return messages

    def prompts(self, takes_tools: bool) -> list[dict[str, Any]]:
        text, effort = self.text.format if self.text else None, self.reasoning.effort if self.reasoning else None
        logprobs = self.top_logprobs or (0 if _LOGPROBS in (self.include or ()) else None)
        return [{**self._order_fields(self.turns(), text, effort, takes_tools), "logprobs": logprobs}]

    def reply(self) -> "ResponsesReply":
        echoed = {"model", "instructions", "max_output_tokens", "temperature", "top_p", "metadata"}
        settings = self.model_dump(include=echoed) | {"parallel_tool_calls": self.parallel_tool_calls is not False}
        given = self.model_dump(include={"tools", "tool_choice"}, exclude_unset=True, exclude_none=True)
        return ResponsesReply(settings | {"tools": [], "tool_choice": "auto"} | given)


class ResponsesReply(BaseReply):
    """The answer is a list of items: reasoning, messages and calls. `settings` are the request's, to be echoed."""

    def __init__(self, settings: Json) -> None:
        self._items: list[Json] = []
        self.id = f"resp_{uuid.uuid4().hex}"
        head = {"id": self.id, "object": "response", "created_at": int(time.time()), "store": False}
        state = {"status": "in_progress", "error": None, "incomplete_details": None, "usage": None}
        self._response: Json = {**head, **settings, **state, "output": self._items}
        self._logprobs: list[Json] = []
        """Those of tokens whose text has not come yet."""
        self._streaming, self._lines, self._numbers = False, "", count()

    def add(self, choice: int, event: Progress) -> None:
        if isinstance(event, Logprob):
            self._logprobs.append(logprob_json(event))
        elif isinstance(event, Done):
            self._finish(event)
        elif isinstance(event, CallPiece):
            self._add_to_call(event)
        elif event:
            self._add_text("reasoning" if isinstance(event, Thought) else "message", event)
        else:
            self._send("created", response=self._response)
            self._send("in_progress", response=self._response)

    def body(self, ends: Sequence[Done]) -> Json:
        return self._response

    def stream(self, choice: int, event: Progress) -> str:
        self._streaming, self._lines = True, ""
        self.add(choice, event)
        return self._lines

    def stream_end(self, ends: Sequence[Done]) -> str:
        return ""

    def stream_error(self, refusal: Refusal) -> str:
        """The error's fields stand flat, as documented, and under `error`, where OpenAI's client looks for them."""
        error = refusal.body["error"]
        self._response |= {"status": "failed", "error": {"code": "server_error", "message": error["message"]}}
        self._lines = _line({**error, "type": "error", "error": error, "sequence_number": next(self._numbers)})
        self._send("failed", response=self._response)
        return self._lines

    def _add_text(self, kind: str, text: str) -> None:
        if not self._items or self._items[-1]["type"] != kind:
            message = kind == "message"
            own: Json = {"role": "assistant"} if message else {"summary": []}
            self._open("msg" if message else "rs", type=kind, content=[], **own)
            part = {"type": "output_text", "annotations": [], "logprobs": []} if message else {"type": "reasoning_text"}
            self._items[-1]["content"].append(part | {"text": ""})
            self._send_for_item("content_part.added", content_index=0, part=self._items[-1]["content"][0])
        (part,) = self._items[-1]["content"]
        part["text"] += text
        logprobs = {"logprobs": self._logprobs} if "logprobs" in part else {}
        part.get("logprobs", []).extend(self._logprobs)
        self._logprobs = []
        self._send_for_item(f"{part['type']}.delta", content_index=0, delta=text, **logprobs)

    def _add_to_call(self, piece: CallPiece) -> None:
        if piece.name:
            self._open("fc", type="function_call", call_id=call_id(), name=piece.name, arguments="")
        self._logprobs = []
        if piece.arguments:
            self._items[-1]["arguments"] += piece.arguments
            self._send_for_item("function_call_arguments.delta", delta=piece.arguments)

    def _open(self, prefix: str, **fields: Any) -> None:
        self._close("completed")
        self._items.append({"id": f"{prefix}_{uuid.uuid4().hex}", "status": "in_progress", **fields})
        self._send("output_item.added", output_index=len(self._items) - 1, item=self._items[-1])

    def _close(self, status: str) -> None:
        if not self._items:
            return
        item = self._items[-1]
        if item["type"] == "function_call":
            self._send_for_item("function_call_arguments.done", name=item["name"], arguments=item["arguments"])
        else:
            (part,) = item["content"]
            fields = {name: part[name] for name in ("text", "logprobs") if name in part}
            self._send_for_item(f"{part['type']}.done", content_index=0, **fields)
            self._send_for_item("content_part.done", content_index=0, part=part)
        item["status"] = status
        self._send("output_item.done", output_index=len(self._items) - 1, item=item)

    def _finish(self, end: Done) -> None:
        if not self._items or (self._logprobs and self._items[-1]["type"] == "message"):
            self._add_text("message", "")
        status = "incomplete" if ran_out(end) else "completed"
        self._close(status)
        read, written = end.prompt_tokens, len(end.answer.token_ids)
        usage = {
            "input_tokens": read,
            "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
            "output_tokens": written,
            "output_tokens_details": {"reasoning_tokens": end.reasoning_tokens},
            "total_tokens": read + written,
        }
        why = {"reason": "max_output_tokens"} if ran_out(end) else None
        self._response |= {"status": status, "incomplete_details": why, "usage": usage, "rlc": bank_json(end)}
        self._send(status, response=self._response)

    def _send_for_item(self, kind: str, **fields: Any) -> None:
        self._send(kind, item_id=self._items[-1]["id"], output_index=len(self._items) - 1, **fields)

    def _send(self, kind: str, **fields: Any) -> None:
        if self._streaming:
            self._lines += _line({"type": f"response.{kind}", "sequence_number": next(self._numbers), **fields})


def _line(event: Json) -> str:
    return f"event: {event['type']}\ndata: {json.dumps(event)}\n\n"
