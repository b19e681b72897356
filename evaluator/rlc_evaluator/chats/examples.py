"""Makes a row for each reply that is to be learnt, with the whole conversation that came before it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from rlc_client.method.conversation import Conversation, Tool, newest_turn
from rlc_client.method.tool_calls import write_reply
from rlc_evaluator.answers.spans import last_box
from rlc_evaluator.chats import messages
from rlc_evaluator.chats.messages import LoggedTurn, decoded, is_chat, is_pairs, read_turns, reply_messages
from rlc_evaluator.fields import (
    ANSWER,
    CHAT,
    CHOSEN,
    QUESTION,
    RECORDED,
    REJECTED,
    REPLY,
    SOLUTION,
    WANTED,
    field_names,
)
from rlc_evaluator.rows import Row
from rlc_evaluator.rows.row import Spoiled, is_empty, plain_name
from rlc_evaluator.shaped import LAST_REPLY, WHOLE_CHAT, WHOLE_QUESTION, Shaped, text_in, value_in, with_fields
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

_SYSTEM = ("system", "system_prompt", "system_message", "system_instruction")
_HISTORY = ("history", "chat_history", "conversation_history", "earlier_turns", "previous_messages")
_TOOLS = ("tools", "functions", "available_tools")
_CALLS = ("expected_tool_calls", "tool_calls", "function_call")


class Chats:
    """The fields in which a source's rows have their conversations. Any of them may be None."""

    def __init__(self, shaped: Shaped) -> None:
        self._shaped, layout = shaped, shaped.layout
        self._written_out = False
        self.chat = None if layout.question_template else self._chat_field()
        flags = f"{layout.question_field} {layout.answer_field} {layout.solution_field} {layout.question_template}"
        free = [name for name in (*_SYSTEM, *_HISTORY, *_TOOLS, *_CALLS) if plain_name(name) not in plain_name(flags)]
        self._system = self._field([name for name in _SYSTEM if name in free], lambda value: True)
        self._history = self._field([name for name in _HISTORY if name in free], lambda v: is_chat(v) or is_pairs(v))
        self._tools = self._field([name for name in _TOOLS if name in free], _reads(messages.read_tools))
        self._calls = self._field([name for name in _CALLS if name in free], _reads(messages.read_calls))
        if self._calls != _CALLS[0] and (layout.answer_field or shaped.first(ANSWER)) and shaped.first(RECORDED):
            self._calls = None  # they were recorded with the output that is passed over
        shaped.known += filter(None, (self.chat, self._system, self._history, self._tools, self._calls))
        self._counts = Counter[str]()
        self._earlier: set[tuple[Conversation | Spoiled, str | Spoiled]] = set()

    def _field(self, names: list[str], holds: Callable[[Any], bool]) -> str | None:
        present = {plain_name(name) for row in self._shaped.rows for name in row.fields}
        for name in (name for name in names if plain_name(name.partition(".")[0]) in present):
            values = (decoded(value_in(row, name)) for row in self._shaped.rows)
            if any(not is_empty(value) and holds(value) for value in values):
                return name
        return None

    def _chat_field(self) -> str | None:
        shaped, asked = self._shaped, self._shaped.layout.question_field
        if asked:
            return self._field([asked], is_chat)
        if name := self._field([*QUESTION, *CHAT], is_chat) or self._field([*CHAT], is_pairs):
            return name
        if shaped.first([*QUESTION, "instruction"]):
            return None
        if name := self._field([*CHOSEN], is_chat):
            return name
        # Beside a gold, a chat that is written out is only the text of a question.
        golds = shaped.layout.answer_field or shaped.first([*ANSWER, *SOLUTION, *WANTED, *REPLY])
        names = [*CHAT, "text"] if not golds else [golds] if golds in CHOSEN else []
        name = self._field(names, lambda value: bool(messages.transcript(value)))
        self._written_out = name is not None
        return name

    def last_reply(self, row: Row) -> str:
        """Empty unless the row's chat ends with one."""
        with suppress(InvalidInput, TypeError):  # the row's own error comes later
            if self.chat and (turns := self._turns(row, self.chat)) and turns[-1].role == "assistant":
                return write_reply(turns[-1].text, turns[-1].calls)
        return ""

    def read(self, judged: bool) -> None:
        """If the rows are `judged`, only their last replies are vouched for, and earlier ones are context alone."""
        shaped, layout = self._shaped, self._shaped.layout
        replied = any(map(self.last_reply, shaped.rows[:200]))
        given = layout.answer_field or shaped.first(ANSWER)
        others = [*RECORDED, *WANTED, *REPLY] if self.chat else WANTED[:1]
        recorded = None if given or replied else shaped.first(others)
        self._golds = [recorded] if recorded else field_names(layout)["answer"]
        context = self.chat or self._system or self._history or self._tools or self._calls
        wrapped = (reply_messages(value_in(row, given or recorded)) for row in shaped.rows)
        if not context and (layout.json_golds or not any(wrapped)):
            return
        self._gold = given or recorded or LAST_REPLY
        self._solved = bool(layout.solution_field or shaped.first(SOLUTION))
        self._judged = judged or bool(shaped.first(REJECTED))
        rows = [example for row in shaped.rows for example in self._examples(row)]
        if not rows:
            raise shaped.rows[0].fault("every reply is marked as wrong, so none is left to learn")
        shaped.rows = rows
        if self.chat:
            layout = replace(layout, question_field=WHOLE_QUESTION)
            shaped.assumed.append(f"the question is the user's last turn in {self.chat!r}")
        if not given and any(row.has([self._gold]) for row in rows) and (self.chat or self._calls):
            layout = replace(layout, answer_field=self._gold)
        shaped.layout = layout
        self._tell()

    def _tell(self) -> None:
        shaped, counts = self._shaped, self._counts
        chats = [chat for row in shaped.rows if isinstance(chat := row.fields.get(WHOLE_CHAT), Conversation)]
        systems = {chat[0]["content"] if chat[0]["role"] == "system" else None for chat in chats}
        shaped.system_prompt = systems.pop() if len(systems) == 1 and len(chats) == len(shaped.rows) else None
        parts = {self._system: "the system prompt", self._history: "the earlier turns", self._tools: "the tools"}
        parts[self._calls] = "the wanted calls"
        shaped.assumed += [f"{name!r} holds {part}" for name, part in parts.items() if name]
        shaped.assumed += ["each of the assistant's turns is an example"] * bool(counts["earlier"])
        for name, said in (
            ("wrong", "left out the replies that are marked as wrong, or as not to be learnt (%d)"),
            ("open", "the last turn has no reply to learn in %d of the conversations"),
            ("not offered", "a host returns no call of a tool that was not offered, as in %d of the replies"),
        ):
            if counts[name]:
                _log.warning("%s: %s", shaped.rows[0].place.rpartition(", ")[0], said % counts[name])

    def _examples(self, row: Row) -> Iterator[Row]:
        if WHOLE_CHAT in row.fields:
            yield row
            return
        try:
            yield from list(self._replies(row))
        except InvalidInput as fault:
            yield with_fields(row, {WHOLE_CHAT: Spoiled(str(fault))})

    def _replies(self, row: Row) -> Iterator[Row]:
        tools = self._read(row, self._tools, messages.read_tools) or []
        name = next((name for name in self._golds if row.has([name])), None)
        turns, question = self._turns(row, self.chat), text_in(row, field_names(self._shaped.layout)["question"])
        logged, gold = bool(turns), self._gold_turns(row, name, tools)
        whole = any(turn.role == "user" for turn in gold)
        if whole:  # the gold is a conversation that ends on it
            turns, gold = gold[:-1], gold[-1:]
        elif not turns or (name and question and not self._written_out and not _is_among(question, turns)):
            if not question or (not turns and question.startswith("[{") and self.chat in QUESTION):
                if self.chat:
                    raise InvalidInput(f"it has no list of chat messages in {self.chat!r}")
                yield row  # the usual error names the field
                return
            turns = [*turns, LoggedTurn("user", question)]
        before = self._before(row, turns, logged or whole)
        turns, recorded = [*before, *turns], None
        if (name or gold) and turns[-1].role == "assistant":
            recorded = turns.pop()
        if gold or (logged and not name and any(turn.role == "assistant" for turn in turns[len(before) :])):
            first = len(turns) if gold else len(turns) - 1 if self._judged else len(before)
            yield from self._each_reply(row, name or self._gold, [*turns, *gold], first, tools)
        else:  # the row's own gold is read as any other
            worked = recorded and not self._solved and _is_working(recorded, text_in(row, self._golds))
            yield _asking(row, self._asked(turns, tools), {SOLUTION[0]: recorded.text} if recorded and worked else {})

    def _each_reply(self, row: Row, name: str, turns: list[LoggedTurn], first: int, tools: list[Tool]) -> Iterator[Row]:
        spoken = next((at for at, turn in enumerate(turns) if turn.role == "user"), len(turns))
        places = [at for at in range(max(first, spoken), len(turns)) if turns[at].role == "assistant"]
        if not places:
            raise InvalidInput("no turn of the user's comes before its reply")
        self._counts["open"] += turns[-1].role != "assistant"
        offered = {tool["function"]["name"] for tool in tools}
        for at in places:
            turn = turns[at]
            if turn.wrong:
                self._counts["wrong"] += 1
                continue
            chat, reply = self._asked(turns[:at], tools), _reply(turn)
            if at != places[-1]:  # few-shot turns, and logs that grow by a turn, repeat their earlier replies
                if not reply or (chat, reply) in self._earlier:
                    continue
                self._counts["earlier"] += 1
            self._earlier.add((chat, reply))
            self._counts["not offered"] += any(call.name not in offered for call in turn.calls)
            place = f"{row.place} (turn {at + 1})" if len(places) > 1 else row.place
            yield _asking(Row(place, row.fields), chat, {name: reply})

    def _asked(self, turns: list[LoggedTurn], tools: list[Tool]) -> Conversation | Spoiled:
        self._shaped.unread += {f"{self.chat}.{key}" for turn in turns for key in turn.unread} - {*self._shaped.unread}
        spoken = [turn for turn in turns if turn.role != "system"]
        if not spoken or spoken[-1].role == "assistant":
            return Spoiled("no turn of the user's comes before its reply")
        if spoken[-1].role == "user" and not spoken[-1].text:
            return Spoiled("the user's turn is empty")
        try:
            chat = Conversation(messages.as_openai(turns), tools)
            chat.json.encode()
        except (TypeError, ValueError) as error:  # such as half of a surrogate pair
            return Spoiled(f"its conversation can't be written as JSON: {error}")
        return chat

    def _before(self, row: Row, turns: list[LoggedTurn], logged: bool) -> list[LoggedTurn]:
        """The system turn and the history that a row has in fields of their own, unless its chat has them too."""
        history = self._turns(row, self._history)
        if logged and [each.text for each in turns[: len(history)]] == [each.text for each in history]:
            history = []
        system = self._read(row, self._system, messages.text_of)
        if not system or any(turn.role == "system" and system in turn.text for turn in (*history, *turns)):
            return history
        return [LoggedTurn("system", system.removeprefix("SYSTEM: ") if self._written_out else system), *history]

    def _turns(self, row: Row, name: str | None) -> list[LoggedTurn]:
        value = decoded(value_in(row, name))
        if name in QUESTION and not is_chat(value):
            return []
        if self._written_out and name == self.chat:
            value = messages.transcript(value) or value
        return self._read(row, name, lambda _: read_turns(value)) or []

    def _gold_turns(self, row: Row, name: str | None, tools: list[Tool]) -> list[LoggedTurn]:
        """Empty where the gold is plain text or data."""
        if name and name == self.chat:
            return self._turns(row, name)
        if turns := self._read(row, name, lambda value: read_turns(reply_messages(value))):
            self._shaped.unread += {f"{name}.{key}" for turn in turns for key in turn.unread} - {*self._shaped.unread}
            return turns
        text, calls = text_in(row, [name or ""]), self._read(row, self._calls, messages.read_calls)
        if not calls and tools and name:
            with suppress(InvalidInput):
                written = messages.read_calls(value_in(row, name))
                if {call.name for call, _ in written} <= {tool["function"]["name"] for tool in tools}:
                    text, calls = "", written
        return [LoggedTurn("assistant", text, [call for call, _ in calls], [own for _, own in calls])] if calls else []

    @staticmethod
    def _read(row: Row, name: str | None, reader: Callable[[Any], _T]) -> _T | None:
        value = value_in(row, name)
        if is_empty(decoded(value)):
            return None
        try:
            return reader(value)
        except InvalidInput as fault:
            raise InvalidInput(f"its field {name!r} {fault}") from None
        except RecursionError:
            raise InvalidInput(f"its field {name!r} is nested too deeply") from None


def _reads(reader: Callable[[Any], Any]) -> Callable[[Any], bool]:
    def reads(value: Any) -> bool:
        with suppress(InvalidInput, RecursionError):
            return bool(reader(value))
        return isinstance(value, list) and isinstance(value[0], dict)  # the row's error will say what is wrong with it

    return reads


def _asking(row: Row, chat: Conversation | Spoiled, fields: dict[str, Any]) -> Row:
    question = newest_turn(chat) if isinstance(chat, Conversation) else ""
    return with_fields(row, {WHOLE_CHAT: chat, WHOLE_QUESTION: question, **fields})


def _reply(turn: LoggedTurn) -> str | Spoiled:
    if bad := [call for call in turn.calls if not isinstance(call.arguments, dict)]:
        return Spoiled(f"calls {bad[0].name} with arguments that are not a JSON object: {bad[0].arguments!r:.60}")
    try:
        return write_reply(turn.text, turn.calls)
    except (TypeError, ValueError) as error:
        return Spoiled(f"has a call that can't be written as JSON: {error}")


def _is_among(question: str, turns: list[LoggedTurn]) -> bool:
    """Whether a question beside a chat is a copy of a part of it. If it is not, the chat is what came before it."""
    return turns[-1].role in ("user", "tool") or any(question in turn.text for turn in turns if turn.role == "user")


def _is_working(recorded: LoggedTurn, gold: str) -> bool:
    """Whether a reply is a worked solution for the gold. One that ends on something else must not be learnt."""
    ends_on_it = (
        gold.casefold() in recorded.text[-100:].casefold() and len(recorded.text.split()) > len(gold.split()) + 5
    )
    return (
        not recorded.wrong and not recorded.calls and bool(gold) and (ends_on_it or last_box(recorded.text) is not None)
    )
