"""Numbers as people write them, each read whole: with its sign, grouping, fraction, scale and unit."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from rlc_evaluator.answers.units import Unit, factor, unit_at

_SMALL = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen "
    "eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_WORDS = {word: n for n, word in enumerate(_SMALL.split())} | {w: 20 + 10 * n for n, w in enumerate(_TENS.split())}
_PARTS = {"half": 2, "halves": 2, "third": 3, "quarter": 4, "fourth": 4, "fifth": 5, "sixth": 6, "eighth": 8}
_SCALES = {"hundred": 2, "thousand": 3, "lakh": 5, "million": 6, "crore": 7, "billion": 9, "trillion": 12}
_SCALES |= {"万": 4, "萬": 4, "亿": 8, "億": 8}

_WHOLE = r"[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|[1-9]\d{0,2}(?:[ ']\d{3})+"
_DECIMAL = (
    r"(?P<european>[1-9]\d{0,2}(?:(?:[. ]\d{3})+,\d+|(?:\.\d{3}){2,}))(?!\d)"
    rf"|(?:{_WHOLE})(?![\d/])(?:\.\d+)?|(?<!\d,)(?P<comma>\d{{1,30}},\d{{1,30}})(?!\d|[,.]\d)|\d{{1,300}}(?:\.\d{{1,300}})?|\.\d{{1,300}}"
)
_CURRENCY = r"(?:US|[AC])?[$€£¥₹₩₽]|Rs\.?"
_SPELLED = "|".join(sorted(_WORDS, key=len, reverse=True))
_QUANTITY = re.compile(
    # A sign counts where it does not join two things, as in 10-12.
    r"(?:(?<![A-Za-z\d)}%])(?P<sign>[-+]|(?i:minus |negative )))?"
    rf"(?:(?P<currency>{_CURRENCY}) ?(?P<inner_sign>-)?)?(?<![A-Za-z\d_])(?<!\d\.)(?:"
    r"(?P<colons>\d{1,9}(?:\.\d+)?(?:(?::| : )\d{1,9}(?:\.\d+)?)+|\d\d?(?= ?(?i:[ap]\.?m\b|o'clock)))"
    r"(?: ?(?P<half>(?i:[ap]))(?i:\.m\.?|m\b)| o'clock)?"
    r"|(?:(?P<whole>\d{1,30})(?: and | |(?=\\)))?"
    r"(?:\\[dt]?frac ?(?:\{(?P<top>-?\d{1,99})\}|(?P<top1>\d)) ?(?:\{(?P<bottom>\d{1,99})\}|(?P<bottom1>\d))"
    r"|(?P<top2>\d{1,99})/(?P<bottom2>\d{1,99})(?![\d/]|\.\d))"
    rf"|(?P<decimal>{_DECIMAL})"
    r"(?:(?:[eE]| ?(?:[x\xd7*·]|\\times|\\cdot) ?10 ?\^ ?[{(]?)(?P<exponent>[-+]?\d{1,3})(?!\d)[})]?)?"
    rf"|(?P<spelled>(?i:(?:{_SPELLED})(?:(?:[ -]| and )(?:{_SPELLED}|hundred|thousand|million|billion)){{0,12}}))"
    rf"(?:[ -](?P<part>{'|'.join(_PARTS)})s?)?\b"
    rf")(?: ?(?P<scale>(?i:{'|'.join(_SCALES)}))(?:s|en)?(?![A-Za-z]))?"
)
_DECORATION = re.compile(r"\\(?:text(?:bf|it|rm|tt)?|math(?:bf|rm)|mbox|boxed|operatorname)\s*\{([^{}]*)\}")
_SPELLINGS = {
    "{,}": ",",
    ",\\! ": ",",
    "\\!": "",
    "\\left": "",
    "\\right": "",
    "\\$": "$",
    "\\%": "%",
    "**": "",
    "~": " ",
}
_SPELLINGS |= dict.fromkeys(("^{\\circ}", "^\\circ", "\\degree"), "°")


class Quantity(NamedTuple):
    """A time or a ratio has several `numbers`. A time's `half` is "a" or "p", if it tells."""

    numbers: tuple[Fraction, ...]
    unit: Unit | None
    half: str
    start: int
    end: int
    spelled: bool
    clock: bool
    """It is written as a time is, and so equals no ratio in other terms."""

    def equals(self, gold: "Quantity") -> bool:
        if len(self.numbers) > 1 or len(gold.numbers) > 1:
            if self.half and gold.half:
                return (self.numbers, self.half) == (gold.numbers, gold.half)
            if self.numbers == gold.numbers or self._on_the_dial == gold._on_the_dial:
                return True
            first, second = ((*each.numbers, Fraction(1))[: max(2, len(each.numbers))] for each in (self, gold))
            timed = self.half or gold.half or gold.clock or (self.clock and len(gold.numbers) == 1)
            crossed = [ours * second[-1] for ours in first] == [theirs * first[-1] for theirs in second]
            return not timed and crossed and bool(first[-1] and second[-1])
        (ours,), (theirs,) = self.numbers, gold.numbers
        if self.unit and gold.unit:
            times = factor(self.unit, gold.unit)
            return times is not None and _close(ours * times, theirs)
        return _close(ours, theirs) or _close(self._as_share, gold._as_share)

    @property
    def _as_share(self) -> Fraction:
        return self.numbers[0] / (100 if self.unit and self.unit.measure == "percent" else 1)

    @property
    def _on_the_dial(self) -> tuple[Fraction, ...]:
        """As a 24-hour clock has it."""
        hour, *rest = self.numbers
        return (hour % 12 + 12 * (self.half == "p"), *rest) if self.half else self.numbers


def bare(text: str) -> str:
    """Without the LaTeX and Markdown that only set its look."""
    for spelling, plain in _SPELLINGS.items():
        text = text.replace(spelling, plain)
    text = re.sub(r"(?<!\\)\\[,; ]", " ", text)
    for _ in range(2):
        text = _DECORATION.sub(r" \1 ", text)
    text = re.sub(r"(\bratio\b[^.\n\d]{0,60}\d+) to (?=\d)", r"\1:", text)
    return re.sub(r"(?<=[a-z]) (?=\^)", "", re.sub(r"[^\S\n]+", " ", text)).strip()


def quantities_in(text: str) -> Iterator[Quantity]:
    """Of a `bare` text, in order."""
    at = 0
    while found := _QUANTITY.search(text, at):
        at, rest = found.end(), text[found.end() :][:60]
        gap = len(rest) - len(rest.lstrip(" (-"))
        unit, length = unit_at(rest[gap:]) if gap < 3 and not found["colons"] else (None, 0)
        if unit and not gap and re.match(r"[A-KM-Za-fh-kn-z](?![A-Za-z])", rest):  # 4s is a product, 4m a length
            unit = None
        at += gap + length if unit else 0
        at += bool(unit) and "(" in rest[:gap] and text[at : at + 1] == ")"
        unit = unit if unit or not found["currency"] else unit_at(found["currency"].strip("USAC."))[0]
        if numbers := _numbers(found):
            half, clock = (
                (found["half"] or "").lower(),
                bool(re.fullmatch(r"\d\d?(?::[0-5]\d)+", found["colons"] or "")),
            )
            yield Quantity(numbers, unit, half, found.start(), at, bool(found["spelled"]), clock)


def _numbers(found: re.Match[str]) -> tuple[Fraction, ...]:
    sign = -1 if found["inner_sign"] or (found["sign"] or "+") != "+" else 1
    if found["colons"]:
        first, *others = (Fraction(part) for part in found["colons"].split(":"))
        return (sign * first, *(others or [Fraction(0)]))
    if found["spelled"]:
        value = Fraction(_spelled_value(found["spelled"].lower()), _PARTS.get(found["part"], 1))
    elif digits := found["decimal"]:
        if found["european"] or found["comma"]:
            digits = digits.replace(".", "").replace(",", ".")
        value = Fraction(re.sub(r"[, ']", "", digits)[:700]) * Fraction(10) ** int(found["exponent"] or 0)
    else:
        top, bottom = (int(found[name] or found[f"{name}1"] or found[f"{name}2"]) for name in ("top", "bottom"))
        if not bottom:
            return ()
        value = int(found["whole"] or 0) + Fraction(top, bottom)
    return (sign * value * 10 ** _SCALES.get((found["scale"] or "").lower(), 0),)


def _spelled_value(words: str) -> int:
    total = group = 0
    for word in re.findall(r"[a-z]+", words):
        if word == "hundred":
            group *= 100
        elif word in _SCALES:
            total, group = total + group * 10 ** _SCALES[word], 0
        else:
            group += _WORDS.get(word, 0)
    return total + group


def _close(ours: Fraction, theirs: Fraction) -> bool:
    """A decimal of six places stands for the fraction that it rounds."""
    if 10**6 % ours.denominator == 0 and 10**6 % theirs.denominator == 0:
        return ours == theirs
    return abs(ours - theirs) <= min(Fraction(1, 2 * 10**6), abs(theirs) / 10**4)
