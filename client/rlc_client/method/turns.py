"""Where the newest turn's own tokens are in a prompt. It learns a chat template's marks by trying it."""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from rlc_client.method.conversation import Message, Tool, results_text
from rlc_client.method.tool_calls import Call
from rlc_proto.errors import InvalidInput

MARK = "QUESTIONGOESHERE"
_EARLIER = "EARLIERTEXTGOESHERE"

TRIAL_TOOL: Tool = {
    "type": "function",
    "function": {"name": "f", "description": "TOOLGOESHERE", "parameters": {"type": "object", "properties": {}}},
}
TRIAL_CALL: Message = {
    "role": "assistant",
    "content": "",
    "tool_calls": [Call("CALLGOESHERE", {"a": "ARGUMENTGOESHERE"}).as_dict("call00000")],
}
"""A template is tried on these, to see what it makes of tools."""

_TAG = r"(?:<[^<>\s]+>|\[/?[A-Z_]+\])"
_CALLED = re.compile(r"""(?:\{\s*"name":\s*"|<function=|to=functions\.|\[TOOL_CALLS\](?=\w))([\w.-]+)""")


class Turn(NamedTuple):
    """`tokens` is (start, end) in the prompt, and is never empty."""

    text: str
    tokens: tuple[int, int]


class _Marks(NamedTuple):
    """A prompt of ours before and after its question, what else may open a user's turn, and what closes one."""

    head: str
    tail: str
    openings: list[str]
    closing: str
    result: re.Pattern[str] | None
    """It matches a tool's result with the marks around it."""
    messages: re.Pattern[str] | None
    """It matches a system prompt, or a turn of the user's with its reply."""


class Turns:
    """`spell` decodes tokens, special ones too. `prompt` makes those of chat messages and a system prompt."""

    def __init__(
        self,
        spell: Callable[[Sequence[int]], str],
        prompt: Callable[[Sequence[Message], str], list[int]],
        templated: bool,
    ) -> None:
        self._spell, self._prompt, self._templated = spell, prompt, templated
        self._marks = lru_cache(maxsize=8)(self._learn_marks)

    def marked(self, context: Sequence[int], twin: Sequence[int]) -> Turn:
        """`twin` is the same prompt with MARK for the turn's text, so no text can be taken for a template's mark."""
        text, (head, _, tail) = self._spell(context), self._spell(twin).rpartition(MARK)
        return self._turn(context, text, len(_common_start(text, head)), len(text) - len(_common_end(text, tail)))

    def find(self, context: Sequence[int], system_prompt: str) -> Turn:
        """After the last opening of a user's turn, up to its closing. A prompt with neither is all question.

        If tools' results follow that opening, the last of them are the turn.
        """
        text, marks = self._spell(context), self._marks(system_prompt)
        if not self._templated:  # blank lines part the turns, and may be inside a question too
            end = len(text.rstrip())
            ours = bool(system_prompt) and text.startswith(marks.head)
            last_paragraph = end - len(text[:end].rpartition("\n\n")[2])
            return self._turn(context, text, len(marks.head) if ours else last_paragraph, end)
        body = text.removesuffix(marks.tail)
        start = max((body.rfind(mark) + len(mark) for mark in (marks.head, *marks.openings) if mark in body), default=0)
        if marks.result and (results := self._results(context, text, marks, start)):
            return results
        end = body.find(marks.closing, start) if marks.closing.strip() else -1
        return self._turn(context, text, start, len(body) if end < 0 else end)

    def earlier(self, beginning: Sequence[int], system_prompt: str) -> list[Message]:
        """The system prompt, the user's turns and the replies in the `beginning` of a prompt."""
        pattern = self._marks(system_prompt).messages
        found = pattern.finditer(self._spell(beginning)) if pattern else ()
        return [{"role": role, "content": text} for each in found for role, text in each.groupdict().items() if text]

    def _results(self, context: Sequence[int], text: str, marks: _Marks, user_start: int) -> Turn | None:
        """The results since the last call, unless the user has spoken since. Each is paired with its call's name."""
        found = list(marks.result.finditer(text)) if marks.result else []
        if not found or found[-1].end() < user_start:
            return None
        first = len(found) - 1
        while first and not _CALLED.search(text, found[first - 1].end(), found[first].start()):
            first -= 1
        newest = found[first:]
        names = _CALLED.findall(text, found[first - 1].end() if first else 0, newest[0].start())[-len(newest) :]
        named = zip([*names, *[""] * len(newest)], (each[1] for each in newest), strict=False)
        return Turn(results_text(named), self._turn(context, text, newest[0].start(1), newest[-1].end(1)).tokens)

    def _turn(self, context: Sequence[int], text: str, start: int, end: int) -> Turn:
        """The tokens that touch these characters, but not the prompt's first: models park attention there."""

        def tokens_within(characters: int) -> int:
            return bisect_right(range(len(context) + 1), characters, key=lambda n: len(self._spell(context[:n]))) - 1

        first, last = tokens_within(start), tokens_within(end)
        last = max(1, last + (len(self._spell(context[:last])) < end))
        return Turn(text[start:end], (min(max(first, 1), last - 1), last))

    def _learn_marks(self, system_prompt: str) -> _Marks:
        def around(system: str, *earlier: str) -> tuple[str, str]:
            turns = [*({"role": role, "content": _EARLIER} for role in earlier), {"role": "user", "content": MARK}]
            before, _, after = self._spell(self._prompt(turns, system)).rpartition(MARK)
            return before, after

        (head, tail), alone = around(system_prompt), around("")[0]
        openings, closing, messages = [alone], tail, None
        with suppress(InvalidInput):  # a template may take neither
            openings.append(around(_EARLIER)[0].rpartition(_EARLIER)[2])
            *_, first_closing, later_opening = around("", "user", "assistant")[0].split(_EARLIER)
            openings += [later_opening, _common_end(alone, later_opening)]
            closing = _common_start(tail, first_closing)
            if self._templated:
                messages = _messages_pattern(around(_EARLIER)[0], first_closing, later_opening, openings[-1])
        openings = [opening for opening in openings if len(opening.strip()) > 1]
        return _Marks(head, tail, openings, closing, self._learn_result(), messages)

    def _learn_result(self) -> re.Pattern[str] | None:
        """The marks around a result are the tags next to it, with any plain text between those and the result."""
        result = {"role": "tool", "content": MARK, "tool_call_id": "call00000"}
        try:
            prompt = self._spell(self._prompt([{"role": "user", "content": _EARLIER}, TRIAL_CALL, result], ""))
        except InvalidInput:
            return None
        before, _, after = prompt.rpartition(MARK)
        asked, _, called = before.partition(_EARLIER)
        tags = [tag.start() for tag in re.finditer(_TAG, called)]
        # The shortest ending that nothing else in the prompt has, such as a header that names the role.
        endings = (called[start:] for start in reversed(tags))
        opening = next((each for each in endings if (asked + called).count(each) == 1), None)
        if not opening or not (closing := re.match(f"(?s).*?{_TAG}", after)):
            return None
        pattern = f"{re.escape(opening)}(.*?){re.escape(closing[0])}"
        return re.compile(pattern.replace("CALLGOESHERE", r"[\w.-]+").replace("call00000", r"[\w-]*"), re.DOTALL)


def _messages_pattern(system: str, asked: str, replied: str, opening: str) -> re.Pattern[str] | None:
    """From a prompt's start with _EARLIER for its `system` text, and the marks after a question and a reply."""
    before, found, after = system.partition(_EARLIER)
    if not (asked.strip() and replied.strip()):
        return None
    prompt = f"^{re.escape(before)}(?P<system>.*?)(?={re.escape(after.rstrip())})|" * bool(found and after.strip())
    start = re.escape(opening) if opening.strip() else re.escape(replied)
    reply = f"(?P<assistant>.*?)(?={re.escape(replied.rstrip())})"
    return re.compile(f"{prompt}{start}(?P<user>(?:(?!{start}).)*?){re.escape(asked)}{reply}", re.DOTALL)


def _common_start(first: str, second: str) -> str:
    differing = (at for at, (ours, theirs) in enumerate(zip(first, second, strict=False)) if ours != theirs)
    return first[: next(differing, len(second))]


def _common_end(first: str, second: str) -> str:
    return _common_start(first[::-1], second[::-1])[::-1]
