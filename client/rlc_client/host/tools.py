"""Calls of tools in an answer, found as its text comes. Only what may still become a call is held back."""

import json
import re
import uuid
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from rlc_client.host.call_styles import STYLES, WHOLE_REPLY, Parameters, Style
from rlc_client.method.conversation import Tool, as_tool
from rlc_client.method.reasoning import Thought
from rlc_client.method.reply_format import CallFrame
from rlc_client.method.tool_calls import Call

_OPENING = re.compile("|".join(re.escape(style.opening) for style in STYLES))
_BY_OPENING = {style.opening: style for style in STYLES}


class CallPiece(NamedTuple):
    """A piece with a `name` starts a call. The pieces after it that have none add to its JSON `arguments`."""

    name: str
    arguments: str


Piece = str | CallPiece


def call_id() -> str:
    return uuid.uuid4().hex[:9]  # Mistral's templates want nine characters


def message_of(text: str, tools: Collection[str] | Sequence[Tool]) -> dict[str, Any]:
    """The assistant's message, for a whole answer. What is not a well-formed call of one of `tools` stays text."""
    return message_from(CallFinder(tools).push(text, last=True) if tools else [text])


def message_from(pieces: Iterable[Piece]) -> dict[str, Any]:
    content, calls = "", list[dict[str, Any]]()
    for piece in pieces:
        if isinstance(piece, str):
            content += piece
        elif piece.name:
            calls.append({"id": call_id(), "type": "function", "function": piece._asdict()})
        else:
            calls[-1]["function"]["arguments"] += piece.arguments
    if not calls:
        return {"role": "assistant", "content": content}
    return {"role": "assistant", "content": content or None, "tool_calls": calls}


class _Finder:
    """Holds text until it is understood, and drops the whitespace around calls."""

    def __init__(self, tools: Collection[str] | Sequence[Tool]) -> None:
        functions = [{"name": tool} if isinstance(tool, str) else as_tool(tool)["function"] for tool in tools]
        self._tools: Parameters = {each["name"]: _properties(each) for each in functions}
        self._held, self._space = "", ""
        self._spoke, self._called = False, False
        self._pieces: list[Piece] = []

    @property
    def holding(self) -> int:
        """How many characters it has not given out yet."""
        return len(self._space) + len(self._held)

    def push(self, text: str, last: bool = False) -> list[Piece]:
        self._held += text
        while self._step(last):
            pass
        if last and self._space and not self._called:
            self._pieces.append(self._space)
        pieces, self._pieces = self._pieces, []
        return pieces

    def _step(self, last: bool) -> bool:
        """Deals with the start of the held text, and returns whether there may be more to do."""
        raise NotImplementedError

    def _say(self, length: int) -> None:
        """So much of the held text is words."""
        text, self._held = self._space + self._held[:length], self._held[length:]
        text = text.lstrip() if self._called and not self._spoke else text
        words = text.rstrip()
        self._space = text[len(words) :]
        if words:
            self._pieces.append(words)
            self._spoke = True

    def _say_all_but(self, openings: Iterable[str], last: bool) -> None:
        """Keeps the end of the held text, if that may become one of the openings."""
        held = self._held
        starts = (
            at
            for opening in openings
            for at in range(max(0, len(held) - len(opening)), len(held))
            if opening.startswith(held[at:])
        )
        self._say(len(held) if last else min(starts, default=len(held)))


class CallFinder(_Finder):
    """For a model that writes freely, in any of the known styles. A call is given whole, once it has closed."""

    def __init__(self, tools: Collection[str] | Sequence[Tool]) -> None:
        super().__init__(tools)
        self._style: Style | None = WHOLE_REPLY
        """That of the call which the held text opens."""
        self._searched = 0

    def take(self, calls: Sequence[Call]) -> list[CallPiece]:
        """Calls that another parser has found; none, unless all are well-formed calls of offered tools."""
        known = all(isinstance(call.name, str) and call.name in self._tools for call in calls)
        if not known or not all(isinstance(call.arguments, dict) for call in calls):
            return []
        try:
            pieces = [CallPiece(name, json.dumps(given, ensure_ascii=False, allow_nan=False)) for name, given in calls]
        except (TypeError, ValueError):
            return []
        self._called = self._called or bool(pieces)
        return pieces

    def _step(self, last: bool) -> bool:
        if self._style:
            return self._close(self._style, last)
        if not (found := _OPENING.search(self._held)):
            self._say_all_but(_BY_OPENING, last)
            return False
        self._say(found.start())
        self._style, self._searched = _BY_OPENING[found[0]], 0
        return True

    def _close(self, style: Style, last: bool) -> bool:
        body = self._held[len(style.opening) :]
        if self._may_begin(style, body):
            # A closing mark may also stand inside an argument, so a body that can't be read may yet go on.
            while style.closing and (end := body.find(style.closing, self._searched)) >= 0:
                self._searched = end + 1
                if self._read(style, body[:end], body[end + len(style.closing) :]):
                    return True
            if not last:
                return False
            if (not style.closing or body.rstrip().endswith(("}", "]", "</function>"))) and self._read(style, body, ""):
                return True
        self._say(len(style.opening))
        self._style = None
        return True

    def _may_begin(self, style: Style, body: str) -> bool:
        start = "".join(body[:256].split())
        beginnings = {each.replace("NAME", name) for each in style.beginnings for name in self._tools}
        return any(start.startswith(each) or each.startswith(start) for each in beginnings)

    def _read(self, style: Style, body: str, rest: str) -> bool:
        try:
            pieces = self.take(style.read(body, self._tools))
        except (ValueError, RecursionError):
            return False
        if pieces:
            self._pieces += pieces
            self._held, self._style = rest, None
        return bool(pieces)


class FramedCallFinder(_Finder):
    """For a model that a grammar holds to a frame. A call is then sure to be valid, so its arguments are streamed."""

    def __init__(self, tools: Sequence[Tool], frame: CallFrame) -> None:
        super().__init__(tools)
        self._frame = frame
        self._depth: int | None = None
        """Of the brackets in the arguments that are being written, if any are."""
        self._quoted = self._escaped = False

    def _step(self, last: bool) -> bool:
        if self._depth is not None:
            return self._read_arguments(self._depth)
        frame = self._frame
        if self._called:
            opening = frame.joint or ""
        else:
            opening = frame.before
            at = self._held.find(opening)
            if not frame.tag and (self._spoke or self._held[: max(at, 0)].strip()):
                self._say(len(self._held))
                return False
            if at < 0:
                self._say_all_but([opening], last)
                return False
            self._say(at)
        heads = {f"{opening}{name}{frame.between}{{": name for name in self._tools}
        if head := next((head for head in heads if self._held.startswith(head)), None):
            self._pieces.append(CallPiece(heads[head], ""))
            self._held, self._depth, self._called = self._held[len(head) - 1 :], 0, True
            return True
        if self._called or (not last and any(head.startswith(self._held) for head in heads)):
            return False
        self._say(len(opening))
        return True

    def _read_arguments(self, depth: int) -> bool:
        length = 0
        for character in self._held:
            length += 1
            if self._quoted:
                self._quoted = self._escaped or character != '"'
                self._escaped = not self._escaped and character == "\\"
            else:
                self._quoted = character == '"'
                depth += (character == "{") - (character == "}")
            if not depth:
                break
        if length:
            self._pieces.append(CallPiece("", self._held[:length]))
        self._held, self._depth = self._held[length:], depth or None
        return not depth


class TokenizerParser:
    """The tokenizer's own response parser, which knows its model's reasoning and calls. It gives Thoughts too.

    It reads text with the special tokens left in. What it can't parse, or calls no offered tool, stays text.
    """

    def __init__(self, tokenizer: Any, prompt: str, tools: Sequence[Tool]) -> None:
        self._parser = tokenizer.get_response_parser(prefix=prompt, tools=list(tools))
        self._finder = CallFinder(tools)
        self._region, self._unsaid, self._fresh = "", "", True

    def push(self, text: str, last: bool = False) -> list[Piece]:
        """`_unsaid` is the text since the last that was given out, for when the parser fails on it."""
        self._unsaid += text
        try:
            events = self._parser.feed(text) if self._parser else []
            events += self._parser.finalize()[1] if self._parser and last else []
        except (ValueError, TypeError, LookupError, RecursionError):
            self._parser, events = None, []
        pieces = [piece for event in events for piece in self._pieces(event)]
        if not self._parser:
            pieces += self._finder.push(self._unsaid)
            self._unsaid = ""
        return pieces + (self._finder.push("", last=True) if last else [])

    def _pieces(self, event: dict[str, Any]) -> Sequence[Piece]:
        field, kind = event.get("field"), event["type"]
        if field == "tool_calls" and kind == "region_close":
            found = event["value"] if isinstance(event["value"], list) else [event["value"]]
            functions = [each.get("function", each) if isinstance(each, dict) else None for each in found]
            calls = [
                Call(each.get("name", ""), each.get("arguments", {})) for each in functions if isinstance(each, dict)
            ]
            written, self._unsaid = self._unsaid, ""
            return self._finder.take(calls) or self._finder.push(written)
        if kind != "region_chunk" or field not in ("content", "reasoning_content", "reasoning", "thinking"):
            return []
        self._unsaid = self._unsaid.partition(event["text"])[2] if event["text"] else self._unsaid
        self._fresh, self._region = self._fresh or field != self._region, field
        text = event["text"].lstrip() if self._fresh else event["text"]
        self._fresh = self._fresh and not text
        return self._finder.push(text) if field == "content" else [Thought(text)] * bool(text)


def _properties(function: dict[str, Any]) -> dict[str, Any]:
    parameters = function.get("parameters")
    listed = parameters.get("properties") if isinstance(parameters, dict) else None
    return listed if isinstance(listed, dict) else {}
