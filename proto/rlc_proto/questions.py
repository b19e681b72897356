"""When two texts ask one question, and which questions an entry came from."""

import json
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

from rlc_proto.manifest import Evidence

_SHORT_WORDS = frozenset(re.findall(r"\w+", "am an as at be by do go he if in is it me my no of on or so to up us we"))
_QUOTES = str.maketrans({"\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\u2212": "-"})
_VARIANTS = re.compile("[\ufb00-\ufb06\uff01-\uffef]+")
"""Ligatures and full-width forms. Unicode's other compatibility forms include superscripts and fractions."""
_PARTS = re.compile(
    r'(?P<literal>"[^"]*"|`+[^`]*`+|\\[A-Za-z]+)'
    r"|(?P<article>\bA(?=\s+[^\W\d_]{2}))"
    r"|(?P<word>[^\W\d_]+)"
    r"|(?P<layout>(?<=\d)[ \t]*\n(?=\d)|\n[ \t]+(?=\S))"
    r"|\d*(?:[.,]\d+)+|\d+|\S"
)


@lru_cache(maxsize=4096)
def same_question(question: str) -> str:
    """A key that two texts share only if they ask the same thing. In doubt, they differ.

    Spacing is ignored unless it parts numbers or words (`1 1/2`, `11/2`) or indents a line. Case is ignored except in
    symbols (`x`, `mW`, `MPa`) and LaTeX commands. Text in double quotes or backticks is compared as it is.
    """
    text = unicodedata.normalize("NFC", _VARIANTS.sub(lambda found: unicodedata.normalize("NFKC", found[0]), question))
    parts = []
    for part in _PARTS.finditer(text.translate(_QUOTES).replace("\r\n", "\n").strip()):
        if part["article"] or (part["word"] and not _is_symbol(part[0])):
            parts.append(part[0].casefold())
        else:
            parts.append(part[0].lstrip(" \t"))
    return " ".join(parts)


def _is_symbol(word: str) -> bool:
    if len(word) <= 2:
        return word.casefold() not in _SHORT_WORDS
    return not (word.isupper() or word[1:] == word[1:].lower())


def questions_of(item: Evidence) -> list[str]:
    """The questions that an entry came from: its problem, or a pattern's members."""
    with suppress(ValueError, RecursionError):
        if not item.problem and isinstance(members := json.loads(item.guidance), list):
            return [str(each) for each in members]
    return [item.problem] if item.problem else []
