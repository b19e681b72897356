"""Where an output gives its answer. It never sees the gold, and does not know what kind of answer to expect."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

from rlc_client.method.reasoning import split_reasoning

MOST = 4000
"""Characters of a span."""

_BOX = re.compile(r"\\(?:boxed|fbox)\s*(\{|[^\s$\\{]+)")
_BETWEEN_BOXES = re.compile(
    r"(?:[\s$,;]|\\[()\[\],; ]|\\q?quad|\\text\s*\{|\}|\band\b|\bor\b|\b[a-z](?:_\{?\d\}?)?\s*=)+"
)
_TAG = re.compile(r"<(answer|final_answer)>(?!.*<\1>)(.*?)(?:</\1>|\Z)", re.IGNORECASE | re.DOTALL)
_ANNOUNCEMENTS = (
    r"\b(?:answer|label)\b[*_ ]{0,4}(?:\([^()\n]{1,40}\) )?(?:to [\w ]{1,30}? )?"
    r"(?:is\b|(?:would|should|must|will) be\b|:|=)",
    r"\banswers are\b",
    r"^[#*_ ]{0,8}(?:final )?answer[*_ ]{0,4}$",
    r"(?:\b(?:correct|right|best) (?:option|choice) is|\bI (?:would )?(?:choose|pick|select))\b"
    r"(?=[\s:*(]*(?:option )?(?-i:[A-Z])\b)",
    r"(?<!#)####(?!#)(?= *(?:[^\w\s*]{0,2}\d+(?![.)] +\w)|\S+ *$))",
    r"(?:答案|答え|정답|คำตอบ)\s*(?:是|为|為|は|은|คือ|:)|答:",
    r"\b(?:antwort|réponse|respuesta|resposta|risposta|ответ)(?: \w+)? ?(?:(?:ist|lautet|est|es|é|è)\b|:)",
)
_ANNOUNCEMENT = re.compile(rf"(?:{'|'.join(_ANNOUNCEMENTS)})[\s:]*", re.IGNORECASE | re.MULTILINE)
_NEW_QUESTION = re.compile(
    r"^[#*\[ ]{0,5}(?:(?:Q|Question|Problem|User|Human|Instruction|问题?)(?: ?\d+)?[* ]{0,3}[:\]]"
    r"|<\|(?:im_start\|>user|user\|>))",
    re.MULTILINE,
)
_BOLD = re.compile(r"\*\*(?!(?i:step|part|case)\b)([^*\n]*[^*:\n])\*\*(?!:)")
_SENTENCE_END = re.compile(r"\n|。|(?<!\b[MD]r)(?<!\bM[rs]s)(?<!\b[MSJ][str])(?<!\b[ap]\.m)[.!](?=[*_\"']*(?:\s|$))")
_REASON = re.compile(r",?\s(?:because|since|as|which)\b")
_RAISED = re.compile("[⁻⁰¹²³⁴-⁹]+")
_SIGNS = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-") | {"\u2044": "/", "\u2236": ":"})


class Span(NamedTuple):
    """What is `enclosed` is all answer. What is `announced` begins with it. `prose` has it somewhere, or not at all."""

    text: str
    how: Literal["enclosed", "announced", "bold", "prose"]


def spans_in(output: str) -> Iterator[Span]:
    """The likeliest first: answer tags, boxes, what follows "the answer is", the last line's bold, and the whole."""
    text = own_text(output)
    yield from _marked(text)
    text = re.sub(r"\\boxed\{\s*\}", "", text).strip()[-MOST:]
    yield from (Span(bold, "bold") for bold in reversed(_BOLD.findall(text.rpartition("\n")[2])))
    yield Span(text, "prose")


def own_text(output: str) -> str:
    """Without the model's reasoning, and without a further question that it went on to ask itself."""
    text, start = plain_forms(split_reasoning(output)[1]), 0
    for question in list(_NEW_QUESTION.finditer(text))[:20]:
        before = text[start : question.start()].strip()
        if next(_marked(before), None) or (before[-1:] != ":" and (re.search(r"\d", before) or 0 < len(before) < 24)):
            return text[: question.start()]
        start = text.find("\n", question.end()) + 1 or len(text)  # so far it has only repeated its own question
    return text


def plain_forms(text: str) -> str:
    """Wide and other variant characters as their plain ones, with ² as ^2 and ½ as 1/2."""
    if text.isascii():
        return text
    text = re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞])", " ", _RAISED.sub(lambda raised: f"^{raised[0]}", text))
    text = text.replace("\uff0c", ", ").replace("\u3001", ", ").replace("º", "°")
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


def last_box(text: str) -> str | None:
    """The content of the last \\boxed{} that is closed and not empty."""
    return next((content for content, _, _ in _boxes(text)), None)


def tagged(text: str) -> str | None:
    """What is between the last answer tags."""
    found = _TAG.search(text[max(0, text.lower().rfind("answer>", 0, text.lower().rfind("</")) - 20) :])
    return found[2].strip() or None if found else None


def sentence(text: str) -> str:
    """The first, without its full stop or any bold."""
    return _SENTENCE_END.split(text.replace("**", "").strip(), maxsplit=1)[0].strip()


def clause(text: str) -> str:
    """The first sentence, up to where it gives a reason."""
    return _REASON.split(sentence(text), maxsplit=1)[0]


def _marked(text: str) -> Iterator[Span]:
    if inner := tagged(text):
        yield from _marked(inner)
        yield Span(inner[-MOST:], "enclosed" if len(inner.split()) < 8 else "prose")
        return
    listed: list[str] = []
    reached = None
    for content, start, end in _boxes(text):
        if reached is not None and not _BETWEEN_BOXES.fullmatch(text[end:reached][:40]):
            break
        listed, reached = [content, *listed], start
    if listed:
        yield Span(", ".join(dict.fromkeys(listed))[:MOST], "enclosed")
    for found in reversed(list(_ANNOUNCEMENT.finditer(text))[-20:]):
        rest = re.sub(r"^(?:\*\*|__)?[\s:]+(?=\S)|\\boxed\{\s*\}", "", text[found.end() :][:MOST])
        # As a reply's first word, "Answer:" may only head the working.
        heads = found.start() < 3 and "\n" in rest.strip() and re.search(r"=|(?: \S+){9}", sentence(rest))
        if rest.strip() and not heads:
            yield Span(rest, "announced")


def _boxes(text: str) -> Iterator[tuple[str, int, int]]:
    """(content, start, end), from the last."""
    for box in reversed(list(_BOX.finditer(text))[-50:]):
        if box[1] != "{":
            yield box[1].rstrip("."), *box.span()
            continue
        depth = 1
        for brace in re.finditer(r"\\.|[{}]", text[box.end() :]):
            depth += {"{": 1, "}": -1}.get(brace.group(), 0)
            if depth == 0:
                if content := text[box.end() : box.end() + brace.start()].strip():
                    yield content, box.start(), box.end() + brace.end()
                break
