"""Fixes as people see them, and how they are stored.

A checked fix has one entry for each wording. The entry's evidence holds the wording, its conversation and the answer,
and its `fix` field holds a FixRecord. Its guard holds the wording's digest, which is all that a host can go by if the
text has been erased. A fix from before format 4 is one entry with no record.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rlc_proto.contents import Entries
from rlc_proto.errors import BankNotFound, InvalidInput
from rlc_proto.manifest import Evidence, Manifest, Record
from rlc_proto.numbers import numbers_digest
from rlc_proto.questions import same_question

Messages = list[dict[str, Any]]
Asked = str | Messages
"""A question's text, or chat messages that end with it."""


class FixRecord(Record):
    """A wording with a `scope` holds only in conversations like its own; the scope is that conversation's digest.

    `erased` has the digests of questions in `must_miss` whose text has been erased.
    """

    id: str = ""
    scope: str = ""
    must_miss: tuple[Asked, ...] = ()
    erased: tuple[int, ...] = ()
    changed_by: str = ""
    changed_at: str = ""

    def __str__(self) -> str:
        return self.model_dump_json(exclude_defaults=True)


def record_of(item: Evidence) -> FixRecord:
    """Evidence may be any text, so a record that can't be read counts as an empty one."""
    with suppress(InvalidInput):
        return FixRecord.from_json(item.fix) if item.fix else FixRecord()
    return FixRecord()


def question_digest(question: str, scope: str = "") -> int:
    """64 bits, and never 0. Two spellings of one question have the same."""
    key = same_question(question) if len(question) < 4096 else same_question.__wrapped__(question)  # too long to keep
    text = f"{key}\0{scope}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(text).digest()[:8], "little") | 1


def subject_of(item: Evidence, digest: int) -> str:
    """What an entry with this evidence and guard is about: its question and, if it needs one, its conversation."""
    if item.fix:
        scope = record_of(item).scope
        digest = numbers_digest(f"{item.problem}\n{scope}") if scope else 0
    scoped = item.conversation and digest not in (0, numbers_digest(item.problem))
    return same_question(item.problem) + (f"\0{digest}" if scoped else "")


def id_for(subject: str) -> str:
    """The id that a fix gets from its first wording, unless it is given one."""
    return hashlib.sha256(subject.encode(errors="replace")).hexdigest()[:8]


def fix_id(item: Evidence, digest: int) -> str:
    return record_of(item).id or id_for(subject_of(item, digest) if item.problem else str(digest))


def text_of(asked: Asked) -> str:
    """The question itself, without what came before it."""
    return asked if isinstance(asked, str) else str(asked[-1].get("content") or "") if asked else ""


def messages_of(item: Evidence) -> Messages:
    """The conversation that an entry was taught in. Empty if there is none, or if it is not what it should be."""
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        messages = json.loads(item.conversation)["messages"]
        if all(isinstance(each["role"], str) and isinstance(each["content"], str) for each in messages):
            return list(messages)
    return []


@dataclass(frozen=True)
class Fix:
    """One answer, and the questions that get it.

    `conversations` has, for each wording, the messages that must come before it, or none if it holds everywhere.
    `entries` are its entries' numbers in the version that it was read from. A fix that is not `checked` is from before
    format 4, and answers by similarity and numbers alone.
    """

    id: str
    answer: str
    wordings: tuple[str, ...]
    must_miss: tuple[Asked, ...] = ()
    conversations: tuple[Messages, ...] = ()
    solution: str = ""
    changed_by: str = ""
    changed_at: str = ""
    checked: bool = True
    entries: tuple[int, ...] = ()

    @property
    def question(self) -> str:
        """Its first wording. Empty if its text was erased."""
        return self.wordings[0] if self.wordings else ""

    @property
    def conversation(self) -> Messages:
        """That of its first wording."""
        return self.conversations[0] if self.conversations else []

    def mentions(self, search: str) -> bool:
        """Whether each word of `search` is somewhere in it, in any letter case."""
        earlier = (each["content"] for messages in self.conversations for each in messages)
        parts = self.id, self.answer, *self.wordings, *map(text_of, self.must_miss), *earlier, self.changed_by
        text = "\n".join(parts).casefold()
        return all(word in text for word in search.casefold().split())


def fixes_in(manifest: Manifest, entries: Entries, numbers: Sequence[int] | None = None) -> list[Fix]:
    """In the order of their entries. `numbers` are those of the `entries` in the version, if they are not all of it."""
    groups: dict[str, list[int]] = {}
    digests = entries.guards["numbers"].tolist()
    for row, digest in enumerate(digests):
        if digest:
            groups.setdefault(fix_id(entries.evidence[row], digest), []).append(row)
    found = []
    for name, rows in groups.items():
        worded = [(entries.evidence[row], digests[row]) for row in rows if entries.evidence[row].problem]
        first = worded[0][0] if worded else entries.evidence[rows[0]]
        record, written = record_of(first), first.prefix + first.corrected_step + first.continuation
        found.append(
            Fix(
                name,
                first.answer,
                tuple(item.problem for item, _ in worded),
                record.must_miss,
                tuple(messages_of(item)[:-1] * ("\0" in subject_of(item, digest)) for item, digest in worded),
                "" if written.strip() == first.answer else written,
                record.changed_by,
                record.changed_at,
                manifest.skills[entries.skills[rows[0]]].checked,
                tuple(rows if numbers is None else [numbers[row] for row in rows]),
            )
        )
    return found


def fixes_named(fixes: Iterable[Fix], name: str) -> list[Fix]:
    """The fix with this id, or else those with this wording. There may be one for each conversation."""
    listed, wanted = list(fixes), same_question(name)
    by_id = [fix for fix in listed if fix.id == name.strip()]
    return by_id or [fix for fix in listed if wanted in map(same_question, fix.wordings)]


def fix_named(fixes: Iterable[Fix], name: str, address: str) -> Fix:
    found = fixes_named(fixes, name)
    if not found:
        raise BankNotFound(f"{address} has no fix with the id or the wording {name!r:.200}; `rlc fixes` lists them")
    if len(found) > 1:
        ids = ", ".join(fix.id for fix in found)
        raise InvalidInput(f"several fixes have the wording {name!r:.200}, in different conversations; name one: {ids}")
    return found[0]


@dataclass(frozen=True)
class FixChange:
    """One fix in two versions. `before` is None if it was added, and `after` if it was removed."""

    before: Fix | None
    after: Fix | None

    def lines(self) -> list[str]:
        """A heading, and a line for each thing that differs."""
        fix = self.after or self.before
        assert fix
        old, new = (each or Fix(fix.id, "", ()) for each in (self.before, self.after))
        what = "Changed" if self.before and self.after else "Added" if self.after else "Removed"
        by = f" by {new.changed_by}" * bool(new.changed_by)
        lines = [f"{what} fix {fix.id}{by}: {fix.question or '(its text is erased)'}"]
        for label, was, now in (
            ("answer", [old.answer], [new.answer]),
            ("solution", [old.solution], [new.solution]),
            ("wording", _worded(old), _worded(new)),
            ("must miss", [*map(describe, old.must_miss)], [*map(describe, new.must_miss)]),
        ):
            lines += [f"  - {label}: {text}" for text in was if text and text not in now]
            lines += [f"  + {label}: {text}" for text in now if text and text not in was]
        return lines + ["  it is now checked"] * (new.checked and not old.checked)


def changes_between(old: Iterable[Fix], new: Iterable[Fix]) -> list[FixChange]:
    """A fix that was only fitted again has not changed."""
    before, after = ({fix.id: fix for fix in side} for side in (old, new))
    changes = (FixChange(before.get(name), after.get(name)) for name in before | after)
    return [each for each in changes if not (each.before and each.after) or len(each.lines()) > 1]


def describe(asked: Asked) -> str:
    """A question on one line, with the user's turn before it if it has one."""
    earlier = [] if isinstance(asked, str) else [each for each in asked[:-1] if each.get("role") == "user"]
    return text_of(asked) + (f" (after: {text_of(earlier)})" if earlier else "")


def _worded(fix: Fix) -> list[str]:
    pairs = zip(fix.wordings, fix.conversations or [[]] * len(fix.wordings), strict=True)
    return [describe([*before, {"content": text}]) for text, before in pairs]
