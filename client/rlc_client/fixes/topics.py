"""What a conversation is about: for fixes that need theirs, and for follow-ups that leave their subject out."""

import re
from collections.abc import Container, Sequence

from rlc_client.fixes.english import PRONOUNS
from rlc_client.fixes.meaning import Judge
from rlc_client.fixes.rules import Objection, differing, objection
from rlc_client.fixes.sentences import core_of, is_follow_up, what_about
from rlc_client.fixes.words import Word, Words, words_of
from rlc_client.method.conversation import Message
from rlc_proto.questions import same_question

_MOST_TURNS = 3
_MOST_CHARACTERS = 1000
_SHORT_REPLY_WORDS = 20
_SAME_SUBJECT = 0.4
"""The least cosine of two topics that have the same names."""


def topic_of(before: Sequence[Message]) -> list[str]:
    """The latest turns of the user's and of tools, newest first, back to one that stands alone."""
    turns: list[str] = []
    for message in reversed(before):
        if message.get("role") in ("user", "tool") and len(turns) < _MOST_TURNS:
            turns.append(core_of(message["content"][-_MOST_CHARACTERS:]))
            if message["role"] == "user" and not is_follow_up(turns[-1]):
                break
    return turns


def other_topic(
    judge: Judge, taught: Sequence[Message], before: Sequence[Message], answer: Words, bank_prompt: str, loosely: bool
) -> Objection | None:
    """Why the turns `before` a question are not about the same thing as those that a fix was `taught` after.

    They must be rewordings of one another or, `loosely`, only have the same names. A fix that was taught under a
    system prompt of its own needs that prompt.
    """
    if (prompt := _system_prompt(taught)) not in ([], bank_prompt.split(), _system_prompt(before)):
        return _apart(f'it needs the system prompt "{" ".join(prompt):.60}"')
    theirs, ours = (words_of(" ".join(reversed(topic_of(side)))) for side in (taught, before))
    if not theirs.text:
        return None
    if not ours.text:
        return _apart(f'it needs an earlier turn like "{theirs.text:.80}"')
    if same_question(ours.text) != same_question(theirs.text):
        found = objection(ours, theirs, theirs)
        named = loosely and theirs.names and (not found or found.check == "question word")
        if not (named and judge.vector(ours) @ judge.vector(theirs) >= _SAME_SUBJECT) and (
            found := found or judge.compare(ours, theirs, theirs).objection
        ):
            return _apart(f"before the newest turn, {found.reason.replace('the question', 'this conversation')}")
    return _other_reply(_last_reply(taught), _last_reply(before), answer)


def _other_reply(theirs: Words, ours: Words, answer: Words) -> Objection | None:
    """A host words its replies as it likes, but a short one may have brought up the subject: "Try the Pro plan."."""
    names, numbers = theirs.lacking_in(ours, theirs.names), [n for n in theirs.numbers if n not in ours.numbers]
    if len(theirs.all) > _SHORT_REPLY_WORDS:
        names = [word for word in names if word.stem in answer.stems]
        numbers = [number for number in numbers if number in answer.numbers]
    new_names, new_numbers = ours.lacking_in(theirs, ours.names), [n for n in ours.numbers if n not in theirs.numbers]
    if (names and new_names) or (numbers and new_numbers):
        reason = differing([*new_names[:3], *new_numbers[:3]], [*names[:3], *numbers[:3]])
        return _apart(reason.replace("the question", "the last reply", 1))
    return None


def _apart(reason: str) -> Objection:
    return Objection("conversation", reason)


def _system_prompt(messages: Sequence[Message]) -> list[str]:
    return [word for each in messages if each.get("role") == "system" for word in each["content"].split()]


def _last_reply(before: Sequence[Message]) -> Words:
    said = before[-1]["content"] if before and before[-1].get("role") == "assistant" else ""
    return words_of(said[-_MOST_CHARACTERS:])


def completed(message: str, before: Sequence[Message], names: Container[str]) -> str:
    """A follow-up as a whole question, or empty if the conversation does not tell what it means.

    "How much does it cost?" takes the one subject that was named last. "What about Sunday?" takes the last question,
    with this in place of its subject. `names` are known to be names, whatever their letter case.
    """
    turns = topic_of(before)
    if not turns:
        return ""
    if rest := what_about(message):
        asked = words_of(turns[-1])
        old, new = _subjects(asked, names), _subjects(words_of(rest), names)
        if len(old) != 1 or len(new) != 1 or set(words_of(rest).lacking_in(asked)) - set(new[0]):
            return ""
        return asked.text[: old[0][0].start] + _spelt(new[0]) + asked.text[old[0][-1].start + len(old[0][-1].text) :]
    asked = words_of(core_of(message))
    sides = (*map(words_of, turns), _last_reply(before))
    side, subjects = next(((each, found) for each in sides if (found := _subjects(each, names))), (asked, []))
    if len(subjects) != 1 or _subjects(asked, names):
        return ""
    following = side.all[side.all.index(subjects[0][-1]) + 1 :][:1]
    subject = _spelt([*subjects[0], *(word for word in following if word.is_content and not word.meanings)])
    text = re.sub(r"(?i)^(?:and|but|so|then)\b\W*", "", asked.text)
    text, count = re.subn(rf"(?i)\b(?:{'|'.join(sorted(PRONOUNS))})(?: one)?\b(?!')", lambda _: subject, text, count=1)
    return text if count else f"{text.rstrip('?.! ')} for {subject}?"


def _subjects(words: Words, names: Container[str]) -> list[list[Word]]:
    """Each run of names, days, months and the like. One that is said twice counts once."""
    runs: list[list[Word]] = [[]]
    for word in words.all:
        if word.is_content and (word.is_name or word.plain in names or any(each.strict for each in word.meanings)):
            runs[-1].append(word)
        else:
            runs.append([])
    return list({_spelt(run).casefold(): run for run in runs if run}.values())


def _spelt(words: Sequence[Word]) -> str:
    return " ".join(word.text for word in words)
