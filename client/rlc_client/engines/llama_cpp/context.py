"""A llama.cpp context: one cache that all slots share, and forward calls whose nodes can be watched."""

import weakref
from collections.abc import Callable, Sequence
from ctypes import CFUNCTYPE, c_bool, c_void_p, cast
from typing import Any

import llama_cpp
import numpy as np

from rlc_client.engines.llama_cpp import ggml
from rlc_client.engines.llama_cpp.weights import Weights, last_error
from rlc_client.engines.slots import Piece
from rlc_proto.errors import Exhausted, RlcError
from rlc_proto.vectors import Floats

Look = Callable[[int], bool]
"""Is shown a node before it is computed, and says whether it wants to be shown the result."""


class Watch:
    """What one forward call wants of its graph: `before` by the nodes' names, or else `others`, and then `after`."""

    def __init__(self, after: Callable[[int], object]) -> None:
        self.before: dict[bytes, Look] = {}
        self.others: Look | None = None
        self.after = after
        self.error: BaseException | None = None


class Context:
    """One that is not `watched` runs without any callback, exactly as in llama.cpp's own programs."""

    def __init__(self, weights: Weights, parameters: Any, slots: int, cells: int, watched: bool) -> None:
        self.weights, self.slots, self.watched = weights, slots, watched
        self.held: dict[int, Sequence[int]] = {}
        """What its slots have cached. It outlasts a batch."""
        parameters = type(parameters).from_buffer_copy(parameters)
        parameters.n_ctx, parameters.n_seq_max = cells, slots
        self._nodes = _Nodes()
        if watched:
            self._callback = CFUNCTYPE(c_bool, c_void_p)(self._nodes.__getitem__)
            parameters.cb_eval = cast(self._callback, llama_cpp.ggml_backend_sched_eval_callback)
        self.pointer: Any = llama_cpp.llama_init_from_model(weights.model, parameters)
        if not self.pointer:
            raise Exhausted(f"llama.cpp can't make a cache of {cells} tokens ({last_error()}); lower the option n_ctx")
        self.cells, self.chunk_tokens = cells, int(llama_cpp.llama_n_ubatch(self.pointer))
        self._memory: Any = llama_cpp.llama_get_memory(self.pointer)
        self._batch = llama_cpp.llama_batch_init(self.chunk_tokens, 0, 1)
        self.free = weakref.finalize(self, _free, self.pointer, self._batch, weights)
        self.free.atexit = False

    def decode(self, pieces: Sequence[Piece], outputs: Sequence[int], watch: Watch) -> None:
        """One micro-batch, so that the graph runs once, on tokens in this order. `outputs` are rows that get logits."""
        batch, row = self._batch, 0
        tokens, positions, counts, slots, wanted = batch.token, batch.pos, batch.n_seq_id, batch.seq_id, batch.logits
        for piece in pieces:
            for position, token in enumerate(piece.ids, piece.start):
                tokens[row], positions[row], counts[row], wanted[row] = token, position, 1, 0
                slots[row][0] = piece.row.slot
                row += 1
        batch.n_tokens = row
        for row in outputs:
            wanted[row] = 1
        self._nodes.begin(watch, (batch.n_tokens, len(outputs)))
        try:
            status = llama_cpp.llama_decode(self.pointer, batch)
        finally:
            self._nodes.watch = None
        if watch.error:
            raise watch.error
        if status:
            raise RlcError(f"llama.cpp could not decode (status {status}): {last_error()}")

    def logits(self, row: int) -> Floats:
        """[vocabulary], until the next call."""
        return np.ctypeslib.as_array(llama_cpp.llama_get_logits_ith(self.pointer, row), (self.weights.vocabulary_size,))

    def copy(self, source: int, target: int, length: int) -> None:
        """The two slots then share those cells."""
        self.truncate(target, 0)
        llama_cpp.llama_memory_seq_cp(self._memory, source, target, 0, length)

    def truncate(self, slot: int, length: int) -> int:
        """Returns the length that is left: 0 if a sliding window or a recurrent state has moved on from there."""
        window = self.weights.window
        if window and llama_cpp.llama_memory_seq_pos_min(self._memory, slot) > max(0, length - window):
            length = 0
        removed = llama_cpp.llama_memory_seq_rm(self._memory, slot, length, -1)
        whole = removed and llama_cpp.llama_memory_seq_pos_max(self._memory, slot) == length - 1
        return length if whole else self._empty(slot)

    def _empty(self, slot: int) -> int:
        llama_cpp.llama_memory_seq_rm(self._memory, slot, 0, -1)
        return 0


class _Nodes(dict[int, bool]):
    """llama.cpp's callback is a look-up here by a node's address, so that most nodes run no Python at all.

    It comes for every node, a thousand times a token, and asks whether to stop after that node. If so, it comes once
    more with the result. A call of the same shape as the last finds its nodes where they were, which is checked by
    their names. It then starts with all those listed as False that the last call had no use for.
    """

    def __init__(self) -> None:
        self.watch: Watch | None = None
        self._key: object = None
        self._starting = False
        self._first = self._stopped_at = 0
        self._named: dict[int, bytes] = {}
        self._unwanted: dict[int, bool] = {}

    def begin(self, watch: Watch, shape: object) -> None:
        self.clear()
        self.watch, self._stopped_at, self._starting = watch, 0, True
        if (key := (shape, [*watch.before])) != self._key or watch.others:
            self._named, self._unwanted = {}, {}
        self._key = None if watch.others else key

    def __missing__(self, node: int) -> bool:
        """C would swallow an exception."""
        if not (watch := self.watch):
            return False
        try:
            if node == self._stopped_at:
                self._stopped_at = 0
                watch.after(node)
                return True
            if self._starting:
                self._recall(node)
            if look := watch.before.get(name := self._named.get(node) or ggml.name_of(node)):
                self._named[node] = name
            elif not (look := watch.others):
                self._unwanted[node] = False
                return False
            self._stopped_at = node if look(node) else 0
            return bool(self._stopped_at)
        except BaseException as error:
            watch.error, self.watch, self._key = error, None, None
            return True

    def _recall(self, first: int) -> None:
        """If the first node is where it was, the old addresses are still the graph's memory, and may be read."""
        if first != self._first or any(ggml.name_of(node) != name for node, name in self._named.items()):
            self._named, self._unwanted = {}, {}
        self._first, self._starting = first, False
        self.update(self._unwanted)


def _free(pointer: Any, batch: Any, _weights: Weights) -> None:
    """The weights must outlive it."""
    llama_cpp.llama_batch_free(batch)
    llama_cpp.llama_free(pointer)
