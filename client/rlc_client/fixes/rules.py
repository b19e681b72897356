"""The checks that no similarity can overrule: what two ways to ask one question must agree on."""

import re
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

from rlc_client.fixes.english import AUXILIARIES, QUESTION_WORDS, SMALL_WORDS, stem
from rlc_client.fixes.words import Word, Words
from rlc_proto.numbers import numbers_in

_WITHIN = dict.fromkeys(("monday", "tuesday", "wednesday", "thursday", "friday"), "weekday")
_WITHIN |= dict.fromkeys(("saturday", "sunday"), "weekend")
_REVERSING = r"un|dis|de|non|anti|mis|in|im|ir|il|re"
_OPPOSED = [
    pair.split("/")
    for pair in re.findall(r"\S+", "en/dis en/de in/de in/ex im/ex in/out up/down over/under on/off pre/post a/de")
]
_SIDES = {"from": "from", "to": "to", "into": "to"}
_ASKS_FOR = {
    "who": "a person",
    "whom": "a person",
    "whose": "a person",
    "when": "a time",
    "what time": "a time",
    "what year": "a time",
    "what date": "a time",
    "where": "a place",
    "which city": "a place",
    "which country": "a place",
    "how big": "a size",
    "why": "a reason",
    "how much": "an amount",
    "how many": "an amount",
    "how long": "a length",
    "how often": "a frequency",
}
_ALIKE = [
    {"an amount", "a length", "a size"},
    {"a time", "a length"},
    {"a time", "a frequency"},
    {"an amount", "a frequency"},
]
_MONEY = re.compile(r"(?i)\b(?:free|pay|paid|cost|price|fee|charge|much)")
_QUOTED = re.compile(r'"([^"]+)"|`+([^`]+)`+')


class Objection(NamedTuple):
    """The name of the `check` that turned a fix away, and its `reason` in words."""

    check: str
    reason: str


def objection(asked: Words, wording: Words, answer: Words) -> Objection | None:
    """The first reason why `asked` is another question than `wording`. It may add what the `answer` mentions."""
    checks = ("numbers", _numbers), ("names", _names), ("contrast", _contrast), ("negation", _negation)
    for name, check in (*checks, ("order", _order), ("question word", _question_word)):
        if reason := next(check(asked, wording, answer), None):
            return Objection(name, reason)
    return None


def quoted(words: Iterable[Word | str]) -> str:
    return ", ".join(dict.fromkeys(f'"{each if isinstance(each, str) else each.text:.40}"' for each in words))


def differing(added: Iterable[Word | str], dropped: Iterable[Word | str]) -> str:
    new, old = quoted(added), quoted(dropped)
    if new and old:
        return f"the question has {new} where the fix has {old}"
    return f"the question has {new}, and the fix does not" if new else f"the question lacks {old}"


def _numbers(asked: Words, wording: Words, answer: Words) -> Iterator[str]:
    ours, theirs = (
        [number for number in one.numbers if number != "1" or "one" not in other.stems]
        for one, other in ((asked, wording), (wording, asked))
    )
    if ours != theirs and (theirs or not set(ours) <= set(answer.numbers)):
        added, dropped = [each for each in ours if each not in theirs], [each for each in theirs if each not in ours]
        yield differing(added, dropped) if added or dropped else "the numbers are in another order, or repeated"


def _names(asked: Words, wording: Words, answer: Words) -> Iterator[str]:
    added = asked.lacking_in(answer, asked.lacking_in(wording, asked.names))
    if (dropped := wording.lacking_in(asked, wording.names)) or added:
        yield differing(added, dropped)
    ours, theirs = ({"".join(each) for each in _QUOTED.findall(side.text)} for side in (asked, wording))
    if ours and theirs and ours != theirs:
        yield differing(sorted(ours - theirs), sorted(theirs - ours))
    symbols = {word.plain: word for word in wording.names if _is_symbol(word)}
    for word in asked.names:  # mW is not MW
        if _is_symbol(word) and word.plain in symbols and word.text not in {each.text for each in wording.all}:
            yield differing([word], [symbols[word.plain]])


def _is_symbol(word: Word) -> bool:
    return len(word.text) <= 3 and not word.text[1:].islower() and word.text.isalpha() and len(word.text) > 1


def _contrast(asked: Words, wording: Words, answer: Words) -> Iterator[str]:
    members = {meaning.member for meaning in wording.meanings}
    within = {meaning.member for meaning in asked.meanings if _WITHIN.get(meaning.member) in members}
    added = [word for word in asked.lacking_in(wording) if within.isdisjoint(each.member for each in word.meanings)]
    covered = {_WITHIN[member] for member in within}
    dropped = [word for word in wording.lacking_in(asked) if covered.isdisjoint(each.member for each in word.meanings)]
    for new in added:
        groups = {meaning.group for meaning in new.meanings}
        for old in dropped:
            if not groups.isdisjoint(each.group for each in old.meanings) or _are_opposites(new.stem, old.stem):
                yield differing([new], [old])
    strict = [[w for w in side if any(each.strict for each in w.meanings)] for side in (added, dropped)]
    if (new_ones := asked.lacking_in(answer, strict[0])) or strict[1]:
        yield differing(new_ones, strict[1])


def _are_opposites(first: str, second: str) -> bool:
    for one, other in ((first, second), (second, first)):
        if len(other) > 2 and re.fullmatch(f"(?:{_REVERSING}){re.escape(other)}", one):
            return True
        for start, opposed in _OPPOSED:
            if len(rest := one[len(start) :]) > 2 and (one, other) == (start + rest, opposed + rest):
                return True
    return False


def _negation(asked: Words, wording: Words, _answer: Words) -> Iterator[str]:
    """A statement's negation may be put in other words, as "It won't print" and "It is broken" are."""
    ours, theirs = _negated(asked, wording), _negated(wording, asked)
    for own, others, one, other in ((ours, theirs, asked, wording), (theirs, ours, wording, asked)):
        for negation, word in own if len(own) > len(others) else ():
            restated = word and one.lacking_in(other, [word]) and other.lacking_in(one)
            if _is_in_a_question(negation, one) or not restated:
                yield differing(*[[negation], []][:: 1 if one is asked else -1])
    for _, word in ours if len(ours) == len(theirs) else ():
        elsewhere = word and word.stem in wording.stems and all(each and each.stem != word.stem for _, each in theirs)
        if word and elsewhere and not wording.lacking_in(asked, [each for _, each in theirs if each]):
            yield f"the question negates {quoted([word])}, and the fix does not"


def _negated(words: Words, other: Words) -> list[tuple[Word, Word | None]]:
    """Each negation with the next content word. "or not" is none, nor is the "non" of a word that `other` has whole."""
    found = []
    for at, word in enumerate(words.all):
        if word.negates and not word.meanings and not (at and words.all[at - 1].plain == "or"):
            following = next((each for each in words.all[at + 1 :] if each.is_content), None)
            if not (following and any(each.plain == word.plain + following.plain for each in other.all)):
                found.append((word, following))
    return found


def _is_in_a_question(word: Word, words: Words) -> bool:
    """By the clause that it stands in."""
    start = max(words.text.rfind(mark, 0, word.start) for mark in ".!?,") + 1
    first = next(each for each in words.all if each.start >= start or each is word)
    end = re.search(r"[.!?,\uff1f]|$", words.text[word.start :])
    return (
        first.plain in QUESTION_WORDS | AUXILIARIES
        or bool(end and end[0] in ("?", "\uff1f"))
        or not word.text.isascii()
    )


def _order(asked: Words, wording: Words, _answer: Words) -> Iterator[str]:
    ours, theirs = _directions(asked), _directions(wording)
    for key, (side, word) in ours.items():
        if theirs.get(key, (side,))[0] != side:
            yield f'the question has "{side} {word.text}" where the fix has "{theirs[key][0]} {word.text}"'
    here, there = _places(asked), _places(wording)
    shared = [key for key in here if key in there]
    for first, second in combinations(shared if len(shared) <= 40 else (), 2):
        if there[first] > there[second]:
            between = [word.stem for word in asked.all[here[first] + 1 : here[second]]]
            if between == [word.stem for word in wording.all[there[second] + 1 : there[first]]]:
                a, b = asked.all[here[first]], asked.all[here[second]]
                alike = (a.is_name and b.is_name) or {m.group for m in a.meanings} & {m.group for m in b.meanings}
                same_frame = len(asked.all) == len(wording.all) and here[first] == there[second]
                if between and between not in (["and"], ["or"]) and (alike or same_frame):
                    yield f"{quoted([a])} and {quoted([b])} have changed places"


def _directions(words: Words) -> dict[str, tuple[str, Word]]:
    """The words that stand after "from" or "to", and only ever after that one."""
    found: dict[str, list[tuple[str, Word]]] = {}
    side = ""
    for word in words.all:
        if side and word.is_content and word.plain not in _SIDES:
            found.setdefault(word.stem, []).append((side, word))
        side = _SIDES.get(word.plain, side * (word.plain in ("the", "a", "an", "my", "your", "our")))
    return {key: own[0] for key, own in found.items() if len({side for side, _ in own}) == 1}


def _places(words: Words) -> dict[str, int]:
    """Of the content words that it has once."""
    stems = [word.stem for word in words.all]
    return {word.stem: at for at, word in enumerate(words.all) if word.is_content and stems.count(word.stem) == 1}


def _question_word(asked: Words, wording: Words, answer: Words) -> Iterator[str]:
    ours, theirs = wanted_by(asked), wanted_by(wording)
    priced = [word for word in asked.lacking_in(wording) if any(each.member == "cost" for each in word.meanings)]
    if priced and not (asked.numbers or _MONEY.search(f"{wording.text} {answer.text}") or numbers_in(answer.text)):
        yield "the question asks for a price, and the fix names none"
    counted = [re.findall(r"(?i)\bhow many (\w+)", side.text)[-1:] for side in (asked, wording)]
    new, old = ([stem(word.lower()) for word in side] for side in counted)
    if new and old and new != old and new[0] in wording.stems and old[0] in asked.stems and new[0] not in SMALL_WORDS:
        yield f"the question counts {quoted(counted[0])}, and the fix {quoted(counted[1])}"
    if ours and theirs and ours != theirs and not any({ours, theirs} <= each for each in _ALIKE):
        yield f"the question asks for {ours}, and the fix answers with {theirs}"
    elif (ours == "a reason") != (theirs == "a reason") and _asks(asked) and _asks(wording):
        yield differing(["why"] * (ours == "a reason"), ["why"] * (theirs == "a reason"))


def wanted_by(words: Words) -> str:
    """What kind of answer its first question word asks for. Empty for "what", "which" and a bare "how"."""
    for at, word in enumerate(words.all):
        if word.plain in QUESTION_WORDS and not word.is_name:
            opens = not at or words.all[at - 1].plain in ("by", "to", "for", "from", "with", "and")
            opens = opens or bool(re.search(r"[.!?,:]\s*$", words.text[max(0, word.start - 3) : word.start]))
            if opens or word.plain in ("what", "which", "how"):
                pair = " ".join(each.plain for each in words.all[at : at + 2])
                return _ASKS_FOR.get(pair) or _ASKS_FOR.get(word.plain, "")
    return ""


def _asks(words: Words) -> bool:
    return any(word.plain in QUESTION_WORDS for word in words.all) or words.text.endswith("?")
