"""Ties a fix to the conversation that it was taught in, where its newest turn alone would not tell what is meant.

A fix answers only a query that has its digest of numbers. A scope is one more number in that digest, so the service
needs to know nothing of conversations. Stored digests must go on matching; docs/formats.md says it in words.
"""

import hashlib
import json

from rlc_client.method.conversation import Question, as_messages, newest_messages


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
