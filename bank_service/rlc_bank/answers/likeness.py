"""How recorded questions are compared: by a host's sentence vector where it sent one, and otherwise by their words."""

import base64
import hashlib
import re
import unicodedata
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rlc_proto.answers import RecordedAnswer
from rlc_proto.errors import InvalidInput
from rlc_proto.limits import MAX_WIDTH
from rlc_proto.v1 import answers_pb2 as pb
from rlc_proto.vectors import Floats

WIDTH = 384
"""That of the default encoder. Wider vectors are folded to it, and narrower ones filled up with zeros."""

_ALIKE = 0.85
"""The cosine from which two questions are shown as one group."""
_MOST_WORDS = 400
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
"""In Thai, Japanese and Chinese, each character counts as a word."""
_WORD = re.compile(rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+")


class Key(NamedTuple):
    """A unit `vector` [WIDTH]. It can be compared only with those of the same `encoder`, which is empty for words."""

    encoder: str
    vector: Floats

    @classmethod
    def of(cls, text: str, given: pb.QuestionKey | None = None) -> Self:
        if given is None or not given.encoder:
            return cls("", _unit(_hashed(text)))
        if not re.fullmatch("[0-9a-f]{1,64}", given.encoder):
            raise InvalidInput("a key's encoder must be a checksum, in hex")
        if len(given.vector) % 4 or not 0 < len(given.vector) <= 4 * MAX_WIDTH:
            raise InvalidInput(f"a key must be 1 to {MAX_WIDTH} float32 numbers, not {len(given.vector)} bytes")
        if not np.isfinite(vector := np.frombuffer(given.vector, "<f4")).all():
            raise InvalidInput("a key has a number that is not finite")
        folds = np.pad(vector.astype(np.float64), (0, -len(vector) % WIDTH)).reshape(-1, WIDTH)
        return cls(given.encoder, _unit(folds.sum(axis=0)))

    @classmethod
    def from_text(cls, text: str) -> Self:
        encoder, _, data = text.partition(" ")
        return cls(encoder, _unit(np.frombuffer(base64.b64decode(data), np.int8)))

    def to_text(self) -> str:
        """With a byte for each number, to be stored beside its answer."""
        scaled = np.round(127 * self.vector / max(float(np.abs(self.vector).max()), 1e-9)).astype(np.int8)
        return f"{self.encoder} {base64.b64encode(scaled.tobytes()).decode()}"


def words_of(text: str) -> list[str]:
    """Its distinct words, as a search compares them."""
    found = _WORD.findall(unicodedata.normalize("NFKC", text).casefold())
    return [*dict.fromkeys(word[:40] for word in found)][:_MOST_WORDS]


def question_id(answer: RecordedAnswer, encoder: str = "") -> str:
    """The same for answers to the same turns of a user's, apart from spacing and letter case."""
    turns = [each["content"] for each in answer.messages if each["role"] not in ("system", "assistant")]
    said = "\n".join([answer.bank, encoder, *(" ".join(turn.casefold().split()) for turn in turns)])
    return hashlib.sha256(said.encode(errors="replace")).hexdigest()[:32]


def groups_of(keys: Sequence[Key], questions: Sequence[str]) -> list[int]:
    """For each question, the place of its group's first. A question joins the first group whose first it is like."""
    vectors = np.array([key.vector for key in keys], np.float32).reshape(-1, WIDTH)
    encoders, texts = np.array([key.encoder for key in keys]), np.array([hash(q.casefold()) for q in questions])
    groups = np.full(len(keys), -1)
    for first in range(len(keys)):
        if groups[first] < 0:
            alike = (encoders == encoders[first]) & (vectors @ vectors[first] >= _ALIKE)
            groups[(groups < 0) & np.isin(texts, [texts[first], *texts[alike]])] = first
    return [int(each) for each in groups]


def _hashed(text: str) -> Floats:
    """Counts each three letters of each word in a place of its own, so that long words weigh most and typos little."""
    vector = np.zeros(WIDTH, np.float32)
    for word in words_of(text):
        marked = f" {word} "
        for start in range(len(word)):
            number = zlib.crc32(marked[start : start + 3].encode(errors="replace"))
            vector[number % WIDTH] += 1 if number >> 31 else -1
    return vector


def _unit(vector: "np.typing.NDArray[np.number]") -> Floats:
    wide = vector.astype(np.float64)
    return (wide / (np.linalg.norm(wide) or 1)).astype(np.float32)
