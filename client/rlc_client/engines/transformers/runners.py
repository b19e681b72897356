"""Three ways to feed tokens to a model, each slower and less demanding than the last, with one meaning."""

import inspect
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from rlc_client.engines.transformers.anatomy import Anatomy, Edit
from rlc_client.engines.transformers.attention import Cache, Pass, Span
from rlc_client.engines.transformers.devices import indices


class PackedRunner:
    """Many rows a call, each in its own slot of one cache."""

    def __init__(self, anatomy: Anatomy, slots: int = 1) -> None:
        self.anatomy = anatomy
        self.cache = Cache(slots)

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        """Runs the spans' tokens, packed in `ids`, and returns each span's last logits [spans, vocabulary]."""
        last = [end - 1 for end in accumulate(span.length for span in spans)]
        with self.anatomy.editing(edits):
            return self._forward(Pass(self.cache, spans), ids, last)

    def rewrite(self, spans: Sequence[Span], ids: Sequence[int], layer: int, states: Tensor) -> None:
        """Fills the cache of the blocks above `layer` from that block's `states` [tokens, width]."""
        with self.anatomy.resuming(layer, states):
            self._forward(Pass(self.cache, spans), ids, [])

    def predict(self, spans: Sequence[Span], ids: Sequence[int], layer: int, states: Tensor) -> Tensor:
        """The logits [tokens, vocabulary] that would follow from `states`: differentiable, the cache untouched."""
        with self.anatomy.resuming(layer, states):
            return self._forward(Pass(self.cache, spans, keep=False), ids, range(len(ids)))

    def move(self, source: int, target: int, length: int) -> None:
        self.cache.copy(source, target, length)

    def _forward(self, current: Pass, ids: Sequence[int], wanted: Sequence[int]) -> Tensor:
        anatomy = self.anatomy
        positions = [at for span in current.spans for at in range(span.start, span.start + span.length)]
        with anatomy.evaluating(), current.installed(anatomy.config):
            output = anatomy.model(
                input_ids=indices([ids], anatomy.device),
                position_ids=indices([positions], anatomy.device),
                logits_to_keep=indices(wanted, torch.device("cpu")),  # which may index a tensor on any device
                use_cache=False,
            )
        logits: Tensor = output.logits[0]
        return logits


class SingleRunner:
    """One row a call, on the model's own attention and cache. A span that starts at 0 starts a new cache."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy = anatomy
        self._caches: dict[int, dict[str, Any]] = {}
        self._accepted = inspect.signature(anatomy.core.forward).parameters

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        (span,) = spans
        anatomy = self.anatomy
        inputs = self._caches.pop(span.slot, {})
        if not span.start:
            inputs = {}
        if "logits_to_keep" in self._accepted:
            inputs["logits_to_keep"] = 1
        if "position_ids" in self._accepted:  # a recurrent block's cache can't tell how long the row is
            inputs["position_ids"] = indices([range(span.start, span.start + span.length)], anatomy.device)
        with anatomy.evaluating(), anatomy.editing(edits):
            output = anatomy.model(input_ids=indices([ids], anatomy.device), use_cache=True, **inputs)
        names = [name for name in ("cache", "past_key_values", "cache_params", "state") if name in output.keys()]  # noqa: SIM118
        if not names:
            raise NotImplementedError("it returns no cache")
        self._caches[span.slot] = {names[0]: output[names[0]]}
        logits: Tensor = output.logits[0, -1:]
        return logits

    def move(self, source: int, target: int, _length: int) -> None:
        self._caches[target] = self._caches.pop(source, {})


class UncachedRunner:
    """One row a call, read from its start for every token. It keeps what each edit gave for the earlier ones."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy = anatomy
        self._rows: dict[int, tuple[list[int], dict[int, Tensor]]] = {}

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        (span,) = spans
        earlier, edited = self._rows[span.slot] if span.start else ([], {})
        self._rows[span.slot] = (row := [*earlier, *ids]), edited

        def edit_new(layer: int, hidden: Tensor) -> Tensor:
            edited[layer] = torch.cat([edited.get(layer, hidden[:0]), edits[layer](hidden[span.start :])])
            return edited[layer].clone()

        anatomy = self.anatomy
        with anatomy.evaluating(), anatomy.editing({layer: partial(edit_new, layer) for layer in edits}):
            logits: Tensor = anatomy.model(input_ids=indices([row], anatomy.device), use_cache=False).logits[0, -1:]
        return logits

    def move(self, source: int, target: int, _length: int) -> None:
        self._rows[target] = self._rows.pop(source)


Runner = PackedRunner | SingleRunner | UncachedRunner
