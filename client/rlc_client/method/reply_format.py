"""What a reply must look like: JSON for a schema, or calls of tools. A thinking model may still reason first."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rlc_client.method.conversation import Tool, as_tool
from rlc_client.method.grammar import ANY_TEXT, Constraint, Grammar, Schema
from rlc_client.method.steps import Codec
from rlc_client.method.tool_calls import Call, write_reply
from rlc_proto.errors import InvalidInput

_FIRST, _SECOND = "first_tool_name", "second_tool_name"
_TAG = re.compile(r"<[^<>\s]+>|\[[A-Z_]+\]")
_NO_ARGUMENTS = re.compile(r"\{\}|(?=</|\))")


class CallFrame(NamedTuple):
    """The text around a call as a model writes it: `before` NAME `between` ARGUMENTS `after`.

    `joint` stands between one call's arguments and the next one's name; None means one call a turn. Constrained
    arguments are always JSON, also where the model's own style has them as XML.
    """

    before: str
    between: str
    after: str
    joint: str | None

    @property
    def tag(self) -> str:
        """The mark that opens a call. A style that has none can call only at the start of a reply."""
        return found[0] if (found := _TAG.match(self.before)) else ""


def call_frame(codec: Codec) -> CallFrame:
    """Learnt from how the chat template writes calls, which is also how a bank is fitted to them."""

    def written(reply: str) -> str:
        text = codec.spell([token for token in codec.turn(reply) if token not in codec.stop_ids])
        if form := codec.thinks:
            text = text.rpartition((form.others[1:2] or form.marks[1:])[0])[2]
        return text.strip()

    replies = [write_reply("", [Call(name, {}) for name in names]) for names in ([_FIRST], [_FIRST, _SECOND])]
    frame = _frame(*map(written, replies)) or _frame(*replies)
    assert frame
    return frame


def _frame(one: str, two: str) -> CallFrame | None:
    before, name, rest = one.partition(_FIRST)
    if not before or _FIRST in rest or not (arguments := _NO_ARGUMENTS.search(rest)):
        return None
    opening = before + name + rest[: arguments.end()]
    joint = two[len(opening) :].partition(_SECOND)[0] if two.startswith(opening) and _SECOND in two else None
    return CallFrame(before, rest[: arguments.start()], rest[arguments.end() :], joint)


@dataclass(frozen=True)
class ReplyFormat:
    """A reply's words must be JSON for `schema`, if there is one. With `must_call` it has no words, only calls.

    `allowed_tools` names those of the offered tools that may be called, by default all. Unless `strict`, keywords of
    the schema that can't be enforced are passed over.
    """

    schema: Schema | None = None
    strict: bool = True
    must_call: bool = False
    allowed_tools: tuple[str, ...] | None = None
    parallel_calls: bool = True

    @classmethod
    def of(cls, schema: Schema | None = None, tool_choice: str = "auto") -> "ReplyFormat":
        """`tool_choice` is "auto", "required", or the name of the one tool to call."""
        if schema is not None and not isinstance(schema, Mapping):
            raise InvalidInput(f"a schema is a JSON Schema as a dict, not {schema!r:.80}")
        if tool_choice in ("auto", "required"):
            return cls(schema, must_call=tool_choice == "required")
        return cls(schema, must_call=True, allowed_tools=(tool_choice,), parallel_calls=False)

    def callable_tools(self, offered: Sequence[Tool]) -> list[Tool]:
        tools = {(tool := as_tool(each))["function"]["name"]: tool for each in offered}
        if missing := [name for name in self.allowed_tools or () if name not in tools]:
            raise InvalidInput(f"tool_choice names {missing[0][:100]!r}, which is not among the tools")
        allowed = [tool for name, tool in tools.items() if self.allowed_tools is None or name in self.allowed_tools]
        if self.must_call and not allowed:
            raise InvalidInput("tool_choice asks for a call, but no function is offered in tools")
        return allowed

    def constraint(
        self, codec: Codec, context: Sequence[int], offered: Sequence[Tool] = (), prefilled: int = 0
    ) -> Constraint | None:
        """For the answer to `context`, whose last `prefilled` tokens are its beginning. None if the model is free."""
        tools = [tool["function"] for tool in self.callable_tools(offered)]
        if self.schema is None and not self.must_call and not any(tool.get("strict") for tool in tools):
            return None
        grammar, form, start = Grammar(codec), codec.thinks, len(context) - prefilled
        reply = self._reply(grammar, codec, tools)
        if form:
            reasoning = f"{grammar.until(form.marks[1])} {grammar.literal(''.join(form.others[:1]))}"
            if not codec.is_thinking(context[:start]):
                reasoning = f"({grammar.literal(form.marks[0])} {reasoning})?"
            reply = f"{reasoning} {reply}"
        return Constraint(codec, grammar.starting_with(reply), context[start:])

    def _reply(self, grammar: Grammar, codec: Codec, tools: Sequence[Mapping[str, Any]]) -> str:
        channel = codec.thinks.others[1:2] if codec.thinks else ()
        space = r"/[ \n]{1,2}/?"
        speaks = grammar.literal(channel[0]) if channel else space
        words = ANY_TEXT if self.schema is None else grammar.json(self.schema, self.strict)
        if not tools:
            return f"{speaks} {words}"
        frame = call_frame(codec)
        call = " | ".join(
            f"{grammar.literal(tool['name'] + frame.between)} {self._arguments(grammar, tool)}" for tool in tools
        )
        more = f"({grammar.literal(frame.joint)} ({call}))*" if frame.joint and self.parallel_calls else ""
        calls = (
            f"{grammar.literal(frame.before.removeprefix(frame.tag))} ({call}) {more} {grammar.literal(frame.after)}"
        )
        opens = f"{space} {grammar.literal(frame.tag)}"
        if self.must_call:
            return f"{opens} {calls}"
        if self.schema is not None:
            return f"({opens} {calls} | {speaks} {words})"
        speaks = speaks if channel else ""
        if frame.tag:
            return f"{speaks} ({grammar.until(frame.tag)} {calls} | {words})"
        return f"({opens if channel else ''} {calls} | {speaks} {grammar.text_not_starting(frame.before)})"

    def _arguments(self, grammar: Grammar, tool: Mapping[str, Any]) -> str:
        """An offered tool never refuses a chat for a keyword that can't be enforced, but a forced, strict one does."""
        schema = {"type": "object", **(tool.get("parameters") or {"properties": {}})}
        return grammar.json(schema, strict=self.must_call and bool(tool.get("strict")))
