"""A batch on llama.cpp. A callback reads and corrects each block's output while the graph runs."""

import logging
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import Any, Protocol, TypeVar

import llama_cpp
import numpy as np

from rlc_client.engines.llama_cpp import ggml
from rlc_client.engines.llama_cpp.context import Context, Watch
from rlc_client.engines.llama_cpp.shortcut import Shortcut, output_name
from rlc_client.engines.slots import Piece, SlotRunner, chunks, unread
from rlc_client.method.arrays import Arrays
from rlc_client.method.corrections import CallEdits
from rlc_client.method.engine import Row
from rlc_client.method.jobs import Job
from rlc_client.method.request_state import look_up
from rlc_client.method.sampling import Sampling
from rlc_proto.errors import Exhausted, RlcError
from rlc_proto.vectors import Floats

_MOST_SLOTS = 256
_LEAST_CELLS = 512
_EXPECTED_TOKENS = 256
_T = TypeVar("_T")

_log = logging.getLogger(__name__)


class ContextSource(Protocol):
    """What a runner needs of its engine."""

    context_limit: int
    num_layers: int
    width: int
    most_cells: int
    shortcut: bool

    def call(self, work: Callable[[], _T]) -> _T: ...
    def make_context(self, slots: int, cells: int, watched: bool) -> Context: ...
    def lend(self, slots: int) -> Context | None: ...
    def take_back(self, context: Context) -> None: ...


class LlamaCppRunner(SlotRunner):
    """It has a context while it has rows. One that has become too small is replaced, and its rows are read again.

    If there is no memory for a larger one, the present one stays for this batch, and rows wait for room in it.
    """

    def __init__(self, engine: ContextSource) -> None:
        super().__init__(engine.context_limit)
        self._engine, self._size = engine, 1
        self._context: Context | None = None
        self._may_grow = True
        self._beginning: Sequence[int] = ()
        self._shortcut = Shortcut() if engine.shortcut else None

    def open(self, size: int, record: Sequence[int]) -> None:
        super().open(size, record)
        self._size = min(max(size, 1), _MOST_SLOTS)

    def holds(self, rows: Sequence[Row]) -> bool:
        if len(rows) > self._size or _tokens(rows) > self._engine.most_cells:
            return False
        return self._may_grow or self._fits(rows)

    def share(self, beginning: Sequence[int]) -> None:
        self._beginning = beginning

    def admit(self, row: Row) -> None:
        if not self._context:
            self._take(self._engine.lend(self._size))
        super().admit(row)
        self._truncate(row, row.fed)

    def release(self, row: Row) -> None:
        super().release(row)
        if context := self._context:
            slot = len(self.rows)
            self.held[slot] = self.held.get(slot, ())[: context.truncate(slot, len(self.held.get(slot, ())))]
            if not self.rows:
                self._engine.take_back(context)
                self._take(None)

    def move(self, source: int, target: int, length: int) -> None:
        if self._context:
            self._context.copy(source, target, length)

    def advance(self) -> dict[Row, int]:
        return self._engine.call(self._advance) if self.rows else {}

    def _advance(self) -> dict[Row, int]:
        if not (context := self._make_room()):
            return {}
        tokens: dict[Row, int] = {}
        if not context.weights.recurrent:  # a state that has moved on can't be copied as it was
            self._read_beginning(context)
        self._undo(context, [row for row in self.rows if row.stale is not None])
        for chunk in _calls(context, unread(self.rows, self.prompt_tokens)):
            for row, at in self._read(context, chunk):
                row.observe(logits := context.logits(at))
                if (forbidden := row.forbidden(len(logits))) is not None:
                    logits[forbidden] = -np.inf  # llama.cpp's samplers read the same memory
                if row.job.sampling and not row.sampler:
                    row.sampler = _Sampler(row.job.sampling, len(logits), row.job.max_new_tokens)
                tokens[row] = row.sampler.draw(context, at) if row.sampler else int(logits.argmax())
                self.hold(row)
        return tokens

    def _take(self, context: Context | None) -> None:
        self._context, self.held = context, context.held if context else {}

    def _truncate(self, row: Row, length: int) -> None:
        row.fed = self._context.truncate(row.slot, length) if self._context else 0
        self.held[row.slot] = self.held.get(row.slot, ())[: row.fed]

    def _fits(self, rows: Sequence[Row]) -> bool:
        if not (context := self._context):
            return False
        return _tokens(rows) <= context.cells and (context.watched or not any(row.track for row in rows))

    def _grow(self) -> None:
        """The old context is given up only for a new one, or when a single row is left that does not fit in it."""
        old = self._context
        watched = any(row.track for row in self.rows) or bool(old and old.watched)
        expected = sum(len(row.ids) + min(row.job.max_new_tokens, _EXPECTED_TOKENS) for row in self.rows)
        try:
            cells = max(1 << (expected - 1).bit_length(), old.cells if old else _LEAST_CELLS)
            self._replace(self._engine.make_context(self._size, cells, watched))
        except Exhausted as error:
            if self._may_grow:
                _log.warning("warning: answers wait for room from now on, since %s", error)
            self._may_grow = False
            if len(self.rows) == 1:
                self._replace(None)
                try:
                    least = _EXPECTED_TOKENS * (len(self.rows[0].ids) // _EXPECTED_TOKENS + 1)
                    self._replace(self._engine.make_context(self._size, least, watched))
                except Exhausted:
                    self.release(self.rows[0])
                    raise

    def _replace(self, context: Context | None) -> None:
        if self._context:
            self._context.free()
        for row in self.rows:
            row.fed, row.stale = 0, None
        self._take(context)

    def _make_room(self) -> Context | None:
        """None if some rows must wait first."""
        if not self._fits(self.rows):
            self._grow()
        if not (context := self._context) or not self._fits(self.rows):
            return None
        needed = _tokens(self.rows)
        spare = [slot for slot, ids in self.held.items() if ids and slot >= len(self.rows)]
        if needed + sum(len(self.held[slot]) for slot in spare) > context.cells:
            for slot in spare:
                self.held[slot] = self.held[slot][: context.truncate(slot, 0)]
        return context

    def _read_beginning(self, context: Context) -> None:
        """Once, for all the rows that lack it."""
        beginning = list(self._beginning)
        rows = [row for row in self.rows if row.fed < len(beginning) <= row.shareable]
        if not (rows := [row for row in rows if row.ids[: len(beginning)] == beginning]):
            return
        source = next((row for row in self.rows if self.held.get(row.slot, [])[: len(beginning)] == beginning), rows[0])
        if source in rows:
            reader = Row(-1, Job([], 0), None, [*beginning, 0], slot=source.slot)
            for chunk in chunks([Piece(reader, source.fed, len(beginning) - source.fed)], context.chunk_tokens):
                self._read(context, chunk)
        for row in rows:
            if row is not source:
                context.copy(source.slot, row.slot, len(beginning))
            self.held[row.slot] = beginning
            self._truncate(row, len(beginning))

    def _undo(self, context: Context, rows: Sequence[Row]) -> None:
        calls: dict[int, list[list[Piece]]] = {}
        for row in rows:
            assert row.course and row.stale is not None
            piece, layer, row.stale = Piece(row, row.stale, row.fed - row.stale), row.course.plan.layer, None
            if layer == self._engine.num_layers - 1:  # no cache has seen these corrections
                continue
            if not (self._shortcut and self._shortcut.knows(piece) and piece.length <= context.chunk_tokens):
                self._truncate(row, piece.start)
                continue
            own = calls.setdefault(layer, [[]])
            if sum(each.length for each in own[-1]) + piece.length > context.chunk_tokens:
                own.append([])
            own[-1].append(piece)
        for layer, own in calls.items():
            for pieces in own:
                assert self._shortcut
                self._shortcut.rewrite(context, layer, pieces)

    def _read(self, context: Context, pieces: Sequence[Piece]) -> list[tuple[Row, int]]:
        """Returns the rows that this has read to their ends, each with the place of its logits."""
        depth, width = self._engine.num_layers, self._engine.width
        current = CallEdits([piece.stretch for piece in pieces], depth, Arrays(), look_up)
        ends = list(accumulate(piece.length for piece in pieces))
        finished = [(piece.row, end - 1) for piece, end in zip(pieces, ends, strict=True) if piece.last]
        # The last block runs only on tokens that want logits.
        outputs = sorted({at for _, at in finished}.union(current.rows_read(depth - 1)))
        blocks = {output_name(block): block for block in current.blocks}

        def correct(block: int, states: Floats) -> None:
            """In place, as numpy's Arrays add."""
            if len(states) == ends[-1]:
                current.edit(block, states)
            elif block == depth - 1 and len(states) == len(outputs):
                whole = np.zeros((ends[-1], width), np.float32)
                whole[outputs] = states
                states[:] = current.edit(block, whole)[outputs]
            else:
                raise RlcError(f"block {block} puts out {len(states)} states for {ends[-1]} tokens")

        def edit(node: int) -> None:
            ggml.edit(node, width, partial(correct, blocks[ggml.name_of(node)]))

        watch = Watch(edit)
        watch.before = dict.fromkeys(blocks, bool)
        if self._shortcut and any(row.track and not row.track.plan.whole_turn for row, _, _ in pieces):
            self._shortcut.note_cells(pieces, watch)
        context.decode(pieces, outputs, watch)
        current.check()
        for row, start, length in pieces:
            row.fed = start + length
        return finished


class _Sampler:
    """llama.cpp's own samplers, in the order of the other engines."""

    def __init__(self, sampling: Sampling, vocabulary_size: int, most_tokens: int) -> None:
        self._chain: Any = llama_cpp.llama_sampler_chain_init(llama_cpp.llama_sampler_chain_default_params())
        weakref.finalize(self, llama_cpp.llama_sampler_free, self._chain).atexit = False
        penalties = 1.0, sampling.frequency_penalty, sampling.presence_penalty
        seed = llama_cpp.LLAMA_DEFAULT_SEED if sampling.seed is None else sampling.seed % llama_cpp.LLAMA_DEFAULT_SEED
        links = [llama_cpp.llama_sampler_init_penalties(vocabulary_size, min(most_tokens, 1 << 20), *penalties)]
        if sampling.greedy:
            links.append(llama_cpp.llama_sampler_init_greedy())
        else:
            links += [
                llama_cpp.llama_sampler_init_temp(sampling.temperature),
                llama_cpp.llama_sampler_init_top_k(min(sampling.top_k, vocabulary_size)),
                llama_cpp.llama_sampler_init_top_p(sampling.top_p, 1),
                llama_cpp.llama_sampler_init_dist(seed),
            ]
        for link in links:
            llama_cpp.llama_sampler_chain_add(self._chain, link)

    def draw(self, context: Context, row: int) -> int:
        return int(llama_cpp.llama_sampler_sample(self._chain, context.pointer, row))


def _calls(context: Context, pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    """llama.cpp splits a recurrent model's call, unless it has one slot, or one token each of neighbouring slots."""

    def neighbours(numbered: tuple[int, Piece]) -> object:
        number, piece = numbered
        return piece.row.slot - number if piece.length == 1 else piece.row

    if not context.weights.recurrent:
        yield from chunks(pieces, context.chunk_tokens)
        return
    for _, run in groupby(enumerate(pieces), neighbours):
        yield from chunks([piece for _, piece in run], context.chunk_tokens)


def _tokens(rows: Sequence[Row]) -> int:
    return sum(len(row.ids) for row in rows)
