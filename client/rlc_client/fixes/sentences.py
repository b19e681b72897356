"""Takes a message apart: greetings and thanks go, and what is left is questions and statements."""

import re
from typing import NamedTuple

from rlc_client.fixes.english import AUXILIARIES, COMMANDS, PRONOUNS, QUESTION_WORDS
from rlc_client.fixes.words import words_of

_ASKING = "|".join(sorted(QUESTION_WORDS | AUXILIARIES))
_BREAK = re.compile(
    r"(?<=[.!?])(?<!\b[A-Z]\.)(?<!\b(?:Dr|Mr|Ms|St|Mt|Jr|Sr|No|vs|Co)\.)(?<!Mrs\.)(?<!\.[a-z]\.)\s+"
    r"|(?<=[\u3002\uff01\uff1f])|\n+|; "
    rf"|(?i:,? (?:and|plus|but|or|&),? (?:also,? )?(?=(?:{'|'.join(sorted(QUESTION_WORDS))}"
    rf"|(?:{_ASKING}) (?:i|you|we|it|there|the|my|your))\b))"
)
_AFTER_A_STATEMENT = re.compile(rf"(?i)^((?:i|im|we|my|our)\b[^,]*?)(?:,| -| \u2014) (?:so )?((?:{_ASKING})\b.*)")
_NAME = r"(?-i:(?: [A-Z][\w.'-]*){1,3})"
_OPENING = re.compile(
    r"^(?:(?:hi+|hiya|hello|hey+|howdy|yo|greetings|dear|good (?:morning|afternoon|evening|day)|morning(?=[,!.]))"
    rf"(?:,? (?:there|again|all|everyone|folks|guys|team)\b"
    rf"|(?:{_NAME}| support| support team| sir or madam)(?=[,!.:]|$))?"
    r"|(?:(?:i have|i've got|i had|just|got) )?(?:(?:a|one|another) )?(?:quick |small |more |other |last )?"
    r"(?:question|one|thing)(?: for you)?(?=[,:.!]| -|$)"
    r"|(?:sorry|apologies)(?: (?:to|for) (?:bother|trouble|disturb|ask)\w*(?: you)?)?(?:,? but)?(?=[,.! ]|$)|excuse me"
    r"|(?:i )?hope (?:you|all|this|your)\b[^,.!?]*|how are you(?: doing| today)?(?=[,?!.]|$)"
    rf"|(?:my name is|my name's|this is|it's|i am|i'm){_NAME}(?: here)?(?=[,.!]|$)"
    r"|(?:many )?(?:thanks|thank you|thx)(?: (?:so|very) much| a lot| in advance| again)*(?: for [^,.!?]*)?(?=[,.!]|$)"
    r"|(?:great|cool|perfect|got it|ok|okay|well|um+|hmm+|oh|help)(?=[,.!] ?\w)|btw|by the way|please|pls|also(?=,)"
    r"|(?P<asks>(?:(?:can|could|would) (?:you|someone|anyone) (?:please |kindly )?)?(?:tell me|let me know|remind me"
    r"(?= (?:wh|how)))|(?:can|could) you (?:please )?(?:explain|confirm|clarify)|(?:do you|does anyone) know|may i ask"
    r"|(?:i was |i am |i'm )?(?:just )?(?:wondering|curious)|i(?: would|'d)? (?:just )?(?:like|want|wanted|need) to "
    r"(?:know|ask|check)|any idea)(?: if| whether)?"
    r")(?:[\s,.!:;\u2013\u2014-]+|\?\s*|$)",
    re.IGNORECASE,
)
_CLOSING = re.compile(
    r"(?:(?:^|[\s,-]+)(?:please|pls|plz|(?:many )?(?:thanks|thank you|thx)(?: (?:so|very) much| a lot| in advance)*)"
    rf"|(?:^|, )(?:(?:cheers|thanks|best|(?:best |kind )?regards|sincerely),?{_NAME}?|(?:can|could) you help(?: me)?"
    r"|what (?:do|should|can) i do(?: now)?|any (?:help|ideas?)\b[^,.!?]{0,30}|(?:much )?appreciated?(?: it)?))"
    r"[\s,.!?]*$",
    re.IGNORECASE,
)
_SMILES = re.compile(r"[\u2600-\u27bf\U0001f300-\U0001faff\ufe0f]+\s*$|\s[:;]-?[)D]")
_SIGNATURE = re.compile(r"(?i)\n\s*(?:cheers|thanks|thank you|best|(?:best |kind )?regards|sincerely)[,!]?\n.{0,80}$")
_CARRIES_ON = re.compile(r"(?i)^\W*(?:(?:and |but )?(?:what|how) about|and|but|or|also|then|yes|no|ok|okay|sure)\b\W*")
_LONGEST_SENTENCE = 600


class Sentence(NamedTuple):
    """It `asks` if it is a question or a command."""

    text: str
    asks: bool


def sentences_of(message: str) -> list[Sentence]:
    """Two questions that "and" joins count as two. A message of nothing but a greeting is kept as it is."""
    found = []
    for piece in _BREAK.split(_SIGNATURE.sub("", message.replace("\u2019", "'").strip())):
        text, asks = piece.strip(), piece.rstrip("! ").endswith(("?", "\uff1f"))
        if len(text) <= _LONGEST_SENTENCE:
            text = _SMILES.sub("", text).strip()
            while opening := _OPENING.match(text):
                text, asks = text[opening.end() :], asks or bool(opening["asks"])
            text = _CLOSING.sub("?" * asks, text)
        if parts := _AFTER_A_STATEMENT.match(text):
            found += [Sentence(f"{parts[1]}.", False), Sentence(parts[2], True)]
        elif words := words_of(text).all:
            first = words[0].plain
            found.append(Sentence(text, asks or first in QUESTION_WORDS or first in AUXILIARIES or first in COMMANDS))
    return found or [Sentence(message.strip(), False)]


def core_of(message: str) -> str:
    """The message without its greetings and thanks."""
    return " ".join(each.text for each in sentences_of(message))


def is_follow_up(message: str) -> bool:
    """Whether it means little without the turns before it, as "And in winter?" and "How much does it cost?" do."""
    words = words_of(core := core_of(message))
    if carried := _CARRIES_ON.match(core):
        return len(words_of(core[carried.end() :]).content) <= 2 or "about" in carried[0].lower()
    refers = any(word.plain in PRONOUNS for word in words.all)
    return refers and len(words.content) <= 1 and not words.names and not words.numbers


def what_about(message: str) -> str:
    """The new subject of a message such as "What about Sunday?" or "And the Pro plan?". Otherwise empty."""
    carried = _CARRIES_ON.match(core := core_of(message))
    rest = words_of(core[carried.end() :]) if carried else None
    if not (rest and rest.all) or rest.all[0].plain in QUESTION_WORDS | AUXILIARIES or len(rest.content) > 3:
        return ""
    return rest.text.rstrip("?.! ")
