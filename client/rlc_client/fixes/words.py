"""A text as words: which are names, which carry meaning, and which of them another text has too."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from string import ascii_lowercase

from rlc_client.fixes.english import NEGATIONS, SMALL_WORDS, Meaning, meanings, singular, stem
from rlc_proto.numbers import numbers_in

_MOST_TYPOS = 24
_UNSPACED = "\u0e00-\u0eff\u2e80-\u9fff\uf900-\ufaff"
"""Scripts without spaces. Each of their characters counts as a word."""
_WORD = re.compile(
    rf"[\w.+-]{{1,64}}@[\w-]+(?:\.[\w-]+)+|https?://\S*\w|(?=\w)[{_UNSPACED}]"
    rf"|(?:[^\W{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0966-\u0dff])+(?:['\u2019][A-Za-z]{{1,2}}\b|\+\+|#)?"
    r"|[\u2600-\u27bf\U0001f300-\U0001faff]"
)
_OPERATOR_WORDS = {"times": "*", "x": "*", "multiplied by": "*", "plus": "+", "minus": "-", "divided by": "/"}
_SPELT_OPERATOR = re.compile(rf"(?<=\d) ({'|'.join(_OPERATOR_WORDS)}) (?=\d)", re.IGNORECASE)
_OPERATOR = re.compile(r"(?<![^\W\d]{2})(?<=[\w)]) ?([-+*/^=<>!&|]{1,2}) ?(?=\(|[^\W\d]\b)|(?<=\d) ?(%|!(?= ?[?=]))")
_RAISED = re.compile("[\u00b2\u00b3\u00b9\u2070-\u209c]+|[\u00bc-\u00be\u2150-\u215e]")


@dataclass(frozen=True, eq=False)
class Word:
    """`plain` is in lower case, without accents or "'s". It stands at `start` in its text."""

    text: str
    start: int
    plain: str
    is_name: bool
    meanings: list[Meaning] = field(default_factory=list)

    @cached_property
    def stem(self) -> str:
        return stem(self.plain)

    @cached_property
    def negates(self) -> bool:
        return self.plain in NEGATIONS

    @cached_property
    def is_content(self) -> bool:
        """Numbers and negations are not, since they have checks of their own."""
        if self.is_name or self.meanings:
            return True
        return not (self.plain in SMALL_WORDS or self.negates or numbers_in(self.plain))


class Words:
    """Get one from `words_of`, which keeps the latest."""

    def __init__(self, text: str) -> None:
        self.text = text
        found = list(_WORD.finditer(text))
        small = [each[0] for each in found[1:] if each[0].lower() in SMALL_WORDS and each[0] != "I"]
        shouting = text.isupper() or (len(small) > 1 and not any(each.islower() for each in small))
        self.all = [Word(each[0], each.start(), _plain(each[0]), not shouting and _is_name(each)) for each in found]
        stems, known, at = [word.stem for word in self.all], meanings(), 0
        while at < len(stems):
            length = next((n for n in (3, 2) if at + n <= len(stems) and tuple(stems[at : at + n]) in known), 1)
            phrase = self.all[at : at + length]
            for word in [each for each in phrase if each.plain not in SMALL_WORDS] or phrase[1:2]:
                word.meanings.extend(known.get(tuple(stems[at : at + length]), ()))
            at += length
        self.content = [word for word in self.all if word.is_content]
        self.meanings = {meaning for word in self.all for meaning in word.meanings}
        self.stems = set(stems)
        self._joined = {stem(first.plain + second.plain): (first, second) for first, second in pairwise(self.all)}
        self._spellings = {singular(word.plain) for word in self.all}

    @cached_property
    def names(self) -> list[Word]:
        """Without days, months and the like, which are compared by their meaning."""
        return [word for word in self.all if word.is_name and not any(each.strict for each in word.meanings)]

    @cached_property
    def numbers(self) -> list[str]:
        """In their order, and then any operators between letters. A superscript is a number of its own."""
        text = _SPELT_OPERATOR.sub(lambda found: f" {_OPERATOR_WORDS[found[1].lower()]} ", self.text)
        text = _RAISED.sub(lambda found: " ^"[not "\u00bc" <= found[0] <= "\u00be"] + found[0] + " ", text)
        text = re.sub(r"(?<=[^\W\d]{2})-|(?<=[A-Z])-(?=\d)|\b(?i:e-)(?=\w\w)|(?<=\d)-(?=[^\W\d]{2})", " ", text)
        text = re.sub(r"(?i)(?<=\d) per ?cent\b", "%", text)
        return [*numbers_in(text), *(each[1] or each[2] for each in _OPERATOR.finditer(text))]

    def lacking_in(self, other: "Words", words: list[Word] | None = None) -> list[Word]:
        """Those of its content words, or of these `words`, that the other text has in no form or synonym."""
        split = {word for joined, pair in self._joined.items() if joined in other.stems for word in pair}

        def is_there(word: Word) -> bool:
            if word in split or word.stem in other._joined:  # as "check-up" and "checkup" are
                return True
            if word in self.names:
                return singular(word.plain) in other._spellings or (bool(word.meanings) and word.stem in other.stems)
            return word.stem in other.stems or not other.meanings.isdisjoint(word.meanings)

        return [word for word in (self.content if words is None else words) if not is_there(word)]


words_of = lru_cache(maxsize=4096)(Words)


def _plain(word: str) -> str:
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", word)).casefold().replace("\u2019", "'")
    return "not" if bare.endswith("n't") else bare.partition("'")[0]


def _is_name(found: re.Match[str]) -> bool:
    """A capital at a sentence's start tells nothing, unless the next word has one too. Codes and symbols are names."""
    word, plain = found[0], _plain(found[0])
    if plain in NEGATIONS or plain == "i" or word[0].isdigit():
        return False
    if len(plain) > 1 and (re.search(r"[\d_@/+#]", word) or not word[1 : len(plain)].islower()) and word.isascii():
        return True
    before, after = found.string[max(0, found.start() - 4) : found.start()], found.string[found.end() :][:2]
    opens = not found.start() or bool(re.search(r"(?<![DM]r)(?<!Ms)[.!?:]\s+$|\n$", before))
    if plain in SMALL_WORDS:
        return word == "A" and not opens
    if len(plain) == 1 and word.isascii():
        return True
    return word[0].isupper() and (not opens or (after[:1] == " " and after[1:].isupper() and after[1:] != "I"))


def without_typos(text: str, wanted: Container[str], names: Container[str], is_word: Callable[[str], bool]) -> str:
    """Each word that is no known one, and is one slip away from a `wanted` word or a small one, becomes that word.

    Of `names`, only swapped, doubled and dropped letters are mended, since another letter may make another name.
    """

    tries = iter(range(_MOST_TYPOS))

    def mended(found: re.Match[str]) -> str:
        word = found[0].lower()
        if word in wanted or word in SMALL_WORDS or word in NEGATIONS or singular(word) in wanted or is_word(word):
            return found[0]
        for other, is_slight in _slips(word) if next(tries, None) is not None else ():
            known = other in SMALL_WORDS or (len(other) > 3 and other in wanted)
            if known and (is_slight or other not in names) and stem(other) != stem(word):
                return other.upper() if found[0].isupper() else found[0][0] + other[1:]
        return found[0]

    return re.sub(r"(?<![\w@./'\u2019])[A-Za-z]{3,24}(?![\w@]|['\u2019]t)", mended, text)


def _slips(word: str) -> Iterator[tuple[str, bool]]:
    """The words that one slip after the first letter would turn into this, and whether that slip is a slight one."""
    cuts = [(word[:at], word[at:]) for at in range(1, len(word) + 1)]
    yield from ((head + tail[1] + tail[0] + tail[2:], True) for head, tail in cuts if len(tail) > 1)
    yield from ((head + tail[1:], True) for head, tail in cuts if tail[:1] == head[-1])
    for letter in ascii_lowercase:
        yield from ((head + letter + tail, bool(tail) and len(word) > 4) for head, tail in cuts)
    if len(word) > 4:
        yield from ((head + letter + tail[1:], False) for letter in ("", *ascii_lowercase) for head, tail in cuts)
