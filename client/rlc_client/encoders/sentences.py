"""From the text of a message to one unit vector."""

import json
import threading
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file
from threadpoolctl import ThreadpoolController
from tokenizers import Tokenizer

from rlc_client.encoders.bert import FAMILIES, Bert
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Encoder
from rlc_proto.vectors import Floats

FILES = "config.json", "tokenizer.json", "model.safetensors", "modules.json", "1_Pooling/config.json"
"""Those of a sentence-transformers model that are read. The checksum covers them in this order."""

WINDOW = 128
"""Tokens that are read together. Most small encoders were trained on no more."""
MOST_WINDOWS = 8
_TOKENS_A_CALL = 512

_blas = cache(ThreadpoolController)
_blas_lock = threading.Lock()


class Encoded(NamedTuple):
    """A text's unit `vector`, and the `states` [tokens, width] of the tokens that end on the characters `places`."""

    vector: Floats
    states: Floats
    places: NDArray[np.intp]


class SentenceEncoder:
    """The sentence-transformers model in `folder`. `record` names it, as a manifest does."""

    def __init__(self, folder: Path, name: str, revision: str, checksum: str) -> None:
        config, modules, pooling = (json.loads((folder / FILES[n]).read_bytes()) for n in (0, 3, 4))
        form = config["model_type"], config.get("hidden_act"), config.get("position_embedding_type") or "absolute"
        if form[0] not in FAMILIES or form[1:] != ("gelu", "absolute"):
            raise InvalidInput(f"it is a {form[0]} model with {form[1]}; these can be run: {', '.join(FAMILIES)}")
        kinds = [module["type"].rpartition(".")[2] for module in modules]
        if extra := [kind for kind in kinds if kind not in ("Transformer", "Pooling", "Normalize")]:
            raise InvalidInput(f"it has a {extra[0]} module, which can't be run")
        modes = [key.removeprefix("pooling_mode_") for key, on in pooling.items() if "_mode_" in key and on]
        mode = str(pooling.get("pooling_mode") or "+".join(modes))
        if mode not in ("mean", "mean_tokens", "cls", "cls_token"):
            raise InvalidInput(f"it pools by {mode}, and only the mean or the first token can be used")
        self._pooled = slice(None) if mode.startswith("mean") else slice(1)
        self._bert = Bert(config, load_file(folder / FILES[2]))
        self.tokenizer = Tokenizer.from_file(str(folder / FILES[1]))
        self.tokenizer.no_padding()
        self.tokenizer.no_truncation()
        self._opening, self._closing = self.tokenizer.encode("").ids
        self.record = Encoder(name=name, revision=revision, checksum=checksum, width=self._bert.width)

    def encode(self, texts: Sequence[str]) -> Floats:
        """[texts, width]. A long text is read in windows from its start to its end, and their vectors are averaged."""
        if isinstance(texts, str):
            raise InvalidInput("texts must be a list; for one text, pass [text]")
        return np.array([each.vector for each in self.read(texts)], np.float32).reshape(len(texts), self.record.width)

    def read(self, texts: Iterable[str]) -> Iterator[Encoded]:
        """As `encode`, and with the state of each token that was read."""
        windows = [(row, *window) for row, text in enumerate(texts) for window in self._windows(text)]
        for _, own in groupby(
            zip(windows, self._states([ids for _, ids, _ in windows]), strict=True), lambda p: p[0][0]
        ):
            places, outputs = zip(*((window[2], states) for window, states in own), strict=True)
            vector = _unit(np.sum([_unit(states[self._pooled].mean(axis=0)) for states in outputs], axis=0))
            inner = np.concatenate([states[1:-1] for states in outputs])
            yield Encoded(vector, inner, np.concatenate(places).astype(np.intp))

    def is_word(self, word: str) -> bool:
        """Whether it is one token, as common words are."""
        return len(self.tokenizer.encode(word, add_special_tokens=False).ids) == 1

    def _states(self, windows: Sequence[list[int]]) -> Iterator[Floats]:
        for call in _in_calls(windows):
            # On one thread: BLAS's idle threads spin, and would take cores from the model that runs next.
            with _blas_lock, _blas().limit(limits=1, user_api="blas"):
                outputs = self._bert.states(call)
            yield from outputs

    def _windows(self, text: str) -> list[tuple[list[int], list[int]]]:
        """(ids, where in the text each ends), of equal length. Those of a very long text have gaps between them."""
        tokens = self.tokenizer.encode(text.encode(errors="replace").decode(), add_special_tokens=False)
        ids, places = tokens.ids, [end - 1 for _, end in tokens.offsets]
        most = min(WINDOW, self._bert.most_tokens) - 2
        count = max(1, -(-len(ids) // most))
        length = -(-len(ids) // count)
        starts = np.linspace(0, len(ids) - length, min(count, MOST_WINDOWS)).astype(int)
        parts = (slice(start, start + length) for start in starts)
        return [([self._opening, *ids[part], self._closing], places[part]) for part in parts]


def _in_calls(windows: Sequence[list[int]]) -> Iterator[Sequence[list[int]]]:
    start = tokens = 0
    for end, window in enumerate(windows, 1):
        if (tokens := tokens + len(window)) >= _TOKENS_A_CALL or end == len(windows):
            yield windows[start:end]
            start, tokens = end, 0


def _unit(vectors: Floats) -> Floats:
    unit: Floats = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return unit
