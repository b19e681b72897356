"""A thinking model's reasoning, told from its answer by the marks that chat templates teach."""

import re
from typing import NamedTuple


class Form(NamedTuple):
    """`opening` and `closing` are as a template writes them. Models vary the whitespace."""

    opening: str
    closing: str
    others: tuple[str, ...] = ()
    """Marks that are no part of the text either. A form that has some may go back to reasoning at any time."""

    @property
    def marks(self) -> tuple[str, ...]:
        return self.opening.strip(), self.closing.strip(), *self.others


HARMONY = Form(
    "<|channel|>analysis<|message|>",
    "<|end|>",
    ("<|start|>assistant", "<|channel|>final<|message|>", "<|channel|>commentary<|message|>"),
)
FORMS = (
    Form("<think>\n", "\n</think>\n\n"),
    Form("<seed:think>", "</seed:think>"),
    Form("[THINK]", "[/THINK]"),
    Form("<|channel>thought\n", "\n<channel|>"),
    HARMONY,
)


class Thought(str):
    """A piece of reasoning, among pieces of text."""


def form_of(template: str) -> Form | None:
    """None for the chat template of a model that does not think."""
    if "<|channel|>" in template:
        return HARMONY
    return next((form for form in FORMS if not form.others and form.closing.strip() in template), None)


class Parting:
    """Parts text as it comes. It holds back what may become a mark, and the whitespace around marks."""

    def __init__(self, form: Form, thinking: bool = False) -> None:
        self._form, self._thinking = form, thinking
        self._mark = re.compile("|".join(map(re.escape, form.marks)))
        self._held, self._fresh, self._answering = "", True, False

    def push(self, text: str, last: bool = False) -> list[str]:
        """Pieces of the answer, and Thoughts."""
        pieces, self._held = [], self._held + text
        while not self._settled and (found := self._mark.search(self._held)):
            pieces.append(self._piece(self._held[: found.start()], before_mark=True))
            self._held = self._held[found.start() if self._settled else found.end() :]
            if not self._settled:
                self._thinking, self._fresh = found[0] == self._form.opening.strip(), True
        certain = len(self._held) if last or self._settled else len(self._held[: self._next_mark()].rstrip())
        pieces.append(self._piece(self._held[:certain]))
        self._held = self._held[certain:]
        return [piece for piece in pieces if piece]

    @property
    def _settled(self) -> bool:
        """Once the answer has begun, a tag in it is text."""
        return self._answering and not self._form.others

    def _next_mark(self) -> int:
        held, marks = self._held, self._form.marks
        starts = range(max(0, len(held) - max(map(len, marks))), len(held))
        return next((at for at in starts if any(mark.startswith(held[at:]) for mark in marks)), len(held))

    def _piece(self, text: str, before_mark: bool = False) -> str:
        text = text.lstrip() if self._fresh else text
        self._fresh = self._fresh and not text
        if self._thinking:
            return Thought(text.rstrip() if before_mark else text)
        self._answering = self._answering or bool(text)
        return text


def split_reasoning(text: str, thinking: bool = False) -> tuple[str, str]:
    """(reasoning, answer) of a whole text in any form. With `thinking`, the prompt had opened the reasoning.

    A closing mark with no opening before it shows that too.
    """
    for form in FORMS:
        opening, closing, *others = form.marks
        if any(mark in text for mark in (opening, *(others[1:] or [closing]))):
            opened = not others and closing in text and opening not in text.partition(closing)[0]
            pieces = Parting(form, thinking or opened).push(text, last=True)
            thoughts = [piece for piece in pieces if isinstance(piece, Thought)]
            return "".join(thoughts), "".join(piece for piece in pieces if not isinstance(piece, Thought))
    return (text.strip(), "") if thinking else ("", text)
