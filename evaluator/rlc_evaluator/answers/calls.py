"""Answers that are calls of tools."""

import json
from collections.abc import Collection

from rlc_client.host.tools import message_of
from rlc_client.method.reasoning import split_reasoning
from rlc_client.method.tool_calls import CALL_OPENING, Call, read_reply, write_reply
from rlc_evaluator.answers.words import match_json


def calls_in(output: str, tools: Collection[str]) -> list[Call]:
    """Those in our plain form, or else those that a host would return for these tools."""
    text = split_reasoning(output)[1]
    if plain := read_reply(text)[1]:
        return plain
    made = message_of(text, tools).get("tool_calls", ()) if tools else ()
    return [Call(call["function"]["name"], json.loads(call["function"]["arguments"])) for call in made]


def match_calls(output: str, gold: str, tools: Collection[str] = ()) -> tuple[bool, str | None]:
    """(right, what was read): the same calls, in any order of calls and of keys. Words beside them don't count.

    If the gold makes no call, any reply in words is right.
    """
    wanted = read_reply(gold)[1] or _bare_calls(gold)
    made = calls_in(output, {*tools, *(call.name for call in wanted)})
    if not made:
        words = split_reasoning(output)[1].strip()
        return (False, None) if wanted or not words or CALL_OPENING in words else (True, words)
    left = list(wanted)
    for call in made:
        same = [each for each in left if match_json(json.dumps(call), json.dumps(each))[0]]
        if not same:
            return False, write_reply("", made)
        left.remove(same[0])
    return not left, write_reply("", made)


def _bare_calls(gold: str) -> list[Call]:
    """Of a gold that is the JSON of a call, or of a list of them."""
    return read_reply(CALL_OPENING + gold)[1] if '"arguments"' in gold or '"parameters"' in gold else []
