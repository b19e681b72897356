"""Four ways to feed tokens to a model, each slower and less demanding than the last, with one meaning."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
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
from rlc_client.engines.transformers.attention import Cache, PackedCall, Span
from rlc_client.engines.transformers.devices import Tensors, indices
from rlc_client.engines.transformers.stacking import Stack
from rlc_client.method.corrections import CallEdits
from rlc_client.method.engine import Row
from rlc_client.method.jobs import Job
from rlc_client.method.request_state import look_up


class Limits(NamedTuple):
    """The tokens that a batch's cache may hold, and that one forward call may read. Only packed rows are cut."""

    cache_tokens: float = math.inf
    chunk_tokens: float = 2048


LIMITS: WeakKeyDictionary[Any, Limits] = WeakKeyDictionary()
"""What `load_model` was told for a model, which it returns bare."""


class TorchRunner(SlotRunner):
    """By itself it reads one row a call, and a row whose cache is stale again from its start."""

    path: str
    batches = False

    def __init__(self, anatomy: Anatomy, limits: Limits = Limits()) -> None:  # noqa: B008
        super().__init__(anatomy.context_limit)
        self.anatomy, self.limits = anatomy, limits
        self._size = 1
        self._record: Sequence[int] = ()
        self._recorded: WeakKeyDictionary[Row, dict[int, list[Tensor]]] = WeakKeyDictionary()

    @abstractmethod
    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        """Runs the spans' tokens, packed in `ids`, and returns each span's last logits [spans, vocabulary]."""

    def attended(self) -> Iterable[Tensor]:
        """Its keys and values, [rows, heads, positions, head width] each."""
        return ()

    def holds(self, rows: Sequence[Row]) -> bool:
        return len(rows) * max(len(row.ids) for row in rows) <= self.limits.cache_tokens

    def clear(self) -> bool:
        self.rows, self.held = [], {}
        return True

    def open(self, size: int, record: Sequence[int]) -> None:
        self._size, self._record = size, record

    def recorded(self, row: Row) -> dict[int, Tensor]:
        return {layer: torch.cat(parts) for layer, parts in self._recorded.pop(row, {}).items()}

    def advance(self) -> dict[Row, int]:
        logits = self.next_logits()
        tokens, rows = logits.argmax(dim=-1), [row for row in self.rows if row.fed == len(row.ids)]
        for at, row in enumerate(rows):
            if not (row.job.observe or row.job.constraint or row.job.sampling):
                continue
            row.observe(scores := logits[at])
            if (forbidden := row.forbidden(len(scores))) is not None:
                scores = scores.masked_fill(torch.from_numpy(forbidden).to(scores.device), -torch.inf)
                tokens[at] = scores.argmax()
            if sampling := row.job.sampling:
                row.sampler = row.sampler or drawing.generator(sampling, logits.device)
                tokens[at] = drawing.draw(sampling, scores, row.ids[len(row.job.context) :], row.sampler)
        return dict(zip(rows, tokens.tolist(), strict=True))

    @torch.no_grad()
    def next_logits(self) -> Tensor:
        for row in self.rows:
            if row.stale is not None or self._turns_long(row):
                row.fed, row.stale = 0, None
        return self._read_all(list(self._calls(unread(self.rows))))

    def _turns_long(self, row: Row) -> bool:
        """Then all its positions are encoded in another way than its cache has them."""
        return row.fed <= self.anatomy.long_beyond < len(row.ids)

    def _calls(self, pieces: Sequence[Piece]) -> Iterator[Sequence[Piece]]:
        return ([piece] for piece in pieces)

    def _read_all(self, calls: Sequence[Sequence[Piece]]) -> Tensor:
        """The logits of every row that this reads to its end, in the order of their slots."""
        parts = [self._read(call) for call in calls]
        logits = torch.cat(parts) if len(parts) > 1 else parts[0]
        slots = [piece.row.slot for call in calls for piece in call if piece.last]
        return logits if slots == sorted(slots) else logits[sorted(range(len(slots)), key=slots.__getitem__)]

    def _read(self, pieces: Sequence[Piece]) -> Tensor:
        """The logits of those that end their rows."""
        current = CallEdits([piece.stretch for piece in pieces], self.anatomy.num_layers, Tensors(), look_up)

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
        ended = [at for at, piece in enumerate(pieces) if piece.last]
        return logits if len(ended) == len(pieces) else logits[ended]


class PackedRunner(TorchRunner):
    """Many rows a call, each in its own slot of one cache.

    When a corrected step ends, only the blocks above the layer have their cache written again, from kept states.
    """

    path = "packed rows"
    batches = True

    def __init__(self, anatomy: Anatomy, slots: int = 1, limits: Limits = Limits()) -> None:  # noqa: B008
        super().__init__(anatomy, limits)
        self.cache = Cache(slots, limits.cache_tokens)
        self._shared = Row(-1, Job([], 0), None, [])

    def attended(self) -> Iterable[Tensor]:
        return self.cache.buffers.values()

    def clear(self) -> bool:
        self.cache, self._shared = Cache(1, self.cache.limit), Row(-1, Job([], 0), None, [])
        return super().clear()

    def share(self, beginning: Sequence[int]) -> None:
        if self._size * len(beginning) <= self.cache.limit and len(beginning) <= self.anatomy.long_beyond:
            self._shared.ids, self._shared.fed, self.cache.slots = list(beginning), 0, self._size
            with self._no_gradients():
                for chunk in self._calls(unread([self._shared])):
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
        self._fit(self.rows, settled=all(len(row.ids) == row.fed + 1 for row in self.rows))
        for row in filter(self._turns_long, self.rows):
            row.fed, row.stale, self.held[row.slot] = 0, None, ()
        with self._no_gradients():
            self._undo([row for row in self.rows if row.stale is not None])
            whole = any(row.fed < self.anatomy.long_beyond < len(row.ids) for row in self.rows)
            logits = self._read_all(list(self._calls(unread(self.rows, math.inf if whole else self.prompt_tokens))))
        for row in self.rows:
            if row.fed == len(row.ids) <= self.anatomy.long_beyond:
                self.hold(row)
        return logits

    def _calls(self, pieces: Sequence[Piece]) -> Iterator[Sequence[Piece]]:
        """Long rows are kept apart and whole, since a call's last position decides how all are encoded."""
        beyond = self.anatomy.long_beyond
        yield from chunks([piece for piece in pieces if len(piece.row.ids) <= beyond], self.limits.chunk_tokens)
        yield from chunks([piece for piece in pieces if len(piece.row.ids) > beyond])

    def _fit(self, rows: Sequence[Row], settled: bool = False) -> None:
        """While rows still join, they are not `settled`, and spare slots may hold their beginning."""
        with self._no_gradients():
            if self.cache.fit(len(rows), max((len(row.ids) for row in rows), default=0), settled):
                self.held = {slot: ids for slot, ids in self.held.items() if slot < len(self.rows)}

    def _undo(self, rows: Sequence[Row]) -> None:
        by_layer: dict[int, list[Piece]] = {}
        for row in rows:
            assert row.course and row.stale is not None
            by_layer.setdefault(row.course.plan.layer, []).append(Piece(row, row.stale, row.fed - row.stale))
            row.stale = None
        for layer, pieces in by_layer.items():
            for chunk in self._calls(pieces):
                states = torch.stack([state for piece in chunk for state in piece.states])
                self.rewrite(_spans(chunk), [token for piece in chunk for token in piece.ids], layer, states)

    def _no_gradients(self) -> AbstractContextManager[object]:
        """Inference mode is faster, but a quantised or offloaded model may keep tensors unfit for training."""
        return torch.inference_mode() if self.anatomy.plain_weights else torch.no_grad()

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        last = [end - 1 for end in accumulate(span.length for span in spans)]
        with self.anatomy.editing(edits):
            return self._forward(PackedCall(self.cache, spans), ids, last)

    def rewrite(self, spans: Sequence[Span], ids: Sequence[int], layer: int, states: Tensor) -> None:
        """Fills the cache of the blocks above `layer` from that block's `states` [tokens, width]."""
        with self.anatomy.resuming(layer, states):
            self._forward(PackedCall(self.cache, spans), ids, [])

    def predict(
        self, spans: Sequence[Span], ids: Sequence[int], layer: int, states: Tensor, wanted: Sequence[int] = ()
    ) -> Tensor:
        """The logits that would follow from `states`, of the `wanted` tokens or of all. The cache is untouched."""
        with self.anatomy.resuming(layer, states):
            return self._forward(PackedCall(self.cache, spans, keep=False), ids, wanted or range(len(ids)))

    def move(self, source: int, target: int, length: int) -> None:
        with self._no_gradients():
            self.cache.copy(source, target, length)

    def _forward(self, current: PackedCall, ids: Sequence[int], wanted: Sequence[int]) -> Tensor:
        anatomy = self.anatomy
        positions = [at for span in current.spans for at in range(span.start, span.start + span.length)]
        with anatomy.evaluating(), current.installed(anatomy.config):
            output = anatomy.model(
                input_ids=indices([ids], anatomy.device),
                position_ids=indices([positions], anatomy.device),
                logits_to_keep=list(wanted),  # accelerate would move a tensor to the first device, away from the last
                use_cache=False,
            )
        logits: Tensor = output.logits[0]
        return logits


class SingleRunner(TorchRunner):
    """One row a call, on the model's own attention and cache. A span that starts at 0 starts a new cache."""

    path = "one row at a time"

    def __init__(self, anatomy: Anatomy, limits: Limits = Limits()) -> None:  # noqa: B008
        super().__init__(anatomy, limits)
        self._caches: dict[int, Any] = {}
        self._cache_name = ""
        self._accepted = inspect.signature(anatomy.core.forward).parameters

    def clear(self) -> bool:
        self._caches = {}
        return super().clear()

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        (span,) = spans
        cache = self._caches.pop(span.slot, None)
        inputs = {self._cache_name: cache} if span.start else {}
        logits, self._caches[span.slot] = self._forward(spans, [ids], edits, inputs)
        return logits

    def _forward(
        self, spans: Sequence[Span], ids: Sequence[Sequence[int]], edits: dict[int, Edit], inputs: dict[str, Any]
    ) -> tuple[Tensor, Any]:
        """Of rows of one length: their last logits, and the cache."""
        anatomy = self.anatomy
        if "logits_to_keep" in self._accepted:
            inputs["logits_to_keep"] = [len(ids[0]) - 1] if anatomy.trims else 1
        if "position_ids" in self._accepted:  # a recurrent block's cache can't tell how long the row is
            inputs["position_ids"] = indices([range(at, at + length) for _, at, length in spans], anatomy.device)
        with anatomy.evaluating(), anatomy.editing(edits):
            output = anatomy.model(input_ids=indices(ids, anatomy.device), use_cache=True, **inputs)
        names = [name for name in ("cache", "past_key_values", "cache_params", "state") if name in output.keys()]  # noqa: SIM118
        if not names:
            raise NotImplementedError("it returns no cache")
        self._cache_name = names[0]
        return output.logits[:, -1], output[names[0]]

    def move(self, source: int, target: int, _length: int) -> None:
        self._caches[target] = self._caches.pop(source, None)


class StackedRunner(SingleRunner):
    """Each row's context is read alone. Then their caches are stacked, and one call gives all their next tokens."""

    path = "stacked rows"
    batches = True

    def __init__(self, anatomy: Anatomy, limits: Limits = Limits()) -> None:  # noqa: B008
        super().__init__(anatomy, limits)
        self._stack = Stack()

    def attended(self) -> Iterable[Tensor]:
        return self._stack.attended()

    def clear(self) -> bool:
        self._stack = Stack()
        return super().clear()

    def _calls(self, pieces: Sequence[Piece]) -> Iterator[Sequence[Piece]]:
        if going_on := [piece for piece in pieces if piece.start]:
            yield sorted(going_on, key=lambda piece: self._stack.place(piece.row.slot))
        yield from ([piece] for piece in pieces if not piece.start)

    def feed(self, spans: Sequence[Span], ids: Sequence[int], edits: dict[int, Edit]) -> Tensor:
        if not spans[0].start:
            self._stack.leave(spans[0].slot)
            return super().feed(spans, ids, edits)
        lengths = {span.slot: span.start for span in spans}
        cache = self._stack.arrange(lengths, [self._caches.pop(slot) for slot in lengths if slot in self._caches])
        padding = indices([max(lengths.values()) - length for length in lengths.values()], self.anatomy.device)
        mask = torch.arange(max(lengths.values()) + 1, device=padding.device) >= padding[:, None]
        inputs = {self._cache_name: cache, "attention_mask": mask.long()}
        return self._forward(spans, [[token] for token in ids], edits, inputs)[0]

    def move(self, source: int, target: int, _length: int) -> None:
        self._stack.move(source, target)
        self._caches.pop(target, None)
        if source in self._caches:
            self._caches[target] = self._caches.pop(source)


class UncachedRunner(TorchRunner):
    """One row a call, read from its start for every token. It keeps what each edit gave for the earlier ones."""

    path = "the whole context for every token"

    def __init__(self, anatomy: Anatomy, limits: Limits = Limits()) -> None:  # noqa: B008
        super().__init__(anatomy, limits)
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
        self._rows[target] = self._rows.pop(source, ([], {}))


def _spans(pieces: Sequence[Piece]) -> list[Span]:
    return [Span(row.slot, start, length) for row, start, length in pieces]


Runner = TorchRunner
"""Its released name."""
