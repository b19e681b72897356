"""Whether two texts that pass the rules ask the same thing, by the encoder's view of the words that differ.

A near miss is mostly the same words with one that means something else. A rewording has other words that mean the
same. A logistic score weighs that; `benchmarks/fix_check.py` fits its weights for each default encoder.
"""

import json
from difflib import SequenceMatcher
from functools import cache, lru_cache
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rlc_client.fixes.english import singular
from rlc_client.fixes.rules import Objection, differing, wanted_by
from rlc_client.fixes.words import Word, Words, words_of
from rlc_proto.vectors import Floats

if TYPE_CHECKING:
    from rlc_client.encoders.sentences import SentenceEncoder

_KEPT_TEXTS = 1024
_MOSTLY_THE_SAME = 0.6
_UNRELATED = 0.2


class Signs(NamedTuple):
    """What the score is made of. A word's gap is 1 less its best cosine with a word of the other side."""

    similarity: float
    """With the wording plus half the answer."""
    swapped: float
    """The largest weighted gap of an added word, times the square of the share of words that stay."""
    dropped: float
    """The gaps of the wording's dropped words, each times its share of the wording's vector."""
    rare_added: bool
    rare_dropped: bool
    rare_kept: bool
    listed_dropped: bool
    """Whether a dropped word is in a set of contrasts."""
    other_question_word: bool


class Likeness(NamedTuple):
    """From a `score` of 0 on, they ask the same. Below that, the `objection` says why not."""

    score: float
    objection: Objection | None


class _Sense(NamedTuple):
    direction: Floats
    weight: float
    share: float
    is_rare: bool


class _Read(NamedTuple):
    vector: Floats
    senses: dict[Word, _Sense]


class Judge:
    """With an encoder that has no fitted weights, only small words and synonyms may differ."""

    def __init__(self, encoder: "SentenceEncoder") -> None:
        self.encoder = encoder
        self._weights = _fitted_weights().get(encoder.record.checksum)
        self._read = lru_cache(maxsize=_KEPT_TEXTS)(self._read_anew)

    def vector(self, words: Words) -> Floats:
        return self._read(words).vector

    def compare(self, asked: Words, wording: Words, answer: Words) -> Likeness:
        added, dropped = asked.lacking_in(answer, asked.lacking_in(wording)), wording.lacking_in(asked)
        signs = self.signs(asked, wording, answer)
        rare = [
            [w for w in own if self._read(of).senses[w].is_rare] for of, own in ((asked, added), (wording, dropped))
        ]
        if all(rare) and _staying(asked, wording) >= _MOSTLY_THE_SAME:
            return Likeness(-1.0, Objection("rare words", differing(*rare)))
        if self._weights:
            score = float(np.dot(self._weights[:-1], np.array(signs, float))) + self._weights[-1]
        else:
            score = -1.0 if added or dropped else 10 * (signs.similarity - 0.7)
        if score >= 0 and self._only_names_agree(wording, added, dropped):
            score = -1.0
        if score >= 0:
            return Likeness(score, None)
        reason = differing(added[:4], dropped[:4]) if added or dropped else "the question is put too differently"
        return Likeness(score, Objection("meaning", reason))

    def _only_names_agree(self, wording: Words, added: list[Word], dropped: list[Word]) -> bool:
        """A long name makes any two questions about it alike, so what is asked of it is compared by itself."""
        if not (added and dropped and wording.names) or {*wording.content} - {*dropped, *wording.names}:
            return False
        ours, theirs = (self.vector(words_of(" ".join(word.text for word in side))) for side in (added, dropped))
        return float(ours @ theirs) < _UNRELATED

    def signs(self, asked: Words, wording: Words, answer: Words) -> Signs:
        ours, theirs, said = self._read(asked), self._read(wording), self._read(answer)
        added, dropped = asked.lacking_in(answer, asked.lacking_in(wording)), wording.lacking_in(asked)
        new, old = [ours.senses[word] for word in added], [theirs.senses[word] for word in dropped]
        both = theirs.vector + said.vector / 2
        swapped = max((_gap(each, theirs, said) * each.weight for each in new), default=0)
        return Signs(
            float(ours.vector @ both / np.linalg.norm(both)),
            swapped * _staying(asked, wording) ** 2,
            sum(_gap(each, ours) * each.share for each in old),
            any(each.is_rare for each in new),
            any(each.is_rare for each in old),
            any(each.is_rare for word, each in theirs.senses.items() if word.is_name and word not in dropped),
            any(word.meanings for word in dropped),
            wanted_by(asked) != wanted_by(wording),
        )

    def _read_anew(self, words: Words) -> _Read:
        ((vector, states, places),) = self.encoder.read([words.text])
        total, lengths, senses = states.sum(axis=0), np.linalg.norm(states, axis=1), {}
        for word in words.content:
            own = (places >= word.start) & (places < word.start + len(word.text))
            if own.any() and (len(word.text) > 1 or word.text.isascii()):
                state = states[own].sum(axis=0)
                is_rare = not any(map(self.encoder.is_word, {word.plain, singular(word.plain), word.text}))
                weight, share = lengths[own].mean() / np.median(lengths), state @ total / (total @ total)
                senses[word] = _Sense(state / np.linalg.norm(state), float(weight), float(share), is_rare)
            else:  # it was not read, or is one character of a word, so nothing can stand in for it
                senses[word] = _Sense(np.zeros_like(vector), 1.0, 1 / len(words.content), True)
        return _Read(vector, senses)


def _gap(sense: _Sense, *others: _Read) -> float:
    return 1 - max(
        (float(sense.direction @ each.direction) for read in others for each in read.senses.values()), default=0
    )


def _staying(asked: Words, wording: Words) -> float:
    """The share of words that both have in the same order."""
    ours, theirs = ([word.stem for word in side.all] for side in (asked, wording))
    return SequenceMatcher(None, ours, theirs).ratio()


@cache
def _fitted_weights() -> dict[str, list[float]]:
    """By an encoder's checksum: a weight for each of the Signs, and then the intercept."""
    weights: dict[str, list[float]] = json.loads(files(__package__).joinpath("weights.json").read_text("utf-8"))
    return weights
