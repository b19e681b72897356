"""Times, numbers and outcomes in words, for people who have never heard of a hidden state."""

import json
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from rlc_client.method.conversation import newest_turn
from rlc_proto.address import Address
from rlc_proto.answers import RecordedAnswer
from rlc_proto.fixes import FixChange
from rlc_proto.questions import same_question

NOTICES = {
    "removed": "The fix is removed. Hosts that follow this bank no longer use it.",
    "promoted": "That version is live now.",
    "rolled-back": "The last release is undone.",
    "deleted": "Deleted for good.",
    "resolved": "Marked as dealt with.",
    "flagged": "Flagged as wrong.",
    "discarded": "The draft is discarded.",
}
"""By the word that follows `said=` in an address, so that a link can't put words of its own on a page."""


class Why(NamedTuple):
    """`kind` is "fix", "bank", "plain" or "away". `label` fits on a badge, and `sentence` explains it."""

    kind: str
    label: str
    sentence: str


def why(answer: RecordedAnswer) -> Why:
    """Why the bank did or did not step in."""
    if answer.fixes:
        return Why("fix", "Fix", "A fix recognised this question and gave its answer.")
    if answer.entries:
        return Why("bank", "Bank", "The bank stepped in, because the question is like examples that it was built from.")
    if answer.status == "bank unavailable":
        cause = "did not answer in time" if answer.version else "could not be reached, or did not exist yet"
        return Why("away", "No bank", f"The model answered alone, because the bank {cause}.")
    if not answer.version:
        return Why("plain", "Model alone", "The model answered alone, because the request asked for that.")
    if answer.turned_away:
        return Why("plain", "Model alone", f"The model answered alone. {sentence(answer.turned_away)}")
    return Why("plain", "Model alone", "The model answered alone, because nothing in the bank is like this question.")


def differences(change: FixChange) -> list[str]:
    """What became of a fix, a line for each thing."""
    old, new = change.before, change.after
    if not (old and new):
        return [fix.answer for fix in (old, new) if fix]
    lines = [f"Its answer was: {old.answer}", f"It is now: {new.answer}"] * (old.answer != new.answer)
    for kind, before, after in (("wording", old.wordings, new.wordings), ("exception", old.must_miss, new.must_miss)):
        lines += [f"New {kind}: {newest_turn(each)}" for each in after if each not in before]
        lines += [f"Dropped {kind}: {newest_turn(each)}" for each in before if each not in after]
    return lines or ["Its answer and its questions are the same, and it was learnt anew."]


def moment(when: float | str) -> datetime:
    """From seconds since 1970, or RFC 3339."""
    return datetime.fromisoformat(when).astimezone(UTC) if isinstance(when, str) else datetime.fromtimestamp(when, UTC)


def ago(when: float | str) -> str:
    seconds = time.time() - (then := moment(when)).timestamp()
    if seconds >= 14 * 86400:
        return f"{then.day} {then:%b %Y}"
    for size, unit in ((86400, "day"), (3600, "hour"), (60, "minute")):
        if seconds >= size:
            return f"{counted(int(seconds // size), unit)} ago"
    return "just now"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('x') else 's'}"


def share(part: float, whole: float = 1) -> str:
    return f"{max(0.0, min(1.0, part / whole)):.0%}" if whole else "\u2013"


def sentence(text: str) -> str:
    """An error's line, as a sentence."""
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?", "!")) else ".")


def version_path(address: str) -> str:
    parsed = Address.parse(address)
    return f"/versions/{parsed.layer or 0}/{parsed.version}"


FILTERS: dict[str, Callable[..., Any]] = {
    "why": why,
    "differences": differences,
    "newest_turn": newest_turn,
    "same_question": same_question,
    "moment": moment,
    "ago": ago,
    "counted": counted,
    "share": share,
    "sentence": sentence,
    "notice": NOTICES.get,
    "version_path": version_path,
    "version_number": lambda address: Address.parse(address).version,
    "json": lambda value: json.dumps(value, ensure_ascii=False),
}
