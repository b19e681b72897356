"""Decides which fixes hold only in their own conversation. "Yes" must not void an invoice in every chat."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rlc_client.fixes.topics import topic_of
from rlc_client.fixes.words import words_of
from rlc_client.method.scopes import scopes_of
from rlc_client.method.tool_calls import read_reply
from rlc_evaluator.problems import Problem
from rlc_proto.questions import same_question

if TYPE_CHECKING:
    from rlc_builder.lessons import Lesson

_FEWEST_WORDS = 4
_WORD = re.compile(r"[\u2e80-\U0010ffff]{1,2}|\w+")
_FOLLOW_UP = re.compile(
    r"^\W*(?:and|but|or|also|then|so|now|yes|no|ok|okay|sure|actually|what about|how about)\b"
    r"|\b(?:it|its|that|this|these|those|they|them|their|he|him|his|she|her|same|again|instead|else|too|above)\b",
    re.IGNORECASE,
)
_COMMON = frozenset(re.findall(r"\w+", "that this with from have your will what when they there about would please"))


def with_scopes(lessons: Sequence["Lesson"], bank_prompt: str | None) -> list["Lesson"]:
    scopes = scopes_for([lesson.problem for lesson in lessons], bank_prompt)
    return [dataclasses.replace(lesson, scope=scope) for lesson, scope in zip(lessons, scopes, strict=True)]


def scopes_for(problems: Sequence[Problem], bank_prompt: str | None, checked: bool = False) -> list[str]:
    """A problem gets its conversation's scope if its newest turn leans on that, or if another answers it otherwise.

    A `checked` fix also holds in conversations that are only like its own, so it can afford a scope in more cases.
    """
    answers = defaultdict[str, set[str]](set)
    for problem in problems:
        answers[same_question(problem.question)].add(same_question(problem.answer))

    def scope(problem: Problem) -> str:
        if not (own := scopes_of(problem.asked, bank_prompt)):
            return ""
        needed = len(answers[same_question(problem.question)]) > 1 or _leans(problem)
        return own[0] if needed or (checked and _was_named_before(problem)) else ""

    return list(map(scope, problems))


def _was_named_before(problem: Problem) -> bool:
    """As in "How many users are included?" after a turn about the Pro plan."""
    topic = topic_of((problem.conversation or [])[:-1])
    return any(words_of(turn).names for turn in topic) and not words_of(problem.question).names


def _leans(problem: Problem) -> bool:
    """A tool's result, a very short turn or a follow-up does; so does one whose answer takes words from before it."""
    *before, newest = problem.conversation or [{}]
    if newest.get("role") == "tool" or len(_WORD.findall(problem.question)) < _FEWEST_WORDS:
        return True
    text, calls = read_reply(problem.answer)
    wanted = _words(" ".join([text, *(str(value) for call in calls for value in call.arguments.values())]))
    given = _words(" ".join(each["content"] for each in before if each.get("role") != "assistant"))
    earlier_turns = any(each.get("role") != "system" for each in before)
    return bool((wanted & given) - _words(problem.question) or (earlier_turns and _FOLLOW_UP.search(problem.question)))


def _words(text: str) -> set[str]:
    """Those that may carry a fact: long ones, numbers, and words of other scripts."""
    found = (word for word in _WORD.findall(text) if len(word) > 3 or not (word.isascii() and word.isalpha()))
    return {word.casefold() for word in found} - _COMMON
