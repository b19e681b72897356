"""Answers that are words: an option's letter, yes or no, a label or a short text; and JSON."""

import json
import re
from decimal import Decimal
from itertools import islice
from typing import Any

from rlc_client.method.reasoning import split_reasoning
from rlc_evaluator.answers.quantities import bare
from rlc_evaluator.answers.spans import Span, clause, own_text, plain_forms, sentence, spans_in, tagged

TRUTHS = {"yes": True, "true": True, "no": False, "false": False}

_LATEX_TEXT = re.compile(r"\\(?:text|textbf|texttt|mathrm)\s*\{([^{}]*)\}")
_WRAPPING = "*`\"'\u201c\u201d\u2018\u2019\u300c\u300d "
_JOINER = re.compile(r"(?<=[^\W_])[_\- ]+(?=[^\W_])")
_FENCE = re.compile(r"```(?:json)?\s*(?=[{\[])", re.IGNORECASE)
_DECODER = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)
_JSON_START = re.compile(r"""\{\s*["']|\[\s*(?:["{\[]|-?\d+(?:\.\d+)?\s*,)""")
_FOOTNOTE = re.compile(r"\[(?:\d{1,3}| )\](?![\s,]*(?:or\b|\Z))")
_MOST_BRACKETS = 1000

# "A" and "I" are words too, and so is any small letter.
_LEADING_LETTER = re.compile(
    r"(?:(?i:option|choice|bin|letter) )?[$ ]*(?:[(\[] ?([A-Za-z]) ?[)\]]|([A-Za-z])(?=\)|\.?\$?$)"
    r"|([A-Z])(?=[\].:,;$]|\n| [-(\u2014]| (?:because|since|as|is|or|and)\b|[^\x00-\u2e7f])|([B-HJ-Z])(?= [a-z]))"
)
_MENTION = re.compile(r"(?<![\w)])\(([A-Z])\)|(?:(?i:option|choice) |选)([A-Z])\b|\bis ([A-Z])(?=\.?$)")
_SECOND_LETTER = re.compile(
    r"(?:^[)\].]? ?(?:[,/&]|,? ?and)|\bor(?: maybe| perhaps)?) ?(?:option )?[(\[]?([A-Z])(?![\w']| [a-z]{3})"
)
_OPTION_LINE = re.compile(r"^\(?[A-Z][.):] ", re.MULTILINE)
_FOLLOWER = r"because|since|as|but|and|or|it|he|she|they|this|that|there|i|we|you|the"
_TRUTH = re.compile(rf"(\bnot )?\b(yes|no|true|false)\b(?!-\w| (?!(?:{_FOLLOWER})\b)\w)", re.IGNORECASE)
_EITHER = re.compile(r"\b(?:yes|no|true|false),? ?(?:or|and|/) ?(?:maybe )?(?:yes|no|true|false)\b", re.IGNORECASE)


def read_choice(output: str) -> str | None:
    """The option's letter. Of one who hedges, both letters."""
    return next(filter(None, map(_choice_in, spans_in(output))), None)


def _choice_in(span: Span) -> str | None:
    text = bare(span.text)
    if span.how != "prose":
        said = text.partition("\n")[0]
        if re.match(r"(?:not|neither)\b", said):
            return sentence(said)
        found = _LEADING_LETTER.match(said.removeprefix("either ")) or _MENTION.search(sentence(said))
        return _with_doubts(found) if found else text if span.how == "enclosed" else None
    first, last = text.partition("\n")[0].strip(), text.rpartition("\n")[2].strip()
    listing = len(_OPTION_LINE.findall(text)) > 1
    for line in (last, first):
        if re.fullmatch(r"\(?[A-Za-z]\)?\.?", line) or (
            not listing and re.match(r"\(?[A-Z](?:[.):,] | is | or )", line)
        ):
            return _with_doubts(found) if (found := _LEADING_LETTER.match(line)) else None
    mentions = [] if listing and _OPTION_LINE.match(last) else list(_MENTION.finditer(last))
    hedged = len(mentions) > 1 and re.search(r"\bor\b", last[mentions[-2].end() : mentions[-1].start()])
    return _with_doubts(mentions[-2 if hedged else -1]) if mentions else None


def _with_doubts(found: re.Match[str]) -> str:
    letter = next(group for group in found.groups() if group).upper()
    other = _SECOND_LETTER.search(clause(found.string[found.end() :].replace(". ", " ", 1)) if found.end() else "")
    return f"{letter} or {other[1]}" if other and other[1] != letter else letter


def read_truth(output: str) -> str | None:
    """One of TRUTHS, or the words of one who hedges."""
    return next(filter(None, map(_truth_in, spans_in(output))), None)


def _truth_in(span: Span) -> str | None:
    text = bare(span.text).strip(_WRAPPING)
    opening, ending = clause(text), re.split(r"\n|(?<=[.!?]) ", text)[-1]
    if span.how == "prose" and not _TRUTH.match(opening):
        said, found = ending, [*_TRUTH.finditer(ending)][-1:]
    else:
        said, found = opening, [*_TRUTH.finditer(opening)][:1]
    if either := _EITHER.search(said):
        return either[0]
    if not found:
        return text if span.how == "enclosed" else None
    truth = found[0][2].lower()
    return ("false" if TRUTHS[truth] else "true") if found[0][1] else truth


def match_words(output: str, gold: str, kind: str) -> tuple[bool, str | None]:
    """(right, what was read). Letter case, spacing, quotes around it and a final full stop don't count.

    A label is read from one line, and its words may be joined by spaces, hyphens or underscores.
    """
    wanted = plain_words(gold, kind)
    for whole in (output.strip(), own_text(output).strip()):
        if whole and plain_words(whole, kind) == wanted:
            return True, whole
    if wanted in TRUTHS:
        said = read_truth(output)
        return TRUTHS.get(said or "") == TRUTHS[wanted], said
    spans = list(spans_in(output))
    # Bold picks a word out of a sentence, but an answer that comes first may go on to explain itself in bold.
    span = spans[0] if spans[0].how != "bold" or "\n" not in spans[-1].text else Span(own_text(output), "prose")
    stated = span.text.strip().partition("\n" if kind == "label" else "\n\n")[0]
    endings = [stated]
    if span.how == "announced":  # it may go on after the answer
        wrapped = re.match(r"(\*\*|[\"`])(.+?)\1", stated)
        endings += [wrapped[2]] if wrapped and " or " not in sentence(stated) else [sentence(stated), clause(stated)]
    return bool(stated) and any(plain_words(each, kind) == wanted for each in endings), endings[-1] or None


def match_phrase(output: str, gold: str) -> tuple[bool, str | None]:
    """(right, what was read): the gold's words are somewhere in the output, and not as part of longer ones."""
    text, wanted = split_reasoning(output)[1].strip(), plain_words(gold, "text")
    # Scripts that have no spaces have no word boundaries either.
    before = r"(?<!\w)(?<!\d[.,])" if re.match(r"[^\W\u0e00-\U0010ffff]", wanted) else ""
    after = r"(?!\w|(?<=\d)[.,]\d)" if re.match(r"[^\W\u0e00-\U0010ffff]", wanted[-1:]) else ""
    pattern = before + re.escape(wanted).replace(",", ", ?") + after
    return bool(re.search(pattern, " ".join(plain_forms(text).replace("**", "").casefold().split()))), text or None


def match_json(output: str, gold: str) -> tuple[bool, str | None]:
    """(right, what was read): the value in a code fence, or else the first of the gold's type. Keys have no order."""
    if not _JSON_START.match(output.lstrip()):
        output = split_reasoning(output)[1]
        output = tagged(output) or output
        output = output[fence.end() :] if (fence := _FENCE.search(output)) else output
    try:
        stated = first_json(output, gold[0]) if gold.startswith(("{", "[")) else output.strip()
        value, end = _DECODER.raw_decode(stated or "")
        return _typed(value) == _typed(_DECODER.decode(gold)), (stated or "")[:end]
    except (ValueError, ArithmeticError, RecursionError):
        return output.strip() == gold, None


def first_json(text: str, bracket: str) -> str | None:
    """The first JSON value that opens with this bracket, or else the first of any kind.

    Brackets in prose, as in "[done]" or "see [2]:", are passed over. A value that is broken hides all that follows.
    """
    others, end = [], 0
    for opening in islice(re.finditer(r"[{\[]", text), _MOST_BRACKETS):
        if (start := opening.start()) < end:
            continue
        try:
            end = _DECODER.raw_decode(text, start)[1]
        except (ValueError, ArithmeticError, RecursionError):
            if _JSON_START.match(text, start):
                break
            continue
        if opening[0] == bracket and not _FOOTNOTE.match(text, start):
            return text[start:end]
        others.append(text[start:end])
    return next((each for each in others if each[0] == bracket), others[0] if others and bracket == "{" else None)


def plain_words(text: str, kind: str) -> str:
    text = _LATEX_TEXT.sub(r"\1", plain_forms(text)).replace("\\_", "_")
    whole = " ".join(text.casefold().split())
    text = whole.strip(_WRAPPING).removesuffix(".").removesuffix("。").strip(_WRAPPING) or whole
    text = re.sub(r"^\$(.+)\$$", r"\1", text).replace(", ", ",").removeprefix("the ")
    return _JOINER.sub(" ", text) if kind == "label" else text


def _typed(value: Any) -> Any:
    """To Python, true equals 1."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    return [_typed(item) for item in value] if isinstance(value, list) else (type(value), value)
