"""Answers that are sets of labels, written as a JSON list or with commas between them."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from rlc_evaluator.answers.spans import own_text, spans_in
from rlc_evaluator.answers.words import first_json, plain_words

_SEPARATOR = re.compile(r"[,;|\n]")
_BULLET = re.compile(r"^\s*(?:[-*•]|\d+\.) +", re.MULTILINE)
_LONGEST = 4
"""Words of a label, when it has to be told from a sentence."""


def labels_in(text: str) -> list[str]:
    """As they are spelt. An object, or a list of anything but words and numbers, is one label."""
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(text), list) and all(type(item) in (str, int) for item in value):
            return [str(item) for item in value]
        return [text]
    parts = _SEPARATOR.split(_BULLET.sub("", text.strip().removeprefix("[").removesuffix("]")))
    return [part.strip() for part in parts if part.strip()]


def is_label_list(gold: str) -> bool:
    """A sentence with commas in it is not."""
    return not gold.endswith((".", "!", "?")) and all(
        len(label.split()) <= _LONGEST and re.match(r"[^\W\d]", label) for label in labels_in(gold)
    )


def are_label_sets(golds: Sequence[str], questions: Sequence[str]) -> bool:
    """Whether these golds combine a few labels in several ways.

    Items that are copied from their questions are not labels: the task may be to put them in order.
    """
    lists = [labels_in(gold) if is_label_list(gold) else None for gold in golds]
    if not golds or 10 * lists.count(None) > len(golds) or 10 * sum(len(each or ()) > 1 for each in lists) < len(golds):
        return False
    uses = Counter(label for each in lists for label in each or ())
    ways = Counter(label for gold in set(golds) for label in set(labels_in(gold)))
    copied = sum(
        label.casefold() in asked.casefold()
        for each, asked in zip(lists, questions, strict=True)
        for label in each or ()
    )
    repeated = sum(count for count in uses.values() if count > 1)
    combined = sum(count > 1 for count in ways.values())
    return 3 * repeated > 2 * uses.total() and 2 * combined > len(ways) and 10 * copied < 9 * uses.total()


def match_labels(output: str, gold: str) -> tuple[bool, str | None]:
    """(right, what was read): a JSON list, a list with bullets, or the first line. Order and repeats don't count."""
    if (text := own_text(output).strip()) == gold:
        return True, text
    span = next(spans_in(output))
    stated = span.text if span.how in ("enclosed", "announced") else re.sub(r"(?i)^\W*labels\W*:\s*", "", text)
    bullets = [line for line in stated.strip().partition("\n\n")[0].splitlines() if _BULLET.match(line)]
    stated = first_json(text, "[") or "\n".join(bullets) or stated.strip().partition("\n")[0]
    return bool(stated) and _as_set(stated) == _as_set(gold), stated or None


def _as_set(text: str) -> set[str]:
    return {plain_words(label, "label").removeprefix("and ") for label in labels_in(text)}
