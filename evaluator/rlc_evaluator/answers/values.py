"""The value that an output gives: one quantity, several, or a formula."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from rlc_evaluator.answers.quantities import Quantity, bare, quantities_in
from rlc_evaluator.answers.spans import Span, clause, last_box, spans_in
from rlc_evaluator.answers.words import read_choice

__all__ = ["NUMBER", "Value", "final_answer", "last_box", "read_value", "whole_value"]

NUMBER = r"[-+]?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+|(?=\.\d))(?:\.\d+)?(?:[eE][-+]?\d+)?"
WORD = re.compile(
    r"(?<![\\A-Za-z{])(?!(?:sqrt|pi|sin|cos|tan|log|ln|exp|or|and)\b)[A-Za-z]{3,}|[^\x00-\u036f\u0370-\u03ff\u2000-\u2bff]"
)

_MATH = re.compile(
    r"\$\$(.+?)\$\$|(?<![\\\d])\$((?:\\\$|[^$\n]){1,500}?)(?<!\\)\$(?!\d)|\\\((.+?)\\\)|\\\[(.+?)\\\]"
    r"|\\begin\{(?:align|equation)\*?\}(.+?)\\end\{(?:align|equation)\*?\}",
    re.DOTALL,
)
_NAMING = r"(?:[A-Za-z](?:_?\{?\d\}?)? ?= ?)?"
_NOUNS = r"(?: ?\([^\W\d][^()\d]{0,30}\)|(?: (?!(?:or|and|to|pi|sqrt)\b)[^\W\d]{2,}\.?){0,3}|[^\x00-\u2e7f]{1,3})"
_JOINT = re.compile(
    rf"{_NOUNS}(?:[,;] ?|,? (?:and|&) |,? \(?(?P<doubt>or|to)(?: maybe| perhaps| possibly)? | ?或者? ?){_NAMING}"
)
_AFTER = re.compile(rf"{_NOUNS}[.。]?\)?")
_LAST = re.compile(rf"{_NOUNS}(?:[,.;)。]|$)")
_SYMBOL = re.compile(r"\\[a-zA-Z]|[√π^∞!]\S|\d[π√!]|sqrt|\bpi\b|\dpi\b")
_SHORT_WORD = re.compile(r"(?<!\S)(?:a|I|is|of|to|[Ss]o|be|at|in|by|we|it|as|if|or|and|on)(?!\S)")


class Value(NamedTuple):
    """`quantities` is empty if it takes algebra to read the text."""

    text: str
    quantities: tuple[Quantity, ...] = ()


def final_answer(output: str) -> str | None:
    """The value or, without one, the option that an output gives."""
    value = read_value(output)
    return value.text if value else read_choice(output)


def read_value(output: str, formula: bool = False, several: bool = False, equation: bool = False) -> Value | None:
    """The kind that is asked for may be a `formula`, an `equation`, or `several` values.

    That decides only how far a value reaches.
    """
    for span in spans_in(output):
        if value := _value_in(span, formula, several):
            worked = span.how != "enclosed" and not (equation or value.quantities) and "=" in value.text
            return whole_value(value.text.rpartition("=")[2], several) if worked else value
    return None


def whole_value(text: str, several: bool = False) -> Value:
    """Of a text that is nothing but a value. Where `several` are expected, 2,5 is two numbers."""
    text = re.sub(r"\\end\{aligned\}", "", _undelimited(text)).strip()
    text = text if re.search(r"(?i:[ap]\.m|\\right|\.)\.$", text) else text.rstrip(".,") or text
    plain = re.sub(r"^\((\d+)\)$", r"\1", bare(text))  # contest solutions end on (073)
    plain = re.sub(r"(?<=\d),(?=\d\d?\b)", ", ", plain) if several else plain
    found = list(quantities_in(plain))
    if found and re.fullmatch(rf"{_NAMING}[≈~]? ?", plain[: found[0].start]) and _AFTER.fullmatch(plain, found[-1].end):
        linked = all(_JOINT.fullmatch(plain, a.end, b.start) for a, b in pairwise(found))
        return Value(text, tuple(found) if linked else ())
    return Value(text)


def _value_in(span: Span, formula: bool, several: bool) -> Value | None:
    if span.how == "enclosed":
        return whole_value(span.text, several)
    if span.how == "prose":
        return _last_value(span.text, formula, several)
    opening = _MATH.match(span.text.lstrip("* "))
    if opening and (len(clause(span.text)) <= opening.end() or "\n" in opening[0]):
        return whole_value(opening[0] if formula else _undelimited(opening[0]).rpartition("=")[2], several)
    return _first_value(clause(span.text), formula, several, spelled=span.how == "announced")


def _first_value(said: str, formula: bool, several: bool, spelled: bool) -> Value | None:
    whole, text = whole_value(said, several), bare(_undelimited(said))
    if whole.quantities and (spelled or not whole.quantities[0].spelled):
        goes_on = len(whole.quantities) > 1 and len(text[whole.quantities[-1].end :].split()) > 1
        if several or not goes_on:
            return whole
    if re.match(r"(?:not|neither)\b", text):
        return Value(text)
    if not formula and re.search(r"\d[^=,]*=", text) and not several:  # working, and then its result
        text = text.rpartition("=")[2].strip()
    if not WORD.search(text) and re.search(r"\d|\\|π" if not formula else r"\w", text) and not _prose_words(text):
        return whole_value(text, several)
    if formula and (math := _MATH.search(said)):
        return whole_value(math[0], several)
    found = [each for each in quantities_in(text) if not each.spelled or (spelled and not each.start)]
    if re.match(r"between\b", text) and found:
        return Value(text)
    return _around(text, found, 0, formula, several) if found else None


def _last_value(prose: str, formula: bool, several: bool) -> Value | None:
    maths = [each for each in _MATH.finditer(prose) if formula or re.search(r"\d|\\pi", each[0])]
    if maths and not re.search(r"\d", prose[maths[-1].end() :]) and not several and not _prose_words(maths[-1][0]):
        inner = _undelimited(maths[-1][0]).strip(" .,\n")
        sides = [
            side
            for side in re.split(r"=|\\approx|\\equiv", inner.partition("\\pmod")[0])
            if formula or re.search(r"\d|\\", side)
        ]
        return whole_value(inner if (formula and len(sides) < 3) or not sides else sides[-1])
    text = bare(_undelimited(prose))
    if (whole := whole_value(text, several)).quantities or (
        formula and text and not WORD.search(text) and "\n" not in text
    ):
        return whole._replace(text=text.removesuffix("."))
    found = [each for each in quantities_in(text) if not each.spelled]
    return _around(text, found, len(found) - 1, formula, several) if found else None


def _around(text: str, found: Sequence[Quantity], at: int, formula: bool, several: bool) -> Value:
    """That quantity with those that are joined to it, or the formula that it is a part of."""
    run = _formula_at(text, found[at])
    rest = run.replace(text[found[at].start : found[at].end], "0")
    if _SYMBOL.search(rest) or (formula and re.search(r"[^\d\s]", rest)):
        return whole_value(run, several)

    def joined(left: int) -> bool:
        joint = _JOINT.fullmatch(text, found[left].end, found[left + 1].start)
        ends = several or _LAST.match(text, found[left + 1].end) or left + 2 < len(found)
        return bool(
            joint and ends and (several or joint["doubt"] == "or" or (at == 0 < len(found) - 1 and joint["doubt"]))
        )

    first = last = at
    while first > 0 and joined(first - 1):
        first -= 1
    while last + 1 < len(found) and joined(last):
        last += 1
    return Value(text[found[first].start : found[last].end], tuple(found[first : last + 1]))


def _formula_at(text: str, quantity: Quantity) -> str:
    """The stretch without words around it, after any equals sign."""
    start, end = quantity.start, quantity.end
    for chunk in reversed([*re.finditer(r"\n|[^\s]+", text[:start][-200:])]):
        if chunk[0] == "\n" or _prose_words(chunk[0]) or chunk[0][-1] in ".:=≈":
            break
        start = chunk.start() + max(0, quantity.start - 200)
    for chunk in re.finditer(r"\n|[^\s]+", text[end:][:200]):
        if chunk[0] == "\n" or _prose_words(chunk[0]):
            break
        end = quantity.end + chunk.end()
        if chunk[0][-1] == ".":
            break
    return text[start:end].rpartition("=")[2].strip(" .,;:!")


def _prose_words(text: str) -> bool:
    text = re.sub(r"\\text\w*\s*\{[^{}]*\}", "", text)
    return bool(WORD.search(text) or (len(text) > 1 and _SHORT_WORD.search(text)))


def _undelimited(text: str) -> str:
    """Without the marks around LaTeX. A dollar sign that is money stays."""

    def inner(math: re.Match[str]) -> str:
        return next(group for group in math.groups() if group)

    return _MATH.sub(inner, text)
