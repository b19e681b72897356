"""What the checks know of English: its small words, and the sets of words that exclude one another."""

import re
from collections import defaultdict
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


QUESTION_WORDS = _set("who whom whose what which when where why how whats hows wheres whens whos")
AUXILIARIES = _set("am is are was were do does did can could will would shall should may might must have has had")
PRONOUNS = _set("it its that this these those they them their he him his she her")
NEGATIONS = _set(
    "not no never without none neither nor non except cannot cant dont doesnt didnt isnt arent wasnt wont "
    "nicht kein keine ohne pas sans sin nao sem niet geen zonder senza не нет без 不 没 沒 无 無 未 非"
)
"""With the commonest of some other languages."""
SMALL_WORDS = (
    QUESTION_WORDS
    | AUXILIARIES
    | PRONOUNS
    | _set(
        "a an the i me my mine we us our you your yours u ur r im ive id be been being to of in on at by for with from "
        "as into about and or but if so than then there here any some anything something someone anyone one ones much "
        "many very really just also too still exactly actually currently usually please pls get gets got getting go "
        "going want need like able possible way ways let know tell guys thing things kind sort such own up out per "
        "mr mrs ms dr s now offer offers provide provides available allowed trying looking hoping wish specific "
        "particular located situated info information calculate compute"
    )
)
COMMANDS = _set(
    "answer reply respond write translate summarize summarise list give show name explain describe compare calculate "
    "compute find solve convert make draft rewrite format output return say repeat spell count work tell send put use"
)
"""A sentence that starts with one asks for something."""

_IRREGULAR = dict(
    pair.split(":")
    for pair in _set(
        "paid:pay kept:keep lost:lose sent:send wrote:write written:write took:take taken:take made:make gave:give "
        "given:give held:hold ran:run led:lead built:build won:win taught:teach spent:spend spoke:speak spoken:speak "
        "began:begin begun:begin broke:break broken:break chose:choose forgot:forget forgotten:forget stolen:steal "
        "children:child people:person seen:see saw:see came:come shown:show known:know evening:eve evenings:eve"
    )
)
_ENDING = re.compile(r"(?<=...)(?:ing|ed)$")


@lru_cache(maxsize=1 << 16)
def stem(word: str) -> str:
    """What the forms of a lower-case word have in common. It need not be a word."""
    word = singular(_IRREGULAR.get(word, word))
    word = _ENDING.sub("", re.sub(r"(?<=..)ied$", "y", word))
    return re.sub(r"(?<=..)([^aeious])\1$", r"\1", re.sub(r"(?<=...)e$", "", word))


def singular(word: str) -> str:
    return re.sub(r"(?<=..[^siu])s$", "", re.sub(r"(?<=..)ies$", "y", word))


class Meaning(NamedTuple):
    """The `member` of the set `group` that a word stands for. One that is `strict` may not be added or dropped."""

    group: int
    member: str
    strict: bool


@cache
def meanings() -> dict[tuple[str, ...], list[Meaning]]:
    """By the stems of a word or phrase."""
    found = defaultdict[tuple[str, ...], list[Meaning]](list)
    for group, line in enumerate(files(__package__).joinpath("contrasts.txt").read_text("utf-8").splitlines()):
        for member in () if line.startswith("#") else line.lstrip("=").split("|"):
            for phrase in (synonyms := member.split()):
                found[tuple(map(stem, phrase.split("_")))].append(Meaning(group, synonyms[0], line.startswith("=")))
    return dict(found)
