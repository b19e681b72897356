"""The kind of answer that a gold asks for."""

import json
import re
from typing import Literal

from rlc_evaluator.answers.quantities import bare
from rlc_evaluator.answers.spans import plain_forms
from rlc_evaluator.answers.values import WORD, whole_value

Kind = Literal["json", "choice", "quantity", "formula", "text"]

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}")
_CODE = re.compile(r"[A-Za-z][A-Za-z\d]+|[A-Za-z\d]*[A-Z][A-Z\d]+|[A-Z]+-\d+|[A-Za-z]+(?:[ ,'-]+[A-Za-z]{2,})+")


def kind_of_answer(gold: str) -> Kind:
    """Only a formula goes to algebra, to which a word is a product of letters and a date a difference."""
    if is_json(gold):
        return "json"
    gold = plain_forms(gold)
    value = whole_value(gold)
    plain = bare(value.text)
    if re.fullmatch(r"\(?[A-Z]\)?", plain):
        return "choice"
    if _DATE.fullmatch(plain):
        return "text"
    if value.quantities and not (value.quantities[0].spelled and value.quantities[-1].end < len(plain)):
        return "quantity"
    if _CODE.fullmatch(plain) or not re.search(r"\w", plain):
        return "text"
    return "text" if WORD.search(plain) and not re.search(r"[\\^=]", plain) else "formula"


def is_json(gold: str) -> bool:
    """An object or an array, but not two numbers, which are an interval."""
    try:
        value = json.loads(gold) if gold.startswith(("{", "[")) else None
    except (ValueError, RecursionError):
        return False
    interval = isinstance(value, list) and len(value) == 2 and all(type(end) in (int, float) for end in value)
    return value is not None and not interval
