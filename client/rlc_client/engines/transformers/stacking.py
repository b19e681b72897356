"""The caches that a model has made for single rows, joined into that of a batch padded on the left."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

_KNOWN_LAYERS = {
    "DynamicLayer",
    "DynamicSlidingWindowLayer",
    "LinearAttentionLayer",
    "LinearAttentionAndFullAttentionLayer",
    "LinearAttentionAndSlidingWindowAttentionLayer",
}


class Stack:
    """One transformers cache. It knows the slot that each of its rows is for, or None for a row that has left."""

    def __init__(self) -> None:
        self._cache: Any = None
        self._slots: list[int | None] = []

    def place(self, slot: int) -> int:
        """Sorted by this, slots are in the order that `arrange` needs: its own rows, and then new ones."""
        return self._slots.index(slot) if slot in self._slots else len(self._slots)

    def leave(self, slot: int) -> None:
        self._slots = [None if each == slot else each for each in self._slots]

    def move(self, source: int, target: int) -> None:
        self.leave(target)
        self._slots = [target if each == source else each for each in self._slots]

    def attended(self) -> Iterator[Tensor]:
        for layer in self._cache.layers if self._cache else ():
            if _has_keys(layer):
                yield from (layer.keys, layer.values)

    def arrange(self, lengths: Mapping[int, int], new: Sequence[Any]) -> Any:
        """The cache of these slots, which hold so many tokens. The last of them bring the `new` caches."""
        if new or self._slots != list(lengths):
            kept = [self._slots.index(slot) for slot in lengths if slot in self._slots]
            caches = [self._cache, *new] if kept else new
            for layers in zip(*(cache.layers for cache in caches), strict=True):
                _join(layers, kept or [0], max(lengths.values()))
            self._cache, self._slots = caches[0], list(lengths)
        return self._cache


def _join(layers: Sequence[Any], rows: list[int], longest: int) -> None:
    """The first of `layers` keeps these `rows`, and gains the others'."""
    first = layers[0]
    if (kind := type(first).__name__) not in _KNOWN_LAYERS:
        raise NotImplementedError(f"its cache has a {kind}")

    def joined(tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensors[0][rows], *tensors[1:]])

    for name in ("keys", "values") if _has_keys(first) else ():
        tensors = [getattr(layer, name) for layer in layers]
        width = min(longest, max(tensor.shape[2] for tensor in tensors))
        setattr(first, name, joined([pad(tensor, (0, 0, width - tensor.shape[2], 0)) for tensor in tensors]))
    for name in ("conv_states", "recurrent_states"):
        for number, state in getattr(first, name, {}).items():
            if state is not None:
                getattr(first, name)[number] = joined([getattr(layer, name)[number] for layer in layers])
    if hasattr(first, "cumulative_length"):
        first.cumulative_length = longest
    if hasattr(first, "cumulative_length_linear"):
        first.cumulative_length_linear.fill_(longest)


def _has_keys(layer: Any) -> bool:
    return getattr(layer, "keys", None) is not None and layer.keys.ndim == 4
