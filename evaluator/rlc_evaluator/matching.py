"""Grades outputs that are their own answer: a label, a short text, or JSON. The gold never picks what is read."""

import json
import re
import unicodedata
from decimal import Decimal
from typing import Any

from rlc_evaluator.extraction import last_box

_LEAD = re.compile(r"(?:\b(?:answer|label)[*_ ]*(?:is\b:?|:))[\s*]*", re.IGNORECASE)
_LATEX_TEXT = re.compile(r"\\(?:text|textbf|texttt|mathrm)\s*\{([^{}]*)\}")
_WRAPPING = "*`\"'\u201c\u201d\u2018\u2019 "
_JOINER = re.compile(r"(?<=[^\W_])[_\- ]+(?=[^\W_])")


def match_words(output: str, gold: str, kind: str) -> tuple[bool, str | None]:
    """(right, what was read). Letter case, spacing, quotes around it and a final full stop don't count.

    A label is read from one line, and its words may be joined by spaces, hyphens or underscores.
    """
    stated = output.strip()
    if _plain(stated, kind) != _plain(gold, kind):
        stated = last_box(stated) or _LEAD.split(stated)[-1].strip()
        stated = stated.partition("\n" if kind == "label" else "\n\n")[0]
    return bool(stated) and _plain(stated, kind) == _plain(gold, kind), stated or None


def match_json(output: str, gold: str) -> tuple[bool, str | None]:
    """(right, what was read): the value that starts at the output's first bracket. The order of keys doesn't count."""
    decoder = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)
    opening = re.search(r"[{\[]", output) if gold.startswith(("{", "[")) else re.search(r"\S", output)
    try:
        value, end = decoder.raw_decode(output, opening.start() if opening else 0)
        stated = output[opening.start() if opening else 0 : end]
        return _typed(value) == _typed(decoder.decode(gold)), stated
    except (ValueError, ArithmeticError, RecursionError):
        return output.strip() == gold, None


def _plain(text: str, kind: str) -> str:
    text = _LATEX_TEXT.sub(r"\1", unicodedata.normalize("NFKC", text)).replace("\\_", "_")
    whole = " ".join(text.casefold().split())
    text = whole.strip(_WRAPPING).removesuffix(".").strip(_WRAPPING) or whole
    return _JOINER.sub(" ", text) if kind == "label" else text


def _typed(value: Any) -> Any:
    """To Python, true equals 1."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    return [_typed(item) for item in value] if isinstance(value, list) else (type(value), value)
