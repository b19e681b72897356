"""Chooses the default encoder by the language of a bank's questions."""

import logging
import re
from collections.abc import Sequence

from rlc_client.encoders.loading import ENGLISH, MULTILINGUAL, load_encoder
from rlc_proto.manifest import Encoder

_SAMPLE = 400
_WORD = re.compile(r"(?<![\\\w])[^\W\d_]{3,}")
_ENGLISH = re.compile(r"(?i)^\W*(?:what|which|where|when|why|who|how|does|the|my)\s")
_LEAST_KNOWN = 0.6
"""In English, even with names, most words are single tokens of the English encoder. In German a third are."""
_MOST_FOREIGN = 0.15

_log = logging.getLogger(__name__)


def encoder_for(questions: Sequence[str]) -> Encoder:
    """The English one, unless a good share of the questions are in other languages."""
    known = load_encoder(ENGLISH).tokenizer.token_to_id

    def is_foreign(question: str) -> bool:
        if _ENGLISH.search(question[:200]):  # a few rare words would otherwise outvote these in a short question
            return False
        words = _WORD.findall(question[:2000])
        words = [word for word in words if word[0].islower() or not word.isascii()] or words  # without names
        if len(words) < 2 and all(word.isascii() for word in words):  # a code or a name tells of no language
            return False
        return sum(word.isascii() and known(word.lower()) is not None for word in words) < _LEAST_KNOWN * len(words)

    sample = questions[:: len(questions) // _SAMPLE + 1]
    if sum(map(is_foreign, sample)) <= _MOST_FOREIGN * len(sample):
        return ENGLISH
    _log.info(
        "Many of the questions are not in English, so the encoder is %s; --encoder names another", MULTILINGUAL.name
    )
    return MULTILINGUAL
