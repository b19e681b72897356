"""The forward pass of a BERT or RoBERTa encoder, in numpy. It knows nothing of text or files."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlc_proto.vectors import Floats

FAMILIES = "bert", "roberta", "xlm-roberta"


class _Affine(NamedTuple):
    weight: Floats
    bias: Floats


class _Block(NamedTuple):
    queries_keys_values: _Affine
    attended: _Affine
    first_norm: _Affine
    widen: _Affine
    narrow: _Affine
    second_norm: _Affine


class Bert:
    """`config` and `weights` are those of a transformers folder. A missing one raises KeyError."""

    def __init__(self, config: Mapping[str, Any], weights: Mapping[str, NDArray[Any]]) -> None:
        words = "embeddings.word_embeddings.weight"
        prefix = next((name.removesuffix(words) for name in weights if name.endswith(words)), "")

        def affine(*names: str) -> _Affine:
            """Several linear layers that read the same input become one. Weights are kept as [inputs, outputs]."""
            parts = (np.concatenate([weights[f"{prefix}{name}.{part}"] for name in names]) for part in _Affine._fields)
            return _Affine(*(np.ascontiguousarray(part.T, np.float32) for part in parts))

        first_position = 0 if config["model_type"] == "bert" else config["pad_token_id"] + 1
        positions = weights[f"{prefix}embeddings.position_embeddings.weight"][first_position:].astype(np.float32)
        self._positions = positions + weights[f"{prefix}embeddings.token_type_embeddings.weight"][0].astype(np.float32)
        self._words, self._first_norm = weights[prefix + words], affine("embeddings.LayerNorm")
        self._heads, self._epsilon = int(config["num_attention_heads"]), float(config.get("layer_norm_eps", 1e-12))
        others = "attention.output.dense", "attention.output.LayerNorm", "intermediate.dense", "output.dense"
        self._blocks = [
            _Block(
                affine(*(f"encoder.layer.{block}.attention.self.{name}" for name in ("query", "key", "value"))),
                *(affine(f"encoder.layer.{block}.{name}") for name in (*others, "output.LayerNorm")),
            )
            for block in range(config["num_hidden_layers"])
        ]
        self.most_tokens, self.width = self._positions.shape

    def states(self, rows: Sequence[Sequence[int]]) -> list[Floats]:
        """The last block's output [tokens, width] for each row. Rows run side by side, so none is padded."""
        bounds = list(pairwise(accumulate(map(len, rows), initial=0)))
        positions = np.concatenate([self._positions[: len(row)] for row in rows])
        states = self._normed(positions + self._words[np.concatenate(rows)], self._first_norm)
        for block in self._blocks:
            projected = _linear(states, block.queries_keys_values)
            attended = np.concatenate([self._attend(projected[start:end]) for start, end in bounds])
            states = self._normed(states + _linear(attended, block.attended), block.first_norm)
            wide = _gelu(_linear(states, block.widen))
            states = self._normed(states + _linear(wide, block.narrow), block.second_norm)
        return [states[start:end] for start, end in bounds]

    def _attend(self, projected: Floats) -> Floats:
        """[tokens, 3 width] -> [tokens, width]."""
        queries, keys, values = projected.reshape(len(projected), 3, self._heads, -1).transpose(1, 2, 0, 3)
        scores = queries @ keys.transpose(0, 2, 1) * queries.shape[-1] ** -0.5
        weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
        attended: Floats = (weights @ values / weights.sum(axis=-1, keepdims=True)).transpose(1, 0, 2)
        return attended.reshape(len(projected), -1)

    def _normed(self, states: Floats, norm: _Affine) -> Floats:
        """In place."""
        states -= states.mean(axis=1, keepdims=True)
        states /= np.sqrt(np.einsum("tw,tw->t", states, states) / self.width + self._epsilon)[:, None]
        states *= norm.weight
        states += norm.bias
        return states


def _linear(states: Floats, layer: _Affine) -> Floats:
    output = states @ layer.weight
    output += layer.bias
    return output


def _gelu(states: Floats) -> Floats:
    """By its tanh form, since numpy has no erf. A sentence's vector moves by less than a thousandth of its length."""
    gate = states * states
    gate *= 0.044715 * 0.7978845608
    gate += 0.7978845608
    gate *= states
    np.tanh(gate, out=gate)
    gate += 1
    gate *= states
    gate *= 0.5
    return gate
