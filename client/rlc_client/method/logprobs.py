"""The log probabilities of written tokens: the corrected model's own, before any sampling or constraint."""

from typing import NamedTuple

import numpy as np

from rlc_client.method.arrays import Array
from rlc_client.method.grammar import vocabulary_of
from rlc_client.method.steps import Codec

_LEAST = -9999.0
"""What OpenAI's API gives for an impossible token, since JSON has no infinity."""


class Logprob(NamedTuple):
    """`data` is the token's bytes, which may be part of a character. `top` are the likeliest tokens in its place."""

    data: bytes
    value: float
    top: tuple["Logprob", ...] = ()


class Logprobs:
    """Show `observe` the logits before each token, then ask for the token that was chosen."""

    def __init__(self, codec: Codec, top: int) -> None:
        self._vocabulary, self._top = vocabulary_of(codec), top
        self._values = np.zeros(0, np.float32)

    def observe(self, logits: Array) -> None:
        scores = logits if isinstance(logits, np.ndarray) else logits.float().cpu().numpy()
        shifted = scores - scores.max()
        self._values = np.nan_to_num(shifted - np.log(np.exp(shifted).sum()), nan=_LEAST, neginf=_LEAST)

    def of(self, token: int) -> Logprob:
        best = np.argpartition(-self._values, self._top)[: self._top] if self._top else np.zeros(0, np.int64)
        ranked = sorted(best.tolist(), key=lambda each: (-self._values[each], each))
        return self._one(token)._replace(top=tuple(map(self._one, ranked)))

    def _one(self, token: int) -> Logprob:
        data = self._vocabulary.decode_bytes([token]) if token < self._vocabulary.vocab_size else b""
        return Logprob(data, float(self._values[token]))
