"""Tokens in, text out, as soon as that text is certain."""

from collections.abc import Callable, Generator, Iterator, Sequence

from rlc_client.method.steps import Answer

_UNFINISHED = "\N{REPLACEMENT CHARACTER}"


def whole_characters(text: str) -> str:
    """Without the half character that a token budget may have left at its end."""
    return text.rstrip(_UNFINISHED)


class Spool:
    """Holds back half a character, and whatever may become a stop string. No text from a stop string on is given.

    If the text continues an earlier one, `after` are that one's last tokens.
    """

    def __init__(
        self, decode: Callable[[Sequence[int]], str], stop: Sequence[str] = (), after: Sequence[int] = ()
    ) -> None:
        self.stopped = False
        self._decode = decode
        self._stop = [text for text in stop if text]
        # A token's text can depend on the one before, so the last tokens given out are decoded again with the new.
        self._given = [] if decode(after).endswith(_UNFINISHED) else list(after)
        self._new: list[int] = []
        self._held = ""

    def push(self, token: int) -> str:
        self._new.append(token)
        return self._release(final=False)

    def flush(self, cut_off: bool = False) -> str:
        text = self._release(final=True)
        return whole_characters(text) if cut_off else text

    def _release(self, final: bool) -> str:
        if self.stopped:
            return ""
        fresh = self._decode(self._given + self._new)[len(self._decode(self._given)) :]
        text = self._held + fresh
        if found := [at for stop in self._stop if (at := text.find(stop)) >= 0]:
            self.stopped = True
            return text[: min(found)]
        if not final and (not fresh or fresh.endswith(_UNFINISHED)):
            return ""
        self._given, self._new = self._new, []
        starts = (
            at
            for stop in self._stop
            for at in range(max(0, len(text) - len(stop)), len(text))
            if stop.startswith(text[at:])
        )
        certain = len(text) if final else min(starts, default=len(text))
        self._held = text[certain:]
        return text[:certain]


class TextStream(Iterator[str]):
    """An answer's text, piece by piece. Once the pieces have run out, `answer` holds the whole, with its steps."""

    def __init__(self, pieces: Generator[str, None, Answer]) -> None:
        self.answer: Answer | None = None
        self._pieces = pieces

    def __next__(self) -> str:
        try:
            return next(self._pieces)
        except StopIteration as end:
            self.answer = self.answer or end.value
            raise

    def close(self) -> None:
        """Gives up on the answer, and frees its cache."""
        self._pieces.close()
