"""Multiple-choice rows: their options go into the question, and the gold becomes a letter."""

import json
import logging
import random
import re
from collections.abc import Sequence
from itertools import count, takewhile

from rlc_evaluator.rows import Names, Row
from rlc_proto.errors import InvalidInput

_log = logging.getLogger(__name__)

LETTERS = "ABCDEFGHIJ"
SEED = 42

_OWN, _LETTER = "its own label", "a letter"
_WAYS = _LETTER, "an option's text", "a position from 0", "a position from 1"
_LABEL = re.compile(r"\(?([A-Ja-j]|\d\d?)(?: ?\) ?|[.:] )(?=\S)")

Options = tuple[list[str], str]
"""The options' texts in order, and the letter of the right one."""


def with_options(question: str, texts: Sequence[str]) -> str:
    listed = "\n".join(f"({letter}) {text}" for letter, text in zip(LETTERS, texts, strict=False))
    labelled = (rf"\b{letter}[).:] ?{re.escape(text)}" for letter, text in zip(LETTERS, texts, strict=False))
    shown = question if all(re.search(option, question) for option in labelled) else f"{question}\n\n{listed}"
    return f"{shown}\n\nAnswer with the letter of the right option."


def shuffled_choices(rows: Sequence[Row], right: Names) -> list[Options]:
    """GPQA's form: the right answer, and "Incorrect Answer 1" onwards. One seeded generator shuffles each in turn."""
    generator, found = random.Random(SEED), []
    for row in rows:
        wrong = takewhile(row.has, ([f"Incorrect Answer {number}"] for number in count(1)))
        texts = _checked(row, [row.require(names) for names in (right, *wrong)])
        order = list(range(len(texts)))  # by position, since two options may have the same text
        generator.shuffle(order)
        found.append(([texts[index] for index in order], LETTERS[order.index(0)]))
    return found


def listed_choices(
    rows: Sequence[Row], field: str, golds: Sequence[str], skip_bad_rows: bool = False
) -> list[Options | None]:
    """`field` holds a list, or is several fields with commas between. The options keep their order.

    A gold is one of its row's own labels, if it has any. Other golds are letters, options' texts, or positions from 0
    or from 1: whichever one way fits them all, though letters may mix with positions. A skipped row is None.
    """
    read: dict[int, tuple[list[str], dict[str, int]]] = {}
    faults = []
    for number, (row, gold) in enumerate(zip(rows, golds, strict=True)):
        try:
            texts, labels = _listed(row, field)
            if not (fit := _readings(texts, labels, gold)):
                raise row.fault(f"its answer {gold!r:.40} names none of its options, by letter, text or position")
            read[number] = texts, fit
        except InvalidInput as fault:
            faults.append(fault)
    if faults and not (skip_bad_rows and read):
        raise faults[0]
    for each in faults:
        _log.warning("warning: left out %s", each)

    open_rows = {n: fit for n, (_, fit) in read.items() if not fit.keys() <= {_OWN, _LETTER}}
    ways = [way for way in _WAYS if any(way in fit for fit in open_rows.values())]
    if all(_LETTER in fit or _OWN in fit for _, fit in read.values()) and len(open_rows) < len(read):
        ways = [_LETTER]
    for n, fit in open_rows.items():
        if not (ways := [way for way in ways if way in fit]):
            cause = f"its answer {golds[n]!r:.40} names none of its options in the way that the rows before it do"
            raise rows[n].fault(cause)
    options: list[Options | None] = [None] * len(rows)
    for n, (texts, fit) in read.items():
        if len(places := {fit[way] for way in (ways if n in open_rows else fit)}) > 1:
            raise rows[n].fault(f"its answer {golds[n]!r:.40} may be {' or '.join(ways)}; give the answers as letters")
        options[n] = texts, LETTERS[places.pop()]
    return options


def _readings(texts: list[str], labels: list[str], gold: str) -> dict[str, int]:
    """The option that a gold names, for each way in which it names one."""
    if gold not in texts:
        gold = (
            labelled[1] if (labelled := _LABEL.match(gold)) and gold[labelled.end() :] in texts else gold.strip("().")
        )
    if gold in labels:
        return {_OWN: labels.index(gold)}
    count = range(len(texts))
    known = [*LETTERS[: len(texts)]], texts, [str(n) for n in count], [str(n + 1) for n in count]
    spelt = gold.upper(), gold, gold, gold
    return {way: own.index(text) for way, own, text in zip(_WAYS, known, spelt, strict=True) if text in own}


def _listed(row: Row, field: str) -> tuple[list[str], list[str]]:
    """The options' texts, and the labels that the row gives them."""
    names = [field] if row.has([field]) else [name.strip() for name in field.split(",")]
    for name in names:
        if not row.has([name]):
            row.require([name])
    if len(names) > 1:
        texts = [row.get([name]) for name in names]
        while texts and not texts[-1]:
            texts.pop()
        return _unlabelled(_checked(row, texts), [])
    value = row.values(field)[0]
    if isinstance(value, str):  # a list in a cell, or MathQA's "a ) 38 , b ) 27"
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = re.split(r"\s*[,;\n]\s*(?=\(?[A-Ja-j] ?[).] )", value) if _LABEL.match(value) else value
    labels = next(iter(row.values(f"{field.rpartition('.')[0]}.label")), None)
    if isinstance(value, dict):
        value, labels = (value["text"], value.get("label")) if "text" in value else (list(value.values()), list(value))
    if not isinstance(value, list):
        raise row.fault(f"its {field} is not a list; name a list, as in choices.text, or fields, as in A,B,C,D")
    if value and all(isinstance(item, dict) for item in value):
        items = [Row(row.place, item) for item in value]
        value = [item.require(["text", "content", "value", "option"]) for item in items]
        labels = [item.get(["label", "key"]) for item in items]
    own = [row.text(label, field) for label in labels] if isinstance(labels, list) and len(labels) == len(value) else []
    return _unlabelled(_checked(row, [row.text(item, field) for item in value]), own)


def _unlabelled(texts: list[str], labels: list[str]) -> tuple[list[str], list[str]]:
    """Options that begin with A, B, C or with 1, 2, 3 lose that, or they would be labelled twice."""
    found = [each for text in texts if (each := _LABEL.match(text))]
    marks, numbers = [each[1].upper() for each in found], [str(n + 1) for n in range(len(texts))]
    if marks not in ([*LETTERS[: len(texts)]], numbers):
        return texts, labels
    rests = [re.sub(rf"^\(?{each[1]}\) ?(?=\S)", "", each.string[each.end() :]) for each in found]
    return rests, labels or [each[1] for each in found]


def _checked(row: Row, texts: list[str]) -> list[str]:
    if not 2 <= len(texts) <= len(LETTERS):
        raise row.fault(f"it has {len(texts)} options; there must be 2 to {len(LETTERS)}")
    if not all(texts):
        raise row.fault(f"its option {LETTERS[texts.index('')]} is empty")
    return texts
