"""The numbers in a question. States hardly tell 45 from 54, so a fix is tied to them by a digest.

What counts as a number is part of the format: stored digests must go on matching. docs/formats.md says it in words.
"""

import hashlib
import re
import unicodedata

_SMALL = (
    *("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"),
    *("thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen"),
)
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_VALUES = {word: value for value, word in enumerate(_SMALL)} | {word: 20 + 10 * n for n, word in enumerate(_TENS)}
_AMOUNTS = "hundred|thousand|million|billion|dozen|half|third|quarter|fifth|twice|double|thrice|triple"
_SIGNS = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00f7": "/", "\u2044": "/"})
_PARTS = re.compile(
    r"(?P<digits>\d{1,3}(?:,\d{3})+(?!\d)(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+)"
    rf"|\b(?P<words>(?:{'|'.join(_TENS)})(?:[- ](?:{'|'.join(_SMALL[1:10])}))?|(?!one\b)(?:{'|'.join(_SMALL)}))\b"
    rf"|\b(?P<amount>{_AMOUNTS})s?\b"
    r"|(?P<sign>[-+*/^<>](?=\s*[$(]?\.?\d))"
    r"|(?P<other>[^\x00-\x7f])"
)


def numbers_in(question: str) -> list[str]:
    """In their order, with the operators before them. "one" alone is left out: it is as often no number."""
    found = []
    for part in _PARTS.finditer(unicodedata.normalize("NFKC", question).casefold().translate(_SIGNS)):
        if digits := part["digits"]:
            found.append("".join(str(unicodedata.decimal(each, each)) for each in digits if each != ","))
        elif words := part["words"]:
            found.append(str(sum(_VALUES[word] for word in re.split("[- ]", words))))
        elif not part["other"] or part["other"].isnumeric():
            found.append(part["amount"] or part[0])
    return found


def numbers_digest(question: str) -> int:
    """64 bits, and never 0."""
    return int.from_bytes(hashlib.sha256(" ".join(numbers_in(question)).encode()).digest()[:8], "little") | 1
