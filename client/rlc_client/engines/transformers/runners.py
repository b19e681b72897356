"""Three ways to feed tokens to a model, each slower and less demanding than the last, with one meaning."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from rlc_client.engines.slots import Piece, SlotRunner, chunks, unread
from rlc_client.engines.transformers import drawing
from rlc_client.engines.transformers.anatomy import Anatomy, Edit
from rlc_client.engines.transformers.attention import Cache, Pass, Span
from rlc_client.engines.transformers.devices import Tensors, indices
from rlc_client.method import corrections
from rlc_client.method.course import look_up
from rlc_client.method.engine import Row
from rlc_client.method.jobs import Job


class Limits(NamedTuple):
    """The tokens that a batch's cache may hold, and that one forward call may read. Only packed rows heed them."""

    cache_tokens: float = math.inf
    chunk_tokens: float = 2048


LIMITS: WeakKeyDictionary[Any, Limits] = WeakKeyDictionary()
"""What `load_model` was told for a model, which it returns bare."""


class Runner(SlotRunner):
    """By itself it reads one row a call, and a row whose cache is stale again from its start."""

    def __init__(self, anatomy: Anatomy) -> None:
        super().__init__(anatomy.context_limit)
        self.anatomy = anatomy
        self._size = 1
        self._record: Sequence[int] = ()
        self._recorded: WeakKeyDictionary[Row, dict[int, list[Tensor]]] = WeakKeyDictionary()

    @abstractmethod
    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        """Runs the spans' tokens, packed in `ids`, and returns each span's last logits [spans, vocabulary]."""

    def open(self, size: int, record: Sequence[int]) -> None:
        self._size, self._record = size, record

    def recorded(self, row: Row) -> dict[int, Tensor]:
        return {layer: torch.cat(parts) for layer, parts in self._recorded.pop(row, {}).items()}

    def advance(self) -> dict[Row, int]:
        logits = self.next_logits()
        tokens = logits.argmax(dim=-1)
        for row in self.rows:
            if row.job.observe:
                row.observe(logits[row.slot])
            if sampling := row.job.sampling:
                row.sampler = row.sampler or drawing.generator(sampling, logits.device)
                tokens[row.slot] = drawing.draw(
                    sampling, logits[row.slot], row.ids[len(row.job.context) :], row.sampler
                )
        return dict(zip(self.rows, tokens.tolist(), strict=True))

    @torch.no_grad()
    def next_logits(self) -> Tensor:
        for row in self.rows:
            if row.stale is not None or (row.steps and not row.step and self.anatomy.positions_depend_on_length):
                row.fed, row.stale = 0, None
        return torch.cat([self._read([piece]) for piece in unread(self.rows)])

    def _read(self, pieces: Sequence[Piece]) -> Tensor:
        """The logits of those that end their rows."""
        current = corrections.Pass([piece.stretch for piece in pieces], self.anatomy.num_layers, Tensors(), look_up)

        def edit(layer: int, hidden: Tensor) -> Tensor:
            if layer in self._record:
                for piece, states in zip(pieces, hidden.cpu().split([piece.length for piece in pieces]), strict=True):
                    kept = self._recorded.setdefault(piece.row, {})
                    kept[layer] = kept[layer] if piece.start else []
                    kept[layer].append(states.clone())
            return current.edit(layer, hidden) if layer in current.blocks else hidden

        edits: dict[int, Edit] = {layer: partial(edit, layer) for layer in {*self._record, *current.blocks}}
        logits = self.feed(_spans(pieces), [token for piece in pieces for token in piece.ids], edits)
        current.check()
        for row, start, length in pieces:
            row.fed = start + length
        return logits if pieces[-1].last else logits[:-1]


class PackedRunner(Runner):
    """Many rows a call, each in its own slot of one cache.

    When a corrected step ends, only the blocks above the layer have their cache written again, from kept states.
    """

    def __init__(self, anatomy: Anatomy, slots: int = 1, limits: Limits = Limits()) -> None:  # noqa: B008
        super().__init__(anatomy)
        self.cache = Cache(slots, limits.cache_tokens)
        self.context_limit = int(min(self.context_limit, limits.cache_tokens))
        self._chunk_tokens = limits.chunk_tokens
        self._shared = Row(-1, Job([], 0), None, [])

    def holds(self, rows: Sequence[Row]) -> bool:
        return len(rows) * max(len(row.ids) for row in rows) <= self.cache.limit

    def share(self, beginning: Sequence[int]) -> None:
        if self._size * len(beginning) <= self.cache.limit:
            self._shared.ids, self._shared.fed, self.cache.slots = list(beginning), 0, self._size
            with self._no_gradients():
                for chunk in chunks(unread([self._shared]), self._chunk_tokens):
                    self._read(chunk)
                self.cache.copy(0, slice(1, None), len(beginning))
            self.held = dict.fromkeys(range(self._size), beginning)

    def admit(self, row: Row) -> None:
        if (slots := len(self.rows) + 1) > self.cache.slots:
            self.cache.slots = max(slots, min(2 * len(self.rows), self._size))  # a quiet host needs no full batch
        self._fit([*self.rows, row])
        super().admit(row)
        if self._record:  # states are at hand for the shared beginning alone
            row.fed = self._shared.fed if row.fed >= self._shared.fed else 0
            self._recorded[row] = {layer: [*parts] for layer, parts in self._recorded.get(self._shared, {}).items()}

    def next_logits(self) -> Tensor:
        self._fit(self.rows)
        with self._no_gradients():
            self._undo([row for row in self.rows if row.stale is not None])
            logits = [self._read(chunk) for chunk in chunks(unread(self.rows), self._chunk_tokens)]
        for row in self.rows:
            self.hold(row)
        return torch.cat(logits) if len(logits) > 1 else logits[0]

    def _fit(self, rows: Sequence[Row]) -> None:
        """A cache at its limit gives up its spare slots."""
        if self.cache.limit < math.inf:
            with self._no_gradients():
                if self.cache.fit(len(rows), max(len(row.ids) for row in rows)):
                    self.held = {slot: ids for slot, ids in self.held.items() if slot < len(self.rows)}

    def _undo(self, rows: Sequence[Row]) -> None:
        by_layer: dict[int, list[Piece]] = {}
        for row in rows:
            assert row.course and row.stale is not None
            by_layer.setdefault(row.course.plan.layer, []).append(Piece(row, row.stale, row.fed - row.stale))
            row.stale = None
        for layer, pieces in by_layer.items():
            for chunk in chunks(pieces, self._chunk_tokens):
                states = torch.stack([state for piece in chunk for state in piece.states])
                self.rewrite(_spans(chunk), [token for piece in chunk for token in piece.ids], layer, states)

    def _no_gradients(self) -> AbstractContextManager[object]:
        """Inference mode is faster, but a quantised or offloaded model may keep tensors unfit for training."""
        return torch.inference_mode() if self.anatomy.plain_weights else torch.no_grad()

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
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
        with self._no_gradients():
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


class SingleRunner(Runner):
    """One row a call, on the model's own attention and cache. A span that starts at 0 starts a new cache."""

    def __init__(self, anatomy: Anatomy) -> None:
        super().__init__(anatomy)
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


class UncachedRunner(Runner):
    """One row a call, read from its start for every token. It keeps what each edit gave for the earlier ones."""

    def __init__(self, anatomy: Anatomy) -> None:
        super().__init__(anatomy)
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


def _spans(pieces: Sequence[Piece]) -> list[Span]:
    return [Span(row.slot, start, length) for row, start, length in pieces]
