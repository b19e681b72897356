"""Ties a fix to the conversation that it was taught in, where its newest turn alone would not tell what is meant.

A fix answers only a query that has its digest of numbers. A scope is one more number in that digest, so the service
needs to know nothing of conversations. Stored digests must go on matching; docs/formats.md says it in words.
"""

import hashlib
import json
from collections.abc import Callable, Sequence

import numpy as np

from rlc_client.method.conversation import Question, as_messages, newest_messages
from rlc_proto.manifest import Settings
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats

_NO_FIX = "0"
"""A scope that no fix has."""


def scopes_of(question: Question, bank_prompt: str | None) -> list[str]:
    """The narrowest first: all that came before the newest turn, then the system prompt alone. Either may be missing.

    The assistant's turns don't count, since a host may word them otherwise, and neither does the bank's own prompt.
    """
    messages = as_messages(question)
    before = [(each.get("role"), each["content"].split()) for each in messages[: newest_messages(messages)[0]]]
    before = [each for each in before if each[0] != "assistant" and each != ("system", (bank_prompt or "").split())]
    system = [each for each in before if each[0] == "system"]
    digests = (hashlib.sha256(json.dumps(each).encode()).digest() for each in (before, system) if each)
    return list(dict.fromkeys(str(int.from_bytes(digest[:8], "little")) for digest in digests))


def scoped(turn: str, scope: str) -> str:
    """The text whose numbers are digested."""
    return f"{turn}\n{scope}" if scope else turn


def ask_in_scopes(
    ask: Callable[[Floats, Settings, Sequence[str]], list[Lookup]],
    queries: Floats,
    settings: Settings,
    turns: Sequence[tuple[str, Sequence[str]]],
) -> list[Lookup]:
    """For each (newest turn, its scopes), the fix of the narrowest scope that has one, or else the usual lookup.

    All go in one call. A scope has a fix if it finds something other than a scope without any does.
    """
    texts = [[turn, *(scoped(turn, each) for each in (_NO_FIX, *own) if own)] for turn, own in turns]
    repeated = np.repeat(queries, np.array([len(each) for each in texts], int), axis=0)
    found, chosen = iter(ask(repeated, settings, [text for each in texts for text in each])), []
    for own in texts:
        usual, *others = (next(found) for _ in own)
        chosen.append(next((each for each in others[1:] if _ids(each) != _ids(others[0])), usual))
    return chosen


def _ids(found: Lookup) -> tuple[int, ...]:
    return tuple(found.correction.ids) if found.correction else ()
